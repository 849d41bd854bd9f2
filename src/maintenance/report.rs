//! What maintenance tells of its work.

use crate::Error;
use crate::format::PackId;
use std::fmt;

/// How far an operation has come.
#[derive(Clone, Debug)]
pub struct Progress {
    pub(crate) done_bytes: u64,
    pub(crate) total_bytes: u64,
}

impl Progress {
    /// The work done so far. It never falls.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes
    }

    /// The work known of so far. It grows when an operation finds more to do.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.max(self.done_bytes)
    }
}

/// What a maintenance operation found and did.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use = "damage and failed steps are no errors; look at `healthy`"]
pub struct Report {
    /// Bytes read from the nodes.
    pub bytes_read: u64,
    /// Bytes of shards written to them.
    pub bytes_written: u64,
    /// Bytes of shards removed from them.
    pub bytes_freed: u64,
    /// Packs that were read in full and checked.
    pub packs_verified: u64,
    /// Shards that were rebuilt or moved.
    pub shards_rebuilt: u64,
    /// The damage that was found, mended or not.
    pub damage: Vec<Damage>,
    /// Keys that cannot be read until absent nodes come back.
    pub unavailable: Vec<String>,
    /// Keys that no listed disk can give back. They are left in place.
    pub lost: Vec<String>,
    /// As [`Status::unreadable_in_snapshots`](crate::Status::unreadable_in_snapshots).
    pub unreadable_in_snapshots: Vec<String>,
    /// As [`Status::doubtful_packs`](crate::Status::doubtful_packs). An operation with a limit on
    /// its time or rate reads no pack just to judge it.
    pub doubtful_packs: u64,
    /// Steps that failed and were passed over. A rerun tries them again.
    pub failures: Vec<Error>,
    /// False if [`max_time`](crate::Maintenance::max_time) ran out.
    pub finished: bool,
    /// Whether the store was [healthy](crate::Status::healthy) at the end. Upkeep does not list the
    /// shards to find out, so there it means that every node was online and no step failed.
    pub healthy: bool,
}

impl Report {
    /// Of an operation that has done nothing yet.
    pub(super) fn new() -> Self {
        Self {
            bytes_read: 0,
            bytes_written: 0,
            bytes_freed: 0,
            packs_verified: 0,
            shards_rebuilt: 0,
            damage: Vec::new(),
            unavailable: Vec::new(),
            lost: Vec::new(),
            unreadable_in_snapshots: Vec::new(),
            doubtful_packs: 0,
            failures: Vec::new(),
            finished: true,
            healthy: false,
        }
    }
}

/// One damaged or missing shard, or one node's damaged catalog. `Display` says which, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The seat's name, such as `node-0`.
    pub node: String,
    /// Whether the operation mended it.
    pub mended: bool,
    /// What is damaged, and how.
    pub what: String,
    pub(super) pack: Option<PackId>,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.node, self.what)
    }
}
