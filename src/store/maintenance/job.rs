//! One run of a maintenance operation: its pace, its progress and its report.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Maintenance, Progress, Report};
use crate::catalog::View;
use crate::node::Ticket;
use crate::pack::Meter;
use crate::store::Store;
use crate::store::health::Holes;
use crate::store::write::LiveSession;
use crate::{Error, ErrorKind, Layout, Result};

/// A throttled job looks for cancellation this often.
const NAP: Duration = Duration::from_millis(50);

pub(super) struct Job<'a> {
    pub store: &'a Store,
    pub options: &'a Maintenance,
    pub report: RefCell<Report>,
    /// Whether a node that is there would not give a shard to be verified.
    pub has_unverified: Cell<bool>,
    /// What this job has itself found unreadable, or readable after all.
    pub holes: RefCell<Holes>,
    /// The packs with blocks that no node can give, and their layouts.
    pub beyond_mending: RefCell<BTreeMap<Ticket, Layout>>,
    /// Whether new shards are read back before the old are given up.
    pub reads_back: bool,
    session: RefCell<Option<Arc<LiveSession>>>,
    progress: RefCell<Progress>,
    began: Duration,
    /// When the bytes so far are paid for, at the limited rate.
    paid_until: Cell<Duration>,
}

impl<'a> Job<'a> {
    pub fn new(store: &'a Store, options: &'a Maintenance) -> Self {
        let began = store.0.options.environment.elapsed();
        Self {
            store,
            options,
            report: RefCell::new(Report::new()),
            has_unverified: Cell::new(false),
            holes: RefCell::default(),
            beyond_mending: RefCell::default(),
            reads_back: true,
            session: RefCell::default(),
            progress: RefCell::new(Progress { done_bytes: 0, total_bytes: 0 }),
            began,
            paid_until: Cell::new(began),
        }
    }

    pub fn now(&self) -> Duration {
        self.store.0.options.environment.elapsed()
    }

    /// A session for the next shards. The job keeps it, to save starting one for each.
    pub fn session(&self) -> Arc<LiveSession> {
        self.session.borrow_mut().insert(self.store.0.session()).clone()
    }

    /// A fresh view that is sure to hold every commit, as anything that changes data needs.
    pub fn current_view(&self) -> Result<Arc<View>> {
        self.check_cancel()?;
        let view = self.store.0.catalog.inspect()?;
        if !view.is_current {
            return Err(view.too_few_to_read(&view.sound_seats().collect::<Vec<_>>()));
        }
        Ok(view)
    }

    /// Adds to the work that progress is measured against.
    pub fn expect(&self, bytes: u64) {
        let total_bytes = &mut self.progress.borrow_mut().total_bytes;
        *total_bytes = total_bytes.saturating_add(bytes);
    }

    /// Whether there is time for another pack. The first always has it, so that reruns get on.
    pub fn may_go_on(&self) -> Result<bool> {
        self.check_cancel()?;
        let is_late = self.options.max_time.is_some_and(|time| self.now() - self.began >= time);
        let mut report = self.report.borrow_mut();
        report.finished &= !is_late || self.progress.borrow().done_bytes == 0;
        Ok(report.finished)
    }

    /// Notes a step that failed, and goes on.
    pub fn pass_over(&self, error: Error) {
        tracing::debug!(target: "duplet", "passing over a step that failed: {error}");
        self.report.borrow_mut().failures.push(error);
    }

    /// An error of too few nodes would say that nothing was changed, which earlier steps may have.
    pub fn pass_over_too_few(&self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::NoQuorum => self.pass_over(error),
            outcome => outcome?,
        }
        Ok(())
    }

    pub fn failures(&self) -> usize {
        self.report.borrow().failures.len()
    }

    /// Ends the job with a look at how the store now stands.
    pub fn finish(self, operation: &str) -> Result<Report> {
        // The total was an estimate, which the work need not have met.
        let Progress { done_bytes, total_bytes } = *self.progress.borrow();
        if self.report.borrow().finished && done_bytes < total_bytes {
            let end = Progress { done_bytes: total_bytes, total_bytes };
            self.options.on_progress.iter().for_each(|report| report(&end));
        }
        let (status, unavailable, lost) = self.store.assess(self.holes.into_inner())?;
        let mut report = Report { unavailable, lost, ..self.report.into_inner() };
        // A repair comes to a pack twice if it could not mend it the first time.
        let mut seen = BTreeSet::new();
        report.failures.retain(|failure| seen.insert(failure.to_string()));
        report.damage.retain(|damage| damage.mended || seen.insert(damage.to_string()));
        report.healthy = status.healthy
            && !self.has_unverified.get()
            && report.damage.iter().all(|damage| damage.mended);
        let Report { bytes_read, bytes_written, healthy, .. } = report;
        tracing::info!(target: "duplet", bytes_read, bytes_written, healthy, "{operation} has ended");
        Ok(report)
    }

    fn check_cancel(&self) -> Result<()> {
        if self.options.cancel.as_ref().is_some_and(|flag| flag.load(Relaxed)) {
            return Err(Error::new(
                ErrorKind::Cancelled,
                "cancelled; nothing is lost, and a rerun finishes the work",
            ));
        }
        Ok(())
    }
}

impl Meter for Job<'_> {
    fn count(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        {
            let mut report = self.report.borrow_mut();
            report.bytes_read += read_bytes;
            report.bytes_written += written_bytes;
        }
        self.progress.borrow_mut().done_bytes += done_bytes;
        self.options.on_progress.iter().for_each(|report| report(&self.progress.borrow()));
        if let Some(rate) = self.options.bytes_per_second {
            // Time spent on other things earns only a little credit, or a burst would follow it.
            let from = self.paid_until.get().max(self.now().saturating_sub(4 * NAP));
            self.paid_until.set(
                from + Duration::from_secs_f64((read_bytes + written_bytes) as f64 / rate as f64),
            );
            while let Some(owed) =
                self.paid_until.get().checked_sub(self.now()).filter(|owed| !owed.is_zero())
            {
                self.check_cancel()?;
                self.store.0.options.environment.sleep(owed.min(NAP));
            }
        }
        self.check_cancel()
    }
}
