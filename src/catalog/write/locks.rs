//! Taking turns: the write locks of the nodes.
//!
//! Invariant: a writer waits at one gate, the first node's `Next` lock, so that two never hold
//! half of the locks each, and the present writer can see that it is wanted. The gate is only a
//! courtesy: one that stays shut is walked around.

use std::sync::Arc;
use std::time::Duration;

use super::{GRACE, Start};
use crate::catalog::refresh::Look;
use crate::catalog::{Catalog, ClusterView, ProbedNode, SeatId};
use crate::node::{Answers, Held, Lock, Node, Queue, ask, ask_all, is_local_fault, successes};
use crate::runtime::{Instant, Wait, local_fault};
use crate::{Error, ErrorKind, Result};

/// How a turn is paced.
#[derive(Clone, Copy)]
struct Pace {
    /// An idle turn is kept this long, and a busy one looks at the gate this often.
    linger: Duration,
    poll: Duration,
    /// After this long, a shut gate or a few locked nodes are taken to be a stuck process's.
    patience: Duration,
}

const ON_DIRECTORIES: Pace =
    Pace { linger: Duration::from_millis(25), poll: Duration::from_millis(6), patience: GRACE };
const ON_BUCKETS: Pace = Pace {
    linger: Duration::from_secs(1),
    poll: Duration::from_millis(250),
    patience: Duration::from_secs(8),
};

pub(super) struct WriteLocks {
    /// In seat order.
    locks: Vec<(Arc<Node>, Arc<Held>)>,
    /// The seats whose locks could not be asked for, and why.
    pub failures: Vec<(SeatId, String)>,
    /// The seats that it goes without because another writer has kept their locks.
    pub busy: Vec<SeatId>,
    pace: Pace,
    /// On the environment's steady clock.
    pub began: Duration,
    used: Instant,
    looked: Instant,
}

impl WriteLocks {
    pub fn holds(&self, node: &Arc<Node>) -> bool {
        self.lock_of(node).is_some()
    }

    pub fn lock_of(&self, node: &Arc<Node>) -> Option<Arc<Held>> {
        self.locks
            .iter()
            .find(|(locked, _)| Arc::ptr_eq(locked, node))
            .map(|(_, lock)| lock.clone())
    }

    pub fn add(&mut self, node: Arc<Node>, lock: Held) {
        self.locks.push((node, Arc::new(lock)));
    }

    /// Whether any of the locks is only a lease, which another writer may hold as well.
    pub fn has_leases(&self) -> bool {
        self.locks.iter().any(|(node, _)| !node.io.locks_exclude())
    }

    pub fn touch(&mut self) {
        self.used = Instant::now();
    }

    /// How much longer an idle turn is kept.
    pub fn time_left(&self) -> Option<Duration> {
        self.pace.linger.checked_sub(self.used.elapsed())
    }

    /// Whether another process waits at the gate.
    pub fn is_wanted(&mut self) -> bool {
        let Some((node, _)) =
            self.locks.first().filter(|_| self.looked.elapsed() >= self.pace.linger)
        else {
            return false;
        };
        let is_shut =
            ask(node, Queue::Catalog, GRACE, |node| Ok(node.io.try_lock(Lock::Next)?.is_none()));
        self.looked = Instant::now();
        // A first node that fails is no gate, and a new turn finds a better one.
        is_shut.unwrap_or(true)
    }
}

impl Drop for WriteLocks {
    fn drop(&mut self) {
        Held::release(
            self.locks.drain(..).filter_map(|(node, lock)| Some((node, Arc::into_inner(lock)?))),
        );
    }
}

/// The nodes that an epoch involves, in seat order.
pub(super) fn participants<'v>(view: &'v ClusterView, start: Start<'_>) -> Vec<&'v ProbedNode> {
    let mut found = Vec::new();
    for (seat, holder) in view.holders() {
        found.push(holder);
        found.extend(view.stand_in(seat));
        if matches!(start, Start::SeatingReplacements(_)) {
            found.extend(
                view.replacements(seat).filter(|replacement| !std::ptr::eq(*replacement, holder)),
            );
        }
    }
    found
}

impl Catalog {
    /// Locks the nodes, and surveys them under the locks.
    pub(super) fn take_turn(
        &self,
        start: Start<'_>,
        deadline: Duration,
    ) -> Result<(WriteLocks, Arc<ClusterView>)> {
        let mut view = self.view();
        if !view.is_complete() || !start.may_resume() {
            view = self.survey(Look::ToWrite)?;
        }
        loop {
            let holders: Vec<_> = view.holders().map(|(seat, _)| seat).collect();
            if !view.roster.is_write_quorum(holders.iter().copied()) {
                return Err(view.too_few_to_write(&view.roster, &holders, &[]));
            }
            let turn = self.lock(&view, start, deadline)?;
            let before = std::mem::replace(&mut view, self.survey(Look::ToWrite)?);
            let was_asked = |now: &&ProbedNode| {
                participants(&before, start).iter().any(|then| Arc::ptr_eq(&then.node, &now.node))
            };
            if participants(&view, start).iter().all(was_asked)
                || self.config.environment.elapsed() >= deadline
            {
                return Ok((turn, view));
            }
        }
    }

    /// Locks every node that can be locked. Too few of them is for the epoch to report.
    fn lock(&self, view: &ClusterView, start: Start<'_>, deadline: Duration) -> Result<WriteLocks> {
        let environment = &self.config.environment;
        let all = participants(view, start);
        let pace = if all.iter().any(|found| found.node.is_bucket()) {
            ON_BUCKETS
        } else {
            ON_DIRECTORIES
        };
        let (began, now) = (environment.elapsed(), Instant::now());
        let new_turn = || WriteLocks {
            locks: Vec::new(),
            failures: Vec::new(),
            busy: Vec::new(),
            pace,
            began: environment.elapsed(),
            used: now,
            looked: now,
        };
        let (mut turn, mut gate, mut trying_since) = (new_turn(), None, None);
        loop {
            if gate.is_none() {
                gate = pass_gate(&all);
            }
            if gate.is_some() || environment.elapsed() >= began + pace.patience {
                let is_any_busy = self.try_locks(view, &all, &mut turn)?;
                let since = *trying_since.get_or_insert(environment.elapsed());
                let is_tired = environment.elapsed() >= deadline.min(since + pace.patience);
                let locked =
                    view.holders().filter(|(_, it)| turn.holds(&it.node)).map(|(seat, _)| seat);
                if !is_any_busy || (is_tired && view.roster.is_write_quorum(locked)) {
                    turn.locks.sort_by_key(|(node, _)| {
                        all.iter().position(|it| Arc::ptr_eq(&it.node, node))
                    });
                    turn.looked = Instant::now();
                    return Ok(turn);
                }
                // Whoever holds the gate may be waiting for the locks that we have.
                if is_tired || gate.is_none() {
                    turn = new_turn();
                }
            }
            self.back_off(deadline, pace.poll)?;
        }
    }

    /// Takes the write locks that the turn lacks, and says whether any is held by another.
    fn try_locks(
        &self,
        view: &ClusterView,
        all: &[&ProbedNode],
        turn: &mut WriteLocks,
    ) -> Result<bool> {
        let (held, wanted): (Vec<&ProbedNode>, Vec<&ProbedNode>) =
            all.iter().partition(|found| turn.holds(&found.node));
        let nodes: Vec<_> = wanted.iter().map(|found| found.node.clone()).collect();
        let is_enough = |answers: &Answers<_>| {
            let answered =
                successes(answers).map(|index| wanted[index]).chain(held.iter().copied());
            view.roster.is_write_quorum(answered.filter_map(|found| found.seat))
        };
        let patience = self.config.timeouts(Wait::Commit);
        let answers = ask_all(&nodes, Queue::Catalog, patience, is_enough, |_, node| {
            Held::try_take(node, Lock::Write)
        });

        turn.failures.clear();
        turn.busy.clear();
        for ((node, answer), found) in nodes.into_iter().zip(answers).zip(&wanted) {
            match answer {
                Ok(Some(lock)) => turn.add(node, lock),
                // A write of our own that hangs still holds its lock.
                Ok(None) if node.queue(Queue::Catalog).stalled_for() >= GRACE => {}
                Ok(None) => turn.busy.extend(found.seat),
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(error) => {
                    node.count_error();
                    turn.failures.extend(found.seat.map(|seat| (seat, error.to_string())));
                }
            }
        }
        Ok(!turn.busy.is_empty())
    }

    /// Sleeps for a random time up to `longest`, or fails as busy once the deadline has passed.
    pub(super) fn back_off(&self, deadline: Duration, longest: Duration) -> Result<()> {
        let environment = &self.config.environment;
        let Some(left) = deadline.checked_sub(environment.elapsed()).filter(|left| !left.is_zero())
        else {
            return Err(Error::new(
                ErrorKind::Busy,
                format!(
                    "nothing was changed: another writer kept the store for over {:?}; try again, or \
                 wait longer with --lock-wait",
                    self.config.lock_wait
                ),
            ));
        };
        environment.sleep(left.min(longest / 8 * (1 + (environment.random() % 8) as u32)));
        Ok(())
    }
}

/// `None` if another writer is at the gate; `Some(None)` if no node can serve as one.
fn pass_gate(all: &[&ProbedNode]) -> Option<Option<Held>> {
    let attempt = |found: &&ProbedNode| {
        ask(&found.node, Queue::Catalog, GRACE, |node| Held::try_take(node, Lock::Next)).ok()
    };
    all.iter().find_map(attempt).map_or(Some(None), |lock| lock.map(Some))
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;
    use crate::format::{Area, FileName, Session};
    use crate::node::{Listed, LockGuard, Medium, NodeIo, Sink, Site};
    use crate::testing::SimNode;
    use crate::{Location, Options};

    /// A node that can be read, on a file system without locks.
    struct NoLocks(Arc<dyn NodeIo>);

    impl NodeIo for NoLocks {
        fn try_lock(&self, _: Lock) -> io::Result<Option<LockGuard>> {
            Err(io::Error::other("cannot lock it: no locks available"))
        }

        fn medium(&self) -> Medium {
            self.0.medium()
        }

        fn site(&self) -> io::Result<Site> {
            self.0.site()
        }

        fn list(&self, area: Area) -> io::Result<Vec<Listed>> {
            self.0.list(area)
        }

        fn read_at(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
            self.0.read_at(file, offset, out)
        }

        fn read_journal(&self, file: FileName, offset: u64, limit: u64) -> io::Result<Vec<u8>> {
            self.0.read_journal(file, offset, limit)
        }

        fn prepare(&self) -> io::Result<()> {
            unreachable!("nothing is written without the lock")
        }

        fn create(&self, _: FileName, _: Session) -> io::Result<Box<dyn Sink>> {
            unreachable!("nothing is written without the lock")
        }

        fn append(&self, _: FileName, _: u64) -> io::Result<Box<dyn Sink>> {
            unreachable!("nothing is written without the lock")
        }

        fn sync_area(&self, _: Area) -> io::Result<()> {
            unreachable!("nothing is written without the lock")
        }

        fn remove(&self, _: FileName, _: Option<Session>) -> io::Result<()> {
            unreachable!("nothing is written without the lock")
        }
    }

    #[test]
    fn a_write_that_cannot_lock_its_nodes_says_why() {
        let node = SimNode::new("disk");
        Options::new().nodes([&node]).create_on_nodes(&"copies:1".parse().unwrap()).unwrap();
        let io = Arc::new(NoLocks(Location::from(&node).io.unwrap()));
        let store = Options::new().nodes([Location::custom("disk", io)]).open_on_nodes().unwrap();
        let message = store.put("key", b"").unwrap_err().to_string();
        assert!(message.contains("no locks available"), "{message}");
    }
}
