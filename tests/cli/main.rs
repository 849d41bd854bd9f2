//! The command, tested through the real binary on real directories.

#![cfg(feature = "cli")]

mod choosing;
mod damage;
mod faithful;
mod folders;
mod kills;
mod lifetime;
mod limits;
mod maintenance;
mod mirror;
mod objects;
mod paused;
mod privacy;
mod processes;
mod restore;
mod save;
mod setup;
mod snapshots;
mod streams;
mod undo;
mod vault;
