//! The things that a simulated process can be told to do with a store, and what comes of them.

use std::ops::Range;

use super::model::{Change, Content, Contents, KEYS, Key, Name, SnapshotChange};
use super::promise::Slots;
use crate::{ErrorKind, Info, Layout, Report, Result, Status};

/// How the puts of a batch are stored.
#[derive(Clone, Debug, Default)]
pub(super) struct Style {
    pub layout: Option<Layout>,
    pub is_pinned: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Action {
    Init(Layout),
    Commit(Vec<Change>, Style),
    /// Writes an object's shards, and leaves it to a later round to commit them.
    Stage(Content),
    /// Writes half of an object, and leaves the rest to the later round that commits it.
    Begin(Content),
    /// Makes final what became of the commits whose outcome is unknown.
    Settle,
    Snapshot(SnapshotChange),
    /// Lists a snapshot, and reads all that it has.
    ReadSnapshot(Name),
    Get(Key),
    List,
    /// Opens an object, and keeps it for later rounds.
    Hold(Key),
    /// Reads the held object from this share of its length, in 256ths.
    ReadHeld(u8),
    Status,
    Scrub,
    Repair {
        is_known_only: bool,
    },
    Compact,
    Rebalance,
    /// Takes the store to the latest format, which it may have already.
    Upgrade,
    Convert(Layout, Option<&'static str>),
    Add(usize),
    Drain(usize),
    /// Gives each slot's seat to its newest disk.
    Replace(Slots),
    /// Likewise, but leaves it to the store to find the disk, as a `replace` without `--with` does.
    ReplaceInPlace(Slots),
}

impl Action {
    pub fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::Get(_)
                | Self::List
                | Self::Hold(_)
                | Self::ReadHeld(_)
                | Self::ReadSnapshot(_)
                | Self::Status
        )
    }

    /// Whether it is a writer's work, and no maintenance.
    pub fn is_write(&self) -> bool {
        matches!(
            self,
            Self::Commit(..) | Self::Stage(_) | Self::Begin(_) | Self::Settle | Self::Snapshot(_)
        )
    }

    /// Whether it changes the seats or k, which may turn away a write that runs beside it.
    pub fn reshapes(&self) -> bool {
        matches!(self, Self::Convert(..) | Self::Add(_) | Self::Drain(_))
            || self.replaced() != Slots::NONE
    }

    /// The slots whose newest disk it makes a node of.
    pub fn new_disks(&self) -> Slots {
        match *self {
            Self::Add(slot) => Slots::of([slot]),
            _ => self.replaced(),
        }
    }

    /// The slots that it replaces.
    pub fn replaced(&self) -> Slots {
        match *self {
            Self::Replace(slots) | Self::ReplaceInPlace(slots) => slots,
            _ => Slots::NONE,
        }
    }
}

/// What one process does in a round.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub actor: usize,
    /// The slots that this process alone cannot reach.
    pub blind: Slots,
    /// When each of its maintenance jobs is stopped.
    pub stop: Stop,
    pub actions: Vec<Action>,
    /// What more threads do on the same handle meanwhile.
    pub other_threads: Vec<Vec<Action>>,
}

impl Part {
    pub fn new(actor: usize, stop: Stop, actions: Vec<Action>) -> Self {
        Self { actor, blind: Slots::NONE, stop, actions, other_threads: Vec::new() }
    }
}

/// When a maintenance job is told to stop. Each number counts its reports of progress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stop {
    #[default]
    Never,
    Cancelled(u32),
    /// Its `max_time` runs out.
    OutOfTime(u32),
}

#[derive(Debug)]
pub(super) enum Reply {
    Nothing,
    Committed(Vec<Info>),
    Bytes(Bytes),
    Listing(Contents),
    /// By key, what a snapshot lists and what reading that gives.
    Snapshot(Box<[Option<(Content, Bytes)>; KEYS.len()]>),
    /// The held object, the offset read from, and the outcome.
    Held(Info, usize, Result<Bytes>),
    Status(Status),
    Report(Report),
    Seat(String),
}

pub(super) struct Bytes(pub Vec<u8>);

impl std::fmt::Debug for Bytes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

#[derive(Debug)]
pub(super) struct Outcome {
    pub actor: usize,
    pub action: Action,
    pub stop: Stop,
    pub reply: Result<Reply>,
    pub during: Range<u64>,
    /// Whether it went on with the session of shards that an earlier round had written.
    pub had_staged: bool,
    /// Reads that were made afterwards, through a view that was taken before. Each counts as made
    /// when the view was taken.
    pub through_view: Vec<Outcome>,
}

impl Outcome {
    pub fn report(&self) -> Option<&Report> {
        match &self.reply {
            Ok(Reply::Report(report)) => Some(report),
            _ => None,
        }
    }

    /// Whether it was a job, and says that it did all of its work.
    pub fn is_done(&self) -> bool {
        self.report().is_some_and(|report| report.finished && report.failures.is_empty())
    }

    /// Whether it was a job that was stopped early.
    pub fn is_unfinished(&self) -> bool {
        let is_cancelled = self.reply.as_ref().is_err_and(|it| it.kind() == ErrorKind::Cancelled);
        is_cancelled || self.report().is_some_and(|report| !report.finished)
    }
}
