//! The bytes of packs that cannot be read, and the keys that they belong to.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::finding::Finding;
use super::inventory::{Inventory, Presence};
use crate::Result;
use crate::catalog::Catalog;
use crate::codec::BLOCK_BYTES;
use crate::format::{Entry, Extent, Geometry, PackId, Slab, rows};
use crate::index::{SnapshotTable, lifetime};
use crate::layout::{Cell, Column, Layout, Part, Symbol};
use crate::objects::entries_in;

/// An extent that spans a stripe meets every part, so a huge pack needs no more than this.
const MOST_STRIPES: u64 = 1 << 16;

#[derive(Default)]
pub(crate) struct Holes {
    holes: BTreeMap<PackId, Hole>,
    /// The packs of which only a reading can tell what is lost.
    pub doubtful: BTreeSet<PackId>,
    /// Those of them for which the word of the last scrub will do.
    scrubbed: BTreeSet<PackId>,
    /// The packs of which only a reading can tell whether their damaged shards can be rebuilt.
    pub may_have_gaps: BTreeSet<PackId>,
    /// The packs with a block that cannot be had, whether or not an object has it.
    with_gaps: BTreeSet<PackId>,
}

struct Hole {
    /// User bytes, sorted and apart.
    ranges: Vec<Range<u64>>,
    /// Whether an absent node may still hold them.
    is_unavailable: bool,
}

/// What the holes mean for the objects.
#[derive(Default)]
pub(crate) struct Losses {
    /// Keys that absent nodes may bring back.
    pub unavailable: Vec<String>,
    pub lost: Vec<String>,
    /// The same for the versions that only snapshots have.
    pub unavailable_in_snapshots: RetainedLosses,
    pub lost_in_snapshots: RetainedLosses,
    /// The packs that have holes, and in which no object can be read that a repair would move out.
    pub beyond_repair: BTreeSet<PackId>,
    /// The packs that a repair can help only by moving what is readable to new ones.
    pub to_salvage: BTreeSet<PackId>,
}

#[derive(Default)]
pub(crate) struct RetainedLosses {
    /// Each as `SNAPSHOT/KEY`, with the newest snapshot that has it.
    pub paths: Vec<String>,
    /// The names of all the snapshots that have any of them.
    pub snapshots: BTreeSet<String>,
}

impl RetainedLosses {
    fn add(&mut self, table: &SnapshotTable, row: &str, entry: &Entry) -> Result<()> {
        let lifetime = lifetime(row, entry)?;
        if let Some(newest) = table.seeing(lifetime.clone()).next_back() {
            self.paths.push(format!("{}/{}", newest.record.name, rows::object_key(row)?));
        }
        self.snapshots.extend(table.seeing(lifetime).map(|it| it.record.name.clone()));
        Ok(())
    }
}

/// Sorts ranges, and joins those that touch.
pub(crate) fn joined(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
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
    /// What earlier scrubs found lost, and what the files that are listed cannot give.
    pub fn of(inventory: &Inventory) -> Self {
        let mut holes = Self::default();
        for (&id, listed) in inventory.packs.iter().filter(|(_, it)| it.may_have_holes()) {
            let (pack, presence) = (&listed.record, &listed.presence);
            let (layout, geometry) = (&pack.layout, &pack.geometry);
            let longest = inventory.longest_copies(id, pack);
            if listed.margin() < 0 && !can_rebuild_from(layout, geometry, &longest) {
                holes.with_gaps.insert(id);
            }
            let own_length = |(seat, file)| inventory.listings.get(&seat)?.length_of(file);
            let own: Vec<_> = pack.files().map(|it| own_length(it).unwrap_or(0)).collect();
            // A note does not say which blocks are bad, and nothing is known of a copy.
            let sound = pack.files().zip(presence).zip(&own).map(|(((_, file), &it), &length)| {
                if it == Presence::Denied || inventory.is_noted(file) { 0 } else { length }
            });
            let mut ranges = unspanned(layout, geometry, &longest);
            if !pack.lost.is_empty()
                || ranges != unspanned(layout, geometry, &sound.collect::<Vec<_>>())
            {
                holes.doubtful.insert(id);
            } else if pack.files().any(|(_, file)| inventory.is_noted(file)) {
                holes.may_have_gaps.insert(id);
            }
            // A disk that has been listed since that scrub may hold what it found lost.
            if !pack.lost.is_empty() && !inventory.has_unseated_copy(id, pack) {
                ranges.extend(pack.lost.iter().cloned());
                holes.scrubbed.insert(id);
            }
            let is_unavailable =
                presence.iter().any(|it| matches!(it, Presence::Away | Presence::Denied));
            holes.holes.insert(id, Hole { ranges: joined(ranges), is_unavailable });
        }
        holes
    }

    /// How many packs may have holes that are not known.
    pub fn unjudged_packs(&self) -> u64 {
        self.doubtful.difference(&self.scrubbed).count() as u64
    }

    /// Replaces what is known of a pack by what a reading of all of it has shown.
    pub fn learn(&mut self, finding: &Finding) {
        let Finding { pack, is_unavailable, .. } = *finding;
        self.doubtful.remove(&pack);
        self.may_have_gaps.remove(&pack);
        let ranges = joined(finding.unreadable.clone());
        self.holes.insert(pack, Hole { ranges, is_unavailable });
        if finding.has_gaps {
            self.with_gaps.insert(pack);
        }
    }

    pub fn forget(&mut self, pack: PackId) {
        self.doubtful.remove(&pack);
        self.holes.remove(&pack);
        self.may_have_gaps.remove(&pack);
        self.with_gaps.remove(&pack);
    }

    /// Whether the pack's shards cannot be rebuilt. Its objects may be readable all the same, since a
    /// rebuild needs garbage and padding too.
    pub fn has_gaps(&self, pack: PackId) -> bool {
        self.with_gaps.contains(&pack)
    }

    pub fn ranges(&self, pack: PackId) -> &[Range<u64>] {
        self.holes.get(&pack).map_or(&[], |hole| &hole.ranges)
    }

    /// If the extent meets a hole, whether an absent node may still fill it.
    pub fn hit_by(&self, extent: &Extent) -> Option<bool> {
        let (hole, span) = (self.holes.get(&extent.pack)?, extent.span.range());
        let next = hole.ranges.get(hole.ranges.partition_point(|range| range.end <= span.start))?;
        (next.start < span.end).then_some(hole.is_unavailable)
    }

    pub fn losses(&self, catalog: &Catalog) -> Result<Losses> {
        let holed = self.holes.iter().filter(|(_, hole)| !hole.ranges.is_empty());
        let mut losses =
            Losses { beyond_repair: holed.map(|(&id, _)| id).collect(), ..Losses::default() };
        if losses.beyond_repair.is_empty() {
            return Ok(losses);
        }
        let (holed, awaits_old_disk) =
            (losses.beyond_repair.clone(), catalog.view().awaits_old_disk());
        let snapshots = catalog.state().snapshots.clone();
        for item in entries_in(catalog, &holed) {
            let (key, entry) = item?;
            for extent in entry.body.extents() {
                let is_settled = self.holes.get(&extent.pack).is_some_and(|it| !it.is_unavailable);
                if is_settled && !entry.is_pinned && self.hit_by(extent).is_none() {
                    losses.to_salvage.extend(losses.beyond_repair.take(&extent.pack));
                }
            }
            let hits = entry.body.extents().iter().filter_map(|extent| self.hit_by(extent));
            let Some(is_unavailable) = hits.min() else { continue };
            match (is_unavailable || awaits_old_disk, rows::is_retained(&key)) {
                (true, false) => losses.unavailable.push(key),
                (false, false) => losses.lost.push(key),
                (true, true) => losses.unavailable_in_snapshots.add(&snapshots, &key, &entry)?,
                (false, true) => losses.lost_in_snapshots.add(&snapshots, &key, &entry)?,
            }
        }
        losses.unavailable.sort_unstable();
        losses.lost.sort_unstable();
        Ok(losses)
    }
}

/// Whether those shards of these `lengths` that are whole give every part.
fn can_rebuild_from(layout: &Layout, geometry: &Geometry, lengths: &[u64]) -> bool {
    let whole = (0..).zip(lengths).filter(|&(_, &bytes)| bytes >= geometry.shard_bytes());
    let cells = whole.flat_map(|(column, _)| {
        (0..geometry.rows as u16).map(move |row| Cell { column: Column(column), row })
    });
    let parts: Vec<_> = (0..geometry.parts as u16).map(|part| Symbol::Part(Part(part))).collect();
    layout.solve(&parts, &cells.collect::<Vec<_>>()).is_complete()
}

/// The user bytes that cannot be had from shards of these `lengths`, if all that they hold is good.
fn unspanned(layout: &Layout, geometry: &Geometry, lengths: &[u64]) -> Vec<Range<u64>> {
    let parts: Vec<_> = (0..geometry.parts as u16).map(|part| Symbol::Part(Part(part))).collect();
    let mut unsolved_by_cells: BTreeMap<Vec<Cell>, Vec<u64>> = BTreeMap::new();
    let mut ranges = Vec::new();
    for stripe in 0..geometry.stripes().min(MOST_STRIPES) {
        let (slab, user) = (geometry.whole(stripe), geometry.user_range(stripe));
        let held = blocks_held(geometry, &slab, lengths);
        // Between two of these ends, the same cells have every block.
        let mut ends: BTreeSet<usize> = held.iter().map(|&(_, blocks)| blocks).collect();
        ends.insert(slab.blocks.end);
        let mut start = 0;
        for end in ends {
            let cells = held.iter().filter(|&&(_, blocks)| blocks >= end).map(|&(cell, _)| cell);
            let unsolved = unsolved_by_cells.entry(cells.collect()).or_insert_with_key(|cells| {
                let sums = layout.solve(&parts, cells).sums;
                (0..).zip(sums).filter(|(_, sum)| sum.is_none()).map(|(part, _)| part).collect()
            });
            for part in &*unsolved {
                let at =
                    |block| user.start + part * slab.bytes() as u64 + (block * BLOCK_BYTES) as u64;
                let range = at(start)..at(end).min(user.end);
                if !range.is_empty() {
                    ranges.push(range);
                }
            }
            start = end;
        }
    }
    let mut ranges = joined(ranges);
    let judged_bytes = geometry.user_bytes.min(geometry.user_range(MOST_STRIPES).start);
    if let Some(last) = ranges.last_mut().filter(|last| last.end == judged_bytes) {
        last.end = geometry.user_bytes;
    }
    ranges
}

/// The cells of a stripe that shards of these `lengths` hold any of, and how many of their blocks.
/// A block is of use only with its checksum, which lies at the end of the stripe's column.
fn blocks_held(geometry: &Geometry, slab: &Slab, lengths: &[u64]) -> Vec<(Cell, usize)> {
    let mut held = Vec::new();
    for (column, length) in (0..).zip(lengths) {
        for row in 0..geometry.rows as u16 {
            let checksums = length.saturating_sub(geometry.checksum_offset(slab, row)) / 4;
            let blocks = checksums.min(slab.blocks.len() as u64) as usize;
            if blocks > 0 {
                held.push((Cell { column: Column(column), row }, blocks));
            }
        }
    }
    held
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_that_is_cut_short_gives_the_blocks_whose_checksums_it_still_has() {
        const BLOCK: u64 = BLOCK_BYTES as u64;
        let layout: Layout = "copies:2".parse().unwrap();
        let geometry = Geometry::new(&layout, 2 * BLOCK_BYTES, 4 * BLOCK, false);
        let whole = geometry.shard_bytes();
        let first_lost = |lengths: [u64; 2]| match &unspanned(&layout, &geometry, &lengths)[..] {
            [] => None,
            [only] if only.end == 4 * BLOCK => Some(only.start / BLOCK),
            other => panic!("{other:?}"),
        };
        assert_eq!(first_lost([0, whole]), None);
        assert_eq!(first_lost([0, 0]), Some(0));
        assert_eq!(first_lost([whole - 1, 100]), Some(3));
        assert_eq!(first_lost([whole - 5, whole - 9]), Some(2));
    }
}
