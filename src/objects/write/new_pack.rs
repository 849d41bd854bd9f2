//! A pack between its writing and the commit that names it.
//!
//! Invariant: it remembers which disk took each shard. A seat may get another disk, or leave the
//! store, at any time before the commit, and the shard is then written again.

use std::sync::Arc;

use crate::catalog::{displaced, swept};
use crate::cluster::{ClusterView, Disk};
use crate::format::{Extent, FileName, PackId, PackRecord, SeatId};
use crate::layout::Column;
use crate::log::Freshness;
use crate::objects::parts::Objects;
use crate::objects::placement::{Purpose, Room, Shortage, best, too_few};
use crate::objects::removal::remove_files;
use crate::objects::session::LiveSession;
use crate::pack::{Barred, Faults, Meter, Pack, Rebuilt, Target, Unmetered};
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
    pub(super) objects: Arc<Objects>,
    pub(super) _session: Arc<LiveSession>,
}

impl NewPack {
    /// The pack as it lies on the disks that took it.
    fn as_written(&self) -> Arc<Pack> {
        let node_of = |seat| {
            let column = self.record.shards.iter().position(|shard| shard.seat == seat)?;
            Some(self.disks[column].as_ref()?.node.clone())
        };
        self.objects.packs.assemble(self.id, &self.record, node_of)
    }

    /// The first seat that took a shard which does not read back from its device as it was written.
    pub fn read_back(&self, meter: &dyn Meter) -> Result<Option<SeatId>> {
        let pack = self.as_written();
        for (column, shard) in pack.columns().zip(&self.record.shards) {
            if self.disks[column.index()].is_some() && !pack.reads_back(column, meter)? {
                if self.objects.sessions.was_swept(self.id.session) {
                    return Err(swept());
                }
                if let Some(seat) = self.first_displaced(|it| it == column.index()) {
                    return Err(displaced(seat));
                }
                return Ok(Some(shard.seat));
            }
        }
        Ok(None)
    }

    /// The first seat, of the columns that `have_failed`, whose disk has been replaced or drained by the
    /// latest commits. Such a disk may be taken out at any time, so no node is to blame.
    pub(super) fn first_displaced(&self, have_failed: impl Fn(usize) -> bool) -> Option<SeatId> {
        self.objects.catalog.refresh(Freshness::Nodes).ok()?;
        let column = self
            .displaced_columns(&self.objects)
            .find(|&column| have_failed(column) && self.disks[column].is_some())?;
        Some(self.record.shards[column].seat)
    }

    /// The columns that no commit may name where they are, as `objects` last saw the seats.
    fn displaced_columns(&self, objects: &Objects) -> impl Iterator<Item = usize> {
        (0..self.disks.len()).filter(|&column| {
            let (seat, disk) = (self.record.shards[column].seat, self.disks[column].as_ref());
            !objects.catalog.cluster.is_seated(seat, disk)
        })
    }

    /// Writes again each shard whose disk no longer holds its seat, as `objects` last saw the seats.
    /// Says whether there was one.
    pub(super) fn follow_seats(&mut self, objects: &Objects) -> Result<bool> {
        let (record, disks) = (self.record.clone(), self.disks.clone());
        // After a failure those shards must still count as displaced, or a later try would commit them.
        self.rewrite_displaced(objects).inspect_err(|_| {
            // The handle that wrote the pack counts its space, whichever one commits it.
            self.objects.space.unstage(&self.record);
            self.objects.space.stage(&record);
            (self.record, self.disks) = (record, disks);
        })
    }

    fn rewrite_displaced(&mut self, objects: &Objects) -> Result<bool> {
        let displaced: Vec<usize> = self.displaced_columns(objects).collect();
        if displaced.is_empty() {
            return Ok(false);
        }
        objects.catalog.refresh(Freshness::NodesForWriting)?;

        // The shards of a void session may have been swept, and no commit could name new ones.
        if objects.sessions.is_void(self.id.session) {
            return Ok(false);
        }
        let (view, source) = (objects.catalog.view(), self.as_written());
        let mut rooms = objects.space.fresh_rooms(&view);
        rooms.retain(|room| objects.catalog.cluster.is_seated(room.seat, Some(&room.disk)));
        self.objects.space.unstage(&self.record);
        let mut targets = Vec::new();
        for column in displaced {
            let seat = self.seat_for(column, objects, &rooms);
            self.record.shards[column].seat = seat;
            self.disks[column] = rooms.iter().find(|it| it.seat == seat).map(|it| it.disk.clone());
            if let Some(disk) = &self.disks[column] {
                let (column, node) = (Column(column as u16), disk.node.clone());
                let file = FileName::Shard(self.id, column.0);
                targets.push(Target { column, node, file, copies_old: true });
            }
        }
        self.objects.space.stage(&self.record);
        if !targets.is_empty() {
            let (outcomes, faults) = source.rebuild(
                &targets,
                &Barred::default(),
                self.id.session,
                &objects.stripe_workers,
                &Unmetered,
            )?;
            if outcomes.iter().any(|outcome| matches!(outcome, Rebuilt::Withheld)) {
                return Err(self.unreadable(objects, &view, &faults));
            }
            let written = self.as_written();
            for (Target { column, .. }, outcome) in targets.into_iter().zip(outcomes) {
                if !(matches!(outcome, Rebuilt::Whole) && written.reads_back(column, &Unmetered)?) {
                    self.disks[column.index()] = None;
                }
            }
        }

        let lacking = self.record.shards.iter().zip(&self.disks).filter(|(_, disk)| disk.is_none());
        let why = "it did not take its shard, or its disk was replaced during the write";
        let reasons: Vec<_> = lacking.map(|(shard, _)| (shard.seat, why.to_owned())).collect();
        let (layout, spare) =
            (&self.record.layout, self.purpose.spare(&self.record.layout, objects.format()));
        if reasons.len() > spare {
            let shortage = Shortage { needed: layout.nodes() - spare, reasons, has_full: false };
            return Err(too_few(&view, layout, &shortage));
        }
        Ok(true)
    }

    /// The refusal for a pack whose shards cannot be read back to rebuild one of them. Committing it
    /// would acknowledge an object that is known to be unreadable.
    fn unreadable(&self, objects: &Objects, view: &ClusterView, faults: &Faults) -> Error {
        let mut reasons = Vec::new();
        for (column, _) in faults.iter() {
            let why = "its disk is away or was replaced, and its shard cannot be read back";
            reasons.push((self.record.shards[column.index()].seat, why.to_owned()));
        }
        let layout = &self.record.layout;
        let needed = layout.nodes() - self.purpose.spare(layout, objects.format());
        too_few(view, layout, &Shortage { needed, reasons, has_full: false })
    }

    /// The column's own seat if that is still in the store, or else the best that has no shard of
    /// this pack. With none, the commit is refused.
    fn seat_for(&self, column: usize, objects: &Objects, rooms: &[Room]) -> SeatId {
        let own = self.record.shards[column].seat;
        if objects.catalog.cluster.is_seated(own, None) {
            return own;
        }
        let is_taken = |seat: SeatId| self.record.shards.iter().any(|shard| shard.seat == seat);
        let (taken, free): (Vec<&Room>, Vec<&Room>) =
            rooms.iter().partition(|it| is_taken(it.seat));
        let has_room =
            |room: &&Room| room.is_writable() && room.free() >= self.record.geometry.shard_bytes();
        let roster = objects.catalog.state().roster.clone();
        let any_other = || roster.seats.iter().map(|seat| seat.id).find(|&seat| !is_taken(seat));
        let best = best(free.into_iter().filter(has_room), &taken).map(|room| room.seat);
        best.or_else(any_other).unwrap_or(own)
    }
}

impl Drop for NewPack {
    fn drop(&mut self) {
        self.objects.space.unstage(&self.record);
        if !self.is_kept {
            remove_files(&self.objects.catalog, self.record.files());
        }
    }
}
