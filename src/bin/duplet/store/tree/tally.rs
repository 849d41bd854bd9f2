//! What the threads of a tree command have done, and what they left out.
//!
//! Invariant: whatever is not done is listed at the end, and makes the exit code other than 0.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use duplet::ErrorKind;
use parking_lot::Mutex;
use rustix::io::Errno;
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
    /// Whether anything was written or deleted, be it only a folder.
    has_changed: AtomicBool,
    /// How many paths refused their mode or time, and the first of them.
    stamp_refusals: Mutex<(u64, Option<Failure>)>,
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
        self.note_change();
    }

    pub fn note_change(&self) {
        self.has_changed.store(true, Relaxed);
    }

    /// Forgets what another walk of the same tree will find again.
    pub fn start_over(&self) {
        self.left_out.lock().clear();
        self.unchanged.store(0, Relaxed);
    }

    /// Judges an attempt to set a mode and time. A target that has none, or keeps them for the
    /// owner of the mount, still takes the bytes.
    pub fn forgive_refused_stamp(&self, path: &Path, outcome: io::Result<()>) -> Outcome<()> {
        let Err(cause) = outcome else { return Ok(()) };
        let refusals = [
            Errno::PERM,
            Errno::ACCESS,
            Errno::NOTSUP,
            Errno::OPNOTSUPP,
            Errno::NOSYS,
            Errno::INVAL,
        ];
        let is_refusal = Errno::from_io_error(&cause).is_some_and(|it| refusals.contains(&it));
        let failure = Failure::io(format_args!("set the mode and time of {path:?}"), cause);
        if !is_refusal {
            return Err(failure);
        }
        let (paths, first) = &mut *self.stamp_refusals.lock();
        *paths += 1;
        first.get_or_insert(failure);
        Ok(())
    }

    pub fn stamp_refusals(&self) -> (u64, Option<Failure>) {
        self.stamp_refusals.lock().clone()
    }

    pub fn unchanged(&self) {
        self.unchanged.fetch_add(1, Relaxed);
    }

    pub fn leave_out(&self, key: &str, failure: Failure) {
        if failure.kind() != ErrorKind::Cancelled {
            let failure = Failure::new(failure.kind(), failure.cause());
            self.left_out.lock().push((key.to_owned(), failure));
        }
    }

    pub fn left_out_keys(&self) -> Vec<String> {
        self.left_out.lock().iter().map(|(key, _)| key.clone()).collect()
    }

    /// The first failure is the one reported, unless a later one says that a commit is in doubt.
    pub fn abort(&self, failure: Failure) {
        let mut fatal = self.fatal.lock();
        if fatal.is_none() || failure.kind() == ErrorKind::OutcomeUnknown {
            *fatal = Some(failure);
        }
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
            Some(failure) if self.has_changed.into_inner() => {
                Some(failure.after(format_args!("{}{remark}", count(files, "file"))))
            }
            Some(failure) if left_out.is_empty() => return Err(failure),
            fatal => fatal,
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
