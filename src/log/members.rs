//! The nodes of an open epoch, and the one way to run a step on all of them.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::append::{casts_doubt, count_failure};
use super::backlog::{Backlog, Record, Runner};
use super::follower::Follower;
use super::locks::WriteLocks;
use crate::cluster::reserve::Spend;
use crate::format::{DiskId, Epoch, FileName, Rank, SeatId};
use crate::node::{Node, Queue, ask_all};
use crate::runtime::{Answers, Mutex, Timeouts, Wait, fan_out, successes};

/// With this much known to be free, a disk is asked again only after `REMEASURE`.
const PLENTY_BYTES: u64 = 64 << 20;
const REMEASURE: Duration = Duration::from_secs(1);

pub(super) struct OpenEpoch {
    pub epoch: Epoch,
    /// The rank of its last commit.
    pub rank: Rank,
    /// The nodes that have every record of it, or have the last few in their backlogs.
    pub members: Vec<Member>,
    pub began: Duration,
    /// The highest serial number in the names of its journals and runs.
    pub last_serial: u64,
}

#[derive(Clone)]
pub(super) struct Member {
    pub node: Arc<Node>,
    pub seat: SeatId,
    pub disk: DiskId,
    /// Its journal, once its backlog is written.
    pub journal: FileName,
    pub backlog: Arc<Backlog>,
    pub room: Room,
}

/// What is known of a member's space.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    pub has_reserve: bool,
    pub free_bytes: u64,
    pub measured: Duration,
}

/// What a handle remembers of disks from one epoch to the next.
#[derive(Default)]
pub(super) struct Suspects {
    /// Disks that failed a write. Their page cache may show bytes that they do not have.
    pub distrusted: BTreeSet<DiskId>,
    /// Disks whose last step was given up on for taking too long.
    pub laggards: BTreeSet<DiskId>,
}

/// Runs steps on members, under their write locks.
pub(super) struct Replicator<'a> {
    pub follower: &'a Follower,
    pub locks: &'a mut WriteLocks,
    pub suspects: &'a mut Suspects,
    /// The runs that this handle is writing, which no checkpoint names yet.
    pub unnamed_runs: &'a Arc<Mutex<BTreeSet<FileName>>>,
}

pub(super) fn seats_of(members: &[Member]) -> Vec<SeatId> {
    members.iter().map(|member| member.seat).collect()
}

/// Waits for the members' backlogs to be written, and says of each whether it was.
pub(super) fn drain(members: &[Member], timeouts: Timeouts) -> Vec<bool> {
    let behind = members.iter().filter(|member| !member.backlog.is_clear());
    let (nodes, backlogs): (Vec<_>, Vec<_>) =
        behind.map(|member| (member.node.clone(), member.backlog.clone())).unzip();
    ask_all(&nodes, Queue::Catalog, timeouts, |_| true, move |index, _| backlogs[index].wait());
    members.iter().map(|member| member.backlog.is_clear()).collect()
}

impl Member {
    pub fn new(node: Arc<Node>, seat: SeatId, disk: DiskId, journal: FileName) -> Self {
        Self { node, seat, disk, journal, backlog: Arc::default(), room: Room::default() }
    }
}

impl OpenEpoch {
    pub fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }
}

impl Room {
    pub fn spend(&mut self, bytes: u64, spend: Spend) {
        self.free_bytes = self.free_bytes.saturating_sub(bytes);
        self.has_reserve &= spend == Spend::Nothing;
    }

    /// Whether `bytes` more surely fit, without asking the disk.
    pub fn has_plenty(&self, bytes: u64, now: Duration) -> bool {
        self.has_reserve
            && self.free_bytes >= bytes + PLENTY_BYTES
            && now < self.measured + REMEASURE
    }
}

impl Suspects {
    /// Notes that a write to the member's journal has failed.
    pub fn note_failure(&mut self, member: &Member, error: &io::Error) {
        if casts_doubt(error) {
            self.distrusted.insert(member.disk);
        }
    }
}

impl Replicator<'_> {
    /// Gives `record` to each member, and returns once those that have it durably are a quorum.
    /// `journal` is all that comes before the record.
    ///
    /// The members that have not failed are a quorum only if that was reached. Some of them may then
    /// still have the record in their backlogs.
    pub fn replicate(
        &mut self,
        open: &mut OpenEpoch,
        journal: &Arc<Vec<u8>>,
        record: &Arc<Record>,
        is_quorum: impl Fn(&[SeatId]) -> bool,
    ) -> Vec<io::Result<()>> {
        // `None` is a member that has neither taken the record nor failed to.
        let (mut answers, mut awaited) = (Vec::new(), Vec::new());
        for (index, member) in open.members.iter_mut().enumerate() {
            let whole = || {
                open.last_serial += 1;
                (FileName::Journal(open.epoch, open.last_serial), journal.clone())
            };
            let lock = self.locks.lock_of(&member.node);
            answers.push(match member.backlog.push(record, &mut member.journal, lock, whole) {
                Ok(Some(runner)) if member.node.pace().is_passed_by_commits() => {
                    let node = member.node.clone();
                    let job = move || drop(runner.run(&node));
                    member.node.queue(Queue::Catalog).submit(job).err().map(Err)
                }
                Ok(Some(runner)) => {
                    awaited.push((index, Step::Write(runner)));
                    None
                }
                Ok(None) => None,
                Err(error) => Some(Err(error)),
            });
        }

        let (members, config) = (&open.members, &self.follower.cluster.config);
        let pending = |answers: &Answers<()>| -> Vec<usize> {
            (0..answers.len()).filter(|&index| answers[index].is_none()).collect()
        };
        let are_enough = |indexes: Vec<usize>| {
            is_quorum(&indexes.into_iter().map(|index| members[index].seat).collect::<Vec<_>>())
        };
        let mut behind = pending(&answers);
        behind.retain(|&index| awaited.iter().all(|(other, _)| *other != index));
        let with_those_behind = |done: Vec<usize>| are_enough([done, behind.clone()].concat());
        await_steps(
            members,
            awaited,
            &mut answers,
            config.timeouts(Wait::Append),
            with_those_behind,
        );

        // The prompt members have not made a quorum, so those that are behind must catch up now.
        if !are_enough(successes(&answers).collect())
            && with_those_behind(successes(&answers).collect())
        {
            let steps = pending(&answers).into_iter().map(|index| (index, Step::Wait)).collect();
            await_steps(members, steps, &mut answers, config.timeouts(Wait::Append), are_enough);
        }

        let has_quorum = are_enough(successes(&answers).collect());
        let verdict = |(answer, member): (Option<io::Result<()>>, &Member)| match answer {
            Some(answer) => answer,
            None if has_quorum => Ok(()),
            None => Err(member.node.time_out()),
        };
        answers.into_iter().zip(members).map(verdict).collect()
    }

    /// Runs `job` on each member. Slow ones are left behind once the seats that succeeded are enough.
    pub fn on_each<T: Send + 'static>(
        &mut self,
        members: &[Member],
        is_enough: impl Fn(&[SeatId]) -> bool,
        job: impl Fn(usize, &Node) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<io::Result<T>> {
        let nodes: Vec<_> = members.iter().map(|member| member.node.clone()).collect();
        // A job that hangs keeps its node locked, or its write could land in another's epoch.
        let locks =
            Mutex::new(nodes.iter().map(|node| self.locks.lock_of(node)).collect::<Vec<_>>());
        let job = move |index: usize, node: &Node| {
            let _lock = locks.lock()[index].take();
            job(index, node).inspect_err(|error| count_failure(node, error))
        };
        let is_enough = |answers: &Answers<T>| {
            is_enough(&successes(answers).map(|index| members[index].seat).collect::<Vec<_>>())
        };
        let timeouts = self.follower.cluster.config.timeouts(Wait::Commit);
        let answers = ask_all(&nodes, Queue::Catalog, timeouts, is_enough, job);
        for (member, answer) in members.iter().zip(&answers) {
            if answer.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
                self.suspects.laggards.insert(member.disk);
            } else {
                self.suspects.laggards.remove(&member.disk);
            }
        }
        answers
    }
}

/// What a commit waits for on one member.
enum Step {
    Write(Runner),
    /// For a runner that is at work already.
    Wait,
}

/// Takes `steps`, each with its member's index, and fills in the `answers` that come in time.
/// `are_enough` is given the indexes of all members that have succeeded so far.
fn await_steps(
    members: &[Member],
    steps: Vec<(usize, Step)>,
    answers: &mut Answers<()>,
    timeouts: Timeouts,
    are_enough: impl Fn(Vec<usize>) -> bool,
) {
    let indexes: Vec<_> = steps.iter().map(|&(index, _)| index).collect();
    let queues: Vec<_> = indexes.iter().map(|&it| members[it].node.queue(Queue::Catalog)).collect();
    let with_member = |(index, step): (usize, Step)| Some((members[index].clone(), step));
    let steps = Arc::new(Mutex::new(steps.into_iter().map(with_member).collect::<Vec<_>>()));
    let their_steps = steps.clone();
    let job = move |place: usize| {
        let (member, step) = their_steps.lock()[place].take().expect("each step is taken once");
        match step {
            Step::Write(runner) => runner.run(&member.node),
            Step::Wait => member.backlog.wait(),
        }
    };
    let is_enough = |new: &Answers<()>| {
        are_enough(successes(answers).chain(successes(new).map(|place| indexes[place])).collect())
    };
    for (place, answer) in fan_out(&queues, timeouts, is_enough, job).into_iter().enumerate() {
        if answer.is_some() {
            // A step that its queue refused is still here, and holds the node's lock.
            let refused = steps.lock()[place].take();
            drop(refused);
        }
        answers[indexes[place]] = answer;
    }
}
