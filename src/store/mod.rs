//! The public API and its settings. `handle.rs` has what a [`Store`] can do, each in a few lines that
//! call a layer below, and `open.rs` has the ways to get one.

mod handle;
mod health;
mod home;
mod measure;
mod open;
mod options;
mod settings;
mod snapshots;

pub use self::handle::Store;
pub use self::health::{Counters, Health, NodeHealth};
pub use self::options::Options;
#[cfg(any(test, feature = "_internals"))]
pub(crate) use self::options::Tuning;
#[cfg(feature = "_internals")]
pub(crate) use self::settings::Settings;
pub use self::snapshots::Snapshots;
