//! The commands that work on a store.

mod get;
mod list;
mod maintain;
mod open;
mod prefix;
mod put;
mod remove;
mod setup;
mod source;
mod status;
mod target;
mod tree;

pub use get::Get;
pub use list::Ls;
pub use maintain::{Add, Compact, Convert, Drain, Rebalance, Repair, Replace, Scrub};
pub use put::Put;
pub use remove::Rm;
pub use setup::{Attach, Init};
pub use status::Status;
