//! Group commit: the transactions that arrive during one commit share the next.
//!
//! Invariant: each transaction sees those before it in its group, and one that fails leaves no
//! trace. None returns before the record that holds it has its quorum.

use std::any::Any;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use super::{Draft, Pen, Start};
use crate::catalog::Catalog;
use crate::catalog::delta::{Delta, PackRecord};
use crate::{Error, ErrorKind, Result};

/// A group takes no more transactions once they add this much.
const GROUP_BYTES: u64 = 16 << 20;

/// What must hold before a transaction runs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// The k that its layouts call for.
    pub k: usize,
    /// About how much it adds to the journal. With zero it may use a full node's reserve.
    pub growth_bytes: u64,
}

/// A transaction's own result, and the packs that it left unused.
type Outcome = Result<(Box<dyn Any + Send>, Vec<Arc<PackRecord>>)>;
type Transaction = Box<dyn FnOnce(&mut Draft<'_>) -> Result<Box<dyn Any + Send>> + Send>;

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

    fn lead(&self) {
        let lead = Lead(self);
        let (mut signals, mut outcomes) = (Vec::new(), Vec::new());
        // The group is formed only once the pen is ours, so that it takes in all who came meanwhile.
        let committed = self.with_pen(Start::Resume, |pen| {
            let group = self.take_group().into_iter().map(|waiting| {
                signals.push(waiting.signal);
                (waiting.needs, waiting.transaction)
            });
            pen.commit_group(group.collect(), &mut outcomes)
        });
        if signals.is_empty() {
            signals.extend(self.take_group().into_iter().map(|waiting| waiting.signal));
        }
        let mut outcomes = outcomes.into_iter();
        for signal in signals {
            let outcome = match (&committed, outcomes.next()) {
                (Ok(()), Some(outcome)) => outcome,
                // It drafted nothing, but its failure may rest on a change that was not committed.
                (Err(error), Some(Err(_))) if error.kind() == ErrorKind::OutcomeUnknown => {
                    Err(Error::new(
                        ErrorKind::Busy,
                        "nothing was changed: a commit before this one failed; try again",
                    ))
                }
                (Err(error), _) => Err(error.clone()),
                (Ok(()), None) => unreachable!("a committed group has an outcome for each"),
            };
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

impl Pen<'_> {
    fn commit_group(
        &mut self,
        group: Vec<(Needs, Transaction)>,
        outcomes: &mut Vec<Outcome>,
    ) -> Result<()> {
        let catalog = self.catalog;
        let k = group.iter().map(|(needs, _)| needs.k).max().unwrap_or(0);
        let strength = self.raise_k(k);
        let growth_bytes = group.iter().map(|(needs, _)| needs.growth_bytes).sum();
        let room = if growth_bytes > 0 { self.require_room(growth_bytes) } else { Ok(()) };
        let mut journal = match &strength {
            Err(error) if self.is_broken => return Err(error.clone()),
            _ => self.journal(catalog)?,
        };
        let state = catalog.state();
        let (mut delta, mut has_grown) =
            (Delta { summary: state.summary, ..Delta::default() }, false);
        for (needs, transaction) in group {
            let mut draft = Draft::new(catalog, &state, &delta, self.tenure.epoch);
            let is_ready = match (&strength, &room) {
                (Err(error), _) if needs.k > state.roster.k => Err(error.clone()),
                (_, Err(error)) if needs.growth_bytes > 0 => Err(error.clone()),
                _ => Ok(()),
            };
            let drafted = is_ready
                .and_then(|()| transaction(&mut draft))
                .map(|value| (value, draft.finish()));
            outcomes.push(drafted.map(|(value, (own, dropped))| {
                delta.absorb(own);
                has_grown |= needs.growth_bytes > 0;
                (value, dropped)
            }));
        }
        drop(state);
        // Under a lease, only a commit shows that the state which refused them was the latest.
        if outcomes.iter().all(Result::is_err) && !self.turn.has_leases() {
            return Ok(());
        }
        self.commit(&mut journal, None, delta, !has_grown)
    }
}
