//! What a store keeps on its nodes, in both formats. docs/format.md describes the same bytes.
//! Nothing here does I/O.
//!
//! Invariant: decoding trusts nothing. What it returns can be used without further checks, and a
//! writer decodes each record as a reader would before it writes it.

mod delta;
mod disk_errors;
mod entry;
mod file_name;
pub(crate) mod frame;
pub(crate) mod geometry;
mod heads;
mod invalid;
pub(crate) mod journal;
mod pack_record;
mod roster;
pub(crate) mod rows;
pub(crate) mod run;
mod run_builder;
mod snapshot;
mod usage;
pub(crate) mod wire;

pub(crate) use delta::{Delta, Row, RowKey, Summary};
pub(crate) use disk_errors::DiskErrors;
pub use entry::Version;
pub(crate) use entry::{Body, Entry, Extent, Span};
pub(crate) use file_name::{Area, Epoch, FileName, PackId, ScrubCursor, Session, StoreId};
pub(crate) use frame::Format;
pub(crate) use geometry::{Geometry, Slab, default_cell_bytes, max_cell_bytes};
pub(crate) use heads::{CheckpointHead, Rank};
pub(crate) use invalid::{Invalid, MAX_BYTES};
pub(crate) use pack_record::{
    LayoutId, Layouts, MAX_SEGMENTS, PackRecord, Placement, SMALL_PACK_BYTES,
};
pub(crate) use roster::{Count, DiskId, MAX_SEATS, Role, Roster, Seat, SeatId};
pub(crate) use run::RunRef;
pub(crate) use run_builder::RunBuilder;
pub(crate) use snapshot::{Generation, Release, Retention, SnapshotRecord, fault_in_name};
pub(crate) use usage::Usage;
