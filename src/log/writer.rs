//! Gives out the right to commit: it locks the nodes, and opens an epoch or resumes the last one.
//!
//! Invariant: the write locks cover commits, not a handle's life. They are given up when idle, and
//! whenever another process waits for them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::epoch::{Opening, open_epoch};
use super::follower::{Follower, Freshness};
use super::guard::CommitGuard;
use super::locks::WriteLocks;
use super::members::{Member, OpenEpoch, Replicator, Suspects, drain};
use super::start::Start;
use crate::cluster::{ClusterView, NodeState, ProbedNode};
use crate::format::FileName;
use crate::node::Node;
use crate::runtime::{Mutex, Wait, Workers, sleep};
use crate::{ErrorKind, Result};

/// How often a busy writer starts afresh to take back nodes that have dropped out.
const REJOIN: Duration = Duration::from_secs(5);

pub(crate) struct Writer {
    follower: Arc<Follower>,
    state: Arc<Mutex<WriterState>>,
    unnamed_runs: Arc<Mutex<BTreeSet<FileName>>>,
    /// Runs the one job that gives up idle locks.
    unlocker: Workers,
}

struct WriterState {
    locks: Option<WriteLocks>,
    /// Outlives the locks: if nobody else has claimed meanwhile, the next commit goes on with it.
    epoch: Option<OpenEpoch>,
    suspects: Suspects,
    has_unlocker: bool,
    /// Whether this handle has ever had an epoch, and so may have left a node behind.
    has_written: bool,
    /// The follower's flag, which must be cleared before the locks go.
    excludes_others: Arc<AtomicBool>,
}

/// Sets the follower's flag, and clears it again if a panic drops the locks.
struct Exclusion<'a>(&'a AtomicBool);

impl<'a> Exclusion<'a> {
    fn new(follower: &'a Follower, excludes_others: bool) -> Self {
        follower.excludes_others.store(excludes_others, SeqCst);
        Self(&follower.excludes_others)
    }

    fn keep(self) {
        std::mem::forget(self);
    }
}

impl Drop for Exclusion<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

impl WriterState {
    fn unlock(&mut self) {
        self.excludes_others.store(false, SeqCst);
        self.locks = None;
    }
}

impl Writer {
    pub fn new(follower: Arc<Follower>) -> Self {
        let excludes_others = follower.excludes_others.clone();
        let state = WriterState {
            locks: None,
            epoch: None,
            suspects: Suspects::default(),
            has_unlocker: false,
            has_written: false,
            excludes_others,
        };
        Self {
            follower,
            state: Arc::new(Mutex::new(state)),
            unnamed_runs: Arc::new(Mutex::new(BTreeSet::new())),
            unlocker: Workers::new("duplet-unlock", 1),
        }
    }

    /// Runs `work` with the right to commit, on the latest state. One thread does so at a time.
    pub fn with_guard<T>(
        &self,
        start: Start<'_>,
        work: impl FnOnce(&mut CommitGuard<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.state.lock();
        let outcome = self.acquire(&mut state, start).and_then(|(mut locks, mut epoch)| {
            let exclusion = Exclusion::new(&self.follower, !locks.has_leases());
            let mut guard =
                CommitGuard::new(self.replicator(&mut locks, &mut state.suspects), &mut epoch);
            let outcome = guard.finish_roster_change().and_then(|()| work(&mut guard));
            let is_broken = guard.is_broken();
            exclusion.keep();
            state.has_written = true;
            locks.touch();
            (state.locks, state.epoch) = (Some(locks), (!is_broken).then_some(epoch));
            outcome
        });
        if state.epoch.is_none() || self.follower.cluster.config.environment.is_serial() {
            state.unlock();
        } else if !state.has_unlocker {
            let theirs = self.state.clone();
            state.has_unlocker = self.unlocker.submit(move || unlock_when_idle(&theirs)).is_ok();
            if !state.has_unlocker {
                state.unlock();
            }
        }
        outcome
    }

    /// Refreshes the follower. A journal that only waits for this writer's own records is not behind,
    /// so a look for damage first lets those arrive, unless a commit is under way.
    pub fn refresh(&self, freshness: Freshness) -> Result<Arc<ClusterView>> {
        if freshness == Freshness::Damage {
            let members =
                self.state.try_lock().and_then(|it| Some(it.epoch.as_ref()?.members.clone()));
            drain(
                &members.unwrap_or_default(),
                self.follower.cluster.config.timeouts(Wait::Maintenance),
            );
        }
        self.follower.refresh(freshness)
    }

    /// Gives silent nodes the time to wake, and then any of this handle's commits that they have
    /// missed. It does no I/O if every seat has them all.
    pub fn catch_up_nodes(&self) -> Result<()> {
        let (cluster, state) = (&self.follower.cluster, self.state.lock());
        if !state.has_written {
            return Ok(());
        }
        let members = state.epoch.as_ref().map(|epoch| epoch.members.clone()).unwrap_or_default();
        drop(state);
        let are_current = drain(&members, cluster.config.timeouts(Wait::Maintenance));
        if are_current.iter().filter(|&&it| it).count() >= cluster.roster().seats.len() {
            return Ok(());
        }
        let hung = cluster.wait_for_sleepers();
        let view = self.follower.refresh(Freshness::NodesForWriting)?;
        for found in view.found.iter().filter(|it| it.state == NodeState::Hung) {
            if !hung.contains(&found.node.id) {
                let location = &found.node.location;
                tracing::warn!(target: "duplet", "the node at {location:?} times out, and is left behind");
            }
        }
        // A node that failed, and did not just keep us waiting, would most likely fail again.
        let has_failed = |found: &ProbedNode| {
            let suspects = &self.state.lock().suspects;
            found.marker.is_some_and(|it| {
                suspects.distrusted.contains(&it.disk) && !suspects.laggards.contains(&it.disk)
            })
        };
        let has_woken = |found: &ProbedNode| {
            found.state == NodeState::Stale && !hung.contains(&found.node.id) && !has_failed(found)
        };
        if view.holders().any(|(_, found)| has_woken(found)) {
            self.with_guard(Start::Afresh, |_| Ok(()))?;
        }
        Ok(())
    }

    fn replicator<'a>(
        &'a self,
        locks: &'a mut WriteLocks,
        suspects: &'a mut Suspects,
    ) -> Replicator<'a> {
        Replicator { follower: &self.follower, locks, suspects, unnamed_runs: &self.unnamed_runs }
    }

    /// Takes the locks and the epoch out of `state`, or else gets new ones.
    fn acquire(
        &self,
        state: &mut WriterState,
        start: Start<'_>,
    ) -> Result<(WriteLocks, OpenEpoch)> {
        if start.may_resume()
            && let (Some(locks), Some(epoch)) = (&mut state.locks, &state.epoch)
            && self.can_go_on(locks, epoch)
            && let (Some(locks), Some(epoch)) = (state.locks.take(), state.epoch.take())
        {
            return Ok((locks, epoch));
        }
        let cluster = &self.follower.cluster;
        let deadline = cluster.config.lock_deadline();
        loop {
            state.unlock();
            let in_use = |node: &Node| {
                let members = &state.epoch.as_ref()?.members;
                members.iter().find(|member| member.node.id == node.id)?.backlog.lock_in_use()
            };
            let (mut locks, view) = WriteLocks::acquire(cluster, start, &in_use, deadline)?;
            if let Some(epoch) = state.epoch.take() {
                if start.may_resume() && self.can_resume(&epoch, &view, &locks, &state.suspects) {
                    return Ok((locks, epoch));
                }
                self.close_epoch(epoch, &mut locks, &mut state.suspects);
            }
            match open_epoch(&mut self.replicator(&mut locks, &mut state.suspects), &view, start) {
                Ok(Opening::Open(epoch)) => return Ok((locks, epoch)),
                Ok(Opening::Outranked) => {}
                // The nodes that it lacks may be those that another writer has kept.
                Err(error) if error.kind() == ErrorKind::NoQuorum && !locks.busy.is_empty() => {}
                Err(error) => return Err(error),
            }
            drop(locks);
            cluster.config.back_off(deadline, Duration::from_millis(200))?;
        }
    }

    /// Lets an epoch's last writes end. A node on which one goes on cannot join the next epoch.
    fn close_epoch(&self, epoch: OpenEpoch, locks: &mut WriteLocks, suspects: &mut Suspects) {
        drain(&epoch.members, self.follower.cluster.config.timeouts(Wait::Commit));
        for member in epoch.members.iter().filter(|member| !member.backlog.is_clear()) {
            suspects.distrusted.insert(member.disk);
            if member.backlog.lock_in_use().is_some() {
                suspects.laggards.insert(member.disk);
                locks.leave_out(&member.node);
            }
        }
    }

    /// Whether the next commit may use the locks and the epoch of the last, with no probe.
    fn can_go_on(&self, locks: &mut WriteLocks, epoch: &OpenEpoch) -> bool {
        let cluster = &self.follower.cluster;
        let is_time_to_rejoin = epoch.members.len() < cluster.roster().seats.len()
            && cluster.config.environment.elapsed() >= locks.began + REJOIN;
        // A node that has gone must be missed now, while the commit can still be refused.
        let is_there = |member: &Member| {
            member.node.capabilities().has_costly_requests
                || member.backlog.lock_in_use().is_some()
                || member.node.io.cached_length(member.journal).is_some()
        };
        self.follower.rank() == epoch.rank
            && !is_time_to_rejoin
            && epoch.members.iter().all(is_there)
            && !locks.is_wanted(&cluster.config)
    }

    /// Whether a probe made under new locks shows that nothing has happened since the epoch's last
    /// commit, and that no node is there which a new epoch should take back.
    fn can_resume(
        &self,
        epoch: &OpenEpoch,
        view: &ClusterView,
        locks: &WriteLocks,
        suspects: &Suspects,
    ) -> bool {
        let is_untouched = |member: &Member| {
            // Its probe may have met our own write, and nobody else has had its lock.
            if locks.inherited.contains(&member.node.id) {
                return true;
            }
            let Some(found) = view.holder(member.seat) else { return false };
            let (Some(probe), Some(replica)) = (&found.probe, found.whole()) else { return false };
            found.node.id == member.node.id
                && found.state == NodeState::Online
                && locks.holds(&found.node)
                && probe.claim == Some(epoch.epoch)
                && (replica.file, replica.tip.rank) == (member.journal, epoch.rank)
                && replica.file_bytes == replica.tip.bytes
        };
        if self.follower.rank() != epoch.rank || !epoch.members.iter().all(is_untouched) {
            return false;
        }
        let is_young = self.follower.cluster.config.environment.elapsed() < epoch.began + REJOIN;
        for (seat, found) in view.holders() {
            let is_left_out =
                locks.holds(&found.node) && epoch.members.iter().all(|it| it.seat != seat);
            // Only a node that timed out lately, and is behind, stays out. One that failed at once is
            // cheap to try again, and one whose journal is current would fall behind for no reason.
            let stays_out = is_young
                && found.state != NodeState::Online
                && found.marker.is_some_and(|it| suspects.laggards.contains(&it.disk));
            if is_left_out && !stays_out {
                return false;
            }
        }
        true
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // The process may exit next, which would leave the members that are behind stale.
        let mut state = self.state.lock();
        state.unlock();
        if let Some(epoch) = state.epoch.take() {
            drop(state);
            drain(&epoch.members, self.follower.cluster.config.timeouts(Wait::Commit));
        }
    }
}

fn unlock_when_idle(state: &Mutex<WriterState>) {
    loop {
        let mut state = state.lock();
        let Some(wait) = state.locks.as_ref().and_then(WriteLocks::time_left) else {
            state.has_unlocker = false;
            return state.unlock();
        };
        drop(state);
        sleep(wait);
    }
}
