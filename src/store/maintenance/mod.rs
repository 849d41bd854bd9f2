//! Maintenance. All of it is built on two mechanisms: *rebuild this shard on that seat* (repair,
//! replace, drain, rebalance) and *rewrite these extents into a new pack* (compact, convert).
//!
//! Invariant: old data goes only after a commit names the new, and an absent node proves nothing.
//! So each operation may be killed at any point, and a rerun finishes it.

mod compact;
mod convert;
mod housekeeping;
mod job;
mod membership;
mod moves;
mod options;
mod passes;
mod repair;
mod replace;
mod report;
mod rewrite;
mod scrub;
mod sweep;

pub(super) use self::housekeeping::Housekeeper;
pub use self::options::Maintenance;
pub use self::replace::Replacement;
pub use self::report::{Damage, Progress, Report};
