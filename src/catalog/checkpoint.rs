//! Changes the index's runs: a *flush* writes the memtable as a run, and a *merge* makes one run of
//! several. Each ends in a checkpoint, which is a commit that starts a new journal.
//!
//! Invariant: only work of bounded size is done under the commit lock. A larger merge writes its run
//! while others commit, and then checks that the runs which it read are still the index's.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::format::{Delta, Format, Layouts, Row, RowKey, RunBuilder, RunRef};
use crate::index::{Index, Merge, Run, State, policy, write_pack_rows};
use crate::log::{CommitGuard, RunWriter, Start, Writer, WrittenRun};
use crate::{ErrorKind, Result};

/// A run goes to the nodes in pieces of about this size.
const CHUNK_BYTES: usize = 1 << 20;

/// An upgrade holds this many extents in memory, which take about 100 MiB.
const UPGRADE_WINDOW: usize = 250_000;

/// Which runs a flush merges the memtable with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flush {
    /// None, which takes the least space.
    Alone,
    /// The small ones that are due.
    AsDue,
    /// As `AsDue`, and it leaves no row in the journal.
    Everything,
    /// All of them, however large they are.
    WithAllRuns,
}

#[derive(Clone, Copy)]
pub(super) struct Checkpointer<'a> {
    pub writer: &'a Writer,
    pub index: &'a Index,
    /// The setting for the length of a journal.
    pub journal_bytes: u64,
}

/// What came of writing a run.
enum Written {
    Run(WrittenRun),
    /// All of its rows were tombstones or hidden by them.
    Empty,
    Stopped,
}

impl Checkpointer<'_> {
    pub fn journal_limit(self, state: &State) -> u64 {
        policy::journal_limit(state, self.journal_bytes)
    }

    pub fn flush(self, guard: &mut CommitGuard<'_>, how: Flush) -> Result<()> {
        let state = self.index.state();
        let limit = self.journal_limit(&state);
        let carried = match how {
            Flush::Alone | Flush::AsDue => policy::rows_to_carry(&state, limit / 2),
            Flush::Everything | Flush::WithAllRuns => BTreeMap::new(),
        };
        let mut flushed = memtable_of(&state);
        flushed.retain(|key, _| !carried.contains_key(key));
        let flushed_bytes =
            flushed.iter().map(|(key, row)| key.len() + row.as_ref().map_or(0, |it| it.len()));
        let count = match how {
            Flush::Alone => 0,
            Flush::AsDue | Flush::Everything => {
                policy::runs_to_flush_with(&state, flushed_bytes.sum::<usize>() as u64, limit / 2)
            }
            Flush::WithAllRuns => state.runs.len(),
        };
        if flushed.is_empty() && count < 2 {
            return commit(guard, &state, carried, 0..0, Written::Empty);
        }
        let written = self.write_run(guard.start_run(), flushed, &state, count, &|| true)?;
        commit(guard, &state, carried, 0..count, written)
    }

    /// Merges the newest runs, as many as `count_in` says, unless `keep_going` says to stop.
    pub fn merge(
        self,
        count_in: impl Fn(&State) -> usize,
        keep_going: &dyn Fn() -> bool,
    ) -> Result<()> {
        let start = |guard: &mut CommitGuard<'_>| {
            let state = self.index.state();
            let count = count_in(&state);
            Ok((count >= 2).then(|| (guard.start_run(), state, count)))
        };
        let Some((output, state, count)) = self.writer.with_guard(Start::Resume, start)? else {
            return Ok(());
        };
        let written = self.write_run(output, BTreeMap::new(), &state, count, keep_going);
        if matches!(written, Ok(Written::Stopped)) {
            return Ok(());
        }
        let inputs = refs(&state.runs[..count]);
        self.writer.with_guard(Start::Resume, |guard| {
            let now = self.index.state();
            let Some(first) = refs(&now.runs).windows(count).position(|runs| runs == inputs) else {
                // Another merge has taken some of the same runs, so this one is not needed.
                return Ok(());
            };
            let is_usable = match &written {
                Ok(Written::Run(run)) => guard.can_name(run),
                Ok(_) => true,
                Err(error) if guard.epoch() == state.rank.epoch => return Err(error.clone()),
                Err(_) => false,
            };
            if is_usable {
                return commit(guard, &now, memtable_of(&now), first..first + count, written?);
            }
            // Another process has committed meanwhile, and took the new run for garbage. Only the lock
            // keeps it from doing so again.
            let written = self.write_run(
                guard.start_run(),
                BTreeMap::new(),
                &now,
                first + count,
                keep_going,
            )?;
            commit(guard, &now, memtable_of(&now), 0..first + count, written)
        })
    }

    /// Takes a store of format 1 to format 2 in one checkpoint, which names one more run. Says whether
    /// there was that to do.
    pub fn upgrade(self, guard: &mut CommitGuard<'_>) -> Result<bool> {
        let index = self.index.reader();
        if index.state.format == Format::Two {
            return Ok(false);
        }
        let (output, mut builder) = (guard.start_run(), RunBuilder::new(Format::Two));
        let usage = write_pack_rows(&index, UPGRADE_WINDOW, |key, value| {
            builder.push(key, Some(value));
            if builder.output.len() >= CHUNK_BYTES {
                // If too many nodes fail, `finish` says so.
                output.write(std::mem::take(&mut builder.output));
            }
        })?;
        let mut upgraded = State::clone(&index.state);
        (upgraded.format, upgraded.usage) = (Format::Two, usage);
        let written = output.finish(builder)?.map_or(Written::Empty, Written::Run);
        match commit(guard, &upgraded, memtable_of(&upgraded), 0..0, written) {
            // Any other checkpoint changes nothing that a user sees, whether or not it is adopted later.
            Err(error) if guard.is_broken() && error.kind() == ErrorKind::NoQuorum => {
                let context = "the upgrade reached too few nodes, and may or may not take effect; run it again";
                Err(error.of_one_step().within(context).with_kind(ErrorKind::OutcomeUnknown))
            }
            outcome => outcome.map(|()| true),
        }
    }

    /// Writes `rows` and the newest `count` runs of `state` as one run.
    fn write_run(
        self,
        output: RunWriter,
        rows: BTreeMap<RowKey, Row>,
        state: &State,
        count: usize,
        keep_going: &dyn Fn() -> bool,
    ) -> Result<Written> {
        let mut merge = Merge::new(&self.index.runs, rows.into_iter(), &state.runs[..count], "")?;
        let (mut builder, has_older_runs) =
            (RunBuilder::new(state.format), count < state.runs.len());
        while let Some((key, row)) = merge.next()? {
            // A tombstone is kept for as long as an older run may hold what it hides.
            if row.is_some() || has_older_runs {
                builder.push(key, row);
            }
            if builder.output.len() >= CHUNK_BYTES {
                if !keep_going() {
                    return Ok(Written::Stopped);
                }
                if !output.write(std::mem::take(&mut builder.output)) {
                    break;
                }
            }
        }
        Ok(output.finish(builder)?.map_or(Written::Empty, Written::Run))
    }
}

fn refs(runs: &[Arc<Run>]) -> Vec<RunRef> {
    runs.iter().map(|run| run.at).collect()
}

fn memtable_of(state: &State) -> BTreeMap<RowKey, Row> {
    state.memtable.rows.iter().map(|(key, row)| (key.clone(), row.clone())).collect()
}

/// Commits a checkpoint of `state` in which the journal holds `rows`, and `written` takes the place of
/// the `replaced` runs.
fn commit(
    guard: &mut CommitGuard<'_>,
    state: &State,
    rows: BTreeMap<RowKey, Row>,
    replaced: std::ops::Range<usize>,
    written: Written,
) -> Result<()> {
    let new_runs = match written {
        Written::Run(run) => vec![run],
        Written::Empty => Vec::new(),
        Written::Stopped => return Ok(()),
    };
    let mut runs = refs(&state.runs);
    runs.splice(replaced, new_runs.iter().map(|written| written.run));
    let payload = Delta { rows, ..state.as_delta() }.encode(state.format, &Layouts::new());
    guard.checkpoint(state.format, runs, &payload, &new_runs)
}
