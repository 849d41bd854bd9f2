//! How a store stands, as far as a handle knows without asking its nodes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cluster::NodeState;
use crate::format::Seat;
use crate::health::disk_errors;
use crate::maintenance::{UpkeepDebt, Upkeeper};
use crate::objects::{Objects, Purpose};

/// What a handle knows of its store. [`Store::health`](crate::Store::health) gives it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// Whether puts are expected to work: enough nodes were there, and the last put or status found
    /// nothing in the way. It turns true again when a node returns, a pack is freed, or a later
    /// put, status or maintenance finds that puts work.
    pub writable: bool,
    /// Whether enough nodes were sound to show every commit.
    pub current: bool,
    /// How long ago the handle last probed all of its nodes. While nothing changes it does not
    /// need to, so this may be long for a store that is well.
    pub age: Duration,
    /// Each seat, in order.
    pub nodes: Vec<NodeHealth>,
    /// The work that upkeep owes.
    pub upkeep: UpkeepDebt,
    /// The space on all nodes that only [views](crate::View) keep in use.
    pub held_bytes: u64,
    /// What the handle has done since it was opened.
    pub counters: Counters,
}

/// What a handle knows of one node.
///
/// On format 2 the counts of errors outlast the process: each commit takes along those that its
/// handle has met. On format 1 they are the handle's own.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeHealth {
    /// The seat's name, such as `node-0`.
    pub name: String,
    /// Where it is, or was last seen.
    pub location: String,
    /// Its condition at the last probe.
    pub state: NodeState,
    /// As [`NodeStatus::slow`](crate::NodeStatus::slow).
    pub slow: bool,
    /// The recent time of a small read that missed the cache, if there has been one.
    pub read_latency: Option<Duration>,
    /// The recent time to write and sync a commit, if there has been one.
    pub write_latency: Option<Duration>,
    /// Reads that its disk has failed, since that took the seat.
    pub read_errors: u64,
    /// Writes and syncs that its disk has failed, other than for lack of space.
    pub write_errors: u64,
    /// How often a shard or a run of the catalog was found damaged on its disk.
    pub checksum_errors: u64,
}

/// What a handle has done since it was opened, on all nodes together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Batches that were committed, with puts and deletes. Those of maintenance do not count.
    pub commits: u64,
    /// Writes that a condition turned down.
    pub conflicts: u64,
    /// Requests to a node to make bytes or names durable.
    pub syncs: u64,
    /// Reads that ran so late that other nodes were asked too.
    pub hedges: u64,
    /// Shards that were rebuilt by a repair or a replace.
    pub repairs: u64,
}

impl Health {
    pub(super) fn of(objects: &Objects, upkeeper: &Upkeeper) -> Self {
        let (catalog, activity) = (&objects.catalog, &objects.activity);
        let (view, state) = (catalog.view(), catalog.state());
        let node_health = |seat: &Seat| {
            let (found, errors) = (view.standing_for(seat.id), disk_errors(&view, &state, seat));
            NodeHealth {
                name: seat.id.to_string(),
                location: found
                    .map_or_else(|| seat.location.clone(), |it| it.node.location.to_string()),
                state: found.map_or(NodeState::Absent, |found| found.state),
                slow: found.is_some_and(|it| it.state.is_in_use() && it.node.pace().is_slow()),
                read_latency: found.and_then(|found| found.node.load.latency()),
                write_latency: found.and_then(|found| found.node.write_latency()),
                read_errors: errors.reads,
                write_errors: errors.writes,
                checksum_errors: errors.checksums,
            }
        };
        let layout = state.default_layout();
        let has_nodes = view.roster.is_write_quorum(view.holders().map(|(seat, _)| seat))
            && view.holders().count() >= state.k_for(layout)
            && view.holders().count() + Purpose::Put.spare(layout, state.format) >= layout.nodes();
        let of_nodes = || view.found.iter().map(|found| &found.node.counters);
        Self {
            writable: view.is_current && has_nodes && !activity.is_refusing(catalog),
            current: view.is_current,
            age: objects.environment().elapsed().saturating_sub(view.taken),
            nodes: view.roster.seats.iter().map(node_health).collect(),
            upkeep: upkeeper.debt(objects),
            held_bytes: catalog.holds().held_bytes(),
            counters: Counters {
                commits: activity.commits.load(Relaxed),
                conflicts: activity.conflicts.load(Relaxed),
                syncs: of_nodes().map(|it| it.syncs.load(Relaxed)).sum(),
                hedges: of_nodes().map(|it| it.hedges.load(Relaxed)).sum(),
                repairs: activity.repairs.load(Relaxed),
            },
        }
    }

    /// Sets the gauges of the `metrics` crate from this, as before a scrape. The counters need no
    /// call: they are fed as things happen.
    #[cfg(feature = "metrics")]
    pub fn set_gauges(&self) {
        use metrics::gauge;
        gauge!("duplet_writable").set(u8::from(self.writable));
        gauge!("duplet_upkeep_stalled").set(u8::from(self.upkeep.stalled));
        gauge!("duplet_garbage_bytes").set(self.upkeep.garbage_bytes as f64);
        gauge!("duplet_held_bytes").set(self.held_bytes as f64);
        for node in &self.nodes {
            let gauge = |name: &'static str| gauge!(name, "node" => node.name.clone());
            gauge("duplet_node_online").set(u8::from(node.state == NodeState::Online));
            gauge("duplet_node_slow").set(u8::from(node.slow));
            gauge("duplet_node_read_latency_seconds").set(node.read_latency.unwrap_or_default());
            gauge("duplet_node_write_latency_seconds").set(node.write_latency.unwrap_or_default());
        }
    }
}
