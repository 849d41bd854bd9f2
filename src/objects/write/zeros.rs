//! Long runs of zeros, as extents that name the same stored zeros again and again.
//!
//! Invariant: each block of zeros, and each place where one is repeated, lies on the boundaries of
//! extents. A run never stores more than writing it out would.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::{Extent, MAX_BYTES};
use crate::{Error, Result};

/// A rewrite keeps extents shared from this size on.
const SMALLEST_BLOCK_BYTES: u64 = 64 << 10;
/// The smallest block doubles after this many repeats, which bounds the size of an object's entry.
const REPEATS_A_DOUBLING: usize = 8192;
/// The largest block is the square root of this times all zeros so far: 1 MiB for 256 MiB of them,
/// and 64 MiB for 1 TiB. That weighs the stored zeros against the extents.
const EXTENT_COST_BYTES: u64 = 4096;

/// Offsets here count only the bytes that were written to packs.
#[derive(Default)]
pub(super) struct Zeros {
    /// By their size, the offsets of the blocks of zeros that have been written.
    blocks: BTreeMap<u64, u64>,
    /// In order: at this offset, the object has those bytes once more.
    repeats: Vec<(u64, Range<u64>)>,
    total_bytes: u64,
}

impl Zeros {
    pub fn begin_run(&mut self, bytes: u64) -> Result<()> {
        self.total_bytes = self.total_bytes.saturating_add(bytes);
        if self.total_bytes > MAX_BYTES / 2 {
            return Err(Error::invalid("the object's zeros would pass the limit of 2^49 bytes"));
        }
        Ok(())
    }

    /// The size of the next block of a run that has `left_bytes`, unless those are too few to share.
    pub fn next_block_bytes(&self, left_bytes: u64) -> Option<u64> {
        let smallest = SMALLEST_BLOCK_BYTES << (self.repeats.len() / REPEATS_A_DOUBLING);
        let largest = (self.total_bytes * EXTENT_COST_BYTES).isqrt().max(smallest);
        (left_bytes >= smallest).then(|| 1 << left_bytes.min(largest).ilog2())
    }

    /// Puts a block at `offset`. Returns false if it is the first of its size, and must be written.
    pub fn repeat(&mut self, offset: u64, block_bytes: u64) -> bool {
        let first = *self.blocks.entry(block_bytes).or_insert(offset);
        if first != offset {
            self.repeats.push((offset, first..first + block_bytes));
        }
        first != offset
    }

    /// The object's extents, given those that were `written`.
    pub fn extents(&self, written: Vec<Extent>) -> Vec<Extent> {
        let mut end = 0;
        let mut end_of = |extent: &Extent| {
            end += extent.span.bytes;
            end
        };
        let ends: Vec<u64> = written.iter().map(&mut end_of).collect();
        let count_before = |offset: u64| {
            let count = ends.partition_point(|&end| end <= offset);
            assert_eq!(ends[..count].last(), (offset > 0).then_some(&offset), "an extent is split");
            count
        };
        let (mut extents, mut taken) = (Vec::new(), 0);
        for (offset, block) in &self.repeats {
            let next = count_before(*offset);
            extents.extend(&written[std::mem::replace(&mut taken, next)..next]);
            extents.extend(&written[count_before(block.start)..count_before(block.end)]);
        }
        extents.extend(&written[taken..]);
        extents
    }
}
