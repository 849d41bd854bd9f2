//! Nodes: all I/O of a store, but for `duplet.toml` and the maps that private retrieval scans.

mod access;
mod ask;
#[cfg(feature = "_buckets")]
pub(crate) mod bucket;
mod capabilities;
#[cfg(any(test, all(feature = "s3", feature = "_internals")))]
pub(crate) mod contract;
mod directory;
mod error_log;
mod errors;
mod folder_sync;
mod handle;
mod held;
mod load;
mod location;

mod remote;
mod seam;
mod slow_note;
mod writers;

pub(crate) use ask::{ask, ask_all, find_hung};
pub(crate) use capabilities::Capabilities;
pub(crate) use directory::{Directory, create_dir_durably};
pub(crate) use errors::{is_full, is_local_fault};
pub(crate) use handle::{Node, NodeId, Queue};
pub(crate) use held::Held;
pub(crate) use load::{Forecast, Load};
pub use location::Location;

pub(crate) use remote::{Opening, Remote};
pub(crate) use seam::{Listed, Lock, LockGuard, NodeIo, ShardListing, Sink, Site};
pub(crate) use writers::Writers;
