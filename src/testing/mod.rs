//! Simulated nodes, for testing how a program fares when disks fail.

mod disk;
mod node;
#[cfg(test)]
mod node_tests;
mod port;
mod sink;
mod speed;

pub use node::{IoCounts, SimNode, Snapshot};
#[cfg(test)]
pub(crate) use port::Step;
