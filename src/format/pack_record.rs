//! What the catalog knows of one pack.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::file_name::{FileName, PackId};
use super::geometry::{Geometry, max_cell_bytes};
use super::invalid::{Invalid, MAX_BYTES, require};
use super::roster::SeatId;
use super::wire;
use crate::codec::BLOCK_BYTES;
use crate::layout::Layout;

/// A pack with fewer user bytes than this is worth merging with others. From this size on an object
/// has a pack of its own, which is never merged: it is written once, and a delete frees it at once.
pub(crate) const SMALL_PACK_BYTES: u64 = 1 << 20;

/// Every commit that changes a pack stores all its segments again, so there are not many.
pub(crate) const MAX_SEGMENTS: usize = 512;

/// A shared pack whose stripes are padding for more than one byte in this many is worth rewriting.
const PADDING_SHARE: u64 = 6;

/// Such a pack counts as one small pack for each so many bytes of its padding.
const PADDING_BYTES_A_PACK: u64 = 128 << 10;

pub(crate) type Layouts = BTreeMap<LayoutId, Layout>;

/// Stands for a layout in the records of packs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LayoutId(pub u32);

impl LayoutId {
    /// The number under which a commit has registered `layout`.
    pub fn of(layout: &Layout, known: &Layouts) -> Self {
        let found = known.iter().find(|(_, other)| *other == layout);
        *found.expect("a commit registers the layout of each pack").0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PackRecord {
    pub layout: Layout,
    pub geometry: Geometry,
    /// The bytes of the extents that objects hold. At zero the pack is dropped. Format 1 counts a
    /// shared extent once for each use, and format 2 counts it once.
    pub live_bytes: u64,
    /// One for each column, on distinct seats.
    pub shards: Vec<Placement>,
    /// When a scrub last read all of it, in nanoseconds since 1970.
    pub verified_nanos: Option<u64>,
    /// The user bytes that this scrub could not recover.
    pub lost: Vec<Range<u64>>,
    /// Whether a commit may yet add a segment to it. Once it is not, the pack is *sealed* for good.
    pub is_growing: bool,
}

/// Where a shard belongs. Whether it is there is for a listing of the node to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    pub seat: SeatId,
    /// The pack's own, until the shard is moved. So a late removal never hits a newer file.
    pub ticket: PackId,
}

impl PackRecord {
    /// The seat and file of each shard, by column.
    pub fn files(&self) -> impl Iterator<Item = (SeatId, FileName)> {
        self.shards
            .iter()
            .zip(0..)
            .map(|(it, column)| (it.seat, FileName::Shard(it.ticket, column)))
    }

    /// Whether both name the same files, to the same length.
    pub fn has_shards_of(&self, other: &Self) -> bool {
        self.shards == other.shards && self.geometry.user_bytes == other.geometry.user_bytes
    }

    /// The user bytes that no extent names any more.
    pub fn dead_bytes(&self) -> u64 {
        self.geometry.user_bytes.saturating_sub(self.live_bytes)
    }

    /// The bytes of all its shards.
    pub fn stored_bytes(&self) -> u64 {
        self.geometry.shard_bytes() * self.shards.len() as u64
    }

    /// Whether it is worth merging with others.
    pub fn is_small(&self) -> bool {
        (self.geometry.user_bytes < SMALL_PACK_BYTES && !self.geometry.is_pinned)
            || self.is_padded()
    }

    /// Whether it has grown in segments that are too short for its layout. It is then worth
    /// rewriting even by itself.
    pub fn is_padded(&self) -> bool {
        let Self { geometry, .. } = self;
        geometry.segments() > 1
            && geometry.padding_bytes() > geometry.user_bytes / (PADDING_SHARE - 1)
    }

    /// How many small packs it counts as.
    pub fn small_packs(&self) -> u64 {
        if self.is_padded() {
            self.geometry.padding_bytes().div_ceil(PADDING_BYTES_A_PACK)
        } else {
            self.is_small().into()
        }
    }

    /// The ids under which the moved shards of the pack `id` are filed.
    pub fn moved_ids(&self, id: PackId) -> impl Iterator<Item = PackId> {
        self.shards.iter().map(|shard| shard.ticket).filter(move |&other| other != id)
    }

    pub(super) fn to_wire(&self, id: PackId, layouts: &Layouts) -> wire::Pack {
        let shard = |it: &Placement| (it.seat.0, (it.ticket != id).then(|| it.ticket.into()));
        wire::Pack {
            layout: LayoutId::of(&self.layout, layouts).0,
            cell_bytes: self.geometry.cell_bytes as u32,
            user_bytes: self.geometry.user_bytes,
            is_pinned: self.geometry.is_pinned,
            live_bytes: self.live_bytes,
            shards: self.shards.iter().map(shard).collect(),
            verified_nanos: self.verified_nanos,
            lost: self.lost.iter().map(|range| (range.start, range.end)).collect(),
        }
    }

    /// What format 2 stores of a shared pack, after what it stores of every pack.
    pub(super) fn growth_to_wire(&self) -> Option<wire::Growth> {
        let earlier_segments = self.geometry.earlier_segments().map(|bytes| bytes as u32).collect();
        let growth = wire::Growth { is_growing: self.is_growing, earlier_segments };
        self.geometry.is_shared().then_some(growth)
    }

    pub(super) fn with_growth(self, growth: wire::Growth) -> Result<Self, Invalid> {
        let wire::Growth { is_growing, earlier_segments } = growth;
        let earlier_bytes: u64 = earlier_segments.iter().map(|&bytes| u64::from(bytes)).sum();
        require!(!self.geometry.is_pinned, "a pinned pack cannot be shared");
        require!(earlier_segments.len() < MAX_SEGMENTS, "it has over {MAX_SEGMENTS} segments");
        require!(
            !earlier_segments.contains(&0) && earlier_bytes < self.geometry.user_bytes,
            "one of its segments is empty, or ends past its {} bytes",
            self.geometry.user_bytes
        );
        Ok(Self { is_growing, geometry: self.geometry.shared(&earlier_segments), ..self })
    }

    pub(super) fn from_wire(
        id: PackId,
        pack: wire::Pack,
        layouts: &Layouts,
    ) -> Result<Self, Invalid> {
        let Some(layout) = layouts.get(&LayoutId(pack.layout)) else {
            return Err(Invalid::new(format!(
                "pack {id} has layout {}, which is not listed",
                pack.layout
            )));
        };
        let (cell_bytes, user_bytes) = (usable_cell_bytes(&pack, layout)?, pack.user_bytes);
        require!((1..MAX_BYTES).contains(&user_bytes), "pack {id} cannot have {user_bytes} bytes");
        let seats: BTreeSet<u32> = pack.shards.iter().map(|shard| shard.0).collect();
        require!(
            [seats.len(), pack.shards.len()] == [layout.nodes(); 2],
            "pack {id} has {} shards on {} seats, and its layout has {} columns",
            pack.shards.len(),
            seats.len(),
            layout.nodes()
        );
        let shard = |(seat, moved): (u32, Option<wire::PackId>)| Placement {
            seat: SeatId(seat),
            ticket: moved.map_or(id, PackId::from),
        };
        Ok(Self {
            layout: layout.clone(),
            geometry: Geometry::new(layout, cell_bytes, user_bytes, pack.is_pinned),
            live_bytes: pack.live_bytes,
            shards: pack.shards.into_iter().map(shard).collect(),
            verified_nanos: pack.verified_nanos,
            lost: pack.lost.into_iter().map(|(start, end)| start..end).collect(),
            is_growing: false,
        })
    }
}

/// The cell size by which to read a pack, unless a reader could not hold one of its stripes.
///
/// Release 1 could compact with a cell size that is over the layout's limit, and then refused its
/// own record. Those shards are sound, so they are read.
fn usable_cell_bytes(pack: &wire::Pack, layout: &Layout) -> Result<usize, Invalid> {
    let (stored, limit) = (pack.cell_bytes as usize, max_cell_bytes(layout));
    require!(
        stored > 0 && stored.is_multiple_of(BLOCK_BYTES),
        "cell size {stored} is not a multiple of 4096"
    );
    if stored <= limit {
        return Ok(stored);
    }
    // A pack of less than one stripe has the same bytes under every cell size that holds it.
    let filled = pack.user_bytes.div_ceil(layout.parts() as u64).min(stored as u64) as usize;
    let cell_bytes = filled.next_multiple_of(BLOCK_BYTES).max(limit);
    require!(
        !pack.is_pinned && cell_bytes <= 4 * limit,
        "cell size {stored} is over the limit of {limit}"
    );
    Ok(cell_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pack_that_release_1_wrote_with_too_large_a_cell_is_read_if_memory_allows() {
        let layout: Layout = "simplex:3".parse().unwrap();
        let read_as = |cell_bytes: u32, user_bytes| {
            let pack = wire::Pack {
                layout: 0,
                cell_bytes,
                user_bytes,
                is_pinned: false,
                live_bytes: 0,
                shards: Vec::new(),
                verified_nanos: None,
                lost: Vec::new(),
            };
            usable_cell_bytes(&pack, &layout).ok()
        };
        assert_eq!(read_as(16 << 20, 200_000), Some(max_cell_bytes(&layout)));
        assert_eq!(read_as(16 << 20, 200 << 20), Some(16 << 20));
        assert_eq!(read_as(1 << 30, 200 << 20), None);
        assert_eq!(read_as(1000, 200_000), None);
    }
}
