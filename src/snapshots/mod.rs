//! Named snapshots: taking, restoring and deleting them. `index/snapshots.rs` says what each sees.
//!
//! Invariant: an entry that a snapshot sees is never lost. The commit that overwrites or deletes it
//! *retains* it as a row of its own, which holds its extents as any object does. So maintenance needs
//! to know nothing of snapshots, and taking one writes nothing but its name.

mod release;
mod restore;
mod snapshot;
mod table;

pub(crate) use self::release::release_some;
pub(crate) use self::restore::restore;
pub use self::restore::{RestoreSnapshot, Restored};
pub use self::snapshot::{Snapshot, SnapshotOptions};
pub(crate) use self::table::{create, delete, delete_where, find};
