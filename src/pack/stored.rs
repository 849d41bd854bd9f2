//! A stored pack as its readers see it: where its shards are, and how their faults are reported.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::copies::{Copies, Elsewhere};
use super::faults::{Fault, Faults};
use super::shard::{Identity, Shard};
use crate::format::FileName;
use crate::format::geometry::Geometry;
use crate::layout::{Column, Layout};
use crate::node::{Node, Queue, ask_all};
use crate::runtime::{TimeoutPolicy, Wait};
use crate::{Error, ErrorKind, Remedy};

pub(crate) struct Pack {
    pub identity: Identity,
    pub layout: Layout,
    pub geometry: Geometry,
    pub shards: Vec<Shard>,
    pub policy: TimeoutPolicy,
    pub(super) copies: Copies,
    /// Whether a shard has been found missing since [`Pack::take_missing`].
    has_missed: AtomicBool,
}

impl Drop for Pack {
    /// An open handle would keep the space of a removed shard in use.
    fn drop(&mut self) {
        for shard in &self.shards {
            if let Some(node) = &shard.node {
                node.io.forget(shard.file);
            }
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
        policy: TimeoutPolicy,
    ) -> Self {
        let copies = Copies::new(elsewhere);
        Self { identity, layout, geometry, shards, policy, copies, has_missed: false.into() }
    }

    pub fn columns(&self) -> impl Iterator<Item = Column> + use<> {
        (0..self.shards.len() as u16).map(Column)
    }

    pub fn shard(&self, column: Column) -> &Shard {
        &self.shards[column.index()]
    }

    /// Whether `disks` are the ones on which it looks for copies.
    pub fn looks_on<'a>(&self, disks: impl Iterator<Item = &'a Arc<Node>>) -> bool {
        disks.map(|node| node.id).eq(self.copies.elsewhere.disks.iter().map(|node| node.id))
    }

    /// The faults that are known before any read: those of the shards whose nodes are away.
    pub(super) fn absences(&self) -> Faults {
        let mut faults = Faults::default();
        for column in self.columns().filter(|&column| self.shard(column).node.is_none()) {
            faults.add(column, Fault::Unreachable("the node is away".to_owned()));
        }
        faults
    }

    /// Makes later reads avoid a shard. Its first fault is logged, and damage is noted on the nodes.
    ///
    /// A shard that is missing is not logged: another process may just have moved or deleted it,
    /// which only the catalog can tell.
    pub fn blame(&self, column: Column, fault: Fault) {
        let shard = self.shard(column);
        if let Some(node) = &shard.node {
            if fault.is_damage() { node.count_damage() } else { node.count_error() }
        }
        if !shard.record(&fault) {
            return;
        }
        if fault == Fault::Missing {
            return self.has_missed.store(true, Relaxed);
        }
        tracing::warn!(target: "duplet", node = shard.seat, "{} on {} {fault}", shard.file, shard.seat);
        if fault.is_damage() {
            self.leave_note(shard.file);
        }
    }

    /// The shards that are missing, if one has been found so since the last call.
    pub fn take_missing(&self) -> Vec<&Shard> {
        if !self.has_missed.load(Relaxed) || !self.has_missed.swap(false, Relaxed) {
            return Vec::new();
        }
        self.shards.iter().filter(|shard| shard.was_missing()).collect()
    }

    /// Notes that a shard is damaged. It needs no lock and no quorum, so any reader can do it. A
    /// second node takes the note too, since the damaged one may not.
    fn leave_note(&self, shard: FileName) {
        let FileName::Shard(id, column) = shard else { return };
        let from_here = self.shards.iter().cycle().skip(column.into()).take(self.shards.len());
        let nodes: Vec<_> = from_here.filter_map(|shard| shard.node.clone()).take(2).collect();
        let write = move |_, node: &Node| node.put(FileName::Note(id, column), id.session, &[]);
        ask_all(&nodes, Queue::Catalog, self.policy.timeouts(Wait::BestEffort), |_| true, write);
    }

    /// The error of a read that `faults` kept from its bytes.
    pub fn unreadable(&self, faults: &Faults) -> Error {
        let (mut seats, mut reasons) = (Vec::new(), Vec::new());
        for (column, fault) in faults.iter() {
            let seat = &self.shard(column).seat;
            reasons.push(format!("the shard on {seat} {fault}"));
            seats.push(seat.clone());
        }
        let (kind, next_step, remedy) = if faults.has_unreachable() {
            (ErrorKind::Unavailable, "reconnect the nodes that are away", Remedy::CheckStatus)
        } else {
            let next_step =
                "a scrub lists all that is lost, and the status says what may bring it back";
            (ErrorKind::Corrupt, next_step, Remedy::Scrub)
        };
        let message =
            format!("too few of its shards can be read: {}; {next_step}", reasons.join(", "));
        Error::new(kind, message).with_nodes(seats).with_remedy(remedy)
    }
}
