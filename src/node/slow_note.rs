//! The empty file by which a node is known to be slow beyond the process that found it so.
//!
//! Invariant: nothing that is stored rests on it. It is written without a lock or a sync, and any
//! failure is passed over.

use std::time::{Duration, SystemTime};

use super::seam::{Listed, NodeIo};
use crate::format::{FileName, Session};
use crate::runtime::{Environment, Instant, Mutex};

pub(super) struct SlowNote {
    /// The time in its name, in seconds since 1970, if the node is known to have one.
    written: Mutex<Option<u64>>,
    /// One reading of both clocks.
    clock: (SystemTime, Instant),
}

impl SlowNote {
    pub fn new(environment: &dyn Environment) -> Self {
        Self { written: Mutex::new(None), clock: (environment.now(), Instant::now()) }
    }

    /// How long ago the node was last found slow. A note from the future counts as that much old.
    pub fn age(&self) -> Option<Duration> {
        let written = (*self.written.lock())?;
        Some(Duration::from_secs(self.now_seconds().abs_diff(written)))
    }

    /// Takes note of a listing of the catalog's folder.
    pub fn learn(&self, files: &[Listed]) {
        let notes = files.iter().filter_map(|listed| match (listed.file, listed.unfinished) {
            (FileName::SlowNote(seconds), None) => Some(seconds),
            _ => None,
        });
        *self.written.lock() = notes.max();
    }

    /// Replaces any note with one of the present time. Runs on the node's queue.
    pub fn write(&self, io: &dyn NodeIo) {
        self.remove(io);
        let seconds = self.now_seconds();
        *self.written.lock() = Some(seconds);
        let owner = Session { begun: 0, nonce: seconds };
        let _ = io.create(FileName::SlowNote(seconds), owner).and_then(|sink| sink.publish());
    }

    /// Runs on the node's queue.
    pub fn remove(&self, io: &dyn NodeIo) {
        let written = self.written.lock().take();
        if let Some(seconds) = written {
            let _ = io.remove(FileName::SlowNote(seconds), None);
        }
    }

    fn now_seconds(&self) -> u64 {
        let then = self.clock.0.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        (then + self.clock.1.elapsed()).as_secs()
    }
}
