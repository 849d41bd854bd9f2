//! Release 1 and this build on one store, in turn and at once.
//!
//! The tests build release 1 from the repository's history, unless `DUPLET_RELEASE_1` names a
//! binary of it.

#![cfg(feature = "cli")]

mod at_once;
mod builds;
mod in_turn;
mod output;
#[allow(dead_code, reason = "only the command's own tests use all of it")]
#[path = "../cli/vault.rs"]
mod vault;
