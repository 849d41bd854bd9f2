//! The holes of a sparse file.
//!
//! The object has zeros in their place. `duplet.holes` is the bytes of all holes, and then
//! `START:LENGTH` for each of the largest, in order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::Attributes;

const ATTRIBUTE: &str = "duplet.holes";
/// These take 2 KiB of the attributes at most.
const MOST_LISTED: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holes {
    pub total_bytes: u64,
    pub largest: Vec<Range<u64>>,
}

impl Holes {
    pub fn of(file: &File, stat: &fs::Metadata) -> Self {
        let (mut total_bytes, mut kept) = (0, BinaryHeap::new());
        for hole in find_holes(file, stat) {
            total_bytes += hole.end - hole.start;
            kept.push((Reverse(hole.end - hole.start), hole.start));
            if kept.len() > MOST_LISTED {
                kept.pop();
            }
        }
        let mut largest: Vec<_> = kept.into_iter().map(|(bytes, at)| at..at + bytes.0).collect();
        largest.sort_unstable_by_key(|hole| hole.start);
        Self { total_bytes, largest }
    }

    pub fn are_all_listed(&self) -> bool {
        self.listed_bytes() == self.total_bytes
    }

    fn listed_bytes(&self) -> u64 {
        self.largest.iter().map(|hole| hole.end - hole.start).sum()
    }

    /// What lies between the listed holes of a file of `size`.
    pub fn data(&self, size: u64) -> impl Iterator<Item = Range<u64>> {
        let starts = [0].into_iter().chain(self.largest.iter().map(|hole| hole.end));
        let ends = self.largest.iter().map(|hole| hole.start).chain([size]);
        starts.zip(ends).map(|(start, end)| start..end).filter(|range| !range.is_empty())
    }

    /// `None` also if the holes could not be those of an object of `size`.
    pub fn parse(attributes: &Attributes, size: u64) -> Option<Self> {
        let mut fields = attributes.get(ATTRIBUTE)?.split(' ');
        let mut holes = Self { total_bytes: fields.next()?.parse().ok()?, largest: Vec::new() };
        for field in fields {
            let (start, bytes) = field.split_once(':')?;
            let start: u64 = start.parse().ok()?;
            let end = start.checked_add(bytes.parse().ok()?)?;
            if end > size || holes.largest.last().is_some_and(|last| last.end > start) {
                return None;
            }
            holes.largest.push(start..end);
        }
        (holes.listed_bytes()..=size).contains(&holes.total_bytes).then_some(holes)
    }

    pub fn spell_into(&self, attributes: &mut Attributes) {
        if self.total_bytes > 0 {
            let spell = |hole: &Range<u64>| format!(" {}:{}", hole.start, hole.end - hole.start);
            let listed: String = self.largest.iter().map(spell).collect();
            attributes.insert(ATTRIBUTE.into(), format!("{}{listed}", self.total_bytes));
        }
    }
}

/// The holes of a regular file, in order. It moves the file's position. Where the file system cannot
/// tell, there are none.
pub fn find_holes(file: &File, stat: &fs::Metadata) -> impl Iterator<Item = Range<u64>> {
    let size = stat.len();
    // A file that has blocks for all of its length is not asked.
    let mut at = if stat.blocks().saturating_mul(512) < size { 0 } else { size };
    std::iter::from_fn(move || {
        if at >= size {
            return None;
        }
        let start = seek(file, SeekFrom::Hole(at)).ok().filter(|it| (at..size).contains(it))?;
        at = match seek(file, SeekFrom::Data(start)) {
            Ok(end) => end.min(size),
            Err(Errno::NXIO) => size,
            Err(_) => return None,
        };
        (start < at).then_some(start..at)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spelling_is_fixed_and_holes_that_cannot_be_are_ignored() {
        let parse = |text: &str| Holes::parse(&[("duplet.holes".into(), text.into())].into(), 100);
        let holes = Holes { total_bytes: 70, largest: vec![0..10, 50..100] };
        let mut attributes = Attributes::new();
        holes.spell_into(&mut attributes);
        assert_eq!(attributes["duplet.holes"], "70 0:10 50:50");
        assert!(holes.data(100).eq(std::iter::once(10..50)) && !holes.are_all_listed());
        assert_eq!(parse("70 0:10 50:50"), Some(holes));
        for text in ["", "101", "5 0:10", "20 50:10 55:10", "9 95:9", "1 1:18446744073709551615"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
