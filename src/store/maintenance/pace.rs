//! The pace of a job: its progress, its rate, and when it must stop.
//!
//! Invariant: a job stops soon after its time is up, even in the middle of a shard, but never
//! before it has done something that the next run need not do again. To get that far in time, it
//! drops its limit on the rate at the deadline.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Maintenance, Progress};
use crate::format::PackId;
use crate::pack::Position;
use crate::runtime::Environment;
use crate::{Error, ErrorKind, Result};

/// A throttled job looks for cancellation this often.
const NAP: Duration = Duration::from_millis(50);

pub(super) struct Pace<'a> {
    options: &'a Maintenance,
    environment: &'a dyn Environment,
    began: Duration,
    progress: RefCell<Progress>,
    /// When the bytes so far are paid for, at the limited rate.
    paid_until: Cell<Duration>,
    /// Whether some work is done that the next run will not repeat.
    has_advanced: Cell<bool>,
    /// Whether the work under way must not be left in the middle.
    is_finishing: Cell<bool>,
    has_stopped: Cell<bool>,
    /// The pack in which a verification may stop, and how far that has come.
    resumable: Cell<Option<(PackId, Position)>>,
}

impl<'a> Pace<'a> {
    pub fn new(options: &'a Maintenance, environment: &'a dyn Environment) -> Self {
        let began = environment.elapsed();
        Self {
            options,
            environment,
            began,
            progress: RefCell::new(Progress { done_bytes: 0, total_bytes: 0 }),
            paid_until: Cell::new(began),
            has_advanced: Cell::new(false),
            is_finishing: Cell::new(false),
            has_stopped: Cell::new(false),
            resumable: Cell::new(None),
        }
    }

    /// Adds to the work that progress is measured against.
    pub fn expect(&self, bytes: u64) {
        let total_bytes = &mut self.progress.borrow_mut().total_bytes;
        *total_bytes = total_bytes.saturating_add(bytes);
    }

    /// Notes that a shard, an extent or a pack is done with.
    pub fn advance(&self) {
        self.has_advanced.set(true);
    }

    pub fn is_late(&self) -> bool {
        self.options.max_time.is_some_and(|time| self.environment.elapsed() - self.began >= time)
    }

    /// Whether the job has left work undone for lack of time.
    pub fn has_stopped(&self) -> bool {
        self.has_stopped.get()
    }

    /// Whether to start on more work. Call it only if there is more: a no leaves the job unfinished.
    pub fn may_go_on(&self) -> Result<bool> {
        self.check_cancel()?;
        if self.has_advanced.get() && self.is_late() {
            self.stop();
        }
        Ok(!self.has_stopped())
    }

    /// Leaves the job unfinished.
    pub fn stop(&self) {
        self.has_stopped.set(true);
    }

    /// Counts `moved_bytes` against the rate and `done_bytes` as progress. It fails if the work
    /// under way is to be left, with an error that [`Self::until_time_is_up`] knows.
    pub fn step(&self, moved_bytes: u64, done_bytes: u64) -> Result<()> {
        self.progress.borrow_mut().done_bytes += done_bytes;
        if let Some(report) = &self.options.on_progress {
            report(&self.progress.borrow());
        }
        if let Some(rate) = self.options.bytes_per_second {
            let now = || self.environment.elapsed();
            // Time spent on other things earns only a little credit, or a burst would follow it.
            let from = self.paid_until.get().max(now().saturating_sub(4 * NAP));
            self.paid_until.set(from + Duration::from_secs_f64(moved_bytes as f64 / rate as f64));
            while now() < self.paid_until.get() && !self.is_late() {
                self.check_cancel()?;
                self.environment.sleep(self.paid_until.get().saturating_sub(now()).min(NAP));
            }
        }
        if self.is_finishing.get() || self.may_go_on()? {
            return self.check_cancel();
        }
        Err(Error::new(ErrorKind::Cancelled, "the time is up"))
    }

    /// Runs work that ends what was begun in time, and so goes on past the deadline.
    pub fn to_the_end<T>(&self, work: impl FnOnce() -> T) -> T {
        let outer = self.is_finishing.replace(true);
        let outcome = work();
        self.is_finishing.set(outer);
        outcome
    }

    /// `outcome`, in which running out of time is no error.
    pub fn until_time_is_up(&self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::Cancelled && self.has_stopped() => {
                self.check_cancel()
            }
            outcome => outcome,
        }
    }

    /// Lets the verification of `pack`, which starts at `from`, stop between two stripes.
    pub fn allow_pause_in(&self, pack: PackId, from: Position) {
        self.resumable.set(Some((pack, from)));
    }

    pub fn note_position(&self, pack: PackId, position: Position) {
        if self.resumable.get().is_some_and(|(resumable, _)| resumable == pack) {
            self.resumable.set(Some((pack, position)));
            self.advance();
        }
    }

    /// Where the verification that was allowed to pause has come to.
    pub fn take_position(&self) -> Option<(PackId, Position)> {
        self.resumable.take()
    }

    /// Reports the last progress. The total was an estimate, which the work need not have met.
    pub fn end(&self) {
        let Progress { done_bytes, total_bytes } = *self.progress.borrow();
        if let Some(report) = &self.options.on_progress
            && !self.has_stopped()
            && done_bytes < total_bytes
        {
            report(&Progress { done_bytes: total_bytes, total_bytes });
        }
    }

    pub fn check_cancel(&self) -> Result<()> {
        if self.options.cancel.as_ref().is_some_and(|flag| flag.load(Relaxed)) {
            return Err(Error::new(
                ErrorKind::Cancelled,
                "cancelled; nothing is lost, and a rerun finishes the work",
            ));
        }
        Ok(())
    }
}
