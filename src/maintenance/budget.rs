//! What an operation may spend, and has spent: its time, its rate and its progress.
//!
//! Invariant: an operation stops soon after its time is up, even in the middle of a shard, but never
//! before it has done something that the next run need not do again. To get that far in time, it
//! drops its limit on the rate at the deadline.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::options::Maintenance;
use super::report::Progress;
use crate::runtime::{Environment, Mutex};
use crate::{Error, ErrorKind, Result};

/// A throttled operation looks for cancellation this often.
pub(super) const NAP: Duration = Duration::from_millis(50);

/// All the tasks of an operation share it.
pub(super) struct Budget {
    options: Maintenance,
    environment: Arc<dyn Environment>,
    began: Duration,
    spent: Mutex<Spent>,
}

#[derive(Default)]
struct Spent {
    read_bytes: u64,
    written_bytes: u64,
    done_bytes: u64,
    total_bytes: u64,
    /// When the bytes so far are paid for, at the limited rate.
    paid_until: Duration,
    /// Whether some work is done that the next run will not repeat.
    has_advanced: bool,
    has_stopped: bool,
}

impl Budget {
    pub fn new(options: &Maintenance, environment: Arc<dyn Environment>) -> Self {
        let began = environment.elapsed();
        let spent = Mutex::new(Spent { paid_until: began, ..Spent::default() });
        Self { options: options.clone(), environment, began, spent }
    }

    /// Adds to the work that progress is measured against.
    pub fn expect(&self, bytes: u64) {
        let total_bytes = &mut self.spent.lock().total_bytes;
        *total_bytes = total_bytes.saturating_add(bytes);
    }

    /// Counts bytes that were moved, and `done_bytes` of the expected work.
    pub fn spend(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) {
        let mut spent = self.spent.lock();
        spent.read_bytes += read_bytes;
        spent.written_bytes += written_bytes;
        spent.done_bytes += done_bytes;
    }

    /// The bytes read and the bytes written so far.
    pub fn moved_bytes(&self) -> (u64, u64) {
        let spent = self.spent.lock();
        (spent.read_bytes, spent.written_bytes)
    }

    /// Sleeps for as long as `bytes` take at the limited rate, or until the time is up.
    pub fn throttle(&self, bytes: u64) -> Result<()> {
        let Some(rate) = self.options.bytes_per_second else { return Ok(()) };
        let now = || self.environment.elapsed();
        let paid_until = {
            let mut spent = self.spent.lock();
            // Time spent on other things earns only a little credit, or a burst would follow it.
            let from = spent.paid_until.max(now().saturating_sub(4 * NAP));
            spent.paid_until = from + Duration::from_secs_f64(bytes as f64 / rate as f64);
            spent.paid_until
        };
        while now() < paid_until && !self.is_late() {
            self.check_cancel()?;
            self.environment.sleep(paid_until.saturating_sub(now()).min(NAP));
        }
        Ok(())
    }

    /// Notes that a shard, an extent or a pack is done with.
    pub fn advance(&self) {
        self.spent.lock().has_advanced = true;
    }

    pub fn is_late(&self) -> bool {
        self.options.max_time.is_some_and(|time| self.environment.elapsed() - self.began >= time)
    }

    /// Whether to start on more work. Ask only if there is more: a no leaves the run unfinished.
    pub fn may_go_on(&self) -> Result<bool> {
        self.check_cancel()?;
        let mut spent = self.spent.lock();
        spent.has_stopped |= spent.has_advanced && self.is_late();
        Ok(!spent.has_stopped)
    }

    /// Leaves the run unfinished.
    pub fn stop(&self) {
        self.spent.lock().has_stopped = true;
    }

    /// Whether the run has left work undone for lack of time.
    pub fn has_stopped(&self) -> bool {
        self.spent.lock().has_stopped
    }

    /// Like [`Self::may_go_on`], for the middle of a task: a no is an error that ends the task, and
    /// that [`Self::until_time_is_up`] knows.
    pub fn check_time(&self) -> Result<()> {
        if self.may_go_on()? {
            Ok(())
        } else {
            Err(Error::new(ErrorKind::Cancelled, "the time is up"))
        }
    }

    /// `result`, in which running out of time is no error.
    pub fn until_time_is_up(&self, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if error.kind() == ErrorKind::Cancelled && self.has_stopped() => {
                self.check_cancel()
            }
            result => result,
        }
    }

    pub fn check_cancel(&self) -> Result<()> {
        if self.options.cancel.as_ref().is_some_and(|flag| flag.load(Relaxed)) {
            let message = "cancelled; nothing is lost, and a rerun finishes the work";
            return Err(Error::new(ErrorKind::Cancelled, message));
        }
        Ok(())
    }

    pub fn is_watched(&self) -> bool {
        self.options.on_progress.is_some()
    }

    /// Calls `on_progress`. Only the operation's own thread may do this.
    pub fn report_progress(&self) {
        let Spent { done_bytes, total_bytes, .. } = *self.spent.lock();
        if let Some(report) = &self.options.on_progress {
            report(&Progress { done_bytes, total_bytes });
        }
    }

    /// Reports the last progress. The total was an estimate, which the work need not have met.
    pub fn report_end(&self) {
        let Spent { done_bytes, total_bytes, has_stopped, .. } = *self.spent.lock();
        if !has_stopped && done_bytes < total_bytes {
            self.spend(0, 0, total_bytes - done_bytes);
            self.report_progress();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::System;

    fn budget(options: Maintenance) -> Budget {
        Budget::new(&options, Arc::new(System::new()))
    }

    #[test]
    fn a_run_that_is_out_of_time_goes_on_until_it_has_got_somewhere() {
        let budget = budget(Maintenance::new().max_time(Duration::ZERO).bytes_per_second(1));
        budget.throttle(1 << 30).unwrap();
        assert!(budget.check_time().is_ok() && !budget.has_stopped());
        budget.advance();
        let stopped = budget.check_time();
        assert!(stopped.is_err() && budget.has_stopped());
        assert!(budget.until_time_is_up(stopped).is_ok());
    }

    #[test]
    fn cancellation_is_an_error_even_when_the_time_is_up_too() {
        let flag = Arc::new(std::sync::atomic::AtomicBool::new(true));
        let budget = budget(Maintenance::new().cancel_when(flag));
        budget.stop();
        let error = budget.until_time_is_up(budget.check_time()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Cancelled);
    }
}
