//! Directory nodes on real mounts, and under several users.
//!
//! These need root, bindfs, btrfs-progs, exfat-fuse and exfatprogs:
//! `cargo test --all-features --test nodes_on_mounts -- --ignored`.

#![cfg(all(feature = "cli", target_os = "linux"))]

mod caches;
mod disks;
mod hangs;
mod machine;
mod owners;
mod two_mounts;
