//! The status of a store: what is wrong, and what mends it.

use std::fmt;
use std::time::SystemTime;

use crate::cluster::NodeState;
use crate::{Layout, Remedy};

/// How a store stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The version of the stored format: 1 until a store of release 1 is [upgraded](crate::Store::upgrade), and otherwise 2.
    pub format: u32,
    /// The layout of puts that name none.
    pub layout: Layout,
    /// How many objects there are.
    pub objects: u64,
    /// Their sizes together.
    pub bytes: u64,
    /// Each layout that packs are in, and the bytes of data that those hold, the most first. Data that
    /// several objects or snapshots share counts once, and objects that are still in the catalog not at all.
    pub layouts: Vec<(Layout, u64)>,
    /// About how much more data fits in the default layout, with every shard on a node that is there.
    /// `None` if the nodes have no limit.
    pub free_bytes: Option<u64>,
    /// What deleted and overwritten objects still take on all nodes, which compaction frees.
    pub garbage_bytes: u64,
    /// How many named [snapshots](crate::Snapshots) there are.
    pub snapshots: u64,
    /// What only they hold, on all nodes. Deleting them all frees it, or makes it garbage.
    pub snapshot_bytes: u64,
    /// How many more nodes can be lost, whichever they are, with everything still readable.
    pub survives: usize,
    /// The same for failure domains. Nodes that share a disk are one domain.
    pub survives_domains: usize,
    /// Whether every node is online and every shard is there, with no known damage.
    pub healthy: bool,
    /// Whether a put of 1 MiB in the default layout would work. If not, a problem says why. A
    /// store that is full or read-only is not writable, but may be healthy.
    pub writable: bool,
    /// The keys that are known not to be readable from the nodes at hand.
    pub unreadable: Vec<String>,
    /// The same for older versions that only snapshots have. Each is given as `SNAPSHOT/KEY`, with the
    /// newest snapshot that has it.
    pub unreadable_in_snapshots: Vec<String>,
    /// How many packs have so many damaged shards that they may hold more such keys, and were too
    /// much to read for this status. A repair reads them.
    pub doubtful_packs: u64,
    /// Each seat in order, and then any listed location that holds none.
    pub nodes: Vec<NodeStatus>,
    /// What is wrong, the worst first.
    pub problems: Vec<Problem>,
    /// What is worth knowing but is no fault, such as nodes that share a disk.
    pub warnings: Vec<String>,
    /// When the pack that has waited longest was last scrubbed; `None` if one never was, or
    /// there is none.
    pub oldest_scrub: Option<SystemTime>,
    /// How many packs have never been scrubbed.
    pub unscrubbed_packs: u64,
}

/// How one node stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The seat's name, such as `node-0`, or `None` for a location that holds no seat.
    pub name: Option<String>,
    /// Where it is, or was last seen.
    pub location: String,
    /// Its condition.
    pub state: NodeState,
    /// The name of its failure domain; `None` if it is away and none was declared.
    pub domain: Option<String>,
    /// The bytes of the shards that belong on it.
    pub used_bytes: u64,
    /// Its share of its volume's free space; `None` if it is away or has no limit.
    pub free_bytes: Option<u64>,
    /// Shards that belong on it and are not there. Zero while it is away.
    pub missing_shards: u64,
    /// Shards of it that are known to be damaged, or that this process may not open.
    pub damaged_shards: u64,
    /// Whether it has lately taken several times as long as its peers over the same writes. That
    /// is no fault, and a [warning](Status::warnings) names it.
    pub slow: bool,
    /// Reads that its disk has failed, since that took the seat.
    pub read_errors: u64,
    /// Writes and syncs that its disk has failed, other than for lack of space.
    pub write_errors: u64,
    /// How often a shard or a run of the catalog was found damaged on its disk.
    pub checksum_errors: u64,
}

/// Something that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What it is, for programs to match on.
    pub kind: ProblemKind,
    /// The seat's name, if it concerns one node.
    pub node: Option<String>,
    /// What it is, in a sentence for the operator.
    pub what: String,
    /// What mends it. There is nothing if no call would help as things stand. Only
    /// [`Remedy::Repair`] is always right without a person's judgement.
    pub action: Option<Remedy>,
    /// The [command line](Remedy::command_line) of that action.
    pub remedy: Option<String>,
}

/// The kinds of [`Problem`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ProblemKind {
    /// Some objects cannot be read, and no listed disk would help.
    ObjectsLost,
    /// Some objects cannot be read until nodes come back.
    ObjectsUnavailable,
    /// So many shards are damaged that only reading them can tell whether objects are lost.
    ObjectsInDoubt,
    /// Too few nodes are sound to be sure of the latest state.
    NotCurrent,
    /// Puts fail: too few nodes are well, or have room.
    NotWritable,
    /// The node's disk is not there: it is unplugged or unmounted, or its directory has gone.
    NodeUnplugged,
    /// An empty disk is in the node's place, and is ready to take over: it is mounted, can be
    /// written and is large enough.
    NodeBlank,
    /// The node does not answer.
    NodeHung,
    /// What is in the node's place cannot be used. It is another store's, a copy, a retired disk, an
    /// empty one that is too small or read-only, or closed to this user.
    NodeUnusable,
    /// The node's marker is damaged.
    NodeUnmarked,
    /// The node's copy of the catalog has missed commits, or is damaged.
    CatalogBehind,
    /// A replace of the node was begun, and has not finished.
    ReplaceUnfinished,
    /// Some of the node's shards are missing or damaged.
    ShardsToMend,
}

impl Problem {
    pub(super) fn new(kind: ProblemKind, what: String, action: Option<Remedy>) -> Self {
        Self { kind, node: None, what, remedy: action.as_ref().map(Remedy::command_line), action }
    }

    pub(super) fn on(self, node: impl fmt::Display) -> Self {
        Self { node: Some(node.to_string()), ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)?;
        match &self.remedy {
            Some(remedy) => write!(f, "; run `{remedy}`"),
            None => Ok(()),
        }
    }
}
