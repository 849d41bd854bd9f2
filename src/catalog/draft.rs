//! What a transaction may do, and the checks that its commit makes.
//!
//! Invariant: a commit checks what it relied on. A record names a shard only if the very disk that
//! took it still holds its seat, and the session that wrote it has not been voided.

use std::fmt::Display;
use std::sync::Arc;
use std::time::SystemTime;

use crate::cluster::{Cluster, Disk};
use crate::format::{
    Entry, Epoch, Extent, FileName, Format, Generation, PackId, PackRecord, Release, Retention,
    SeatId, Session, SnapshotRecord, Version,
};
use crate::index::{Changes, Drafted, SnapshotTable};
use crate::layout::Layout;
use crate::{Error, ErrorKind, Result};

/// Past this many, the oldest void sessions are replaced by a bound.
const MAX_VOIDED: usize = 1024;
/// A clock may be set back by an hour without commit times going back.
const CLOCK_SKEW_NANOS: u64 = 3600 * 1_000_000_000;
/// The start of 2026. A clock that says less has lost its time, as after a flat battery.
const EARLIEST_TRUE_NANOS: u64 = 1_767_225_600 * 1_000_000_000;

pub(crate) struct Draft<'a> {
    changes: Changes<'a>,
    cluster: &'a Cluster,
    epoch: Epoch,
}

/// The error for a write whose session has been voided.
pub(crate) fn swept() -> Error {
    refusal("this write's uncommitted shards were garbage-collected, as if its process had died")
}

/// The error for a write to a disk that has lost its seat meanwhile.
pub(crate) fn displaced(seat: SeatId) -> Error {
    refusal(format_args!("the disk of {seat} was replaced, moved or drained during this write"))
}

fn refusal(why: impl Display) -> Error {
    Error::new(ErrorKind::Busy, format!("nothing was changed: {why}; try again"))
}

impl<'a> Draft<'a> {
    pub(super) fn new(changes: Changes<'a>, cluster: &'a Cluster, epoch: Epoch) -> Self {
        Self { changes, cluster, epoch }
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.changes.entry(key)
    }

    /// The sizes of all objects together.
    pub fn object_bytes(&self) -> u64 {
        self.changes.own.summary.bytes
    }

    /// Puts `new` in the place of `old`, which must be what [`Self::get`] gives for the key.
    pub fn replace(&mut self, key: &str, old: Option<&Entry>, new: Option<&Entry>) -> Result<()> {
        self.changes.replace(key, old, new)
    }

    /// The version for a key that now has `old`. It is later than `old`, whatever the clock says.
    ///
    /// It is also later than the version of every other key, unless the catalog's clock is so far
    /// ahead that an earlier writer's must have been wrong.
    pub fn new_version(&mut self, old: Option<Version>) -> Version {
        let now = self.cluster.config.environment.now().duration_since(SystemTime::UNIX_EPOCH);
        let now = now.map_or(0, |now| now.as_nanos().min(i64::MAX as u128) as u64);
        let clock = &mut self.changes.own.summary.clock_nanos;
        let was_wrong = now >= EARLIEST_TRUE_NANOS && *clock > now + CLOCK_SKEW_NANOS;
        *clock = if was_wrong { now } else { now.max(clock.saturating_add(1)) };
        let nanos = old.map_or(*clock, |old| old.nanos.saturating_add(1).max(*clock));
        Version { nanos, tie: self.epoch.tie }
    }

    /// The keys of the entries that may hold an extent. See [`Changes::holders`].
    pub fn holders(&self, extent: &Extent, limit: usize) -> Result<Vec<String>> {
        self.changes.holders(extent, limit)
    }

    pub fn format(&self) -> Format {
        self.changes.state().format
    }

    pub fn snapshots(&self) -> SnapshotTable {
        self.changes.snapshots()
    }

    pub fn retention(&self) -> &Retention {
        self.changes.retention()
    }

    /// Ends the generation with this snapshot. The store must be in format 2.
    pub fn add_snapshot(&mut self, record: Arc<SnapshotRecord>) {
        let generation = &mut self.changes.retention_mut().generation;
        let ended = *generation;
        generation.0 += 1;
        self.changes.own.snapshots.insert(ended, Some(record));
    }

    /// Gives a snapshot that exists another record.
    pub fn amend_snapshot(&mut self, generation: Generation, record: SnapshotRecord) {
        self.changes.own.snapshots.insert(generation, Some(Arc::new(record)));
    }

    /// What only this snapshot saw stays retained until a release has passed over it.
    pub fn remove_snapshot(&mut self, generation: Generation) {
        self.changes.own.snapshots.insert(generation, None);
    }

    pub fn set_release(&mut self, release: Option<Release>) {
        self.changes.retention_mut().release = release;
    }

    pub fn pack(&self, id: PackId) -> Result<Option<Arc<PackRecord>>> {
        self.changes.pack(id)
    }

    pub fn pack_mut(&mut self, id: PackId) -> Result<Option<&mut PackRecord>> {
        self.changes.pack_mut(id)
    }

    /// Whether some pack has its shard in this file on this seat.
    pub fn names_shard(&self, seat: SeatId, file: FileName) -> Result<bool> {
        self.changes.names_shard(seat, file)
    }

    /// Names a pack whose shards are durable on `disks`, which has `None` for a column that was not
    /// written. Entries must then name the pack, or it is dropped again.
    pub fn add_pack(&mut self, id: PackId, pack: PackRecord, disks: &[Option<Disk>]) -> Result<()> {
        for (shard, disk) in pack.shards.iter().zip(disks) {
            self.admit(id, shard.seat, disk.as_ref())?;
        }
        self.check_suits(&pack.layout)?;
        self.changes.add_pack(id, pack)
    }

    /// Checks that a shard which `disk` took under `id` may still be named as that of `seat`.
    pub fn admit(&self, id: PackId, seat: SeatId, disk: Option<&Disk>) -> Result<()> {
        if self.is_void(id.session) {
            return Err(swept());
        }
        if !self.cluster.is_seated(seat, disk) {
            return Err(displaced(seat));
        }
        Ok(())
    }

    pub fn set_default_layout(&mut self, layout: &Layout) -> Result<()> {
        self.check_suits(layout)?;
        self.changes.own.summary.default_layout = self.changes.register(layout)?;
        Ok(())
    }

    fn check_suits(&self, layout: &Layout) -> Result<()> {
        let roster = &self.changes.state().roster;
        // A write that began before an upgrade has asked only for the k of format 1.
        if layout.survives_by_sets() >= roster.k || layout.nodes() > roster.seats.len() {
            return Err(refusal(format_args!("the store's nodes no longer suit {layout}")));
        }
        Ok(())
    }

    fn is_void(&self, session: Session) -> bool {
        let Changes { own, earlier, .. } = &self.changes;
        session.begun < own.summary.void_before
            || own.voided.contains(&session)
            || earlier.voided.contains(&session)
            || self.changes.state().voided.contains(&session)
    }

    /// From this commit on, no record may name an unnamed shard of `dead`. No session begun at
    /// or after `spare_from` is voided unasked.
    pub fn void(&mut self, dead: impl IntoIterator<Item = Session>, spare_from: u64) {
        let new: Vec<_> = dead.into_iter().filter(|&session| !self.is_void(session)).collect();
        self.changes.own.voided.extend(new);
        if let Some(oldest_kept) = self.changes.state().voided.iter().rev().nth(MAX_VOIDED) {
            let void_before = &mut self.changes.own.summary.void_before;
            *void_before = oldest_kept.begun.min(spare_from).max(*void_before);
        }
    }

    pub(super) fn finish(self) -> Result<Drafted> {
        self.changes.finish()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Options;
    use crate::runtime::{Environment, System};
    use crate::testing::SimNode;

    const DAY: Duration = Duration::from_secs(86_400);

    /// The real world, but for a clock that stands at this time since 1970.
    struct StoppedClock(Duration, System);

    impl Environment for StoppedClock {
        fn now(&self) -> SystemTime {
            SystemTime::UNIX_EPOCH + self.0
        }

        fn elapsed(&self) -> Duration {
            self.1.elapsed()
        }

        fn sleep(&self, duration: Duration) {
            self.1.sleep(duration);
        }

        fn random(&self) -> u64 {
            self.1.random()
        }

        fn is_serial(&self) -> bool {
            true
        }
    }

    #[test]
    fn a_wrong_clock_dates_only_the_keys_that_it_wrote() {
        let nodes = SimNode::many(1);
        Options::new().nodes(&nodes).create_on_nodes(&"copies:1".parse().unwrap()).unwrap();
        let put = |key: &str, clock: Duration| {
            let options = Options::new().environment(Arc::new(StoppedClock(clock, System::new())));
            let info = options.nodes(&nodes).open_on_nodes().unwrap().put(key, b"").unwrap();
            info.committed().duration_since(SystemTime::UNIX_EPOCH).unwrap()
        };
        let (today, tick) = (DAY * 21_000, Duration::from_nanos(1));
        let future = put("a", today + DAY * 3650);
        assert_eq!(put("b", today), today);
        assert_eq!(put("a", today), future + tick, "a key's versions stay in order");
        // A clock that is set back a little, or has lost its time, dates nothing back.
        assert_eq!(put("c", today - Duration::from_secs(600)), today + tick * 2);
        assert_eq!(put("d", Duration::ZERO), today + tick * 3);
    }
}
