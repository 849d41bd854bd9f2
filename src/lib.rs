//! An embedded object store that keeps files safe and fast across several disks.
//!
//! A [`Store`] cuts each object into stripes, and keeps sums of their parts on its nodes, as a
//! [`Layout`] says. Every part can be read through k disjoint sets of one or two nodes, so the
//! store survives the loss of any k - 1.
//!
//! ```
//! use duplet::Options;
//!
//! # let dir = tempfile::tempdir()?;
//! # let (home, disks) = (dir.path().join("store"), [0, 1, 2, 3].map(|n| dir.path().join(n.to_string())));
//! let store = Options::new().nodes(&disks).create(&home, &"fvy".parse()?)?;
//! store.put("photos/cat.jpg", &[42; 100_000])?;
//! std::fs::remove_dir_all(&disks[0])?;
//! std::fs::remove_dir_all(&disks[3])?;
//! assert_eq!(duplet::Store::open(&home)?.get("photos/cat.jpg")?, [42; 100_000]);
//! # Ok::<(), duplet::Error>(())
//! ```
//!
//! | to | use |
//! |---|---|
//! | choose a layout | [`Advice`], [`Layout`] |
//! | create or open a store | [`Options::open_or_create`], [`Location`] |
//! | write | [`Store::put`], [`Store::put_with`]; for streams and atomic changes, [`Store::writer`] and [`Batch`] |
//! | read | [`Store::get`]; for ranges and streams, [`Store::object`]; for one moment, [`View`] |
//! | list | [`Store::list`], [`Store::list_folder`]; for space, [`View::usage`] |
//! | undo a mistake | [`Store::snapshots`] |
//! | watch it | [`Store::health`], [`Store::maintain`] |
//! | keep it well | [`Store::status`], [`Store::scrub`], [`Store::repair`], [`Store::replace`] |
//! | reshape it | [`Store::add`], [`Store::drain`], [`Store::rebalance`], [`Store::convert`] |
//!
//! # Words
//!
//! | word | meaning |
//! |---|---|
//! | node | A directory or bucket, best on a disk of its own. |
//! | seat | A node's place in the store, named `node-0` and on. It outlasts the disk. |
//! | catalog | The keys, and where their bytes are. Every node holds all of it. |
//! | pack | The bytes of one or more objects, coded together and never changed. |
//! | stripe, part | A pack is cut into stripes, and each stripe into equal parts. |
//! | cell | A part, or a sum of parts, as a node stores it. |
//! | shard | One node's cells of one pack: a file. |
//!
//! # Guarantees
//!
//! - A read gives the bytes that were put, or an error.
//! - A commit is atomic, and durable when it returns.
//! - Any number of threads and processes may read, write and maintain a store at once.
//! - Memory does not grow with an object's size, and an idle store does no I/O.
//!
//! The library is synchronous, and never prints. When it works around a bad node, it emits a
//! [`tracing`](https://docs.rs/tracing) warning with the target `duplet`.
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | `object-store` | `DupletStore`, a backend for `object_store` 0.14; any `ObjectStore` as a node |
//! | `s3` (default) | `s3://` nodes |
//! | `pir` (default) | `pir`: private retrieval, over any transport |
//! | `tree` (default) | `tree`: directory trees with their metadata; copying and renaming prefixes |
//! | `mount` (default) | `mount`: a store as read-only files, on Linux |
//! | `metrics` | counters and gauges for the `metrics` crate |
//! | `testing` | `testing`: simulated nodes, seeds and crashes, for repair-from-failure tests |
//! | `cli`, `serve`, `pir-http` (default) | the `duplet` command, and its subcommands `serve` and `pir` |
//!
//! Features and modules whose names start with `_` are no part of the API.

#[cfg(feature = "object-store")]
mod adapter;
mod catalog;
mod cluster;
mod codec;
mod encoding;
mod error;
mod format;
mod health;
mod index;
mod layout;
mod log;
mod maintenance;
#[cfg(all(feature = "mount", target_os = "linux"))]
pub mod mount;
mod node;
mod objects;
mod pack;
#[cfg(feature = "pir")]
pub mod pir;
mod remedy;
mod runtime;
mod size;
mod snapshots;
mod store;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod text;
#[cfg(feature = "tree")]
pub mod tree;

#[cfg(feature = "object-store")]
pub use adapter::DupletStore;
pub use cluster::NodeState;
pub use error::{Error, ErrorKind, Reason, Result};
pub use format::Version;
pub use health::{NodeCounters, NodeStatus, Problem, ProblemKind, Status};
pub use layout::{Advice, Bounds, Choice, Fraction, Layout, Preference, RebuildCost};
pub use maintenance::{Damage, Maintenance, Progress, Replacement, Report, Upkeep, UpkeepDebt};
pub use node::Location;
pub use objects::{
    Batch, Condition, Info, List, ListFolder, Listed, Object, PutOptions, Reader, Staged, Usage,
    View, Writer,
};
pub use remedy::Remedy;
pub use snapshots::{RestoreSnapshot, Restored, Snapshot, SnapshotOptions};
pub use store::{Counters, Health, NodeHealth, Options, Snapshots, Store};

/// Hooks for this project's own tests, fuzzers and benchmarks. They are no part of the API.
#[cfg(feature = "_internals")]
#[doc(hidden)]
pub mod _internals {
    pub use crate::codec::exposed::*;
    #[cfg(feature = "s3")]
    pub use crate::node::bucket::contract::check_bucket_contract;
    pub use crate::testing::fuzz::*;
    pub use crate::testing::staging::*;
    #[cfg(feature = "tree")]
    pub use crate::tree::fuzz::tree;
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct ReadmeExamples;

#[cfg(doctest)]
#[doc = include_str!("../docs/embedding.md")]
struct EmbeddingExamples;

#[cfg(all(doctest, feature = "tree"))]
#[doc = include_str!("../docs/trees.md")]
struct TreeExamples;

#[cfg(all(doctest, feature = "testing"))]
#[doc = include_str!("../docs/testing.md")]
struct TestingExamples;
