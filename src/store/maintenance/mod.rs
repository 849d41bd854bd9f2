//! Maintenance. All of it is built on two mechanisms: *rebuild this shard on that seat* (repair,
//! replace, drain, rebalance) and *rewrite these extents into a new pack* (compact, convert).
//!
//! Invariant: old data goes only after a commit names the new, and an absent node proves nothing.
//! So each operation may be killed at any point, and a rerun finishes it. Since any number of them
//! may run at once, each keeps three rules:
//!
//! 1. A commit checks what it relied on. It names a shard only if the very disk that took the shard
//!    still holds the seat.
//! 2. Nothing is retired or deleted until a fresh look shows that its replacement is whole.
//! 3. Nothing makes recoverable data unrecoverable. Any listed disk can give shards back.

mod balance;
mod compact;
mod convert;
mod housekeeping;
mod job;
mod membership;
mod moves;
mod node_list;
mod options;
mod pace;
mod passes;
mod repair;
mod replace;
mod replace_plan;
mod report;
mod rewrite;
mod scrub;
mod sweep;

pub(super) use self::housekeeping::Housekeeper;
pub use self::options::Maintenance;
pub use self::replace_plan::Replacement;
pub use self::report::{Damage, Progress, Report};
