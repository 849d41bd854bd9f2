//! An embedded object store that keeps files safe and fast across several disks.

#[cfg(feature = "object-store")]
mod adapter;
mod catalog;
mod codec;
mod error;
mod layout;
mod node;
mod pack;
#[cfg(feature = "pir")]
pub mod pir;
mod store;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod text;

#[cfg(feature = "object-store")]
pub use adapter::DupletStore;
pub use catalog::{NodeState, Version};
#[cfg(feature = "testing")]
#[doc(hidden)]
pub use codec::exposed as codec_for_benchmarks;
pub use error::{Error, ErrorKind, Result};
pub use layout::{Advice, Bounds, Choice, Fraction, Layout, RebuildCost};
pub use node::Location;
pub use store::{
    Batch, Condition, Counters, Damage, Info, List, Maintenance, NodeStatus, Object, Options,
    Problem, Progress, PutOptions, Reader, Replacement, Report, Staged, Status, Store, Writer,
};
