//! What a handle has done on each node.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cluster::ClusterView;
use crate::format::{DiskErrors, Seat};
use crate::index::State;

/// One node's counters, since the handle was opened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeCounters {
    /// The seat's name, such as `node-0`.
    pub node: String,
    /// Where it is, or was last seen.
    pub location: String,
    /// Reads of shards and of the catalog's runs, cached or not.
    pub reads: u64,
    /// The bytes of those reads.
    pub bytes_read: u64,
    /// Bytes written, of shards and of the catalog.
    pub bytes_written: u64,
    /// Reads and writes that failed, or met damage.
    pub errors: u64,
    /// Reads that ran so late that other nodes were asked too.
    pub hedges: u64,
    /// Requests to make bytes or names durable.
    pub syncs: u64,
    /// Requests that the handle gave up waiting for.
    pub(crate) timeouts: u64,
    /// The recent time of a small read that missed the cache, if there has been one.
    pub latency: Option<Duration>,
}

/// The counters of each seat that has a listed location, in seat order.
pub(crate) fn counters(view: &ClusterView) -> Vec<NodeCounters> {
    let counters = |seat: &Seat| {
        let node = &view.standing_for(seat.id)?.node;
        Some(NodeCounters {
            node: seat.id.to_string(),
            location: node.location.to_string(),
            reads: node.counters.reads.load(Relaxed),
            bytes_read: node.counters.bytes_read.load(Relaxed),
            bytes_written: node.counters.bytes_written.load(Relaxed),
            errors: node.counters.errors.load(Relaxed),
            hedges: node.counters.hedges.load(Relaxed),
            syncs: node.counters.syncs.load(Relaxed),
            timeouts: node.counters.timeouts.load(Relaxed),
            latency: node.load.latency(),
        })
    };
    view.roster.seats.iter().filter_map(counters).collect()
}

/// The errors of a seat's disk: those that commits have recorded, and those met by this handle since.
pub(crate) fn disk_errors(view: &ClusterView, state: &State, seat: &Seat) -> DiskErrors {
    let logs = view.found.iter().filter_map(|found| found.node.error_log.unrecorded());
    let its_own = logs.filter(|(disk, _)| *disk == seat.disk).map(|(_, errors)| errors);
    its_own.fold(state.errors_of(seat.disk), DiskErrors::plus)
}
