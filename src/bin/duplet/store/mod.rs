//! The commands that work on a store.

mod check;
pub mod get;
pub mod list;
mod maintain;
#[cfg(all(feature = "mount", target_os = "linux"))]
mod mount;
mod new_nodes;
pub mod open;
mod privacy;
mod put;
mod remove;
mod save;
mod settle;
mod setup;
mod snapshot;
mod status;
pub mod target;
mod transfer;
mod upgrade;
mod upkeep;
pub mod uploads;
mod usage;
mod watching;

pub use check::Check;
pub use get::Get;
pub use list::Ls;
pub use maintain::{Add, Compact, Convert, Drain, Rebalance, Repair, Replace, Scrub};
#[cfg(all(feature = "mount", target_os = "linux"))]
pub use mount::Mount;
pub use put::Put;
pub use remove::Rm;
pub use settle::Settle;
pub use setup::{Attach, Init};
pub use snapshot::Snapshot;
pub use status::Status;
pub use transfer::{Cp, Mv};
pub use upgrade::Upgrade;
pub use usage::Du;
