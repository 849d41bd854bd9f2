//! The maintenance commands.
//!
//! Invariant: each runs beside readers and writers, and may be stopped or killed at any point; the
//! same command again does the rest.

mod health;
mod job;
mod shape;

pub use health::{Repair, Replace, Scrub};
pub use shape::{Add, Compact, Convert, Drain, Rebalance};
