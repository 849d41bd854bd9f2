//! What the threads of a tree command have done, and what they left out.
//!
//! Invariant: whatever is not done is listed at the end, and makes the exit code other than 0.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use duplet::ErrorKind;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::process::{catch_interrupts, interruption};
use crate::text::{count, printable};
use crate::units::format_size;

#[derive(Default)]
pub struct Tally {
    /// Raised by Ctrl-C, or by a failure that no other file would escape.
    pub stop: Arc<AtomicBool>,
    fatal: Mutex<Option<Failure>>,
    left_out: Mutex<Vec<(String, Failure)>>,
    files: AtomicU64,
    bytes: AtomicU64,
    unchanged: AtomicU64,
}

impl Tally {
    pub fn new() -> Self {
        Self { stop: catch_interrupts(), ..Self::default() }
    }

    /// Counts files and links. Folders are not counted.
    pub fn done(&self, files: u64, bytes: u64) {
        self.files.fetch_add(files, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub fn unchanged(&self) {
        self.unchanged.fetch_add(1, Relaxed);
    }

    pub fn leave_out(&self, key: &str, failure: Failure) {
        if failure.kind() != ErrorKind::Cancelled {
            self.left_out.lock().push((key.to_owned(), failure));
        }
    }

    /// Whether anything was left out for another reason than being unfit for a store.
    pub fn had_read_error(&self) -> bool {
        self.left_out.lock().iter().any(|(_, failure)| failure.kind() == ErrorKind::Io)
    }

    pub fn abort(&self, failure: Failure) {
        self.fatal.lock().get_or_insert(failure);
        self.stop.store(true, Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.load(Relaxed)
    }

    /// Prints the result: `json`'s fields and the counts, or `verb`, the counts and `remark`.
    pub fn report(self, verb: &str, remark: &str, mut json: Value, console: &Console) -> Outcome {
        let stopped = self.is_stopped();
        let [files, bytes, unchanged] =
            [self.files, self.bytes, self.unchanged].map(AtomicU64::into_inner);
        let mut left_out = self.left_out.into_inner();
        let fatal = match self.fatal.into_inner().or_else(|| stopped.then(interruption)) {
            Some(failure) if files == 0 && left_out.is_empty() => return Err(failure),
            fatal => fatal.map(|failure| failure.after(count(files, "file"))),
        };
        left_out.sort_by(|a, b| a.0.cmp(&b.0));
        let mut failed = Vec::new();
        for (key, failure) in &left_out {
            console.error(printable(&format!("left out {key:?}: {failure}")));
            let mut details = failure.details();
            details["key"] = key.as_str().into();
            failed.push(details);
        }
        json["files"] = files.into();
        json["bytes"] = bytes.into();
        json["unchanged"] = unchanged.into();
        json["failed"] = json!(failed);
        if let Some(fatal) = &fatal {
            console.error(fatal);
            json["error"] = fatal.details();
        }
        let (amount, size) = (count(files, "file"), format_size(bytes));
        let mut text = format!("{verb} {amount} ({size}), {unchanged} unchanged{remark}");
        if !left_out.is_empty() {
            text += &format!(", {} left out", left_out.len());
        }
        console.summarize(&json, text)?;

        let is_unreadable = |(_, failure): &(String, Failure)| {
            matches!(failure.kind(), ErrorKind::Unavailable | ErrorKind::Corrupt)
        };
        Ok(match fatal {
            Some(fatal) => fatal.exit(),
            None if left_out.is_empty() => Exit::Done,
            None if files + unchanged == 0 && left_out.iter().any(is_unreadable) => Exit::Failed,
            None => Exit::Partial,
        })
    }
}
