//! How well a store is. Listings tell that, except where damage is known in many shards of a pack.

mod counters;
mod holes;
mod inventory;
mod problems;
mod status;
mod survival;
mod verification;
mod writability;

pub use self::counters::NodeCounters;
pub(super) use self::holes::{Holes, joined};
pub(super) use self::inventory::{Inventory, Listing, Presence};
pub(super) use self::status::DOUBT_BUDGET_BYTES;
pub use self::status::{NodeStatus, Problem, Status};
pub(super) use self::verification::{Finding, Spans, Verified};
