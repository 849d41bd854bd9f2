//! Simulated nodes, for testing how a program fares when disks fail.

mod disk;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod fuzz;
mod node;
#[cfg(test)]
mod node_tests;
mod port;
mod sink;
mod speed;

pub use node::{IoCounts, SimNode, Snapshot};
#[cfg(test)]
pub(crate) use port::Step;
