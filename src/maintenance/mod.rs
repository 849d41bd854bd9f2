//! Maintenance. Each operation takes an inventory, turns it into tasks with a pure function of
//! `plan/`, and has the executor run those. There are three kinds of task, in `tasks/`: check and
//! mend a pack (scrub, repair, replace), move a shard (drain, rebalance), and rewrite extents into
//! new packs (compact, convert, upkeep).
//!
//! Invariant: old data goes only after a commit names the new, and an absent node proves nothing.
//! So each operation may be killed at any point, and a rerun finishes it. Since any number of them
//! may run at once, each keeps three rules:
//!
//! 1. A commit checks what it relied on. It names a shard only if the very disk that took the shard
//!    still holds the seat.
//! 2. Nothing is retired or deleted until a fresh look shows that its replacement is whole.
//! 3. Nothing makes recoverable data unrecoverable. Any listed disk can give shards back.

mod budget;
mod check_queue;
mod compact;
mod convert;
mod executor;
mod ledger;
mod membership;
mod node_list;
mod operation;
mod options;
mod plan;
mod reclaim;
mod repair;
mod replace;
mod replace_checks;
mod report;
mod scrub;
mod scrub_log;
mod sweep;
mod tasks;
#[cfg(test)]
mod tests;
mod tidy;
mod unattended;
mod upkeep;

pub(crate) use self::compact::compact;
pub(crate) use self::convert::convert;
pub(crate) use self::membership::{add, drain, rebalance};
pub(crate) use self::node_list::{Locations, NodeList};
pub(crate) use self::operation::Operation;
pub use self::options::Maintenance;
pub(crate) use self::reclaim::reclaim_space;
pub(crate) use self::repair::repair;
pub(crate) use self::replace::replace;
pub use self::replace_checks::Replacement;
pub use self::report::{Damage, Progress, Report};
pub(crate) use self::scrub::scrub;
pub(crate) use self::unattended::Unattended;
pub(crate) use self::upkeep::snapshots::release_now;
pub use self::upkeep::{Upkeep, UpkeepDebt};
pub(crate) use self::upkeep::{UpkeepLimits, Upkeeper};
