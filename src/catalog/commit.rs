//! Runs a group of transactions, and commits them in as few records as will hold them.
//!
//! Invariant: each transaction sees those before it in its group, and one that fails leaves no
//! trace. None returns before the record that holds it has its quorum.

use std::any::Any;
use std::sync::Arc;

use super::draft::Draft;
use crate::cluster::Cluster;
use crate::cluster::reserve::Spend;
use crate::format::{Delta, DiskErrors, DiskId, Format};
use crate::index::{Changes, Drafted, Index, IndexReader, Packs, State};
use crate::log::{CommitGuard, raise_k};
use crate::node::Node;
use crate::{Error, ErrorKind, Remedy, Result};

/// A record takes no more transactions once they add this much. One that is larger by itself gets
/// a record of its own, so that it alone fails if that is too long.
pub(super) const GROUP_BYTES: u64 = 16 << 20;

/// What must hold before a transaction runs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// The k that its layouts call for.
    pub k: usize,
    /// About how much it adds to the journal. With zero it may use a full node's reserve.
    pub growth_bytes: u64,
}

type Value = Box<dyn Any + Send>;
/// A transaction's own result, and the packs that it left unused.
pub(super) type Outcome = Result<(Value, Packs)>;
pub(super) type Transaction = Box<dyn FnOnce(&mut Draft<'_>) -> Result<Value> + Send>;

/// Gives the outcome of each transaction, in order.
pub(super) fn commit_group(
    guard: &mut CommitGuard<'_>,
    cluster: &Cluster,
    index: &Index,
    group: Vec<(Needs, Transaction)>,
) -> Vec<Outcome> {
    let raised = raise_k(guard, group.iter().map(|(needs, _)| needs.k).max().unwrap_or(0));
    if let Err(error) = &raised
        && guard.is_broken()
    {
        return group.iter().map(|_| Err(error.clone())).collect();
    }
    let growth_bytes = group.iter().map(|(needs, _)| needs.growth_bytes).sum();
    let room = if growth_bytes > 0 { guard.require_room(growth_bytes) } else { Ok(()) };

    let record = Record::on(index.reader());
    let mut committer =
        Committer { guard, cluster, index, record, outcomes: Vec::new(), failure: None };
    for (needs, transaction) in group {
        if committer.record.bytes > GROUP_BYTES {
            committer.flush();
        }
        let outcome = if let Some(error) = &committer.failure
            && committer.guard.is_broken()
        {
            Err(after_failure(error))
        } else if let Err(error) = &raised
            && needs.k > committer.record.base.state.roster.k
        {
            Err(error.clone())
        } else if let Err(error) = &room
            && needs.growth_bytes > 0
        {
            Err(error.clone())
        } else {
            committer.run(needs, transaction)
        };
        committer.record.outcomes.push(outcome);
    }
    committer.flush();
    committer.outcomes
}

struct Committer<'a, 'g> {
    guard: &'a mut CommitGuard<'g>,
    cluster: &'a Cluster,
    index: &'a Index,
    record: Record<'a>,
    /// Of the transactions whose records have been committed, or have failed.
    outcomes: Vec<Outcome>,
    /// Why the last record was not committed, if it was not.
    failure: Option<Error>,
}

/// The transactions that will share the next record.
struct Record<'a> {
    /// The state that they run on. If that is no longer the latest, the log refuses the record.
    base: IndexReader<'a>,
    delta: Delta,
    bytes: u64,
    has_grown: bool,
    has_dropped: bool,
    outcomes: Vec<Outcome>,
}

impl<'a> Record<'a> {
    fn on(base: IndexReader<'a>) -> Self {
        let delta = Delta::empty(base.state.summary);
        Self { base, delta, bytes: 0, has_grown: false, has_dropped: false, outcomes: Vec::new() }
    }

    /// How much of a full node's reserve it may use.
    fn spend(&self) -> Spend {
        let has_less_inline =
            self.delta.summary.inline_bytes < self.base.state.summary.inline_bytes;
        // Deleting a snapshot takes several commits, of which only the later ones may drop packs.
        let is_releasing =
            self.delta.snapshots.values().any(Option::is_none)
                || self.delta.retention.as_ref().is_some_and(|retention| {
                    retention.release != self.base.state.retention.release
                });
        if self.has_grown {
            Spend::Nothing
        } else if self.has_dropped
            || is_releasing
            || has_less_inline
            || !self.delta.voided.is_empty()
        {
            Spend::All
        } else {
            Spend::AllButLast
        }
    }
}

impl Committer<'_, '_> {
    /// Runs one transaction, and adds its changes to the record.
    fn run(&mut self, needs: Needs, transaction: Transaction) -> Outcome {
        let changes = Changes::new(&self.record.base, &self.record.delta);
        let mut draft = Draft::new(changes, self.cluster, self.guard.epoch());
        let retained_before = draft.retention().entries;
        let value = transaction(&mut draft)?;
        let has_retained = draft.retention().entries > retained_before;
        let Drafted { delta, dropped } = draft.finish()?;
        let bytes = delta.size();
        // A copy of an inline object is as large as the object, which its caller could not know.
        if needs.growth_bytes > 0 && bytes > 2 * needs.growth_bytes {
            self.guard.require_room(self.record.bytes + bytes)?;
        }
        // A delete of what a snapshot sees frees nothing, so it leaves the reserve for deleting that.
        if needs.growth_bytes == 0 && has_retained {
            self.guard.require_room(self.record.bytes + bytes).map_err(|error| {
                if error.is_for_lack_of_space() {
                    error.with_remedy(Remedy::DeleteSnapshot)
                } else {
                    error
                }
            })?;
        }
        if self.record.bytes > 0 && self.record.bytes + bytes > GROUP_BYTES {
            // `delta` was drafted on top of the record's changes, so it cannot go without them.
            self.flush();
            if let Some(error) = &self.failure {
                return Err(after_failure(error));
            }
        }
        self.record.delta.absorb(delta);
        self.record.bytes += bytes;
        self.record.has_grown |= needs.growth_bytes > 0 || has_retained;
        self.record.has_dropped |= !dropped.is_empty();
        self.index.holds.expect_drop(&dropped);
        Ok((value, dropped))
    }

    /// Commits the record, settles its transactions' outcomes, and starts the next record.
    fn flush(&mut self) {
        // Under a lease, only a commit shows that the state which refused them was the latest.
        let is_needed = self.record.outcomes.iter().any(Result::is_ok) || self.guard.has_leases();
        let mut failure = None;
        if is_needed && !self.guard.is_broken() {
            let state = &self.record.base.state;
            let errors = unrecorded_errors(self.cluster, state);
            for &(_, disk, more) in &errors {
                self.record.delta.disk_errors.insert(disk, state.errors_of(disk).plus(more));
            }
            let payload = self.record.delta.encode(state.format, &state.layouts);
            failure = self.guard.append(&payload, self.record.spend()).err();
            self.failure.clone_from(&failure);
            if failure.as_ref().is_none_or(|error| !error.is_refusal()) {
                for (node, disk, recorded) in errors {
                    node.error_log.mark_recorded(disk, recorded);
                }
            }
        }
        for outcome in std::mem::replace(&mut self.record, Record::on(self.index.reader())).outcomes
        {
            self.outcomes.push(match (&failure, outcome) {
                (None, outcome) => outcome,
                (Some(error), Ok(_)) => Err(error.clone()),
                // It drafted nothing, but its failure may rest on a change that was not committed.
                (Some(error), Err(_))
                    if self.guard.is_broken() && error.kind() != ErrorKind::OutcomeUnknown =>
                {
                    Err(error.clone())
                }
                (Some(error), Err(_)) => Err(after_failure(error)),
            });
        }
    }
}

/// The errors of seated disks that the next record is to add to their histories.
pub(super) fn unrecorded_errors(
    cluster: &Cluster,
    state: &State,
) -> Vec<(Arc<Node>, DiskId, DiskErrors)> {
    let mut all = Vec::new();
    for found in &cluster.view().found {
        if let Some((disk, errors)) = found.node.error_log.unrecorded()
            && state.format == Format::Two
            && state.roster.seats_disk(disk)
        {
            all.push((found.node.clone(), disk, errors));
        }
    }
    all
}

/// The error for a transaction that was not committed because the record before it failed.
fn after_failure(error: &Error) -> Error {
    if error.kind() == ErrorKind::NoQuorum {
        return error.clone();
    }
    Error::new(ErrorKind::Busy, "nothing was changed: a commit before this one failed; try again")
}
