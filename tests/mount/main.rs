//! `duplet mount`, on real mounts. Every test needs root and FUSE:
//! `cargo test --all-features --test mount -- --ignored`.

#![cfg(all(feature = "cli", feature = "mount", target_os = "linux"))]

mod access;
mod changes;
mod files;
#[allow(dead_code, reason = "the tests of nodes use the rest")]
#[path = "../nodes_on_mounts/machine.rs"]
mod machine;
mod mounted;
