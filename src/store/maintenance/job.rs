//! One run of a maintenance operation: its pace, its progress and its report.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::pace::Pace;
use super::{Maintenance, Report};
use crate::catalog::{ClusterView, Draft, Needs, SeatId};
use crate::format::PackId;
use crate::pack::{Meter, Position};
use crate::store::Store;
use crate::store::health::{DOUBT_BUDGET_BYTES, Finding};
use crate::store::write::LiveSession;
use crate::{Error, ErrorKind, Layout, Result};

pub(super) struct Job<'a> {
    pub store: &'a Store,
    pub options: &'a Maintenance,
    pub pace: Pace<'a>,
    pub report: RefCell<Report>,
    /// Whether a node that is there would not give a shard or a run to be verified.
    pub has_unverified: Cell<bool>,
    /// What this job has itself found unreadable, or readable in spite of damage.
    pub findings: RefCell<Vec<Finding>>,
    /// The packs with blocks that no node can give, and their layouts.
    pub beyond_mending: RefCell<BTreeMap<PackId, Layout>>,
    /// The seats whose new disk has taken a shard that did not read back.
    pub unsound_replacements: RefCell<BTreeSet<SeatId>>,
    /// Whether it has changed the store in a way that the report does not count.
    has_uncounted_change: Cell<bool>,
    session: RefCell<Option<Arc<LiveSession>>>,
}

impl<'a> Job<'a> {
    pub fn new(store: &'a Store, options: &'a Maintenance) -> Self {
        Self {
            store,
            options,
            pace: Pace::new(options, &*store.0.options.environment),
            report: RefCell::new(Report::new()),
            has_unverified: Cell::new(false),
            findings: RefCell::default(),
            beyond_mending: RefCell::default(),
            unsound_replacements: RefCell::default(),
            has_uncounted_change: Cell::new(false),
            session: RefCell::default(),
        }
    }

    /// Runs `work`, and ends with a look at how the store then stands.
    ///
    /// Some kinds of error promise that nothing was changed. Once something has been, such an error
    /// is one of the report's failures instead.
    pub fn run(
        store: &Store,
        options: &Maintenance,
        operation: &str,
        work: impl FnOnce(&Job<'_>) -> Result<()>,
    ) -> Result<Report> {
        let job = Job::new(store, options);
        match job.pace.until_time_is_up(work(&job)) {
            Err(error) if error.is_refusal() && job.has_changed() => job.pass_over(error),
            outcome => outcome?,
        }
        let has_changed = job.has_changed();
        job.finish(operation).map_err(|error| {
            if !(has_changed && error.is_refusal()) {
                return error;
            }
            let context = format!("the {operation} has done some of its work, and cannot go on");
            error.of_one_step().within(context).with_kind(ErrorKind::Unavailable)
        })
    }

    fn has_changed(&self) -> bool {
        let report = self.report.borrow();
        self.has_uncounted_change.get() || report.shards_rebuilt > 0 || report.bytes_freed > 0
    }

    /// Notes that the store is no longer as the job found it.
    pub fn note_change(&self) {
        self.has_uncounted_change.set(true);
    }

    pub fn now(&self) -> Duration {
        self.store.0.options.environment.elapsed()
    }

    /// Commits, and keeps the journal short: a store may see no other commits than these for years.
    pub fn commit<T: Send + 'static>(
        &self,
        needs: Needs,
        transaction: impl FnOnce(&mut Draft<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (value, _) = self.store.0.catalog.commit(needs, transaction)?;
        self.store.checkpoint_quietly();
        Ok(value)
    }

    /// A session for the next shards. The job keeps it, to save starting one for each.
    pub fn session(&self) -> Arc<LiveSession> {
        self.session.borrow_mut().insert(self.store.0.session()).clone()
    }

    /// A fresh view that is sure to hold every commit, as anything that changes data needs.
    pub fn current_view(&self) -> Result<Arc<ClusterView>> {
        self.pace.check_cancel()?;
        let view = self.store.0.catalog.inspect()?;
        if !view.is_current {
            return Err(view.too_few_to_read(&view.sound_seats().collect::<Vec<_>>()));
        }
        Ok(view)
    }

    /// Notes a step that failed, and goes on.
    pub fn pass_over(&self, error: Error) {
        tracing::debug!(target: "duplet", "passing over a step that failed: {error}");
        self.report.borrow_mut().failures.push(error.of_one_step());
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

    fn finish(self, operation: &str) -> Result<Report> {
        self.pace.end();
        if self.has_changed() {
            self.store.checkpoint_quietly();
            self.store.0.catalog.keep_workspace();
        }
        let is_limited = self.options.max_time.is_some() || self.options.bytes_per_second.is_some();
        let budget_bytes = if is_limited { 0 } else { DOUBT_BUDGET_BYTES };
        let (status, losses) = self.store.assess(&self.findings.borrow(), budget_bytes)?;
        let mut report = Report {
            unavailable: losses.unavailable,
            lost: losses.lost,
            doubtful_packs: status.doubtful_packs,
            finished: !self.pace.has_stopped(),
            ..self.report.into_inner()
        };
        // A pack that has been deleted or rewritten is gone, and its damage with it.
        let state = self.store.0.catalog.state();
        for damage in &mut report.damage {
            damage.mended |= damage.pack.is_some_and(|id| !state.packs.contains_key(&id));
        }
        drop(state);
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
}

impl Meter for Job<'_> {
    fn count(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        {
            let mut report = self.report.borrow_mut();
            report.bytes_read += read_bytes;
            report.bytes_written += written_bytes;
        }
        self.pace.step(read_bytes + written_bytes, done_bytes)
    }

    fn count_last(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        self.pace.to_the_end(|| self.count(read_bytes, written_bytes, done_bytes))
    }

    fn passed(&self, pack: PackId, position: Position) {
        self.pace.note_position(pack, position);
    }
}
