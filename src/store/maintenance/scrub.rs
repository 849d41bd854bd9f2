//! Scrub: reads everything, and remembers what it found.
//!
//! Invariant: packs are taken longest unverified first, and each one's time is committed as the
//! scrub goes. A scrub that stops leaves a cursor on the nodes as well, for the middle of a pack
//! and for the packs that get no time because a node is away. So it resumes by being run again.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::job::Job;
use super::{Damage, Maintenance, Report};
use crate::catalog::{ClusterView, Needs, NodeState, PackRecord, SeatId};
use crate::format::{FileName, PackId, ScrubCursor};
use crate::layout::Column;
use crate::node::{Listed, Node, Queue, ask_all, most_answered};
use crate::pack::{Fault, Meter, Pack, Position, Shard};
use crate::runtime::Wait;
use crate::store::Store;
use crate::store::health::{Finding, Inventory, Presence, Spans, Verified, joined};
use crate::{ErrorKind, Result};

const REMEMBER_EVERY: Duration = Duration::from_secs(2);

/// Verifies packs one by one.
pub(super) struct Scrubber<'a> {
    pub job: &'a Job<'a>,
    pub inventory: &'a Inventory,
    /// The extents of the inventory's packs, once they have been looked up.
    spans: Option<Spans>,
    /// Findings that are not yet committed: the pack, the time and its lost bytes.
    findings: Vec<(PackId, u64, Vec<Range<u64>>)>,
    remembered: Duration,
    /// Where the verification of the pack that is being visited starts, and when it first began.
    cursor: Option<ScrubCursor>,
}

impl Store {
    /// Reads and verifies every shard, parity too, and each node's catalog. It changes no object,
    /// and remembers the damage it found and when each pack was verified.
    ///
    /// # Errors
    /// [`NoQuorum`](ErrorKind::NoQuorum) as for [`Store::status`];
    /// [`Cancelled`](ErrorKind::Cancelled). Damage is no error: the report lists it.
    pub fn scrub(&self, options: &Maintenance) -> Result<Report> {
        Job::run(self, options, "scrub", |job| {
            let inventory = job.survey_for_damage(self.0.catalog.inspect()?)?;
            let mut scrubber = Scrubber::new(job, &inventory);
            let outcome = scrubber.go_through(scrubber.due_packs(), |scrubber, id| {
                if let Some(verified) = scrubber.scrub(id)? {
                    job.note_faults(&verified.pack, |_| false);
                }
                Ok(())
            });
            scrubber.remember();
            job.pace.until_time_is_up(outcome)?;
            job.recheck_catalogs()
        })
    }
}

impl Job<'_> {
    /// Verifies the catalogs, reports those that are damaged, and takes an inventory.
    pub fn survey_for_damage(&self, mut view: Arc<ClusterView>) -> Result<Inventory> {
        let catalog = &self.store.0.catalog;
        let mut with_rotten_run = Vec::new();
        if !self.options.known_only {
            let runs = catalog.verify_runs()?;
            self.has_unverified.update(|before| before || runs.has_unread);
            with_rotten_run = runs.damaged;
            self.count(runs.read_bytes, 0, 0)?;
            view = catalog.inspect()?;
        }
        for (seat, found) in view.holders() {
            let what = match found.state {
                NodeState::Damaged => found.remark.clone().unwrap_or_default(),
                // A node that cannot be written has no note of it, and so nothing will mend it.
                _ if with_rotten_run.contains(&seat) => {
                    self.has_unverified.set(true);
                    "a run of its catalog is damaged".to_owned()
                }
                _ => continue,
            };
            let damage = Damage { node: seat.to_string(), mended: false, what, pack: None };
            self.report.borrow_mut().damage.push(damage);
        }
        self.store.0.inventory(view, &[])
    }

    /// Any commit mends the catalogs, so the damage first reported may be gone by now.
    pub fn recheck_catalogs(&self) -> Result<()> {
        let (catalog, mut report) = (&self.store.0.catalog, self.report.borrow_mut());
        for damage in report.damage.iter_mut().filter(|damage| damage.pack.is_none()) {
            catalog.refresh()?;
            let view = catalog.view();
            let holder = view.holders().find(|(seat, _)| seat.to_string() == damage.node);
            damage.mended = !self.has_unverified.get()
                && holder.is_some_and(|(_, it)| it.state == NodeState::Online);
        }
        Ok(())
    }

    /// Reports the shards of a pack that are missing or damaged.
    pub fn note_faults(&self, pack: &Pack, is_mended: impl Fn(Column) -> bool) {
        for (column, shard) in pack.columns().zip(&pack.shards) {
            if let Some(fault @ (Fault::Missing | Fault::Damaged(_))) = shard.fault() {
                let (node, what) = (shard.seat.clone(), format!("{} {fault}", shard.file));
                self.report.borrow_mut().damage.push(Damage {
                    node,
                    mended: is_mended(column),
                    what,
                    pack: Some(pack.identity.pack),
                });
            }
        }
    }

    /// Removes the notes of shards that are now known to be good.
    pub fn clear_notes(&self, shards: impl IntoIterator<Item = FileName>) {
        let notes: Vec<_> = shards.into_iter().filter_map(FileName::note).collect();
        if notes.is_empty() {
            return;
        }
        let view = self.store.0.catalog.view();
        let in_use = view.found.iter().filter(|found| found.state.is_in_use());
        let nodes: Vec<_> = in_use.map(|found| found.node.clone()).collect();
        let remove =
            move |_, node: &Node| notes.iter().try_for_each(|&it| node.io.remove(it, None));
        let timeouts = self.store.0.catalog.config.timeouts(Wait::Maintenance);
        ask_all(&nodes, Queue::Write, timeouts, most_answered, remove);
    }
}

/// The cursors that earlier scrubs have left, with the seats that have them.
fn cursors(inventory: &Inventory) -> impl Iterator<Item = (SeatId, &Listed)> {
    let files = inventory
        .listings
        .iter()
        .flat_map(|(&seat, it)| it.files.iter().map(move |file| (seat, file)));
    files.filter(|(_, listed)| matches!(listed.file, FileName::ScrubCursor(..)))
}

impl<'a> Scrubber<'a> {
    pub fn new(job: &'a Job<'a>, inventory: &'a Inventory) -> Self {
        Self {
            job,
            inventory,
            spans: None,
            findings: Vec::new(),
            remembered: job.now(),
            cursor: None,
        }
    }

    /// The packs that the options ask for, longest unverified first. Counts them as work to do.
    pub fn due_packs(&self) -> Vec<PackId> {
        let (options, now) = (self.job.options, now_nanos(self.job));
        // A time in the future is from a wrong clock, and says nothing.
        let verified = |pack: &PackRecord| pack.verified_nanos.filter(|&then| then <= now);
        let is_due = |pack: &PackRecord| match options.known_only {
            true => {
                !pack.lost.is_empty()
                    || self.inventory.presence(pack).iter().any(|it| it.needs_mending())
            }
            false => {
                let age = verified(pack).map(|then| Duration::from_nanos(now - then));
                options.older_than.zip(age).is_none_or(|(least, age)| age >= least)
            }
        };
        let mut due: Vec<_> =
            self.inventory.packs.iter().filter(|(_, pack)| is_due(pack)).collect();
        due.sort_by_key(|(_, pack)| verified(pack));
        self.job.pace.expect(due.iter().map(|(_, pack)| pack.stored_bytes()).sum());
        due.into_iter().map(|(&id, _)| id).collect()
    }

    /// Visits the `due` packs, from where the last scrub stopped, for as long as there is time.
    pub fn go_through(
        &mut self,
        mut due: Vec<PackId>,
        mut visit: impl FnMut(&mut Self, PackId) -> Result<()>,
    ) -> Result<()> {
        let (inventory, pace) = (self.inventory, &self.job.pace);
        let is_short =
            |id: &PackId| inventory.presence(&inventory.packs[id]).contains(&Presence::Away);
        let stops = cursors(inventory).filter_map(|(_, listed)| match listed.file {
            FileName::ScrubCursor(stop) => Some(stop),
            _ => None,
        });
        // A node that could not be written may keep a cursor long after its pack was finished.
        let is_open = |stop: &ScrubCursor| {
            let verified = inventory.packs.get(&stop.pack).and_then(|pack| pack.verified_nanos);
            verified.is_none_or(|then| then < stop.begun_nanos || then > now_nanos(self.job))
        };
        let last_stop = stops.max().filter(is_open);
        if let Some(at) = last_stop.and_then(|stop| due.iter().position(|&id| id == stop.pack)) {
            // The packs before it either came since, or were read while a node was away.
            let (read, unread): (Vec<_>, Vec<_>) = due[..at].iter().copied().partition(is_short);
            due = [&due[at..=at], &unread[..], &due[at + 1..], &read].concat();
        }
        // Whoever sets no limit is told of all that is wrong now, so every pack is read whole.
        let resumable = last_stop.filter(|it| it.stripe > 0 && self.job.options.max_time.is_some());
        let (mut outcome, mut stop) = (Ok(()), None);
        for &pack in &due {
            let afresh = ScrubCursor { begun_nanos: now_nanos(self.job), pack, stripe: 0, crc: 0 };
            let from =
                *self.cursor.insert(resumable.filter(|it| it.pack == pack).unwrap_or(afresh));
            outcome = pace.may_go_on().and_then(|has_time| {
                pace.allow_pause_in(pack, Position { stripe: from.stripe, crc: from.crc });
                if has_time { visit(self, pack) } else { Ok(()) }
            });
            let reached = pace
                .take_position()
                .map_or(from, |(_, Position { stripe, crc })| ScrubCursor { stripe, crc, ..from });
            if outcome.is_err() || pace.has_stopped() {
                stop = Some(reached).filter(|it| it.stripe > 0 || due.iter().any(is_short));
                break;
            }
        }
        if !due.is_empty() && !self.job.options.known_only {
            self.leave_cursor(stop);
        }
        outcome
    }

    /// Puts `stop` in the place of the cursors that there are. A cursor is only a hint, so a node
    /// that does not take it is passed over.
    fn leave_cursor(&self, stop: Option<ScrubCursor>) {
        let old: Vec<(SeatId, Listed)> =
            cursors(self.inventory).map(|(seat, it)| (seat, *it)).collect();
        if old.is_empty() && stop.is_none() {
            return;
        }
        let (seats, nodes): (Vec<_>, Vec<_>) =
            self.inventory.listings.iter().map(|(&seat, it)| (seat, it.node.clone())).unzip();
        let replace = move |index: usize, node: &Node| {
            for (_, listed) in old.iter().filter(|(seat, _)| *seat == seats[index]) {
                node.io.remove(listed.file, listed.unfinished)?;
            }
            match stop {
                Some(stop) => node.put(FileName::ScrubCursor(stop), stop.pack.session, &[]),
                None => Ok(()),
            }
        };
        let timeouts = self.job.store.0.catalog.config.timeouts(Wait::Maintenance);
        ask_all(&nodes, Queue::Write, timeouts, most_answered, replace);
    }

    /// Gives `None` if the pack has been dropped meanwhile.
    pub fn scrub(&mut self, id: PackId) -> Result<Option<Verified>> {
        let (job, inventory, inner) = (self.job, self.inventory, &*self.job.store.0);
        let spans = match &mut self.spans {
            Some(spans) => spans,
            empty => empty.insert(Spans::of(inner, |id| inventory.packs.contains_key(&id))?),
        };
        // What is known to be wrong with a pack can be judged only by reading all of it.
        let record = &inventory.packs[&id];
        let is_suspect = !record.lost.is_empty()
            || inventory.presence(record).iter().any(|it| it.needs_mending());
        let is_within = |it: &ScrubCursor| {
            it.pack == id && !is_suspect && it.stripe < record.geometry.stripes()
        };
        let cursor = self.cursor.take().filter(is_within);
        let from = cursor.map(|it| Position { stripe: it.stripe, crc: it.crc });
        // A pack counts as verified from when its first stripe was.
        let begun_nanos = cursor.map_or_else(|| now_nanos(job), |it| it.begun_nanos);
        if is_suspect {
            job.pace.take_position();
        }
        let verified = inner.verify_pack(
            id,
            spans.within(id),
            from.unwrap_or_default(),
            &inventory.replacements,
            job,
        )?;
        job.pace.advance();
        let Some(verified) = verified else { return Ok(None) };
        let (pack, Finding { unreadable, is_unavailable, .. }) =
            (&verified.pack, &verified.finding);
        job.report.borrow_mut().packs_verified += 1;
        // The status shows a node that is away, but not one that only keeps its shards back.
        let is_withheld = |(shard, presence): (&Shard, Presence)| {
            let is_unreachable = matches!(shard.fault(), Some(Fault::Unreachable(_)));
            shard.node.is_some() && is_unreachable && presence != Presence::Denied
        };
        let has_withheld = pack.shards.iter().zip(inventory.presence(record)).any(is_withheld);
        job.has_unverified.update(|before| before || has_withheld);
        if is_suspect || !unreadable.is_empty() || pack.shards.iter().any(Shard::is_suspect) {
            job.findings.borrow_mut().push(verified.finding.clone());
        }
        if !is_unavailable {
            self.findings.push((id, begun_nanos, joined(unreadable.clone())));
        }
        let good = pack.shards.iter().filter(|it| it.fault().is_none()).map(|shard| shard.file);
        job.clear_notes(good.filter(|&file| inventory.is_noted(file) && unreadable.is_empty()));
        if job.now() >= self.remembered + REMEMBER_EVERY {
            self.remember();
        }
        Ok(Some(verified))
    }

    /// Commits the findings so far. A store that cannot be written is still worth scrubbing.
    pub fn remember(&mut self) {
        let findings = std::mem::take(&mut self.findings);
        self.remembered = self.job.now();
        if findings.is_empty() {
            return;
        }
        let needs = Needs { growth_bytes: 64 * findings.len() as u64, ..Needs::default() };
        let committed = self.job.commit(needs, move |draft| {
            for (id, nanos, lost) in findings {
                if let Some(pack) = draft.pack_mut(id)? {
                    (pack.verified_nanos, pack.lost) = (Some(nanos), lost);
                }
            }
            Ok(())
        });
        if let Err(error) = committed {
            tracing::warn!(target: "duplet", "cannot remember which packs were verified: {error}");
            if error.kind() == ErrorKind::Busy {
                self.remembered = self.job.now() + self.job.store.0.options.lock_wait;
            }
        }
    }
}

fn now_nanos(job: &Job<'_>) -> u64 {
    let now = job.store.0.options.environment.now().duration_since(SystemTime::UNIX_EPOCH);
    now.map_or(0, |now| now.as_nanos() as u64)
}
