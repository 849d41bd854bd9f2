//! A pack between its writing and the commit that names it.
//!
//! Invariant: it remembers which disk took each shard. A seat may get another disk, or leave the
//! store, at any time before the commit, and the shard is then written again.

use std::sync::Arc;

use super::{Purpose, too_few};
use crate::catalog::{ClusterView, Disk, Extent, PackRecord, SeatId};
use crate::format::{FileName, PackId};
use crate::layout::Column;
use crate::pack::{Meter, Pack, Rebuilt, Target, Unmetered};
use crate::store::placement::{Room, Shortage, best};
use crate::store::write::LiveSession;
use crate::store::{Inner, Store};
use crate::{Error, Result};

/// Shards that no record names. They are removed when this is dropped, unless it is kept.
pub(crate) struct NewPack {
    pub id: PackId,
    pub record: PackRecord,
    /// For each column, the disk that took its shard, if one did.
    pub disks: Vec<Option<Disk>>,
    pub extents: Vec<Extent>,
    /// Set once a record may name it.
    pub is_kept: bool,
    pub(super) purpose: Purpose,
    pub(super) store: Store,
    pub(super) _session: Arc<LiveSession>,
}

impl NewPack {
    pub(super) fn count_as_staged(&self, by: fn(u64, u64) -> u64) {
        let PackRecord { geometry, shards, .. } = &self.record;
        if geometry.user_bytes > 0 {
            let seats = shards.iter().map(|shard| shard.seat);
            self.store.0.space.stage(seats, geometry.shard_bytes(), by);
        }
    }

    /// The pack as it lies on the disks that took it.
    fn as_written(&self, inner: &Inner) -> Arc<Pack> {
        let node_of = |seat| {
            let column = self.record.shards.iter().position(|shard| shard.seat == seat)?;
            Some(self.disks[column].as_ref()?.node.clone())
        };
        inner.assemble(self.id, &self.record, node_of)
    }

    /// The first seat whose shard does not read back from its device as it was written.
    pub fn read_back(&self, meter: &dyn Meter) -> Result<Option<SeatId>> {
        let pack = self.as_written(&self.store.0);
        for (column, shard) in pack.columns().zip(&self.record.shards) {
            if !pack.reads_back(column, meter)? {
                return Ok(Some(shard.seat));
            }
        }
        Ok(None)
    }

    /// Writes again each shard whose disk no longer holds its seat, as `inner` last saw the seats.
    /// Says whether there was one.
    pub(in crate::store) fn follow_seats(&mut self, inner: &Inner) -> Result<bool> {
        let is_displaced = |&column: &usize| {
            !inner.catalog.is_seated(self.record.shards[column].seat, self.disks[column].as_ref())
        };
        let displaced: Vec<usize> = (0..self.disks.len()).filter(is_displaced).collect();
        if displaced.is_empty() {
            return Ok(false);
        }
        inner.catalog.refresh_for_writing()?;
        inner.space.forget();
        let (view, source) = (inner.catalog.view(), self.as_written(inner));
        let mut rooms = inner.rooms(&view);
        rooms.retain(|room| inner.catalog.is_seated(room.seat, Some(&room.disk)));
        self.count_as_staged(u64::saturating_sub);
        let mut targets = Vec::new();
        for column in displaced {
            let seat = self.seat_for(column, inner, &rooms);
            self.record.shards[column].seat = seat;
            self.disks[column] = rooms.iter().find(|it| it.seat == seat).map(|it| it.disk.clone());
            if let Some(disk) = &self.disks[column] {
                let (column, node) = (Column(column as u16), disk.node.clone());
                let file = FileName::Shard(self.id, column.0);
                targets.push(Target { column, node, file, copies_old: true });
            }
        }
        self.count_as_staged(u64::saturating_add);
        if !targets.is_empty() {
            let outcomes =
                source.rebuild(&targets, &[], self.id.session, &inner.runners, &Unmetered)?;
            if outcomes.iter().any(|outcome| matches!(outcome, Rebuilt::Withheld)) {
                return Err(self.unreadable(&view, &source));
            }
            let written = self.as_written(inner);
            for (Target { column, .. }, outcome) in targets.into_iter().zip(outcomes) {
                if !(matches!(outcome, Rebuilt::Whole) && written.reads_back(column, &Unmetered)?) {
                    self.disks[column.index()] = None;
                }
            }
        }

        let lacking = self.record.shards.iter().zip(&self.disks).filter(|(_, disk)| disk.is_none());
        let why = "it did not take its shard, or its disk was replaced during the write";
        let reasons: Vec<_> = lacking.map(|(shard, _)| (shard.seat, why.to_owned())).collect();
        let (layout, spare) = (&self.record.layout, self.purpose.spare(&self.record.layout));
        if reasons.len() > spare {
            let shortage = Shortage { needed: layout.nodes() - spare, reasons, has_full: false };
            return Err(too_few(&view, layout, &shortage));
        }
        Ok(true)
    }

    /// The refusal for a pack whose shards cannot be read back to rebuild one of them. Committing it
    /// would acknowledge an object that is known to be unreadable.
    fn unreadable(&self, view: &ClusterView, source: &Pack) -> Error {
        let mut reasons = Vec::new();
        for (placement, shard) in self.record.shards.iter().zip(&source.shards) {
            if shard.node.is_none() || shard.fault().is_some() {
                reasons.push((
                    placement.seat,
                    "its disk is away or was replaced, and its shard cannot be read back"
                        .to_owned(),
                ));
            }
        }
        let layout = &self.record.layout;
        let needed = layout.nodes() - self.purpose.spare(layout);
        too_few(view, layout, &Shortage { needed, reasons, has_full: false })
    }

    /// The column's own seat if that is still in the store, or else the best that has no shard of
    /// this pack. With none, the commit is refused.
    fn seat_for(&self, column: usize, inner: &Inner, rooms: &[Room]) -> SeatId {
        let own = self.record.shards[column].seat;
        if inner.catalog.is_seated(own, None) {
            return own;
        }
        let is_taken = |seat: SeatId| self.record.shards.iter().any(|shard| shard.seat == seat);
        let (taken, free): (Vec<&Room>, Vec<&Room>) =
            rooms.iter().partition(|it| is_taken(it.seat));
        let has_room =
            |room: &&Room| room.is_writable() && room.free() >= self.record.geometry.shard_bytes();
        let roster = inner.catalog.state().roster.clone();
        let any_other = || roster.seats.iter().map(|seat| seat.id).find(|&seat| !is_taken(seat));
        let best = best(free.into_iter().filter(has_room), &taken).map(|room| room.seat);
        best.or_else(any_other).unwrap_or(own)
    }
}

impl Drop for NewPack {
    fn drop(&mut self) {
        self.count_as_staged(u64::saturating_sub);
        if !self.is_kept {
            self.store.0.remove_files(self.record.files());
        }
    }
}
