//! The three kinds of task. Each is plain data that a plan makes, and knows how to carry itself out.

mod check;
mod mend;
mod move_shard;
mod relocate;
mod rewrite;
mod rewriter;

pub(super) use self::check::{Check, CheckInput, Priority, Reading, Turn};
pub(super) use self::move_shard::Move;
pub(super) use self::rewrite::{Inline, Rewrite, scan_prefix};
