//! How well a store is. Listings tell that, except where damage is known in many shards of a pack.
//!
//! Invariant: nothing here changes what is stored.

mod assessment;
mod counters;
mod finding;
mod holes;
mod inventory;
mod problems;
mod status;
mod survival;
mod totals;
mod verification;
mod windows;
mod writability;

pub(crate) use self::assessment::{DOUBT_BUDGET_BYTES, assess};
pub use self::counters::NodeCounters;
pub(crate) use self::counters::{counters, disk_errors};
pub(crate) use self::finding::Finding;
pub(crate) use self::holes::{Holes, joined};
pub(crate) use self::inventory::{Inventory, ListedPack, Presence};
pub use self::status::{NodeStatus, Problem, ProblemKind, Status};
pub(crate) use self::verification::{Verified, verify_pack};
pub(crate) use self::windows::Windows;
