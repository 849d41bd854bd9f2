//! One transaction's changes, laid over the state and the transactions before it.
//!
//! Invariant: a pack's live bytes are those of the extents that name it. A pack left with none is
//! dropped in the same commit, and no later one can name it: its ticket is never issued again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use crate::catalog::delta::{Delta, LayoutId, PackRecord};
use crate::catalog::roster::{Roster, SeatId};
use crate::catalog::{Catalog, Disk, Entry, State, Version, lookup, wire};
use crate::format::{Epoch, PackId, Session};
use crate::layout::Layout;
use crate::sabotage::Defence;
use crate::{Error, ErrorKind, Result};

/// Past this many, the oldest void sessions are replaced by a bound.
const MAX_VOIDED: usize = 1024;
/// A clock may be set back by an hour without commit times going back.
const CLOCK_SKEW_NANOS: u64 = 3600 * 1_000_000_000;
/// The start of 2026. A clock that says less has lost its time, as after a flat battery.
const EARLIEST_TRUE_NANOS: u64 = 1_767_225_600 * 1_000_000_000;

pub(crate) struct Draft<'a> {
    catalog: &'a Catalog,
    state: &'a State,
    earlier: &'a Delta,
    own: Delta,
    epoch: Epoch,
}

impl<'a> Draft<'a> {
    pub(super) fn new(
        catalog: &'a Catalog,
        state: &'a State,
        earlier: &'a Delta,
        epoch: Epoch,
    ) -> Self {
        Self {
            catalog,
            state,
            earlier,
            own: Delta { summary: earlier.summary, ..Delta::default() },
            epoch,
        }
    }

    pub fn roster(&self) -> &Roster {
        &self.state.roster
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        match self.own.entries.get(key).or_else(|| self.earlier.entries.get(key)) {
            Some(stored) => stored.as_ref().map(|stored| lookup::decode(key, stored)).transpose(),
            None => self.catalog.get_now(key),
        }
    }

    /// Puts `new` in the place of `old`, which must be what [`Self::get`] gives for the key.
    pub fn replace(&mut self, key: &str, old: Option<&Entry>, new: Option<&Entry>) -> Result<()> {
        new.into_iter().try_for_each(|new| self.count(new, u64::saturating_add))?;
        old.into_iter().try_for_each(|old| self.count(old, u64::saturating_sub))?;
        if old.is_some() || new.is_some() {
            self.own.entries.insert(key.to_owned(), new.map(wire::encode_entry));
        }
        Ok(())
    }

    fn count(&mut self, entry: &Entry, by: fn(u64, u64) -> u64) -> Result<()> {
        let summary = &mut self.own.summary;
        summary.objects = by(summary.objects, 1);
        summary.bytes = by(summary.bytes, entry.body.size());
        summary.inline_bytes = by(summary.inline_bytes, entry.body.inline_bytes());
        for extent in entry.body.extents() {
            let unknown = || {
                Error::corrupt(format!(
                    "the catalog names a pack, {}, that it does not list",
                    extent.pack
                ))
            };
            let pack = self.pack_mut(extent.pack)?.ok_or_else(unknown)?;
            pack.live_bytes = by(pack.live_bytes, extent.span.bytes);
        }
        Ok(())
    }

    /// The version for a key that now has `old`. It is later than `old`, whatever the clock says.
    ///
    /// It is also later than the version of every other key, unless the catalog's clock is so far
    /// ahead that an earlier writer's must have been wrong.
    pub fn new_version(&mut self, old: Option<Version>) -> Version {
        let now = self.catalog.config.environment.now().duration_since(SystemTime::UNIX_EPOCH);
        let now = now.map_or(0, |now| now.as_nanos().min(i64::MAX as u128) as u64);
        let clock = &mut self.own.summary.clock_nanos;
        let was_wrong = now >= EARLIEST_TRUE_NANOS && *clock > now + CLOCK_SKEW_NANOS;
        *clock = if was_wrong { now } else { now.max(clock.saturating_add(1)) };
        let nanos = old.map_or(*clock, |old| old.nanos.saturating_add(1).max(*clock));
        Version { nanos, tie: self.epoch.tie }
    }

    pub fn pack(&self, id: PackId) -> Result<Option<Arc<PackRecord>>> {
        Ok(self.drafted_pack(id).cloned())
    }

    fn drafted_pack(&self, id: PackId) -> Option<&Arc<PackRecord>> {
        let drafted = self.own.packs.get(&id).or_else(|| self.earlier.packs.get(&id));
        drafted.map_or_else(|| self.state.packs.get(&id), Option::as_ref)
    }

    pub fn pack_mut(&mut self, id: PackId) -> Result<Option<&mut PackRecord>> {
        let Some(pack) = self.pack(id)? else { return Ok(None) };
        Ok(self.own.packs.entry(id).or_insert(Some(pack)).as_mut().map(Arc::make_mut))
    }

    /// Whether some pack has its shard in this file on this seat.
    #[allow(dead_code)]
    pub fn names_shard(&self, seat: SeatId, file: crate::format::FileName) -> Result<bool> {
        Ok(self.packs().any(|pack| pack.files().any(|it| it == (seat, file))))
    }

    pub fn packs(&self) -> impl Iterator<Item = &Arc<PackRecord>> {
        let ids = [&self.own, self.earlier].into_iter().flat_map(|delta| delta.packs.keys());
        let ids: BTreeSet<_> = ids.chain(self.state.packs.keys()).collect();
        ids.into_iter().filter_map(|&id| self.drafted_pack(id))
    }

    /// Names a pack whose shards are durable on `disks`, which has `None` for a column that was not
    /// written. Entries must then name the pack, or it is dropped again.
    pub fn add_pack(&mut self, id: PackId, pack: PackRecord, disks: &[Option<Disk>]) -> Result<()> {
        for (shard, disk) in pack.shards.iter().zip(disks) {
            self.admit(id, shard.seat, disk.as_ref())?;
        }
        self.register(&pack.layout)?;
        self.own.packs.insert(id, Some(Arc::new(pack)));
        Ok(())
    }

    /// Checks that a shard which `disk` took under `ticket` may still be named as that of `seat`.
    pub fn admit(&self, ticket: PackId, seat: SeatId, disk: Option<&Disk>) -> Result<()> {
        let why = if self.is_void(ticket.session) && Defence::Void.stands() {
            "a compaction took this write for that of a dead process, and removed it".to_owned()
        } else if !self.catalog.is_seated(seat, disk) {
            format!("the disk of {seat} was replaced, moved or drained during this write")
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Busy, format!("nothing was changed: {why}; try again")))
    }

    pub fn set_default_layout(&mut self, layout: &Layout) -> Result<()> {
        self.own.summary.default_layout = self.register(layout)?;
        Ok(())
    }

    fn register(&mut self, layout: &Layout) -> Result<LayoutId> {
        let roster = self.roster();
        if layout.survives() >= roster.k || layout.nodes() > roster.seats.len() {
            let message = format!(
                "nothing was changed: the store's nodes no longer suit {layout}; try again"
            );
            return Err(Error::new(ErrorKind::Busy, message));
        }
        let known =
            || self.state.layouts.iter().chain(&self.earlier.layouts).chain(&self.own.layouts);
        if let Some((&id, _)) = known().find(|(_, known)| *known == layout) {
            return Ok(id);
        }
        let id = LayoutId(known().map(|(id, _)| id.0 + 1).max().unwrap_or(0));
        // As a reader will see it, without the directory of a layout file.
        self.own.layouts.insert(id, Layout::from_recipe(layout.recipe())?);
        Ok(id)
    }

    pub fn is_void(&self, session: Session) -> bool {
        let mut voided = [&self.own.voided, &self.earlier.voided, &self.state.voided].into_iter();
        session.begun < self.own.summary.void_before
            || voided.any(|voided| voided.contains(&session))
    }

    /// From this commit on, no record may name an unnamed shard of `dead`. No session begun at
    /// or after `spare_from` is voided unasked.
    pub fn void(&mut self, dead: impl IntoIterator<Item = Session>, spare_from: u64) {
        let new: Vec<_> = dead.into_iter().filter(|&session| !self.is_void(session)).collect();
        self.own.voided.extend(new);
        if let Some(oldest_kept) = self.state.voided.iter().rev().nth(MAX_VOIDED) {
            let void_before = &mut self.own.summary.void_before;
            *void_before = oldest_kept.begun.min(spare_from).max(*void_before);
        }
    }

    /// The changes, and the packs that they drop.
    pub(super) fn finish(mut self) -> (Delta, Vec<Arc<PackRecord>>) {
        let unused = self
            .own
            .packs
            .values_mut()
            .filter_map(|pack| pack.take_if(|pack| pack.live_bytes == 0));
        let dropped = unused.collect();
        (self.own, dropped)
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
