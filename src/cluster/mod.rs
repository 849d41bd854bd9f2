//! The nodes of a store: which disk is in which seat, and whether they make a quorum.
//!
//! Invariant: a disk is known by its marker, never by its location, and no disk counts twice.
//! This layer knows nothing of keys.

mod config;
mod fork;
mod founding;
mod handle;
mod marker;
mod mount_point;
mod probe;
mod probed;
pub(crate) mod reserve;
mod shortfall;
mod view;

pub(crate) use config::Config;
pub(crate) use founding::{Founding, Vacancy, vacancy};
pub(crate) use handle::{Cluster, Depth, Relist};
pub(crate) use marker::{
    Marker, cannot, cannot_mark, lock_for_marking, mark_replacement, marker_of,
};
pub(crate) use mount_point::is_unmounted;
pub(crate) use probe::{Probe, highest_claim};
pub use probed::NodeState;
pub(crate) use probed::{Disk, ProbedNode};
pub(crate) use view::ClusterView;
