//! Plans: pure functions from what is known of a store to the tasks that are to be done.
//!
//! Invariant: nothing here does I/O, reads a clock or takes a lock.

pub(super) mod checks;
pub(super) mod moves;
pub(super) mod rewrites;
pub(super) mod strays;
