//! Simulated nodes, for testing how a program fares when disks fail.
//!
//! A [`SimNode`] stands wherever a directory may. It keeps its files in memory, and on command
//! loses them, damages them, slows down, fills up or forgets what was not synced.
//!
//! ```
//! use duplet::testing::SimNode;
//! use duplet::{Maintenance, Options, Replacement};
//!
//! let disks = SimNode::many(7);
//! let store = Options::new().nodes(&disks).create_on_nodes(&"simplex:3".parse()?)?;
//! let photo = vec![7; 100_000];
//! store.put("photo", &photo)?;
//!
//! disks[0].wipe();
//! disks[1].disconnect();
//! disks[2].corrupt_shards();
//! assert_eq!(store.get("photo")?, photo);
//!
//! disks[1].heal();
//! store.replace(&[Replacement::new(disks[0].name())], &Maintenance::new())?;
//! assert!(store.repair(&Maintenance::new())?.healthy);
//! # Ok::<(), duplet::Error>(())
//! ```
//!
//! | to | use |
//! |---|---|
//! | damage one object, wherever its bytes lie | [`Harm`] |
//! | give two handles different nodes, or kill one | [`SimHost`] |
//! | replay a test from a seed, on a virtual clock | [`simulate`] |
//! | crash at every step | [`Sim::crash_at_each_step`] |
//!
//! `examples/blob_service` is a service with such tests, and `docs/testing.md` is the guide.

mod crashes;
mod director;
mod disk;
#[cfg(feature = "_internals")]
pub(crate) mod fuzz;
mod harm;
mod host;
mod node;
#[cfg(test)]
mod node_tests;
mod port;
mod sim;
#[cfg(any(test, feature = "_internals"))]
pub(crate) mod simulation;
mod sink;
mod speed;
#[cfg(feature = "_internals")]
pub(crate) mod staging;
#[cfg_attr(not(feature = "_internals"), expect(dead_code))]
pub(crate) mod threads;

pub use crashes::FailedCheck;
pub use harm::Harm;
pub use host::SimHost;
pub use node::{IoCounts, SimNode, Snapshot};
#[cfg(test)]
pub(crate) use port::{Process, Step, Verdict};
pub use sim::{Sim, simulate, sleep};
