//! The bodies of the targets in `fuzz/`. Not part of the API.
//!
//! Invariant: each takes any bytes, and panics only if duplet is wrong. None opens a path or an
//! address that its input names.

mod catalog;
mod edit;
mod sample;
mod shard;
mod text;

pub use super::simulation::simulate;
pub use catalog::catalog;
pub use sample::{LONG_JOURNAL, in_format_1, options as clockwork_options};
pub use shard::shard;
pub use text::{layout, settings};
