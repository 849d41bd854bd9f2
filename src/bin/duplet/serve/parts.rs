//! Where the parts of a finished multipart object lie, so that one can be read by its number.
//!
//! The table is kept in the object's attributes, which have a limit. Sizes are written as runs, such as
//! `5242880*99 1234`, so they fit unless hundreds of them differ.

use std::ops::Range;

pub const MAX_PARTS: usize = 10_000;

#[derive(Clone, Default)]
pub struct PartTable {
    /// Empty if there was no room for them.
    pub sizes: String,
    /// Apart by blanks. Empty if the object has no checksum, or there was no room for them.
    pub checksums: String,
}

pub struct Part {
    pub range: Range<u64>,
    pub checksum: Option<String>,
}

impl PartTable {
    pub fn new(sizes: &[u64], checksums: &[&str]) -> Self {
        let runs = sizes.chunk_by(PartialEq::eq).map(|run| match run {
            [size] => size.to_string(),
            _ => format!("{}*{}", run[0], run.len()),
        });
        Self { sizes: runs.collect::<Vec<_>>().join(" "), checksums: checksums.join(" ") }
    }

    /// `None` unless the table describes an object of this size.
    pub fn parts(&self, object_bytes: u64) -> Option<Vec<Part>> {
        let mut checksums = self.checksums.split_whitespace().map(String::from);
        let (mut parts, mut end) = (Vec::new(), 0u64);
        for run in self.sizes.split(' ') {
            let (size, count) = run.split_once('*').unwrap_or((run, "1"));
            let (size, count): (u64, usize) = (size.parse().ok()?, count.parse().ok()?);
            if count > MAX_PARTS - parts.len() {
                return None;
            }
            for _ in 0..count {
                let range = end..end.checked_add(size)?;
                end = range.end;
                parts.push(Part { range, checksum: checksums.next() });
            }
        }
        (end == object_bytes).then_some(parts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_sizes_take_one_run() {
        let table = PartTable::new(&[5, 5, 5, 7, 0], &[]);
        assert_eq!(table.sizes, "5*3 7 0");
        let ranges: Vec<_> = table.parts(22).unwrap().into_iter().map(|it| it.range).collect();
        assert_eq!(ranges, [0..5, 5..10, 10..15, 15..22, 22..22]);
    }

    #[test]
    fn a_table_that_does_not_fit_the_object_gives_no_parts() {
        for sizes in ["", "9", "5*x", "0*10000 10", "18446744073709551615 11"] {
            let table = PartTable { sizes: sizes.into(), ..PartTable::default() };
            assert!(table.parts(10).is_none(), "{sizes}");
        }
    }
}
