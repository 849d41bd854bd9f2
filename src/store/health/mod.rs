//! How well a store is. Listings tell that, except where damage is known in many shards of a pack.

mod census;
mod counters;
mod holes;
mod problems;
mod status;
mod survival;
mod verification;
mod writability;

pub(super) use self::census::{Census, Listing, Presence};
pub use self::counters::NodeCounters;
pub(super) use self::holes::{Holes, joined};
pub(super) use self::status::DOUBT_BUDGET_BYTES;
pub use self::status::{NodeStatus, Problem, Status};
pub(super) use self::verification::{Finding, Spans, Verified};
