//! What the threads of one operation have done, and what they left out.
//!
//! Invariant: whatever is not done is in the report.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::errors::{cancelled, count};
use super::report::Report;
use super::watch::{Event, Watch};
use crate::{Error, ErrorKind, Remedy, Result};

pub struct Tally<'a> {
    watch: &'a Watch<'a>,
    /// Raised by a failure that no other file would escape.
    has_failed: AtomicBool,
    report: Mutex<Report>,
    /// The first cause of each kind of [`Loss`].
    first_losses: [OnceLock<Error>; 2],
    done_bytes: AtomicU64,
    total_bytes: OnceLock<u64>,
}

/// What a path had to do without, although its bytes were copied.
#[derive(Clone, Copy)]
pub enum Loss {
    ModeOrTime,
    OtherMetadata,
}

impl<'a> Tally<'a> {
    pub fn new(watch: &'a Watch<'a>) -> Self {
        let (has_failed, report, first_losses, done_bytes, total_bytes) = Default::default();
        Self { watch, has_failed, report, first_losses, done_bytes, total_bytes }
    }

    /// Counts files and links whose bytes were written.
    pub fn written(&self, files: u64, bytes: u64) {
        let mut report = self.report.lock();
        report.files += files;
        report.bytes += bytes;
        report.has_changed = true;
    }

    /// Counts files and links that took bytes which were there already.
    pub fn reused(&self, files: u64) {
        self.written(files, 0);
        self.report.lock().reused += files;
    }

    pub fn unchanged(&self) {
        self.report.lock().unchanged += 1;
    }

    pub fn deleted(&self, keys: u64) {
        let mut report = self.report.lock();
        report.deleted += keys;
        report.has_changed = true;
    }

    pub fn deleted_keys(&self) -> u64 {
        self.report.lock().deleted
    }

    pub fn took_snapshot(&self, name: String) {
        self.report.lock().snapshot = Some(name);
        self.note_change();
    }

    pub fn note_change(&self) {
        self.report.lock().has_changed = true;
    }

    pub fn lose(&self, loss: Loss, cause: Error) {
        self.first_losses[loss as usize].get_or_init(|| cause);
        match loss {
            Loss::ModeOrTime => self.report.lock().without_mode_or_time += 1,
            Loss::OtherMetadata => self.report.lock().without_metadata += 1,
        }
    }

    pub fn leave_out(&self, key: &str, error: Error) {
        if error.kind() != ErrorKind::Cancelled {
            self.report.lock().left_out.push(error.of_one_step().with_key(key));
        }
    }

    pub fn left_out_keys(&self) -> Vec<String> {
        self.report.lock().left_out.iter().filter_map(Error::key).map(String::from).collect()
    }

    /// Forgets what another walk of the same tree will find again.
    pub fn start_over(&self) {
        let mut report = self.report.lock();
        report.left_out.clear();
        report.unchanged = 0;
        self.done_bytes.store(0, Relaxed);
    }

    /// The first failure is the one reported, unless a later one says that a commit is in doubt.
    pub fn abort(&self, error: Error) {
        let stopped_by = &mut self.report.lock().stopped_by;
        if stopped_by.is_none() || error.kind() == ErrorKind::OutcomeUnknown {
            *stopped_by = Some(error);
        }
        self.has_failed.store(true, Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.has_failed.load(Relaxed) || self.watch.cancel.load(Relaxed)
    }

    pub fn go_on(&self) -> Result<()> {
        if self.is_stopped() { Err(cancelled()) } else { Ok(()) }
    }

    /// Whether a total is worth working out.
    pub fn shows_progress(&self) -> bool {
        self.watch.on_progress.is_some()
    }

    pub fn set_total(&self, bytes: u64) {
        self.total_bytes.get_or_init(|| bytes);
        self.advance(0);
    }

    pub fn advance(&self, bytes: u64) {
        if let Some(report) = &self.watch.on_progress {
            let before = self.done_bytes.fetch_add(bytes, Relaxed);
            report(before.saturating_add(bytes), self.total_bytes.get().copied());
        }
    }

    pub fn tell(&self, event: Event<'_>) {
        if let Some(report) = &self.watch.on_event {
            report(event);
        }
    }

    pub fn note(&self, message: impl Display) {
        self.tell(Event::Note(&message.to_string()));
    }

    pub fn warn(&self, message: impl Display, remedy: Option<&Remedy>) {
        self.tell(Event::Warning(&message.to_string(), remedy));
    }

    /// An operation that stopped with nothing else to tell gives just its error.
    pub fn finish(self) -> Result<Report> {
        let mut report = std::mem::take(&mut *self.report.lock());
        for (loss, paths, lacking) in [
            (Loss::ModeOrTime, report.without_mode_or_time, "the stored mode or time"),
            (Loss::OtherMetadata, report.without_metadata, "some of the other metadata"),
        ] {
            if let Some(first) = self.first_losses[loss as usize].get() {
                let amount = count(paths, "path");
                self.warn(format_args!("copied {amount} without {lacking}: {first}"), None);
            }
        }
        report.left_out.sort_by(|one, two| one.key().cmp(&two.key()));
        report.stopped_by = match report.stopped_by.take().or_else(|| self.go_on().err()) {
            Some(error) if report.has_changed => Some(error.of_one_step()),
            Some(error) if report.left_out.is_empty() => return Err(error),
            stopped_by => stopped_by,
        };
        Ok(report)
    }
}
