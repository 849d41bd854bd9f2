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
//! `examples/repair_test.rs` is a longer test of this kind.

mod disk;
#[cfg(feature = "_internals")]
pub(crate) mod fuzz;
mod node;
#[cfg(test)]
mod node_tests;
mod port;
#[cfg(any(test, feature = "_internals"))]
pub(crate) mod simulation;
mod sink;
mod speed;
#[cfg(feature = "_internals")]
pub(crate) mod staging;

pub use node::{IoCounts, SimNode, Snapshot};
