//! Group commit: the transactions that arrive during one commit share the next.
//!
//! Invariant: each transaction sees those before it in its group, and one that fails leaves no
//! trace. None returns before the record that holds it has its quorum.

use std::any::Any;
use std::sync::Arc;

use super::reserve::Spend;
use super::{CommitGuard, Draft, Start};
use crate::catalog::Catalog;
use crate::catalog::delta::{Delta, PackRecord};
use crate::catalog::journal::Journal;
use crate::runtime::mpsc::{SyncSender, sync_channel};
use crate::{Error, ErrorKind, Result};

/// A record takes no more transactions once they add this much. One that is larger by itself gets
/// a record of its own, so that it alone fails if that is too long.
const GROUP_BYTES: u64 = 16 << 20;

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
type Outcome = Result<(Value, Vec<Arc<PackRecord>>)>;
type Transaction = Box<dyn FnOnce(&mut Draft<'_>) -> Result<Value> + Send>;

enum Signal {
    Lead,
    Done(Outcome),
}

struct Waiting {
    needs: Needs,
    transaction: Transaction,
    signal: SyncSender<Signal>,
}

#[derive(Default)]
pub(super) struct Queue {
    waiting: Vec<Waiting>,
    has_leader: bool,
}

/// Hands the lead on when dropped, so that even a panic strands nobody.
struct Lead<'a>(&'a Catalog);

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        let mut queue = self.0.writer.queue.lock();
        queue.has_leader =
            queue.waiting.first().is_some_and(|next| next.signal.send(Signal::Lead).is_ok());
    }
}

impl Catalog {
    /// Runs `transaction` on the latest state, and commits what it drafts. Also returns the
    /// packs that the commit dropped, whose shards may now be removed.
    pub fn commit<T: Send + 'static>(
        &self,
        needs: Needs,
        transaction: impl FnOnce(&mut Draft<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(T, Vec<Arc<PackRecord>>)> {
        let (signal, signals) = sync_channel(2);
        let transaction: Transaction = Box::new(|draft| Ok(Box::new(transaction(draft)?)));
        {
            let mut queue = self.writer.queue.lock();
            if !std::mem::replace(&mut queue.has_leader, true) {
                let _ = signal.send(Signal::Lead);
            }
            queue.waiting.push(Waiting { needs, transaction, signal });
        }
        loop {
            match signals.recv() {
                Ok(Signal::Lead) => self.lead(),
                Ok(Signal::Done(outcome)) => {
                    let (value, dropped) = outcome?;
                    return Ok((
                        *value.downcast().expect("it is this transaction's value"),
                        dropped,
                    ));
                }
                Err(_) => {
                    return Err(Error::new(
                        ErrorKind::OutcomeUnknown,
                        "the committing thread died",
                    ));
                }
            }
        }
    }

    /// Makes final the outcome of every commit that failed part-way, by committing after it.
    pub fn settle(&self) -> Result<()> {
        self.commit(Needs::default(), |_| Ok(())).map(drop)
    }

    fn lead(&self) {
        let lead = Lead(self);
        // The group is formed only once the pen is ours, so that it takes in all who came meanwhile.
        let answers = self.with_pen(Start::Resume, |pen| {
            let group = self.take_group().into_iter();
            let (signals, group): (Vec<_>, Vec<_>) =
                group.map(|it| (it.signal, (it.needs, it.transaction))).unzip();
            Ok(signals.into_iter().zip(pen.commit_group(group)).collect::<Vec<_>>())
        });
        let answers = answers.unwrap_or_else(|error| {
            self.take_group().into_iter().map(|it| (it.signal, Err(error.clone()))).collect()
        });
        for (signal, outcome) in answers {
            let _ = signal.send(Signal::Done(outcome));
        }
        drop(lead);
    }

    fn take_group(&self) -> Vec<Waiting> {
        let mut queue = self.writer.queue.lock();
        let mut bytes = 0;
        let fits = |waiting: &&Waiting| {
            bytes += waiting.needs.growth_bytes;
            bytes <= GROUP_BYTES
        };
        let count = queue.waiting.iter().take_while(fits).count().max(1).min(queue.waiting.len());
        queue.waiting.drain(..count).collect()
    }
}

/// The transactions that will share the next record.
struct Record {
    delta: Delta,
    bytes: u64,
    has_grown: bool,
    outcomes: Vec<Outcome>,
}

impl Record {
    fn new(catalog: &Catalog) -> Self {
        let delta = Delta { summary: catalog.state().summary, ..Delta::default() };
        Self { delta, bytes: 0, has_grown: false, outcomes: Vec::new() }
    }
}

/// The error for a transaction that was not committed because the record before it failed.
fn after_failure(error: &Error) -> Error {
    if error.kind() == ErrorKind::NoQuorum {
        return error.clone();
    }
    Error::new(ErrorKind::Busy, "nothing was changed: a commit before this one failed; try again")
}

impl CommitGuard<'_> {
    /// Gives the outcome of each transaction, in order.
    fn commit_group(&mut self, group: Vec<(Needs, Transaction)>) -> Vec<Outcome> {
        let catalog = self.catalog;
        let k = group.iter().map(|(needs, _)| needs.k).max().unwrap_or(0);
        let strength = self.raise_k(k);
        let growth_bytes = group.iter().map(|(needs, _)| needs.growth_bytes).sum();
        let room = if growth_bytes > 0 { self.require_room(growth_bytes) } else { Ok(()) };
        let journal = match &strength {
            Err(error) if self.is_broken => Err(error.clone()),
            _ => self.journal(catalog),
        };
        let mut journal = match journal {
            Ok(journal) => journal,
            Err(error) => return group.iter().map(|_| Err(error.clone())).collect(),
        };

        let (mut outcomes, mut record) = (Vec::new(), Record::new(catalog));
        let mut failure = None;
        for (needs, transaction) in group {
            if record.bytes > GROUP_BYTES {
                failure = self.flush(&mut journal, &mut record, &mut outcomes).err();
            }
            let drafted = match (&failure, &strength, &room) {
                (Some(error), ..) if self.is_broken => Err(after_failure(error)),
                (_, Err(error), _) if needs.k > catalog.state().roster.k => Err(error.clone()),
                (.., Err(error)) if needs.growth_bytes > 0 => Err(error.clone()),
                _ => self.draft(&record, needs, transaction),
            };
            let outcome = drafted.and_then(|(value, own, dropped)| {
                let bytes = own.size();
                if record.bytes > 0 && record.bytes + bytes > GROUP_BYTES {
                    // `own` was drafted on top of these changes, so it cannot go without them.
                    let flushed = self.flush(&mut journal, &mut record, &mut outcomes);
                    flushed.map_err(|error| after_failure(failure.insert(error)))?;
                }
                record.delta.absorb(own);
                record.bytes += bytes;
                record.has_grown |= needs.growth_bytes > 0;
                Ok((value, dropped))
            });
            record.outcomes.push(outcome);
        }
        // Each transaction has the error in its outcome.
        let _ = self.flush(&mut journal, &mut record, &mut outcomes);
        outcomes
    }

    /// Runs one transaction on top of `record`. Gives its value, its changes, and the packs that
    /// they drop.
    fn draft(
        &mut self,
        record: &Record,
        needs: Needs,
        transaction: Transaction,
    ) -> Result<(Value, Delta, Vec<Arc<PackRecord>>)> {
        let state = self.catalog.state();
        let mut draft = Draft::new(self.catalog, &state, &record.delta, self.tenure.epoch);
        let value = transaction(&mut draft)?;
        let (own, dropped) = draft.finish();
        drop(state);
        // A copy of an inline object is as large as the object, which its caller could not know.
        if needs.growth_bytes > 0 && own.size() > 2 * needs.growth_bytes {
            self.require_room(record.bytes + own.size())?;
        }
        Ok((value, own, dropped))
    }

    /// Commits `record`, moves its transactions' outcomes to `outcomes`, and starts it afresh.
    fn flush(
        &mut self,
        journal: &mut Journal,
        record: &mut Record,
        outcomes: &mut Vec<Outcome>,
    ) -> Result<()> {
        let delta = std::mem::take(&mut record.delta);
        let frees_space = delta.packs.values().any(Option::is_none)
            || !delta.voided.is_empty()
            || delta.summary.inline_bytes < self.catalog.state().summary.inline_bytes;
        let spend = match (record.has_grown, frees_space) {
            (true, _) => Spend::Nothing,
            (false, false) => Spend::AllButLast,
            (false, true) => Spend::All,
        };
        // Under a lease, only a commit shows that the state which refused them was the latest.
        let is_needed = record.outcomes.iter().any(Result::is_ok) || self.turn.has_leases();
        let committed = match is_needed && !self.is_broken {
            true => self.commit(journal, None, delta, spend),
            false => Ok(()),
        };
        let drafted = std::mem::replace(record, Record::new(self.catalog)).outcomes;
        outcomes.extend(drafted.into_iter().map(|outcome| match (&committed, outcome) {
            (Ok(()), outcome) => outcome,
            (Err(error), Ok(_)) => Err(error.clone()),
            // It drafted nothing, but its failure may rest on a change that was not committed.
            (Err(error), Err(_)) if error.kind() == ErrorKind::OutcomeUnknown => {
                Err(after_failure(error))
            }
            (Err(error), Err(_)) if self.is_broken => Err(error.clone()),
            (Err(error), Err(_)) => Err(after_failure(error)),
        }));
        committed
    }
}
