//! The write locks of the nodes, by which processes take turns to commit.
//!
//! Invariant: a writer waits at one gate, the first node's `Next` lock, so that two never hold
//! half of the locks each, and the present writer can see that it is wanted. The gate is only a
//! courtesy: one that stays shut is walked around.

use std::sync::Arc;
use std::time::Duration;

use super::start::Start;
use crate::Result;
use crate::cluster::{Cluster, ClusterView, Config, Depth, ProbedNode};
use crate::format::SeatId;
use crate::node::{Held, Lock, Node, NodeId, Queue, ask, ask_all, is_local_fault};
use crate::runtime::{Answers, Instant, Wait, local_fault, successes};

#[derive(Clone, Copy)]
struct Pace {
    /// Idle locks are kept this long, and a busy writer looks at the gate this often.
    linger: Duration,
    poll: Duration,
    /// After this long, a shut gate or a few locked nodes are taken to be a stuck process's.
    stuck_after: Duration,
}

const WITH_LOCKS: Pace = Pace {
    linger: Duration::from_millis(25),
    poll: Duration::from_millis(6),
    stuck_after: Duration::from_secs(2),
};
const WITH_LEASES: Pace = Pace {
    linger: Duration::from_secs(1),
    poll: Duration::from_millis(250),
    stuck_after: Duration::from_secs(8),
};

/// Gives a node's lock if a write of this handle's last epoch is under way there, and so holds it.
pub(super) type LockInUse<'a> = &'a dyn Fn(&Node) -> Option<Arc<Held>>;

pub(super) struct WriteLocks {
    /// In seat order.
    locks: Vec<(Arc<Node>, Arc<Held>)>,
    /// The seats whose locks could not be asked for, and why.
    pub failures: Vec<(SeatId, String)>,
    /// The seats that it goes without because another writer has kept their locks.
    pub busy: Vec<SeatId>,
    /// The nodes whose locks were taken over from such writes, and so were never let go.
    pub inherited: Vec<NodeId>,
    pace: Pace,
    /// On the environment's steady clock.
    pub began: Duration,
    used: Instant,
    gate_checked: Instant,
}

/// Where a writer stands at the gate.
enum Gate {
    /// Another writer is there first.
    Shut,
    /// This writer holds it, or no node can serve as a gate.
    Passed { _lock: Option<Held> },
}

impl WriteLocks {
    /// Locks the nodes, and probes them under the locks.
    pub fn acquire(
        cluster: &Cluster,
        start: Start<'_>,
        in_use: LockInUse<'_>,
        deadline: Duration,
    ) -> Result<(Self, Arc<ClusterView>)> {
        let mut view = cluster.view();
        if !view.is_complete() || !start.may_resume() {
            view = cluster.probe_all(Depth::ToWrite)?;
        }
        loop {
            view.require_write_quorum()?;
            let asked = start.participants(&view);
            let locks = Self::lock_all(&cluster.config, &view, &asked, in_use, deadline)?;
            let now = cluster.probe_all(Depth::ToWrite)?;
            let was_asked =
                |found: &&ProbedNode| asked.iter().any(|it| it.node.id == found.node.id);
            if start.participants(&now).iter().all(was_asked)
                || cluster.config.environment.elapsed() >= deadline
            {
                return Ok((locks, now));
            }
            view = now;
        }
    }

    fn none(config: &Config, pace: Pace) -> Self {
        let (began, now) = (config.environment.elapsed(), Instant::now());
        Self {
            locks: Vec::new(),
            failures: Vec::new(),
            busy: Vec::new(),
            inherited: Vec::new(),
            pace,
            began,
            used: now,
            gate_checked: now,
        }
    }

    /// Locks every node that can be locked. Too few of them is for the epoch to report.
    fn lock_all(
        config: &Config,
        view: &ClusterView,
        all: &[&ProbedNode],
        in_use: LockInUse<'_>,
        deadline: Duration,
    ) -> Result<Self> {
        let has_locks = all.iter().all(|found| found.node.capabilities().has_locks);
        let pace = if has_locks { WITH_LOCKS } else { WITH_LEASES };
        let now = || config.environment.elapsed();
        let (began, mut locks) = (now(), Self::none(config, pace));
        let (mut gate, mut trying_since) = (Gate::Shut, None);
        loop {
            if matches!(gate, Gate::Shut) {
                gate = pass_gate(config, all);
            }
            let is_shut = matches!(gate, Gate::Shut);
            if !is_shut || now() >= began + pace.stuck_after {
                locks.inherit(all, in_use);
                locks.try_the_rest(config, view, all)?;
                let since = *trying_since.get_or_insert(now());
                let has_waited_enough = now() >= deadline.min(since + pace.stuck_after);
                let locked =
                    view.holders().filter(|(_, it)| locks.holds(&it.node)).map(|(seat, _)| seat);
                if locks.busy.is_empty()
                    || (has_waited_enough && view.roster.is_write_quorum(locked))
                {
                    locks
                        .locks
                        .sort_by_key(|(node, _)| all.iter().position(|it| it.node.id == node.id));
                    locks.gate_checked = Instant::now();
                    return Ok(locks);
                }
                // Whoever holds the gate may be waiting for the locks that we have.
                if has_waited_enough || is_shut {
                    locks = Self::none(config, pace);
                }
            }
            config.back_off(deadline, pace.poll)?;
        }
    }

    fn inherit(&mut self, all: &[&ProbedNode], in_use: LockInUse<'_>) {
        for ProbedNode { node, .. } in all {
            if !self.holds(node)
                && let Some(lock) = in_use(node)
            {
                self.locks.push((node.clone(), lock));
                self.inherited.push(node.id);
            }
        }
    }

    /// Goes on without a node. Its lock stays with any write that is under way there.
    pub fn leave_out(&mut self, node: &Node) {
        self.locks.retain(|(locked, _)| locked.id != node.id);
    }

    /// Tries once for each lock that it lacks.
    fn try_the_rest(
        &mut self,
        config: &Config,
        view: &ClusterView,
        all: &[&ProbedNode],
    ) -> Result<()> {
        let (held, wanted): (Vec<&ProbedNode>, Vec<&ProbedNode>) =
            all.iter().partition(|found| self.holds(&found.node));
        let nodes: Vec<_> = wanted.iter().map(|found| found.node.clone()).collect();
        let is_enough = |answers: &Answers<_>| {
            let answered =
                successes(answers).map(|index| wanted[index]).chain(held.iter().copied());
            view.roster.is_write_quorum(answered.filter_map(|found| found.seat))
        };
        let timeouts = config.timeouts(Wait::Commit);
        let answers = ask_all(&nodes, Queue::Catalog, timeouts, is_enough, |_, node| {
            Held::try_take(node, Lock::Write)
        });

        self.failures.clear();
        self.busy.clear();
        for ((node, answer), found) in nodes.into_iter().zip(answers).zip(&wanted) {
            match answer {
                Ok(Some(lock)) => self.add(node, lock),
                // A write of our own that hangs still holds its lock.
                Ok(None) if node.queue(Queue::Catalog).longest_silence() >= timeouts.grace => {}
                Ok(None) => self.busy.extend(found.seat),
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(error) => {
                    node.count_write_error(&error);
                    self.failures.extend(found.seat.map(|seat| (seat, error.to_string())));
                }
            }
        }
        Ok(())
    }

    pub fn holds(&self, node: &Node) -> bool {
        self.lock_of(node).is_some()
    }

    pub fn lock_of(&self, node: &Node) -> Option<Arc<Held>> {
        self.locks.iter().find(|(locked, _)| locked.id == node.id).map(|(_, lock)| lock.clone())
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

    /// How much longer idle locks are kept.
    pub fn time_left(&self) -> Option<Duration> {
        self.pace.linger.checked_sub(self.used.elapsed())
    }

    /// Whether another process waits at the gate.
    pub fn is_wanted(&mut self, config: &Config) -> bool {
        let Some((node, _)) = self.locks.first() else { return false };
        if self.gate_checked.elapsed() < self.pace.linger {
            return false;
        }
        let is_shut = |node: &Node| Ok(node.io.try_lock(Lock::Next)?.is_none());
        let is_shut = ask(node, Queue::Catalog, config.timeouts(Wait::BestEffort), is_shut);
        self.gate_checked = Instant::now();
        // A first node that fails is no gate, and locking afresh finds a better one.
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

fn pass_gate(config: &Config, all: &[&ProbedNode]) -> Gate {
    let timeouts = config.timeouts(Wait::BestEffort);
    for found in all {
        match ask(&found.node, Queue::Catalog, timeouts, |node| Held::try_take(node, Lock::Next)) {
            Ok(None) => return Gate::Shut,
            Ok(lock) => return Gate::Passed { _lock: lock },
            Err(_) => {}
        }
    }
    Gate::Passed { _lock: None }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;
    use crate::format::{Area, FileName, Session};
    use crate::node::{Capabilities, Listed, LockGuard, NodeIo, Sink, Site};
    use crate::testing::SimNode;
    use crate::{Location, Options};

    /// A node that can be read, on a file system without locks.
    struct NoLocks(Arc<dyn NodeIo>);

    impl NodeIo for NoLocks {
        fn try_lock(&self, _: Lock) -> io::Result<Option<LockGuard>> {
            Err(io::Error::other("cannot lock it: no locks available"))
        }

        fn capabilities(&self) -> Capabilities {
            self.0.capabilities()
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
