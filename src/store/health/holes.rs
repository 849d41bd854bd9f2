//! The bytes of packs that cannot be read, and the keys that they belong to.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Census, Presence};
use crate::Result;
use crate::catalog::{Catalog, Extent, PackRecord, Scan};
use crate::codec::BLOCK_BYTES;
use crate::layout::{Cell, Column, Part, Symbol};
use crate::node::Ticket;

#[derive(Default)]
pub(crate) struct Holes(BTreeMap<Ticket, Hole>);

struct Hole {
    /// User bytes, sorted and apart.
    ranges: Vec<Range<u64>>,
    /// Whether an absent node may still hold them.
    is_unavailable: bool,
}

/// Sorts ranges, and joins those that touch.
fn joined(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}

impl Holes {
    /// What earlier scrubs found lost, and what the shards that are listed do not span.
    pub fn of(census: &Census) -> Self {
        let mut holes = Self::default();
        for (&id, pack) in &census.packs {
            if census.margin(pack) < 0 || !pack.lost.is_empty() {
                let presence = census.presence(pack);
                let ranges = [pack.lost.clone(), unspanned(pack, &presence)].concat();
                holes.set(id, ranges, presence.contains(&Presence::Away));
            }
        }
        holes
    }

    /// Replaces what is known of a pack.
    pub fn set(&mut self, pack: Ticket, ranges: Vec<Range<u64>>, is_unavailable: bool) {
        self.0.insert(pack, Hole { ranges: joined(ranges), is_unavailable });
    }

    pub fn ranges(&self, pack: Ticket) -> &[Range<u64>] {
        self.0.get(&pack).map_or(&[], |hole| &hole.ranges)
    }

    /// Lays later findings over these.
    pub fn absorb(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    /// If the extent meets a hole, whether an absent node may still fill it.
    pub fn hit_by(&self, extent: &Extent) -> Option<bool> {
        let (hole, span) = (self.0.get(&extent.pack)?, extent.span.range());
        let next = hole.ranges.get(hole.ranges.partition_point(|range| range.end <= span.start))?;
        (next.start < span.end).then_some(hole.is_unavailable)
    }

    /// The keys that are unavailable, and those that are lost.
    pub fn keys(&self, catalog: &Catalog) -> Result<(Vec<String>, Vec<String>)> {
        let (mut unavailable, mut lost) = (Vec::new(), Vec::new());
        let mut scan =
            self.0.values().any(|hole| !hole.ranges.is_empty()).then(|| Scan::new("", ""));
        while let Some((key, entry)) = scan.as_mut().map_or(Ok(None), |scan| scan.next(catalog))? {
            let hits = entry.body.extents().iter().filter_map(|extent| self.hit_by(extent));
            match hits.min() {
                Some(true) => unavailable.push(key),
                Some(false) => lost.push(key),
                None => {}
            }
        }
        Ok((unavailable, lost))
    }
}

/// The user bytes of the parts that the shards which are there do not span. A damaged shard
/// counts as there, since only reading it tells which of its blocks are good.
fn unspanned(pack: &PackRecord, presence: &[Presence]) -> Vec<Range<u64>> {
    let geometry = &pack.geometry;
    let there =
        (0..).zip(presence).filter(|(_, it)| matches!(it, Presence::Whole | Presence::Damaged));
    let cells = there.flat_map(|(column, _)| {
        (0..geometry.rows as u16).map(move |row| Cell { column: Column(column), row })
    });
    let parts: Vec<_> = (0..geometry.parts as u16).map(|part| Symbol::Part(Part(part))).collect();
    let plan = pack.layout.solve(&parts, &cells.collect::<Vec<_>>());
    if plan.sums.iter().all(Option::is_none) {
        return std::iter::once(0..geometry.user_bytes).collect();
    }
    let mut ranges = Vec::new();
    for part in (0..geometry.parts as u64).filter(|&part| plan.sums[part as usize].is_none()) {
        // An extent that spans a stripe meets every part, so a huge pack needs no more than this.
        for stripe in 0..geometry.stripes().min(1 << 16) {
            let cell_bytes = (geometry.blocks(stripe) * BLOCK_BYTES) as u64;
            let start = geometry.user_range(stripe).start + part * cell_bytes;
            ranges.push(start..start + cell_bytes);
        }
    }
    ranges
}
