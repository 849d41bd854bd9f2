//! The store's end of a pass.
//!
//! Invariant: a lack of room leaves out only the entries that do not fit. Any other trouble with the
//! store stops the save.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::batches::Filled;
use super::edits::Edit;
use super::file::Item;
use super::run::Run;
use crate::tree::errors::is_for_lack_of_room;
use crate::{Batch, Error, ErrorKind};

pub struct Sink<'a> {
    pub run: &'a Run<'a>,
    /// A file of this size found no room, so no file as large is read in this pass.
    too_large_bytes: AtomicU64,
    no_room: Mutex<Option<Error>>,
    /// The sources of the edits that found no room.
    uncopied: Mutex<Vec<String>>,
    /// Set once a commit has failed, other than for lack of room. No further one is tried.
    has_failed: AtomicBool,
}

impl<'a> Sink<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        let (no_room, uncopied, has_failed) = Default::default();
        Self { run, too_large_bytes: AtomicU64::new(u64::MAX), no_room, uncopied, has_failed }
    }

    pub fn may_fit(&self, bytes: u64) -> bool {
        bytes < self.too_large_bytes.load(Relaxed)
    }

    pub fn commit(&self, Filled { batch, files, bytes }: Filled) {
        match self.try_commit(batch) {
            Ok(true) => self.run.tally.written(files, bytes),
            Ok(false) => {}
            Err(error) => {
                self.has_failed.fetch_or(!is_for_lack_of_room(&error), Relaxed);
                self.refuse(error, bytes / files.max(1));
            }
        }
    }

    /// Commits them in order, in smaller batches if some fail. Adds to `outdated` the items whose
    /// sources have changed.
    pub fn commit_edits(&self, edits: &[Edit], outdated: &mut Vec<Item>) {
        let mut batch = Batch::new();
        edits.iter().for_each(|edit| edit.add_to(&mut batch));
        let error = match self.try_commit(batch) {
            Ok(true) => return edits.iter().for_each(|edit| edit.counted.count(&self.run.tally)),
            Ok(false) => return,
            Err(error) => error,
        };
        let is_conflict = error.kind() == ErrorKind::Conflict;
        if !is_conflict && !is_for_lack_of_room(&error) {
            self.has_failed.store(true, Relaxed);
            self.run.tally.abort(error);
        } else if edits.len() > 1 && (is_conflict || self.uncopied.lock().is_empty()) {
            for half in edits.chunks(edits.len().div_ceil(2)) {
                self.commit_edits(half, outdated);
            }
        } else if is_conflict {
            outdated.extend(edits.iter().map(|edit| edit.item.clone()));
        } else {
            self.uncopied.lock().extend(edits.iter().map(|edit| edit.source().to_owned()));
            self.no_room.lock().get_or_insert(error);
        }
    }

    /// Takes note that the store did not take a file of `bytes`.
    pub fn refuse(&self, error: Error, bytes: u64) {
        if is_for_lack_of_room(&error) {
            self.too_large_bytes.fetch_min(bytes, Relaxed);
            self.no_room.lock().get_or_insert(error);
        } else {
            self.run.tally.abort(error);
        }
    }

    /// The store's refusal if it lacked room, and the keys that it then had no room to copy.
    pub fn finish(self) -> (Option<Error>, Vec<String>) {
        (self.no_room.into_inner(), self.uncopied.into_inner())
    }

    /// Says whether the commit was tried.
    fn try_commit(&self, batch: Batch) -> Result<bool, Error> {
        if self.has_failed.load(Relaxed) {
            return Ok(false);
        }
        self.run.note_commit(&self.run.store.commit(batch)?);
        Ok(true)
    }
}
