//! The nodes of an open epoch, and the one way to run a step on all of them.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::append::casts_doubt;
use super::follower::Follower;
use super::locks::WriteLocks;
use crate::cluster::reserve::Spend;
use crate::format::{DiskId, Epoch, FileName, Rank, SeatId};
use crate::node::{Answers, Node, Queue, ask_all, successes};
use crate::runtime::{Mutex, Wait};

/// With this much known to be free, a disk is asked again only after `REMEASURE`.
const PLENTY_BYTES: u64 = 64 << 20;
const REMEASURE: Duration = Duration::from_secs(1);

pub(super) struct OpenEpoch {
    pub epoch: Epoch,
    /// The rank of its last commit.
    pub rank: Rank,
    /// The nodes that have every record of it.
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
    pub journal: FileName,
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
            job(index, node).inspect_err(|_| node.count_error())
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
