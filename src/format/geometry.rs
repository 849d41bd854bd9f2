//! Where each byte of a pack lies, in its stripes and in its shards.
//!
//! Invariant: a cell is a whole number of blocks. Every stripe but the last has cells of
//! `cell_bytes`; the last has the shortest that hold its bytes, unless the pack is pinned.

use std::ops::Range;

use crate::codec::{BLOCK_BYTES, Encoder};
use crate::layout::Layout;

pub(crate) const HEADER_BYTES: usize = 64;
pub(crate) const CHECKSUM_BYTES: usize = 4;

/// Keeps a coded stripe, which a scrub holds in memory, within 64 MiB where one block a cell does.
pub(crate) fn max_cell_bytes(layout: &Layout) -> usize {
    ((64 << 20) / (layout.nodes() * layout.cells()) / BLOCK_BYTES).max(1) * BLOCK_BYTES
}

/// The largest power of two at which a few stripes of `layout` fit the memory of a stream.
pub(crate) fn default_cell_bytes(layout: &Layout, has_buckets: bool) -> usize {
    let slots = layout.parts() + Encoder::new(layout).parity_slots();
    let cells = layout.nodes() * layout.cells();
    let bytes = (512 << 10).min((4 << 20) / slots).min((8 << 20) / cells);
    // A request to a bucket costs about as much as moving a megabyte.
    let bytes = if has_buckets { bytes * 2 } else { bytes };
    1 << bytes.max(BLOCK_BYTES).ilog2()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub parts: usize,
    /// The cells of one column.
    pub rows: usize,
    pub cell_bytes: usize,
    pub user_bytes: u64,
    pub is_pinned: bool,
}

/// The same run of blocks in every cell of one stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Slab {
    pub stripe: u64,
    pub blocks: Range<usize>,
}

impl Slab {
    /// Its bytes in one cell.
    pub fn bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }
}

impl Geometry {
    pub fn new(layout: &Layout, cell_bytes: usize, user_bytes: u64, is_pinned: bool) -> Self {
        Self { parts: layout.parts(), rows: layout.cells(), cell_bytes, user_bytes, is_pinned }
    }

    /// The user bytes of a full stripe.
    pub fn stripe_bytes(&self) -> usize {
        self.parts * self.cell_bytes
    }

    pub fn stripes(&self) -> u64 {
        self.user_bytes.div_ceil(self.stripe_bytes() as u64)
    }

    /// The user bytes that a stripe holds.
    pub fn user_range(&self, stripe: u64) -> Range<u64> {
        let start = stripe * self.stripe_bytes() as u64;
        start..self.user_bytes.min(start + self.stripe_bytes() as u64)
    }

    /// The blocks in each cell of a stripe.
    pub fn blocks(&self, stripe: u64) -> usize {
        if self.is_pinned {
            return self.cell_bytes / BLOCK_BYTES;
        }
        let range = self.user_range(stripe);
        ((range.end - range.start) as usize).div_ceil(self.parts * BLOCK_BYTES)
    }

    pub fn whole(&self, stripe: u64) -> Slab {
        Slab { stripe, blocks: 0..self.blocks(stripe) }
    }

    /// The bytes of a stripe in one shard: its cells, then their checksums.
    pub fn column_bytes(&self, stripe: u64) -> usize {
        self.rows * self.blocks(stripe) * (BLOCK_BYTES + CHECKSUM_BYTES)
    }

    pub fn shard_bytes(&self) -> u64 {
        let last = self.stripes().checked_sub(1);
        last.map_or(HEADER_BYTES as u64, |last| self.start(last) + self.column_bytes(last) as u64)
    }

    /// The number, within its shard, of a row's first block in the slab.
    pub fn position(&self, slab: &Slab, row: u16) -> u64 {
        self.blocks_before(slab.stripe) + self.index(slab, row)
    }

    /// Where a row's share of the slab starts in the shard.
    pub fn cell_offset(&self, slab: &Slab, row: u16) -> u64 {
        self.start(slab.stripe) + self.index(slab, row) * BLOCK_BYTES as u64
    }

    /// Where the checksums of a row's share of the slab start in the shard.
    pub fn checksum_offset(&self, slab: &Slab, row: u16) -> u64 {
        let cells_bytes = (self.rows * self.blocks(slab.stripe) * BLOCK_BYTES) as u64;
        self.start(slab.stripe) + cells_bytes + self.index(slab, row) * CHECKSUM_BYTES as u64
    }

    fn index(&self, slab: &Slab, row: u16) -> u64 {
        (usize::from(row) * self.blocks(slab.stripe) + slab.blocks.start) as u64
    }

    fn blocks_before(&self, stripe: u64) -> u64 {
        stripe * (self.rows * self.cell_bytes / BLOCK_BYTES) as u64
    }

    fn start(&self, stripe: u64) -> u64 {
        HEADER_BYTES as u64 + self.blocks_before(stripe) * (BLOCK_BYTES + CHECKSUM_BYTES) as u64
    }
}
