//! A stored pack as its readers see it: where the shards are, and which have let them down.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::copies::{Elsewhere, ShardCopy};
use super::shard::{Identity, Salt};
use crate::format::geometry::Geometry;
use crate::format::{FileName, PackId};
use crate::layout::{Column, Layout};
use crate::node::{Node, Queue, ask_all};
use crate::runtime::{Mutex, Timeouts};
use crate::{Error, ErrorKind};

const NOTE_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct Pack {
    pub identity: Identity,
    pub layout: Layout,
    pub geometry: Geometry,
    pub shards: Vec<Shard>,
    /// How long to wait for a node that a read cannot do without.
    pub timeout: Duration,
    pub(super) elsewhere: Elsewhere,
    /// The copies of its shards that were found there.
    pub(super) copies: OnceLock<Vec<ShardCopy>>,
    /// Whether a shard has been found missing since [`Pack::take_missing`].
    has_missed: AtomicBool,
}

pub(crate) struct Shard {
    pub file: FileName,
    pub salt: Salt,
    /// The name of its seat, for messages.
    pub seat: String,
    /// `None` while the seat's node is away.
    pub node: Option<Arc<Node>>,
    is_suspect: AtomicBool,
    fault: Mutex<Option<Fault>>,
}

/// How a shard failed a read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// Its node is away or does not answer, which says nothing of the shard.
    Unreachable(String),
    Missing,
    /// Some of its bytes are wrong or unreadable.
    Damaged(String),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Fault::Unreachable(why) => write!(f, "cannot be reached ({why})"),
            Fault::Missing => f.write_str("is missing"),
            Fault::Damaged(how) => write!(f, "is damaged ({how})"),
        }
    }
}

impl Shard {
    pub fn new(
        identity: &Identity,
        column: Column,
        ticket: PackId,
        seat: String,
        node: Option<Arc<Node>>,
    ) -> Self {
        let fault = node.is_none().then(|| Fault::Unreachable("the node is away".to_owned()));
        Self {
            file: FileName::Shard(ticket, column.0),
            salt: identity.salt(column),
            seat,
            node,
            is_suspect: AtomicBool::new(false),
            fault: Mutex::new(fault),
        }
    }

    /// Whether it has failed before. It is then read only when the others will not do.
    pub fn is_suspect(&self) -> bool {
        self.is_suspect.load(Relaxed)
    }

    /// The fault that it has shown, damage before any other.
    pub fn fault(&self) -> Option<Fault> {
        self.fault.lock().clone()
    }
}

impl Drop for Pack {
    /// An open handle would keep the space of a removed shard in use.
    fn drop(&mut self) {
        for shard in &self.shards {
            shard.node.iter().for_each(|node| node.io.forget(shard.file));
        }
    }
}

impl Pack {
    pub fn new(
        identity: Identity,
        layout: Layout,
        geometry: Geometry,
        shards: Vec<Shard>,
        elsewhere: Elsewhere,
        timeout: Duration,
    ) -> Self {
        let (copies, has_missed) = Default::default();
        Self { identity, layout, geometry, shards, timeout, elsewhere, copies, has_missed }
    }

    pub fn columns(&self) -> impl Iterator<Item = Column> + use<> {
        (0..self.shards.len() as u16).map(Column)
    }

    pub fn shard(&self, column: Column) -> &Shard {
        &self.shards[column.index()]
    }

    /// Records a fault. The first of its kind is logged, and damage is noted on the nodes.
    ///
    /// A shard that is missing is not logged: another process may just have moved or deleted it,
    /// which only the catalog can tell.
    pub fn blame(&self, column: Column, fault: Fault) {
        let shard = self.shard(column);
        shard.is_suspect.store(true, Relaxed);
        shard.node.iter().for_each(|node| node.count_error());
        let is_damage = matches!(fault, Fault::Damaged(_));
        {
            let mut known = shard.fault.lock();
            match *known {
                Some(Fault::Damaged(_)) => return,
                Some(_) if !is_damage => return,
                _ => *known = Some(fault.clone()),
            }
        }
        if fault == Fault::Missing {
            return self.has_missed.store(true, Relaxed);
        }
        tracing::warn!(target: "duplet", node = shard.seat, "{} on {} {fault}", shard.file, shard.seat);
        if is_damage {
            self.leave_note(shard.file);
        }
    }

    /// The shards that are missing, if one has been found so since the last call.
    pub fn take_missing(&self) -> Vec<&Shard> {
        if !self.has_missed.load(Relaxed) || !self.has_missed.swap(false, Relaxed) {
            return Vec::new();
        }
        self.shards.iter().filter(|shard| shard.fault() == Some(Fault::Missing)).collect()
    }

    /// Notes that a shard is damaged. It needs no lock and no quorum, so any reader can do it. A
    /// second node takes the note too, since the damaged one may not.
    fn leave_note(&self, shard: FileName) {
        let FileName::Shard(ticket, column) = shard else { return };
        let from_here = self.shards.iter().cycle().skip(column.into()).take(self.shards.len());
        let nodes: Vec<_> = from_here.filter_map(|shard| shard.node.clone()).take(2).collect();
        let write =
            move |_, node: &Node| node.put(FileName::Note(ticket, column), ticket.session, &[]);
        ask_all(&nodes, Queue::Catalog, Timeouts::new(NOTE_WAIT, NOTE_WAIT), |_| true, write);
    }

    /// Whether a node that cannot be reached may hold bytes that the others lack.
    pub fn has_unreachable(&self) -> bool {
        self.shards.iter().any(|shard| matches!(shard.fault(), Some(Fault::Unreachable(_))))
    }

    /// The error of a read that the shards at hand could not serve.
    pub fn unreadable(&self) -> Error {
        let faulty = self.shards.iter().filter_map(|shard| Some((&shard.seat, shard.fault()?)));
        let (seats, faults): (Vec<_>, Vec<_>) =
            faulty.map(|(seat, fault)| (seat.clone(), format!("that on {seat} {fault}"))).unzip();
        let (kind, next_step) = if self.has_unreachable() {
            (ErrorKind::Unavailable, "reconnect the nodes that `duplet status` names")
        } else {
            (
                ErrorKind::Corrupt,
                "`duplet scrub` lists all that is lost, and `duplet status` what may bring it back",
            )
        };
        let message =
            format!("too few of its shards can be read: {}; {next_step}", faults.join(", "));
        Error::new(kind, message).with_nodes(seats)
    }
}
