//! The index: a log-structured merge tree of objects and packs.
//!
//! The rows of the journal's records are its *memtable*, and older rows lie in immutable *runs*. Each
//! commit publishes a new immutable [`State`], as LevelDB does a `Version`, so a reader takes no
//! lock and sees one moment. This layer knows nothing of replication.

mod changes;
mod holders;
mod holds;
mod merge;
pub(crate) mod policy;
mod reader;
mod run_reader;
mod snapshots;
mod state;
mod tree;
mod upgrade;

pub(crate) use changes::{Changes, Drafted};
pub(crate) use holds::Holds;
pub(crate) use merge::Merge;
pub(crate) use reader::{IndexReader, Packs};
pub(crate) use run_reader::Run;
pub(crate) use snapshots::{SnapshotRef, SnapshotTable, find_version, lifetime};
pub(crate) use state::State;
pub(crate) use tree::Index;
pub(crate) use upgrade::write_pack_rows;
