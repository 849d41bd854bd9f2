//! Runs, which LevelDB calls tables: immutable files of rows in key order, in blocks, with an index
//! of the blocks at the end.
//!
//! Invariant: the checkpoint holds the index's checksum and the index each block's, so whichever
//! node a block comes from, it is the right one.

use std::ops::Range;

use super::file_name::{Epoch, FileName};
use super::frame::{self, Kind};
use super::wire::{IndexEntry, Keyed};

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

/// What a run's index says of one block.
pub(crate) struct BlockRef {
    pub last_key: Box<str>,
    pub range: Range<u64>,
    crc: u32,
}

/// `bytes` are the index's frame.
pub(crate) fn parse_index(at: &RunRef, bytes: &[u8]) -> Option<Vec<BlockRef>> {
    let frame = frame::open(Kind::RunIndex, at.index_offset, bytes).ok()?;
    let entries: Vec<IndexEntry<'_>> = postcard::from_bytes(frame.body).ok()?;
    let mut end = 0;
    let block = |entry: &IndexEntry<'_>| {
        let start = end;
        end += u64::from(entry.block_bytes);
        BlockRef { last_key: entry.last_key.into(), range: start..end, crc: entry.block_crc }
    };
    let index: Vec<_> = entries.iter().map(block).collect();
    let is_sorted = entries.is_sorted_by(|one, next| one.last_key < next.last_key);
    (frame.body_crc == at.index_crc && end == at.index_offset && is_sorted).then_some(index)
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
    pub fn parse(at: &BlockRef, bytes: &[u8]) -> Option<Self> {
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
