//! Scrub: reads everything, and remembers what it found.
//!
//! Invariant: packs are taken longest unverified first, and each one's time is committed as the
//! scrub goes. So a scrub that was stopped resumes by being run again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::job::Job;
use super::{Damage, Maintenance, Report};
use crate::catalog::{Needs, NodeState, PackRecord, Scan, View};
use crate::layout::Column;
use crate::node::{FileName, Ticket};
use crate::pack::{Fault, Meter, Pack, Shard, Span};
use crate::store::Store;
use crate::store::health::{Census, Presence};
use crate::store::packs::node_of;
use crate::{ErrorKind, Result};

const REMEMBER_EVERY: Duration = Duration::from_secs(2);

/// Verifies packs one by one.
pub(super) struct Scrubber<'a> {
    pub job: &'a Job<'a>,
    pub census: &'a Census,
    /// The extents of each pack that may be verified, once they have been looked up.
    spans: Option<BTreeMap<Ticket, Vec<Span>>>,
    /// Findings that are not yet committed: the pack, the time and its lost bytes.
    findings: Vec<(Ticket, u64, Vec<Range<u64>>)>,
    remembered: Duration,
}

/// A pack that has been read in full. Its shards hold their faults.
pub(super) struct Scrubbed {
    pub pack: Arc<Pack>,
    pub record: Arc<PackRecord>,
    /// Columns whose checksums pass and whose bytes are wrong.
    pub untrue: Vec<Column>,
}

impl Store {
    /// Reads and verifies every shard, parity too, and each node's catalog. It changes no object,
    /// and remembers the damage it found and when each pack was verified.
    ///
    /// # Errors
    /// [`NoQuorum`](ErrorKind::NoQuorum) as for [`Store::status`];
    /// [`Cancelled`](ErrorKind::Cancelled). Damage is no error: the report lists it.
    pub fn scrub(&self, options: &Maintenance) -> Result<Report> {
        let job = Job::new(self, options);
        let census = job.survey_for_damage(self.0.catalog.inspect()?)?;
        let mut scrubber = Scrubber::new(&job, &census);
        let outcome = scrubber.due_packs().into_iter().try_for_each(|id| {
            if job.may_go_on()?
                && let Some(scrubbed) = scrubber.scrub(id)?
            {
                job.note_faults(&scrubbed.pack, |_| false);
            }
            Ok::<(), crate::Error>(())
        });
        scrubber.remember();
        outcome?;
        job.recheck_catalogs(&census)?;
        job.finish("scrub")
    }
}

impl Job<'_> {
    /// Verifies the catalogs, reports those that are damaged, and takes a census.
    pub fn survey_for_damage(&self, mut view: Arc<View>) -> Result<Census> {
        let catalog = &self.store.0.catalog;
        if !self.options.known_only {
            self.count(catalog.verify_runs()?, 0, 0)?;
            view = catalog.inspect()?;
        }
        for (seat, found) in view.holders().filter(|(_, found)| found.state == NodeState::Damaged) {
            let what = found.remark.clone().unwrap_or_default();
            self.report.borrow_mut().damage.push(Damage {
                node: seat.to_string(),
                mended: false,
                what,
                pack: None,
            });
        }
        self.store.0.census(view, false)
    }

    /// Any commit mends the catalogs, so the damage first reported may be gone by now.
    pub fn recheck_catalogs(&self, census: &Census) -> Result<()> {
        let damaged = census.view.holders().filter(|(_, found)| found.state == NodeState::Damaged);
        for (index, (seat, _)) in damaged.enumerate() {
            self.store.0.catalog.refresh()?;
            let is_online = self
                .store
                .0
                .catalog
                .view()
                .holder(seat)
                .is_some_and(|it| it.state == NodeState::Online);
            self.report.borrow_mut().damage[index].mended = is_online;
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
        let view = self.store.0.catalog.view();
        let notes = shards.into_iter().filter_map(FileName::note);
        self.store
            .0
            .remove_files(notes.flat_map(|note| view.holders().map(move |(seat, _)| (seat, note))));
    }
}

impl<'a> Scrubber<'a> {
    pub fn new(job: &'a Job<'a>, census: &'a Census) -> Self {
        Self { job, census, spans: None, findings: Vec::new(), remembered: job.now() }
    }

    /// The packs that the options ask for, longest unverified first. Counts them as work to do.
    pub fn due_packs(&self) -> Vec<Ticket> {
        let (options, now) = (self.job.options, self.now_nanos());
        let is_due = |pack: &PackRecord| {
            let is_recent = |(age, verified): (Duration, u64)| {
                now.checked_sub(verified).is_some_and(|since| Duration::from_nanos(since) < age)
            };
            match options.known_only {
                true => self
                    .census
                    .presence(pack)
                    .iter()
                    .any(|it| matches!(it, Presence::Missing | Presence::Damaged)),
                false => !options.older_than.zip(pack.verified_nanos).is_some_and(is_recent),
            }
        };
        let mut due: Vec<_> = self.census.packs.iter().filter(|(_, pack)| is_due(pack)).collect();
        due.sort_by_key(|(_, pack)| pack.verified_nanos);
        self.job.expect(due.iter().map(|(_, pack)| pack.stored_bytes()).sum());
        due.into_iter().map(|(&id, _)| id).collect()
    }

    /// Gives `None` if the pack has been dropped meanwhile.
    pub fn scrub(&mut self, id: Ticket) -> Result<Option<Scrubbed>> {
        let (job, inner) = (self.job, &*self.job.store.0);
        let spans = self.spans_of(id)?;
        loop {
            let Some(record) = inner.catalog.state().packs.get(&id).cloned() else {
                return Ok(None);
            };
            let view = inner.catalog.view();
            let pack = inner.assemble(id, &record, |seat| node_of(&view, seat));
            let verdict = pack.verify(&spans, &inner.runners, job)?;
            // A shard that seems missing may have been moved, or its node unplugged, just now.
            if pack.shards.iter().any(|shard| shard.node.is_some() && shard.fault().is_some()) {
                let _ = inner.catalog.refresh();
                let is_same = inner
                    .catalog
                    .state()
                    .packs
                    .get(&id)
                    .is_some_and(|now| now.shards == record.shards);
                if !is_same || !inner.catalog.view().has_same_holders(&view) {
                    continue;
                }
            }
            job.report.borrow_mut().packs_verified += 1;
            // The status shows a node that is away, but not one that only keeps its shards back.
            let is_withheld = |shard: &Shard| {
                shard.node.is_some() && matches!(shard.fault(), Some(Fault::Unreachable(_)))
            };
            job.has_unverified.update(|before| before || pack.shards.iter().any(is_withheld));
            let ranges = verdict.unreadable.iter().map(Span::range).collect();
            job.holes.borrow_mut().set(id, ranges, pack.has_unreachable());
            if !pack.has_unreachable() {
                self.findings.push((id, self.now_nanos(), job.holes.borrow().ranges(id).to_vec()));
            }
            let good =
                pack.shards.iter().filter(|shard| shard.fault().is_none()).map(|shard| shard.file);
            job.clear_notes(
                good.filter(|&file| self.census.is_noted(file) && verdict.unreadable.is_empty()),
            );
            if job.now() >= self.remembered + REMEMBER_EVERY {
                self.remember();
            }
            return Ok(Some(Scrubbed {
                pack,
                record,
                untrue: verdict.untrue.into_iter().collect(),
            }));
        }
    }

    /// Commits the findings so far. A store that cannot be written is still worth scrubbing.
    pub fn remember(&mut self) {
        let (findings, catalog) = (std::mem::take(&mut self.findings), &self.job.store.0.catalog);
        self.remembered = self.job.now();
        if findings.is_empty() {
            return;
        }
        let needs = Needs { growth_bytes: 64 * findings.len() as u64, ..Needs::default() };
        let committed = catalog.commit(needs, move |draft| {
            for (id, nanos, lost) in findings {
                if let Some(pack) = draft.pack_mut(id) {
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

    fn spans_of(&mut self, id: Ticket) -> Result<Vec<Span>> {
        if self.spans.is_none() {
            let (mut spans, mut scan) = (BTreeMap::<Ticket, Vec<Span>>::new(), Scan::new("", ""));
            while let Some((_, entry)) = scan.next(&self.job.store.0.catalog)? {
                entry
                    .body
                    .extents()
                    .iter()
                    .for_each(|it| spans.entry(it.pack).or_default().push(it.span));
            }
            self.spans = Some(spans);
        }
        let mut spans =
            self.spans.as_ref().and_then(|spans| spans.get(&id)).cloned().unwrap_or_default();
        spans.sort_unstable();
        // Copies name the same extent.
        spans.dedup_by(|next, kept| next.offset < kept.range().end);
        Ok(spans)
    }

    fn now_nanos(&self) -> u64 {
        let now = self.job.store.0.options.environment.now().duration_since(SystemTime::UNIX_EPOCH);
        now.map_or(0, |now| now.as_nanos() as u64)
    }
}
