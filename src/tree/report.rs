//! What a tree operation has done, and what it has not.

use crate::{Error, Result};

/// The outcome of a tree operation. An operation goes on past a bad entry, so a report may tell of
/// work that is not done: [`complete`](Self::complete) turns that into an error.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use = "entries may have been left out; `complete` checks that"]
pub struct Report {
    /// The files and symbolic links that were written. Folders are not counted.
    pub files: u64,
    /// How many of `files` took bytes that were there already: renamed files, further names of
    /// hard-linked files, and those of which only the metadata had changed.
    pub reused: u64,
    /// The sizes of the other `files`.
    pub bytes: u64,
    /// The files and symbolic links that needed no writing.
    pub unchanged: u64,
    /// The keys that were deleted, those of folders included.
    pub deleted: u64,
    /// The restored paths that refused their mode or time.
    pub without_mode_or_time: u64,
    /// The paths whose owner, hard link or extended attributes could not all be kept.
    pub without_metadata: u64,
    /// The name of the [safety snapshot](super::Save::safety_snapshot), if one was taken.
    pub snapshot: Option<String>,
    /// The entries that were left out, in the order of their [keys](Error::key).
    pub left_out: Vec<Error>,
    /// Why the operation stopped before its end, if it did. A rerun does the rest.
    pub stopped_by: Option<Error>,
    /// Whether anything was written or deleted, be it only a folder.
    pub has_changed: bool,
}

impl Report {
    /// The report, if all the work was done.
    ///
    /// # Errors
    /// [`stopped_by`](Self::stopped_by), or else the first of [`left_out`](Self::left_out).
    pub fn complete(self) -> Result<Self> {
        match self.stopped_by.as_ref().or(self.left_out.first()) {
            Some(error) => Err(error.clone()),
            None => Ok(self),
        }
    }
}
