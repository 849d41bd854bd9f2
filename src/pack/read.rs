//! Reads a range of a pack's user bytes.

use std::ops::Range;
use std::sync::Arc;

use super::buffer::Buffer;
use super::gather::{Gather, Gathered};
use super::shard::Shard;
use super::stored::Pack;
use crate::Result;
use crate::codec::{BLOCK_BYTES, RunningCrc};
use crate::format::FileName;
use crate::format::geometry::Slab;
use crate::layout::{Cell, Part, Symbol};
use crate::node::Node;
use crate::runtime::Urgency;

/// A cached read is made in pieces of this size, each hashed while the processor's cache still has it.
const CACHED_PIECE_BYTES: u64 = 512 << 10;
/// A cached read of up to this much is cheap enough to try while a shard is in doubt.
const CHEAP_TRY_BYTES: u64 = 64 << 10;

/// How to choose among the ways of reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Via {
    /// The cache, or else the recovery set that should finish first.
    Soonest,
    /// The least busy cells. Looking in the cache starts a read of whatever is not there, so a
    /// stream that has been missing it stops looking. What is not in the cache may be read past it.
    Stream { expects_cached: bool, bypasses_cache: bool },
    /// This recovery set of each part, and no other.
    Set(usize),
}

/// Some whole blocks of consecutive parts, which lie next to each other in user bytes.
struct Stretch {
    slab: Slab,
    parts: Range<usize>,
    /// The user offset of its first byte.
    start: u64,
}

/// User bytes that lie side by side in one shard.
struct Run<'a> {
    node: &'a Node,
    file: FileName,
    offset: u64,
    bytes: usize,
}

impl Pack {
    /// Fills `out` from `offset`, feeding `crc` if there is one. Says whether all was cached. The
    /// bytes must lie in one segment, as an extent does.
    pub fn read(
        self: &Arc<Self>,
        mut offset: u64,
        mut out: &mut [u8],
        via: Via,
        mut crc: Option<&mut RunningCrc>,
    ) -> Result<bool> {
        assert!(offset + out.len() as u64 <= self.geometry.user_bytes);
        let mut was_cached = true;
        while !out.is_empty() {
            let stretch = self.stretch(offset, out.len(), matches!(via, Via::Set(_)));
            let stretch_bytes = stretch.parts.len() * stretch.slab.bytes();
            let skip = (offset - stretch.start) as usize;
            let range = skip..stretch_bytes.min(skip + out.len());
            let (now, later) = out.split_at_mut(range.len());
            let mut scratch = (now.len() < stretch_bytes).then(|| Buffer::new(stretch_bytes));
            let whole = scratch.as_deref_mut().unwrap_or(now);
            let gathered = self.read_stretch(stretch, whole, via)?;
            let blocks = range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
            if gathered.gaps.iter().any(|block| blocks.contains(block)) {
                return Err(self.unreadable(&gathered.faults));
            }
            if let Some(crc) = &mut crc {
                feed(crc, whole, &gathered.crcs, range.clone());
            }
            if let Some(scratch) = scratch {
                now.copy_from_slice(&scratch[range]);
            }
            was_cached &= gathered.was_cached;
            offset += now.len() as u64;
            out = later;
        }
        Ok(was_cached)
    }

    /// Fills `out` with one cached read, if it lies within one cell. Nothing is verified: this
    /// is for a caller that holds a checksum of exactly these bytes.
    pub fn read_cached_unverified(&self, offset: u64, out: &mut [u8]) -> bool {
        self.home_of(offset, out.len()).is_some_and(|run| {
            run.bytes == out.len() && run.node.read_cached(run.file, run.offset, out)
        })
    }

    /// Whether the page cache has a certain byte of the stripe at `offset`. If not, it soon will.
    pub fn touch(&self, offset: u64) -> bool {
        let slab = self.stretch(offset, 1, true).slab;
        let at_hand = self.shards.iter().find_map(|shard| Some((shard.node.as_ref()?, shard.file)));
        at_hand.is_some_and(|(node, file)| {
            node.read_cached(file, self.geometry.cell_offset(&slab, 0), &mut [0])
        })
    }

    /// Adds `range` to the end of `out` if all of it is cached, and gives its CRC for the caller to
    /// check. After a failure `out` may have some of it.
    pub fn read_cached_onto(&self, mut range: Range<u64>, out: &mut Vec<u8>) -> Option<u32> {
        let is_sound = |shard: &Shard| shard.node.is_some() && !shard.is_suspect();
        // To fail on a later part would waste the reads of the earlier ones.
        if range.end - range.start > CHEAP_TRY_BYTES && !self.shards.iter().all(is_sound) {
            return None;
        }
        let mut crc = RunningCrc::default();
        while !range.is_empty() {
            let most = (range.end - range.start).min(CACHED_PIECE_BYTES) as usize;
            let (run, start) = (self.home_of(range.start, most)?, out.len());
            if !run.node.read_cached_onto(run.file, run.offset, run.bytes, out) {
                return None;
            }
            crc.push_bytes(&out[start..]);
            range.start += run.bytes as u64;
        }
        Some(crc.value())
    }

    /// Where a node at hand has up to `bytes` from `offset` on as they are, within one cell.
    fn home_of(&self, offset: u64, bytes: usize) -> Option<Run<'_>> {
        let Stretch { slab, parts, start } = self.stretch(offset, bytes, true);
        let skip = offset - start;
        self.layout.homes(Part(parts.start as u16)).iter().find_map(|home| {
            let shard = self.shard(home.column);
            Some(Run {
                node: shard.node.as_ref()?,
                file: shard.file,
                offset: self.geometry.cell_offset(&slab, home.row) + skip,
                bytes: bytes.min(slab.bytes() - skip as usize),
            })
        })
    }

    /// The longest stretch that starts in the block of `offset`, and has no block beyond `bytes`.
    fn stretch(&self, offset: u64, bytes: usize, one_part: bool) -> Stretch {
        let stripe = self.geometry.stripe_at(offset);
        let (user, cell_blocks) = (self.geometry.user_range(stripe), self.geometry.blocks(stripe));
        let within = (offset - user.start) as usize;
        let first = within / BLOCK_BYTES;
        let mut end = (within + bytes).div_ceil(BLOCK_BYTES).min(self.geometry.parts * cell_blocks);
        if first == 0 && offset + bytes as u64 >= user.end && !self.geometry.is_pinned {
            // Taking the padding too makes the last stripe one round of reads, not two.
            end = self.geometry.parts * cell_blocks;
        }
        let (part, block) = (first / cell_blocks, first % cell_blocks);
        let whole_parts = if block == 0 && !one_part { (end - first) / cell_blocks } else { 0 };
        let blocks = block..cell_blocks.min(block + end - first);
        let start = user.start + (first * BLOCK_BYTES) as u64;
        Stretch { slab: Slab { stripe, blocks }, parts: part..part + whole_parts.max(1), start }
    }

    fn read_stretch(
        self: &Arc<Self>,
        Stretch { slab, parts, .. }: Stretch,
        out: &mut [u8],
        via: Via,
    ) -> Result<Gathered> {
        let wanted: Vec<_> = parts.clone().map(|part| Symbol::Part(Part(part as u16))).collect();
        let route_cells: Vec<Cell>;
        let mut gather = Gather::new(self, slab, &wanted, out);
        match via {
            Via::Soonest => _ = gather.take_cached_parts(),
            Via::Stream { expects_cached, bypasses_cache } => {
                gather.urgency = Urgency::Stream;
                // A lost part is made of other cells, which the cache has if it has the other parts.
                let is_cached = expects_cached && gather.take_cached_parts();
                gather.bypasses_cache = bypasses_cache && !is_cached;
            }
            Via::Set(set) => {
                let route = &self.layout.routes(Part(parts.start as u16))[set];
                route_cells = route.terms.iter().map(|&(cell, _)| cell).collect();
                gather.preferred = &route_cells;
                gather.may_use_copies = false;
                gather.barred = self.columns().filter(|it| !route.columns.contains(it)).collect();
            }
        }
        gather.finish()
    }
}

/// Feeds `bytes[range]` to `crc`, hashing only what is not a whole block with a known CRC.
pub(super) fn feed(crc: &mut RunningCrc, bytes: &[u8], block_crcs: &[u32], range: Range<usize>) {
    let blocks = range.start.div_ceil(BLOCK_BYTES)..range.end / BLOCK_BYTES;
    if blocks.is_empty() {
        return crc.push_bytes(&bytes[range]);
    }
    crc.push_bytes(&bytes[range.start..blocks.start * BLOCK_BYTES]);
    for &block_crc in &block_crcs[blocks.clone()] {
        crc.push_block(block_crc);
    }
    crc.push_bytes(&bytes[blocks.end * BLOCK_BYTES..range.end]);
}
