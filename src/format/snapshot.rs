//! Format 2's named snapshots, and the sums over what they retain.
//!
//! Time is counted in *generations*, and taking a snapshot ends one. An entry records the generation
//! that wrote it, and a snapshot sees the entries that were current at the end of its own.

use std::sync::Arc;

use super::invalid::{Invalid, require};
use super::wire;

/// The longest name that a file may have, so that each snapshot can be shown as a folder.
const MAX_NAME_BYTES: usize = 255;

/// No true count gets near this, so adding to one cannot overflow.
const MAX_COUNT: u64 = 1 << 60;

/// How many snapshots had been taken by some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Generation(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SnapshotRecord {
    pub name: String,
    pub created_nanos: u64,
    pub expires_nanos: Option<u64>,
    /// Whether a write that needs its space may delete it.
    pub gives_way: bool,
}

/// The single values of a catalog that concern snapshots.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Retention {
    /// The generation of what is written now.
    pub generation: Generation,
    /// How many entries have been overwritten or deleted, and are *retained* for a snapshot.
    pub entries: u64,
    /// Their inline bytes.
    pub inline_bytes: u64,
    /// The coded bytes of the extents that only retained entries hold.
    pub coded_bytes: u64,
    pub release: Option<Release>,
}

/// A pass over the retained entries, which deletes those that no snapshot sees any more.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Release {
    /// Tells it from every other pass.
    pub begun_nanos: u64,
    /// The key of the row at which it goes on.
    pub next_row: Arc<str>,
    /// Whether a snapshot has been deleted since it began, so that another pass must follow.
    pub repeats: bool,
}

/// What is wrong with a snapshot's name, if anything is.
pub(crate) fn fault_in_name(name: &str) -> Option<&'static str> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        Some("must have 1 to 255 bytes")
    } else if name.contains(|c: char| c == '/' || c.is_control()) {
        Some("cannot have a slash or a control character")
    } else if matches!(name, "." | "..") {
        Some("cannot be \".\" or \"..\"")
    } else {
        None
    }
}

impl SnapshotRecord {
    pub fn has_expired_by(&self, nanos: u64) -> bool {
        self.expires_nanos.is_some_and(|expiry| expiry <= nanos)
    }

    pub(super) fn to_wire(&self) -> wire::Snapshot<'_> {
        let Self { ref name, created_nanos, expires_nanos, gives_way } = *self;
        wire::Snapshot { name, created_nanos, expires_nanos, gives_way }
    }

    pub(super) fn from_wire(snapshot: wire::Snapshot<'_>) -> Result<Self, Invalid> {
        let wire::Snapshot { name, created_nanos, expires_nanos, gives_way } = snapshot;
        match fault_in_name(name) {
            Some(fault) => Err(Invalid::new(format!("the name of a snapshot, {name:?}, {fault}"))),
            None => Ok(Self { name: name.to_owned(), created_nanos, expires_nanos, gives_way }),
        }
    }
}

impl Retention {
    /// About the space on all `nodes` that only snapshots keep in use.
    pub fn stored_bytes(&self, nodes: usize) -> u64 {
        self.inline_bytes.saturating_mul(nodes as u64).saturating_add(self.coded_bytes)
    }

    pub(super) fn to_wire(&self) -> wire::Retention<'_> {
        wire::Retention {
            generation: self.generation.0,
            entries: self.entries,
            inline_bytes: self.inline_bytes,
            coded_bytes: self.coded_bytes,
            release: self.release.as_ref().map(|it| (it.begun_nanos, &*it.next_row, it.repeats)),
        }
    }

    pub(super) fn from_wire(retention: wire::Retention<'_>) -> Result<Self, Invalid> {
        let wire::Retention { generation, entries, inline_bytes, coded_bytes, release } = retention;
        for count in [generation, entries, inline_bytes, coded_bytes] {
            require!(count < MAX_COUNT, "a sum over the snapshots, {count}, is over 2^60");
        }
        let release = release.map(|(begun_nanos, next_row, repeats)| Release {
            begun_nanos,
            next_row: next_row.into(),
            repeats,
        });
        Ok(Self { generation: Generation(generation), entries, inline_bytes, coded_bytes, release })
    }
}
