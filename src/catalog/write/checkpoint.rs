//! Checkpoints: the journal's entries go into a run, and a new journal starts from it.
//!
//! Invariant: a checkpoint is a commit, with a rank of its own. The runs that it merged are
//! removed only once it has its quorum, when no later writer can adopt a journal that names them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::install::install;
use super::{CommitGuard, Failures, Start};
use crate::Result;
use crate::catalog::delta::Delta;
use crate::catalog::entry::Stored;
use crate::catalog::journal::{self, CheckpointHead, Rank, Tip};
use crate::catalog::roster::SeatId;
use crate::catalog::run::{Merge, Run, RunBuilder, RunReader, RunRef};
use crate::catalog::{Catalog, State, wire};
use crate::format::{FileName, frame};
use crate::node::{Node, Writers};

/// Opening reads every node's journal, so all of them together are kept to about this.
const ALL_JOURNALS_BYTES: u64 = 32 << 20;
/// Opening a journal on a bucket costs a request for each record.
const BUCKET_RECORDS: u64 = 32;
/// An inline object is worth keeping out of a run if this many would fill the room for them.
const BULKY_SHARE: u64 = 4096;
const CHUNK_BYTES: usize = 1 << 20;

impl Catalog {
    fn journal_limit(&self, state: &State) -> u64 {
        self.config.journal_bytes.min(ALL_JOURNALS_BYTES / state.roster.seats.len() as u64)
    }

    pub fn is_checkpoint_due(&self) -> bool {
        let has_buckets = self.view().found.iter().any(|found| found.node.is_bucket());
        let state = self.state();
        let limit = self.journal_limit(&state);
        // The checkpoint lists every pack, so a large store waits longer to write it again.
        let is_long =
            state.journal_bytes - state.checkpoint_bytes >= limit.max(state.checkpoint_bytes);
        (is_long || (has_buckets && state.records >= BUCKET_RECORDS))
            && state.journal_bytes >= self.writer.retry_checkpoint_at.load(Relaxed)
    }

    /// Whether the journal is so much longer than is due that checkpoints must have been failing.
    pub fn is_checkpoint_overdue(&self) -> bool {
        let state = self.state();
        let due_bytes = self.journal_limit(&state).max(state.checkpoint_bytes);
        state.records > 1 && (state.journal_bytes - state.checkpoint_bytes) / 4 >= due_bytes
    }

    pub fn checkpoint_if_due(&self) -> Result<()> {
        if !self.is_checkpoint_due() {
            return Ok(());
        }
        let outcome = self.with_pen(Start::Resume, |pen| {
            if self.is_checkpoint_due() { pen.checkpoint(Merging::AsDue) } else { Ok(()) }
        });
        let retry_at = if outcome.is_ok() { 0 } else { self.state().journal_bytes / 4 * 5 };
        self.writer.retry_checkpoint_at.store(retry_at, Relaxed);
        outcome
    }

    /// Merges every entry into one run, which gives back the space of those deleted.
    pub fn checkpoint_fully(&self) -> Result<()> {
        self.with_pen(Start::Resume, |pen| pen.checkpoint(Merging::All))
    }

    /// Makes a checkpoint in the least space: it shortens the journal, and rewrites no run.
    pub fn checkpoint_frugally(&self) -> Result<()> {
        self.with_pen(Start::Resume, |pen| pen.checkpoint(Merging::None))
    }
}

/// Which runs a checkpoint merges with the journal's entries.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Merging {
    None,
    AsDue,
    All,
}

type Entries = Vec<(String, Stored)>;

fn size_of_all(entries: &Entries) -> u64 {
    let sizes = entries.iter().map(|(key, it)| key.len() + it.as_ref().map_or(0, |it| it.len()));
    sizes.sum::<usize>() as u64
}

/// The recent entries that stay in the journal instead of going into a run.
///
/// Objects that were put while the others were being packed stay, unless they pass `limit_bytes`.
/// They are then packed with the next, whereas every merge of runs would copy them to every node.
fn to_carry(state: &State, limit_bytes: u64) -> BTreeMap<String, Stored> {
    let is_bulky = |(_, stored): &(&String, &Stored)| {
        let entry = stored.as_deref().filter(|it| it.len() as u64 >= limit_bytes / BULKY_SHARE);
        entry.and_then(wire::decode_entry).is_some_and(|entry| entry.body.inline_bytes() > 0)
    };
    let bulky: Entries = state.recent.iter().filter(is_bulky).map(owned).collect();
    if size_of_all(&bulky) <= limit_bytes { bulky.into_iter().collect() } else { BTreeMap::new() }
}

fn owned((key, stored): (&String, &Stored)) -> (String, Stored) {
    (key.clone(), stored.clone())
}

/// How many of the newest runs to merge with the recent entries. Each run that is left is over
/// twice the size of all newer ones, so there are few, and an entry is rewritten few times.
fn runs_to_merge(state: &State, recent: &Entries) -> usize {
    let entries =
        state.runs.iter().map(|run| run.at.entries).sum::<u64>() + state.recent.len() as u64;
    if entries / 2 > state.summary.objects {
        return state.runs.len();
    }
    let mut bytes = size_of_all(recent);
    let is_small = |run: &&Arc<Run>| {
        let is_small = run.at.bytes() <= 2 * bytes;
        bytes += run.at.bytes();
        is_small
    };
    state.runs.iter().take_while(is_small).count()
}

impl CommitGuard<'_> {
    fn checkpoint(&mut self, merging: Merging) -> Result<()> {
        let (catalog, epoch) = (self.catalog, self.tenure.epoch);
        let mut journal = self.journal(catalog)?;
        let state = catalog.state();
        let carried = if merging == Merging::All {
            BTreeMap::new()
        } else {
            to_carry(&state, catalog.journal_limit(&state) / 2)
        };
        let recent = state.recent.iter().filter(|(key, _)| !carried.contains_key(*key));
        let recent: Entries = recent.map(owned).collect();
        let to_merge = match merging {
            Merging::None => 0,
            Merging::AsDue => runs_to_merge(&state, &recent),
            Merging::All => state.runs.len(),
        };
        let (merged, kept) = state.runs.split_at(to_merge);
        let mut runs: Vec<RunRef> = kept.iter().map(|run| run.at).collect();
        if !recent.is_empty() || merged.len() > 1 {
            runs.splice(..0, self.write_run(&state, recent, merged, kept.is_empty())?);
        } else {
            runs.splice(..0, merged.iter().map(|run| run.at));
        }
        let rank = Rank { epoch, sequence: state.rank.sequence + 1 };
        let (roster, store) = (state.roster.clone(), state.store);
        let head = CheckpointHead { store, rank, roster: roster.clone(), runs };
        let delta = Delta { entries: carried, ..state.as_delta() };
        let bytes = Arc::new(journal::checkpoint(&head, &delta));
        drop(state);

        let (file, theirs) = (FileName::Journal(epoch, self.tenure.next_serial()), bytes.clone());
        let is_quorum = |seats: &[SeatId]| roster.is_write_quorum(seats.iter().copied());
        let job = move |_, node: &Node| install(node, epoch, file, &[&theirs]);
        let answers = catalog.on_each(self.turn, &self.tenure.members, is_quorum, job);
        let mut failures = Failures::default();
        failures.sift(&mut self.tenure.members, answers);
        failures
            .require_quorum(catalog, &roster, &self.tenure.members)
            .inspect_err(|_| self.is_broken = true)?;

        self.tenure.members.iter_mut().for_each(|member| member.journal = file);
        self.tenure.rank = rank;
        let tip = Tip { rank, bytes: bytes.len() as u64, crc: frame::body_crc(&bytes) };
        let is_loaded = catalog.load(&mut journal, false, Arc::unwrap_or_clone(bytes), tip)?;
        assert!(is_loaded, "our own checkpoint is whole");
        drop(journal);
        catalog.tidy(self.turn, self.tenure);
        tracing::debug!(target: "duplet", runs = head.runs.len(), "made a checkpoint");
        Ok(())
    }

    /// Writes the recent entries and `merged` as one run on every member, unless it is empty.
    fn write_run(
        &mut self,
        state: &State,
        recent: Entries,
        merged: &[Arc<Run>],
        is_oldest: bool,
    ) -> Result<Option<RunRef>> {
        let (catalog, epoch, serial) = (self.catalog, self.tenure.epoch, self.tenure.next_serial());
        let mut members = self.tenure.members.clone();
        let files =
            members.iter().map(|member| (Some(member.node.clone()), FileName::Run(epoch, serial)));
        let writers = Writers::new(files.collect(), self.tenure.owner(), catalog.config.io_timeout);
        let counts = state.roster.counts(self.tenure.seats());
        let spare =
            counts.map(|count| count.present.saturating_sub(count.write)).min().unwrap_or(0);
        let mut merge = Merge::new(RunReader::new(catalog), recent, merged, "")?;
        let mut builder = RunBuilder::default();
        while let Some((key, stored)) = merge.next()? {
            // A delete is kept for as long as an older run may hold what it hides.
            if stored.is_some() || !is_oldest {
                builder.push(key, stored);
            }
            if builder.output.len() >= CHUNK_BYTES
                && !writers.write_to_all(std::mem::take(&mut builder.output), spare)
            {
                break;
            }
        }
        let run = builder.finish(epoch, serial);
        if run.entries == 0 {
            return Ok(None);
        }
        writers.write_to_all(builder.output, spare);
        let mut failures = Failures::default();
        failures.sift(&mut members, writers.finish_all(spare));
        // Nothing names the run yet, so the epoch can go on without it.
        failures.require_quorum(catalog, &state.roster, &members)?;
        self.tenure.members = members;
        Ok(Some(run))
    }
}
