//! The catalog: keys to extents, and packs to seats, kept whole on every node.
//!
//! Invariant: a commit is on W nodes before it returns, and a reader hears from R = N - W + 1
//! sound ones, so it meets every commit. Of two journals, the one of higher rank holds every
//! commit that the other does.

mod delta;
mod entry;
mod founding;
mod journal;
mod load;
mod lookup;
mod marker;
mod packs;
mod probe;
mod refresh;
mod roster;
mod run;
mod shortfall;
mod state;
mod survey;
mod view;
mod wire;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

pub(crate) use self::delta::{PackRecord, Placement};
pub use self::entry::Version;
pub(crate) use self::entry::{Body, Entry, Extent};
pub(crate) use self::founding::{Founding, Vacancy, cannot, vacancy};
use self::journal::Journal;
pub(crate) use self::lookup::Scan;
pub(crate) use self::marker::Marker;
#[cfg(test)]
pub(crate) use self::roster::DiskId;
pub(crate) use self::roster::{MAX_SEATS, Role, Roster, Seat, SeatId};
pub(crate) use self::state::{SMALL_PACK_BYTES, State};
pub use self::view::NodeState;
pub(crate) use self::view::{ClusterView, Disk, ProbedNode};
pub(crate) use self::write::{Draft, Needs};
use crate::node::Node;
use crate::runtime::{Environment, Mutex, RwLock, RwLockReadGuard, Timeouts, Wait};

/// Looks again at where the nodes are listed, given the ones in use.
pub(crate) type Relist = Box<dyn Fn(&[Arc<Node>]) -> Option<Vec<Arc<Node>>> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Config {
    pub environment: Arc<dyn Environment>,
    pub lock_wait: Duration,
    pub io_timeout: Duration,
    pub stale_ok: bool,
    /// The records of a journal may grow this large before a checkpoint is due.
    pub journal_bytes: u64,
    /// The space held back on each node for deletes.
    pub reserve_bytes: usize,
}

impl Config {
    pub fn timeouts(&self, wait: Wait) -> Timeouts {
        wait.timeouts(self.io_timeout)
    }
}

/// Locks are taken in the order of the fields: `writer`, `journal`, `state`, `view`.
pub(crate) struct Catalog {
    pub config: Config,
    writer: write::Writer,
    /// The journal that `state` was made from. Whoever changes either holds this lock.
    journal: Mutex<Journal>,
    state: RwLock<State>,
    view: RwLock<Arc<ClusterView>>,
    nodes: Mutex<Vec<Arc<Node>>>,
    relist: Option<Relist>,
    blocks: run::BlockCache,
    /// Rises whenever a shard may have moved or gone, or a node has come or gone.
    pub generation: AtomicU64,
}

impl Catalog {
    /// Hold it briefly: commits wait for it.
    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read_recursive()
    }

    /// The nodes, as they were last seen.
    pub fn view(&self) -> Arc<ClusterView> {
        self.view.read().clone()
    }

    /// Whether `seat` may be given a shard that was written to `disk`, or with `None` a shard that
    /// is yet to be written. That very disk must hold the seat, and no other may have turned up at
    /// its location, since the shard may then have gone to either.
    pub fn is_seated(&self, seat: SeatId, disk: Option<&Disk>) -> bool {
        let roster = self.state().roster.clone();
        let Some(seat) = roster.seat(seat).filter(|seat| seat.role != Role::Leaving) else {
            return false;
        };
        let Some(disk) = disk else { return true };
        let now_there = self.view().at(&disk.node).and_then(ProbedNode::disk);
        seat.disk == disk.id && now_there.is_none_or(|there| there.id == disk.id)
    }

    /// Whether the disk with this marker holds a seat in this store, or is the replacement of one that does.
    pub fn counts_on(&self, marker: &Marker) -> bool {
        let state = self.state();
        let seated = state.roster.seat(marker.seat).map(|seat| seat.disk);
        marker.store == state.store
            && seated.is_some_and(|it| it == marker.disk || Some(it) == marker.replaces)
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        self.nodes.lock().clone()
    }

    /// Changes the nodes that later surveys look at.
    pub fn edit_nodes(&self, edit: impl FnOnce(&mut Vec<Arc<Node>>)) {
        edit(&mut self.nodes.lock());
    }
}
