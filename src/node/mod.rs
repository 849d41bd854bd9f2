//! Nodes: all I/O of a store, but for `duplet.toml` and the maps that private retrieval scans.

#[cfg(feature = "_buckets")]
pub(crate) mod bucket;
mod capabilities;
#[cfg(test)]
pub(crate) mod contract;
mod directory;
mod errors;
mod fanout;
mod handle;
mod held;
mod load;
mod location;
mod progress;
mod remote;
mod seam;
mod writers;

pub(crate) use capabilities::Capabilities;
pub(crate) use directory::{Directory, create_dir_durably};
pub(crate) use errors::{is_full, is_local_fault};
pub(crate) use fanout::{Answers, TICK, ask, ask_all, most_answered, successes};
#[allow(unused_imports)]
pub(crate) use handle::NodeId;
pub(crate) use handle::{Node, Queue};
pub(crate) use held::Held;
pub(crate) use load::{Forecast, Load};
pub use location::Location;
pub(crate) use progress::{Heartbeat, note_progress};
pub(crate) use remote::Remote;
pub(crate) use seam::{Listed, Lock, LockGuard, Medium, NodeIo, ShardListing, Sink, Site};
pub(crate) use writers::Writers;
