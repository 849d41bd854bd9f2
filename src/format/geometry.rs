//! Where each byte of a pack lies, in its stripes and in its shards.
//!
//! Invariant: a cell is a whole number of blocks. A pack is one *segment*, or if it is shared, one for
//! each append. Every stripe but a segment's last has cells of `cell_bytes`; the last has the shortest
//! that hold its bytes, unless the pack is pinned. So an append changes no earlier byte.

use std::ops::Range;
use std::sync::Arc;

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
    // A layered code rebuilds from single cells, and a disk may have to seek to each.
    let stripe_bytes = if layout.is_layered() { 8 << 20 } else { 4 << 20 };
    let bytes = (512 << 10).min(stripe_bytes / slots).min((8 << 20) / cells);
    // A request to a bucket costs about as much as moving a megabyte.
    let bytes = if has_buckets { bytes * 2 } else { bytes };
    1 << bytes.max(BLOCK_BYTES).ilog2()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub parts: usize,
    /// The cells of one column.
    pub rows: usize,
    pub cell_bytes: usize,
    pub user_bytes: u64,
    pub is_pinned: bool,
    /// Where each segment but the first starts. `None` unless the pack is shared.
    appends: Option<Arc<[SegmentStart]>>,
}

/// What lies before a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct SegmentStart {
    user_bytes: u64,
    stripes: u64,
    /// In one row of one shard.
    blocks: u64,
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
        let (parts, rows) = (layout.parts(), layout.cells());
        Self { parts, rows, cell_bytes, user_bytes, is_pinned, appends: None }
    }

    /// The same, as a shared pack whose segments before the last have these user bytes.
    pub fn shared(mut self, earlier_segments: &[u32]) -> Self {
        let mut start = SegmentStart::default();
        let next = |&bytes: &u32| {
            start = self.after(start, bytes.into());
            start
        };
        self.appends = Some(earlier_segments.iter().map(next).collect());
        self
    }

    /// The same, with a new segment that is still empty. The last must not be.
    pub fn with_new_segment(&self) -> Self {
        let appends = self.appends().iter().copied().chain([self.end()]).collect();
        Self { appends: Some(appends), ..self.clone() }
    }

    /// Whether the pack was made to be appended to, even if it never was.
    pub fn is_shared(&self) -> bool {
        self.appends.is_some()
    }

    pub fn segments(&self) -> usize {
        self.appends().len() + 1
    }

    /// The user bytes of each segment but the last.
    pub fn earlier_segments(&self) -> impl Iterator<Item = u64> {
        let mut start = 0;
        let ends = self.appends().iter().map(|next| next.user_bytes);
        ends.map(move |end| end - std::mem::replace(&mut start, end))
    }

    /// The zeros that fill up the last stripe of each segment.
    pub fn padding_bytes(&self) -> u64 {
        self.end().blocks * (self.parts * BLOCK_BYTES) as u64 - self.user_bytes
    }

    /// Whether a whole shard may be this long. That of a shared pack may go on with appends which no
    /// commit has named.
    pub fn is_whole_at(&self, file_bytes: u64) -> bool {
        let shard_bytes = self.shard_bytes();
        file_bytes == shard_bytes || (self.is_shared() && file_bytes > shard_bytes)
    }

    /// The user bytes of a full stripe.
    pub fn stripe_bytes(&self) -> usize {
        self.parts * self.cell_bytes
    }

    pub fn stripes(&self) -> u64 {
        self.end().stripes
    }

    /// The stripe that holds a user byte.
    pub fn stripe_at(&self, offset: u64) -> u64 {
        let (start, _) = self.segment(|start| start.user_bytes <= offset);
        start.stripes + (offset - start.user_bytes) / self.stripe_bytes() as u64
    }

    /// The user bytes that a stripe holds.
    pub fn user_range(&self, stripe: u64) -> Range<u64> {
        let (segment, end) = self.segment(|start| start.stripes <= stripe);
        let start = segment.user_bytes + (stripe - segment.stripes) * self.stripe_bytes() as u64;
        start..end.min(start + self.stripe_bytes() as u64)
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
        Self::offset_of(self.end().blocks * self.rows as u64)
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
        let (segment, _) = self.segment(|start| start.stripes <= stripe);
        let within = (stripe - segment.stripes) * (self.cell_bytes / BLOCK_BYTES) as u64;
        (segment.blocks + within) * self.rows as u64
    }

    fn start(&self, stripe: u64) -> u64 {
        Self::offset_of(self.blocks_before(stripe))
    }

    /// The length of a shard's start that has so many blocks, with their checksums.
    fn offset_of(blocks: u64) -> u64 {
        HEADER_BYTES as u64 + blocks * (BLOCK_BYTES + CHECKSUM_BYTES) as u64
    }

    fn appends(&self) -> &[SegmentStart] {
        self.appends.as_deref().unwrap_or_default()
    }

    /// The last segment that `has_begun`, and the user offset at which it ends.
    fn segment(&self, has_begun: impl Fn(&SegmentStart) -> bool) -> (SegmentStart, u64) {
        let (begun, later) = self.appends().split_at(self.appends().partition_point(has_begun));
        let end = later.first().map_or(self.user_bytes, |next| next.user_bytes);
        (begun.last().copied().unwrap_or_default(), end)
    }

    /// Where one more segment would start.
    fn end(&self) -> SegmentStart {
        let last = self.appends().last().copied().unwrap_or_default();
        self.after(last, self.user_bytes - last.user_bytes)
    }

    /// Where a segment of `bytes` ends.
    fn after(&self, start: SegmentStart, bytes: u64) -> SegmentStart {
        let stripes = bytes.div_ceil(self.stripe_bytes() as u64);
        let blocks = if self.is_pinned {
            stripes * (self.cell_bytes / BLOCK_BYTES) as u64
        } else {
            bytes.div_ceil((self.parts * BLOCK_BYTES) as u64)
        };
        SegmentStart {
            user_bytes: start.user_bytes + bytes,
            stripes: start.stripes + stripes,
            blocks: start.blocks + blocks,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_segment_lies_as_a_pack_of_its_own_would_right_after_the_one_before() {
        let (layout, mut rng) = ("fvy".parse().unwrap(), fastrand::Rng::with_seed(1));
        let alone = |bytes: u32| Geometry::new(&layout, 2 * BLOCK_BYTES, bytes.into(), false);
        let stripe_bytes = alone(0).stripe_bytes() as u32;
        let mut lengths = vec![stripe_bytes, 1, 2 * stripe_bytes];
        lengths.extend((0..30).map(|_| rng.u32(1..3 * stripe_bytes)));

        let mut pack = alone(lengths[0]).shared(&[]);
        for (count, &bytes) in lengths.iter().enumerate().skip(1) {
            let (before, segment) = (pack.clone(), alone(bytes));
            pack = pack.with_new_segment();
            pack.user_bytes += u64::from(bytes);
            assert_eq!(pack, alone(pack.user_bytes as u32).shared(&lengths[..count]));
            assert!(pack.earlier_segments().eq(lengths[..count].iter().map(|&it| u64::from(it))));

            let skipped_bytes = before.shard_bytes() - HEADER_BYTES as u64;
            assert_eq!(pack.shard_bytes(), skipped_bytes + segment.shard_bytes());
            assert_eq!(pack.padding_bytes(), before.padding_bytes() + segment.padding_bytes());
            assert_eq!(pack.stripes(), before.stripes() + segment.stripes());
            let place = |of: &Geometry, stripe| of.checksum_offset(&of.whole(stripe), 1);
            for stripe in 0..before.stripes() {
                assert_eq!(pack.user_range(stripe), before.user_range(stripe));
                assert_eq!(place(&pack, stripe), place(&before, stripe));
            }
            for (own, stripe) in (0..segment.stripes()).zip(before.stripes()..) {
                let Range { start, end } = segment.user_range(own);
                let user = before.user_bytes + start..before.user_bytes + end;
                assert_eq!([user.start, user.end - 1].map(|it| pack.stripe_at(it)), [stripe; 2]);
                assert_eq!(pack.user_range(stripe), user);
                assert_eq!(place(&pack, stripe), skipped_bytes + place(&segment, own));
            }
        }
    }
}
