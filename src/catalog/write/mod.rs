//! Writing to the catalog: take the turn, open an epoch, commit records.
//!
//! Invariant: the write lock covers commits, not a handle's life. It is given up when idle, and
//! whenever another process waits for it.

mod checkpoint;
mod draft;
mod epoch;
mod failures;
mod group;
mod install;
mod locks;
mod membership;
mod record;
mod reserve;
mod workspace;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

pub(crate) use self::draft::Draft;
use self::failures::Failures;
pub(crate) use self::group::Needs;
use self::locks::WriteLocks;
use super::journal::Rank;
use super::roster::{DiskId, SeatId};
use super::{Catalog, ClusterView, NodeState, ProbedNode};
use crate::format::{Epoch, FileName, Session};
use crate::node::{Answers, Node, Queue, ask_all, successes};
use crate::runtime::{Mutex, Wait, Workers};
use crate::{ErrorKind, Result};

/// How long a commit waits for the last nodes once it has its quorum.
pub(super) const GRACE: Duration = Duration::from_secs(2);
/// How often a busy writer starts afresh to take back nodes that have dropped out.
const REJOIN: Duration = Duration::from_secs(5);

pub(crate) struct Writer {
    queue: Mutex<group::Queue>,
    shared: Arc<Shared>,
    /// Runs the one job that gives up an idle turn.
    idler: Workers,
    /// After a checkpoint fails, the journal's length at which to try again.
    retry_checkpoint_at: AtomicU64,
    /// The disks whose last write was given up on for taking too long.
    laggards: Mutex<BTreeSet<DiskId>>,
    workspace: Mutex<workspace::Kept>,
}

#[derive(Default)]
struct Shared {
    desk: Mutex<WriterState>,
    /// Whether this handle holds real locks and has every commit, so that nobody has news for it.
    excludes_others: AtomicBool,
}

#[derive(Default)]
struct WriterState {
    turn: Option<WriteLocks>,
    /// Outlives the turn: if nobody else has claimed meanwhile, the next turn goes on with it.
    tenure: Option<OpenEpoch>,
    /// Disks that failed a write. Their page cache may show bytes that they do not have.
    distrusted: BTreeSet<DiskId>,
    is_watched: bool,
}

/// An open epoch.
struct OpenEpoch {
    epoch: Epoch,
    /// The rank of its last commit.
    rank: Rank,
    /// The nodes that have every record of it.
    members: Vec<Member>,

    began: Duration,
    files_made: u64,
}

#[derive(Clone)]
struct Member {
    node: Arc<Node>,
    seat: SeatId,
    disk: DiskId,
    journal: FileName,
    room: reserve::Room,
}

/// The right to commit: a turn and an open epoch.
struct CommitGuard<'a> {
    catalog: &'a Catalog,
    turn: &'a mut WriteLocks,
    tenure: &'a mut OpenEpoch,
    distrusted: &'a mut BTreeSet<DiskId>,
    /// Set by a failure that ends the epoch.
    is_broken: bool,
}

/// Says whether a replacement has all that it needs to take its seat from a disk that still answers. It
/// runs under the write locks and on the latest state, so it must neither commit nor refresh.
pub(crate) type IsWhole<'a> = &'a dyn Fn(&ClusterView, &ProbedNode) -> bool;

/// How to come by an epoch.
#[derive(Clone, Copy)]
enum Start<'a> {
    /// Go on with the last one if that is safe.
    Resume,
    /// Open a new one, which brings every node's catalog up to date.
    Afresh,
    /// Likewise, and seat each replacement that is whole even where the old disk is still there.
    SeatingReplacements(IsWhole<'a>),
}

impl Start<'_> {
    fn may_resume(self) -> bool {
        matches!(self, Self::Resume)
    }
}

impl Default for Writer {
    fn default() -> Self {
        Self {
            queue: Mutex::default(),
            shared: Arc::default(),
            idler: Workers::new("duplet-idle", 1),
            retry_checkpoint_at: AtomicU64::new(0),
            laggards: Mutex::default(),
            workspace: Mutex::default(),
        }
    }
}

impl Writer {
    pub fn excludes_others(&self) -> bool {
        self.shared.excludes_others.load(SeqCst)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.shared.end_turn(&mut self.shared.desk.lock());
    }
}

impl Shared {
    fn end_turn(&self, desk: &mut WriterState) {
        self.excludes_others.store(false, SeqCst);
        desk.turn = None;
    }

    fn end_turn_when_idle(&self) {
        loop {
            let mut desk = self.desk.lock();
            let Some(wait) = desk.turn.as_ref().and_then(WriteLocks::time_left) else {
                desk.is_watched = false;
                return self.end_turn(&mut desk);
            };
            drop(desk);
            crate::runtime::sleep(wait);
        }
    }
}

impl OpenEpoch {
    /// Owns the unfinished files of this epoch.
    fn owner(&self) -> Session {
        owner(self.epoch)
    }

    fn seats(&self) -> impl Iterator<Item = SeatId> {
        self.members.iter().map(|member| member.seat)
    }

    fn next_serial(&mut self) -> u64 {
        self.files_made += 1;
        self.files_made
    }

    /// Whether a survey made under a new turn shows that nothing has happened since the last.
    fn can_resume(
        &self,
        view: &ClusterView,
        turn: &WriteLocks,
        laggards: &BTreeSet<DiskId>,
        now: Duration,
    ) -> bool {
        let is_untouched = |member: &Member| {
            let found =
                view.holder(member.seat).filter(|found| Arc::ptr_eq(&found.node, &member.node));
            found.is_some_and(|found| {
                let is_at_tip = |it: &super::probe::Replica| {
                    (it.file, it.tip.rank, it.file_bytes)
                        == (member.journal, self.rank, it.tip.bytes)
                };
                found.state == NodeState::Online
                    && turn.holds(&found.node)
                    && found.probe.as_ref().is_some_and(|probe| probe.claim == Some(self.epoch))
                    && found.whole().is_some_and(is_at_tip)
            })
        };
        let locked = view.holders().filter(|(_, found)| turn.holds(&found.node));
        let mut left_out = locked.filter(|(seat, _)| self.seats().all(|other| other != *seat));
        // A node that fails at once is cheap to try again, and the next commit may need it.
        let has_lagged_lately = |(_, found): (SeatId, &super::ProbedNode)| {
            // One that has every record all the same would fall behind for no reason.
            found.state != NodeState::Online
                && now < self.began + REJOIN
                && found.marker.is_some_and(|it| laggards.contains(&it.disk))
        };
        self.members.iter().all(is_untouched) && left_out.all(has_lagged_lately)
    }
}

fn owner(epoch: Epoch) -> Session {
    Session { begun: epoch.round, nonce: epoch.tie.into() }
}

impl Catalog {
    /// Opens a new epoch, which brings the catalog of every node that is there up to date.
    pub fn mend(&self) -> Result<()> {
        self.with_pen(Start::Afresh, |_| Ok(()))
    }

    fn with_pen<T>(
        &self,
        start: Start<'_>,
        work: impl FnOnce(&mut CommitGuard<'_>) -> Result<T>,
    ) -> Result<T> {
        let shared = &self.writer.shared;
        let mut desk = shared.desk.lock();
        let outcome = self.take_pen(&mut desk, start).and_then(|()| {
            let WriterState { turn: Some(turn), tenure: Some(tenure), distrusted, .. } = &mut *desk
            else {
                unreachable!("the pen was taken")
            };
            shared.excludes_others.store(!turn.has_leases(), SeqCst);
            let mut pen = CommitGuard { catalog: self, turn, tenure, distrusted, is_broken: false };
            let outcome = pen.settle().and_then(|()| work(&mut pen));
            pen.turn.touch();
            if pen.is_broken {
                desk.tenure = None;
            }
            outcome
        });
        if desk.tenure.is_none() || self.config.environment.is_serial() {
            shared.end_turn(&mut desk);
        } else if !desk.is_watched {
            let theirs = shared.clone();
            desk.is_watched = self.writer.idler.submit(move || theirs.end_turn_when_idle()).is_ok();
            if !desk.is_watched {
                shared.end_turn(&mut desk);
            }
        }
        outcome
    }

    fn take_pen(&self, desk: &mut WriterState, start: Start<'_>) -> Result<()> {
        let environment = &self.config.environment;
        if let (Start::Resume, Some(turn), Some(tenure)) = (start, &mut desk.turn, &desk.tenure) {
            let (rank, seats) = {
                let state = self.state();
                (state.rank, state.roster.seats.len())
            };
            let is_short =
                tenure.members.len() < seats && environment.elapsed() >= turn.began + REJOIN;
            // A node that has gone must be missed now, while the commit can still be refused.
            let is_there = |member: &Member| {
                member.node.is_bucket() || member.node.io.cached_length(member.journal).is_some()
            };
            if rank == tenure.rank
                && !is_short
                && tenure.members.iter().all(is_there)
                && !turn.is_wanted()
            {
                return Ok(());
            }
        }
        let deadline = environment.elapsed().saturating_add(self.config.lock_wait);
        loop {
            self.writer.shared.end_turn(desk);
            let (turn, view) = self.take_turn(start, deadline)?;
            let can_resume = |tenure: &OpenEpoch| {
                tenure.rank == self.state().rank
                    && tenure.can_resume(
                        &view,
                        &turn,
                        &self.writer.laggards.lock(),
                        environment.elapsed(),
                    )
            };
            desk.tenure =
                desk.tenure.take().filter(|tenure| start.may_resume() && can_resume(tenure));
            if desk.tenure.is_none() {
                desk.tenure = match self.open_epoch(&turn, &view, &mut desk.distrusted, start) {
                    // The nodes that it lacks may be those that another writer has kept.
                    Err(error) if error.kind() == ErrorKind::NoQuorum && !turn.busy.is_empty() => {
                        None
                    }
                    outcome => outcome?,
                };
            }
            if desk.tenure.is_some() {
                desk.turn = Some(turn);
                return Ok(());
            }
            drop(turn);
            self.back_off(deadline, Duration::from_millis(200))?;
        }
    }

    /// Runs `job` on each member, under that node's lock, and waits for those that `is_enough`.
    fn on_each<T: Send + 'static>(
        &self,
        turn: &WriteLocks,
        members: &[Member],
        is_enough: impl Fn(&[SeatId]) -> bool,
        job: impl Fn(usize, &Node) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<io::Result<T>> {
        let nodes: Vec<_> = members.iter().map(|member| member.node.clone()).collect();
        // A job that hangs keeps its node locked, or its write could land in another's epoch.
        let locks = Mutex::new(nodes.iter().map(|node| turn.lock_of(node)).collect::<Vec<_>>());
        let job = move |index: usize, node: &Node| {
            let _lock = locks.lock()[index].take();
            job(index, node).inspect_err(|_| node.count_error())
        };
        let is_enough = |answers: &Answers<T>| {
            is_enough(&successes(answers).map(|index| members[index].seat).collect::<Vec<_>>())
        };
        let answers =
            ask_all(&nodes, Queue::Catalog, self.config.timeouts(Wait::Commit), is_enough, job);
        let mut laggards = self.writer.laggards.lock();
        for (member, answer) in members.iter().zip(&answers) {
            match answer.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
                true => laggards.insert(member.disk),
                false => laggards.remove(&member.disk),
            };
        }
        answers
    }
}
