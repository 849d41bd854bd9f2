//! Upkeep: the work that keeps garbage, small packs, inline objects and the journal within bounds.
//!
//! `debt.rs` says how much is owed, and `plan.rs` turns that into one step of bounded size, which
//! `steps.rs` carries out. `upkeeper.rs` decides which thread takes a step, and `lanes.rs` slows
//! writers that outrun it. `snapshots.rs` has the steps that let go of snapshots.
//!
//! Invariant: garbage stays within the size of the live data, plus a fixed amount a node. Upkeep
//! starts at three quarters of that, and only ever after a commit, so an idle store does no I/O.

mod debt;
mod full_disk;
mod lanes;
mod plan;
pub(super) mod snapshots;
mod steps;
mod upkeeper;

pub(crate) use self::debt::UpkeepLimits;
pub(crate) use self::upkeeper::Upkeeper;
pub use self::upkeeper::{Upkeep, UpkeepDebt};
