//! The commands that work on a store.

pub mod get;
pub mod list;
mod maintain;
pub mod open;
mod prefix;
mod privacy;
mod put;
mod remove;
mod settle;
mod setup;
mod source;
mod status;
pub mod target;
mod tree;
mod upgrade;
mod upkeep;

pub use get::Get;
pub use list::Ls;
pub use maintain::{Add, Compact, Convert, Drain, Rebalance, Repair, Replace, Scrub};
pub use put::Put;
pub use remove::Rm;
pub use settle::Settle;
pub use setup::{Attach, Init};
pub use status::Status;
pub use upgrade::Upgrade;
