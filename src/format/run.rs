//! Runs, which LevelDB calls tables: immutable files of rows in key order, in blocks. A *section* is
//! some blocks and then an index of them. A run is one section, or in format 2 it may be many and
//! then an index of those, so that a lookup reads little of a large run.
//!
//! Invariant: the checkpoint holds the checksum of the run's last index, and each index those of the
//! frames that it lists. So whichever node a frame comes from, it is the right one.

use std::ops::Range;
use std::sync::OnceLock;

use super::file_name::{Epoch, FileName};
use super::frame::{self, Format, Kind};
use super::wire::{IndexEntry, Keyed, SectionEntry};

/// What a checkpoint says of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RunRef {
    pub epoch: Epoch,
    pub serial: u64,
    pub entries: u64,
    pub index_offset: u64,
    pub index_bytes: u32,
    pub index_crc: u32,
}

impl RunRef {
    pub fn file(&self) -> FileName {
        FileName::Run(self.epoch, self.serial)
    }

    pub fn bytes(&self) -> u64 {
        self.index_offset + u64::from(self.index_bytes)
    }
}

/// What an index says of one block, or of the index of one section.
pub(crate) struct FrameRef {
    pub last_key: Box<str>,
    pub range: Range<u64>,
    crc: u32,
}

pub(crate) struct Section {
    pub index: FrameRef,
    /// Where its first block lies.
    start: u64,
    /// What its index lists, once that has been read.
    pub blocks: OnceLock<Vec<FrameRef>>,
}

/// The sections of a run. `bytes` are the frame at its `index_offset`.
pub(crate) fn parse_sections(at: &RunRef, bytes: &[u8]) -> Option<Vec<Section>> {
    let frame = frame::open(Kind::RunIndex, at.index_offset, bytes).ok()?;
    if frame.body_crc != at.index_crc {
        return None;
    }
    if frame.format == Format::One {
        let blocks = parse_blocks(frame.body, 0..at.index_offset)?;
        let last_key = blocks.last().map(|last| last.last_key.clone()).unwrap_or_default();
        let index = FrameRef { last_key, range: at.index_offset..at.bytes(), crc: at.index_crc };
        return Some(vec![Section { index, start: 0, blocks: blocks.into() }]);
    }
    let (mut sections, mut start) = (Vec::new(), 0u64);
    for entry in postcard::from_bytes::<Vec<SectionEntry<'_>>>(frame.body).ok()? {
        let offset = start.checked_add(entry.blocks_bytes)?;
        let end = offset.checked_add(entry.index_bytes.into())?;
        let index =
            FrameRef { last_key: entry.last_key.into(), range: offset..end, crc: entry.index_crc };
        sections.push(Section { index, start, blocks: OnceLock::new() });
        start = end;
    }
    let is_sorted = sections.is_sorted_by(|one, next| one.index.last_key < next.index.last_key);
    (start == at.index_offset && is_sorted).then_some(sections)
}

impl Section {
    /// `bytes` are the frame of its index.
    pub fn parse_index(&self, bytes: &[u8]) -> Option<Vec<FrameRef>> {
        let FrameRef { last_key, range, crc } = &self.index;
        let frame = frame::open(Kind::RunIndex, range.start, bytes).ok()?;
        let blocks = parse_blocks(frame.body, self.start..range.start)?;
        (frame.body_crc == *crc && blocks.last()?.last_key == *last_key).then_some(blocks)
    }
}

/// The blocks that an index lists, if they fill `range` and are in order.
fn parse_blocks(body: &[u8], range: Range<u64>) -> Option<Vec<FrameRef>> {
    let entries: Vec<IndexEntry<'_>> = postcard::from_bytes(body).ok()?;
    let mut end = range.start;
    let block = |entry: &IndexEntry<'_>| {
        let start = end;
        end += u64::from(entry.block_bytes);
        FrameRef { last_key: entry.last_key.into(), range: start..end, crc: entry.block_crc }
    };
    let blocks = entries.iter().map(block).collect();
    let is_sorted = entries.is_sorted_by(|one, next| one.last_key < next.last_key);
    (end == range.end && is_sorted).then_some(blocks)
}

/// A verified block.
pub(crate) struct Block {
    /// All keys, then all values. Keys lie together so that a search touches few cache lines.
    keys: String,
    values: Vec<u8>,
    slots: Vec<Slot>,
}

struct Slot {
    key: Range<u32>,
    /// `None` for a tombstone.
    value: Option<Range<u32>>,
}

impl Block {
    /// `bytes` are the block's frame.
    pub fn parse(at: &FrameRef, bytes: &[u8]) -> Option<Self> {
        let frame = frame::open(Kind::RunBlock, at.range.start, bytes).ok()?;
        let entries: Vec<Keyed<'_>> = postcard::from_bytes(frame.body).ok()?;
        let is_sane = frame.body_crc == at.crc
            && entries.is_sorted_by(|one, next| one.0 < next.0)
            && entries.last().is_some_and(|last| *last.0 == *at.last_key);
        let (mut keys, mut values) = (String::new(), Vec::with_capacity(frame.body.len()));
        let slot = |(key, value): Keyed<'_>| {
            let starts = (keys.len() as u32, values.len() as u32);
            keys.push_str(key);
            values.extend_from_slice(value.map_or(&[], |value| value));
            Slot {
                key: starts.0..keys.len() as u32,
                value: value.map(|_| starts.1..values.len() as u32),
            }
        };
        let slots = entries.into_iter().map(slot).collect();
        is_sane.then_some(Self { keys, values, slots })
    }

    fn key(&self, slot: &Slot) -> &str {
        &self.keys[slot.key.start as usize..slot.key.end as usize]
    }

    /// The key and the value of the row at `place`, if the block has so many.
    pub fn row(&self, place: usize) -> Option<(&str, Option<&[u8]>)> {
        let slot = self.slots.get(place)?;
        let value = slot.value.as_ref().map(|it| &self.values[it.start as usize..it.end as usize]);
        Some((self.key(slot), value))
    }

    /// The place of the first key that is not below `key`.
    pub fn seek(&self, key: &str) -> usize {
        self.slots.partition_point(|slot| self.key(slot) < key)
    }

    pub fn memory_bytes(&self) -> usize {
        self.keys.capacity() + self.values.capacity() + self.slots.capacity() * size_of::<Slot>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::RunBuilder;

    /// The keys of a run, unless one of its frames is refused.
    fn keys_of(at: &RunRef, file: &[u8]) -> Option<Vec<String>> {
        let frame = |at: &FrameRef| &file[at.range.start as usize..at.range.end as usize];
        let mut keys = Vec::new();
        for section in parse_sections(at, &file[at.index_offset as usize..])? {
            for listed in section.parse_index(frame(&section.index))? {
                let block = Block::parse(&listed, frame(&listed))?;
                keys.extend((0..).map_while(|place| Some(block.row(place)?.0.to_owned())));
            }
        }
        Some(keys)
    }

    /// A run with a block for each of `rows`, whose values are all `filler`.
    fn run_of(format: Format, rows: usize, filler: u8) -> (RunRef, Vec<u8>, Vec<String>) {
        let keys: Vec<_> = (0..rows).map(|number| format!("{number:0300}")).collect();
        let mut builder = RunBuilder::new(format);
        for key in &keys {
            builder.push(key.as_str().into(), Some([filler; 8000].into()));
        }
        (builder.finish(Epoch::default(), 1), builder.output, keys)
    }

    #[test]
    fn only_a_long_run_of_format_2_has_several_sections() {
        let cases = [(1, 1), (16, 1), (17, 2), (32, 2), (40, 3)];
        for (rows, sections_in_2) in cases {
            for (format, sections) in [(Format::One, 1), (Format::Two, sections_in_2)] {
                let (at, file, keys) = run_of(format, rows, 0);
                let found = parse_sections(&at, &file[at.index_offset as usize..]).unwrap();
                assert_eq!((found.len(), at.bytes()), (sections, file.len() as u64));
                assert_eq!(keys_of(&at, &file), Some(keys));
            }
        }
    }

    #[test]
    fn a_sound_section_of_another_run_is_refused() {
        let [(ours, _), (theirs, their_file)] = [0, 1].map(|filler| {
            let (at, file, _) = run_of(Format::Two, 17, filler);
            (parse_sections(&at, &file[at.index_offset as usize..]).unwrap().swap_remove(0), file)
        });
        let their_index = &their_file[theirs.index.range.start as usize..];
        assert!(theirs.parse_index(their_index).is_some());
        assert!(ours.parse_index(their_index).is_none());
    }
}
