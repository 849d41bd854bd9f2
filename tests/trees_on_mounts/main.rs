//! Trees on real mounts, and commands under a limit on threads. Every test needs root:
//! `cargo test --all-features --test trees_on_mounts -- --ignored`.

#![cfg(all(feature = "cli", target_os = "linux"))]

mod mount;
#[path = "../cli/paused.rs"]
mod paused;
mod sources;
mod targets;
mod threads;
#[allow(dead_code, reason = "the command's other tests use the rest")]
#[path = "../cli/vault.rs"]
mod vault;
