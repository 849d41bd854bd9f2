//! How well a store is, found without reading any object's bytes.

mod census;
mod counters;
mod holes;
mod problems;
mod status;
mod survival;

pub(super) use self::census::{Census, Presence};
pub use self::counters::NodeCounters;
pub(super) use self::holes::Holes;
pub use self::status::{NodeStatus, Problem, Status};
