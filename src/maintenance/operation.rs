//! One run of a maintenance operation: a budget, an executor, and the ledger of what came of it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::budget::Budget;
use super::executor::{Executor, Task};
use super::ledger::Ledger;
use super::options::Maintenance;
use super::report::Report;
use super::scrub_log::ScrubLog;
use super::tidy::tidy_catalog;
use crate::cluster::ClusterView;
use crate::health::{DOUBT_BUDGET_BYTES, assess};
use crate::log::Freshness;
use crate::objects::Objects;
use crate::{ErrorKind, Result};

pub(crate) struct Operation<'a> {
    pub(super) objects: &'a Arc<Objects>,
    pub(super) options: &'a Maintenance,
    pub(super) budget: Arc<Budget>,
    pub(super) executor: Executor,
    pub(super) ledger: Ledger,
}

impl<'a> Operation<'a> {
    pub fn new(objects: &'a Arc<Objects>, options: &'a Maintenance) -> Self {
        let budget =
            Arc::new(Budget::new(options, objects.catalog.cluster.config.environment.clone()));
        let executor = Executor::new(objects, &budget);
        Self { objects, options, budget, executor, ledger: Ledger::new() }
    }

    /// Runs `work`, and ends with a look at how the store then stands.
    ///
    /// Some kinds of error promise that nothing was changed. Once something has been, such an error
    /// is one of the report's failures instead.
    pub fn run(mut self, name: &str, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<Report> {
        let result = work(&mut self);
        let has_changed = self.ledger.has_changed;
        match self.budget.until_time_is_up(result) {
            Err(error) if error.is_refusal() && has_changed => self.ledger.pass_over(error),
            result => result?,
        }
        if has_changed {
            tidy_catalog(&self.objects.catalog, &self.budget);
            self.objects.catalog.workspace().keep();
        }
        let report = self.assess().map_err(|error| {
            if !(has_changed && error.is_refusal()) {
                return error;
            }
            let context = format!("the {name} has done some of its work, and cannot go on");
            error.of_one_step().within(context).with_kind(ErrorKind::Unavailable)
        })?;
        let Report { bytes_read, bytes_written, healthy, .. } = report;
        tracing::info!(target: "duplet", bytes_read, bytes_written, healthy, "{name} has ended");
        Ok(report)
    }

    /// Runs a plan, and enters its outcomes in the ledger. Running out of time is no error.
    pub(super) fn execute<T: Task>(&mut self, tasks: Vec<T>, input: T::Input) -> Result<()> {
        let Self { objects, budget, executor, ledger, .. } = self;
        let mut log = ScrubLog::new(&objects.catalog);
        let result = executor.run(tasks, input, |outcomes| {
            for outcome in outcomes {
                ledger.record(outcome);
            }
            log.commit_if_due(&objects.catalog, budget, &mut ledger.scrubbed);
        });
        log.commit(&objects.catalog, budget, &mut ledger.scrubbed);
        result
    }

    /// A fresh view that is sure to hold every commit, as anything that changes data needs.
    pub(super) fn current_view(&self) -> Result<Arc<ClusterView>> {
        self.budget.check_cancel()?;
        let view = self.objects.catalog.refresh(Freshness::Damage)?;
        if !view.is_current {
            return Err(view.too_few_to_read(&view.sound_seats().collect::<Vec<_>>()));
        }
        Ok(view)
    }

    /// Whether a step has failed or the time is up, so that later steps cannot count on earlier ones.
    pub(super) fn is_cut_short(&self) -> bool {
        self.ledger.has_failures() || self.budget.has_stopped()
    }

    /// The report of what was done, which says nothing yet of the store's health.
    pub(super) fn into_report(self) -> Report {
        self.budget.report_end();
        let (bytes_read, bytes_written) = self.budget.moved_bytes();
        let finished = !self.budget.has_stopped();
        let mut report = Report { bytes_read, bytes_written, finished, ..self.ledger.report };
        // A repair comes to a pack twice if it could not mend it the first time.
        let mut seen = BTreeSet::new();
        report.failures.retain(|failure| seen.insert(failure.to_string()));
        report
    }

    fn assess(mut self) -> Result<Report> {
        let (objects, findings) = (self.objects, std::mem::take(&mut self.ledger.findings));
        let is_limited = self.options.max_time.is_some() || self.options.bytes_per_second.is_some();
        let has_unverified = self.ledger.has_unverified;
        let mut report = self.into_report();
        // A node that cannot be caught up shows in the status.
        let _ = objects.catalog.catch_up_nodes();
        let (status, losses) =
            assess(objects, &findings, if is_limited { 0 } else { DOUBT_BUDGET_BYTES }, &|_| ())?;
        for damage in report.damage.iter_mut().filter(|damage| !damage.mended) {
            // A pack that has been deleted or rewritten is gone, and its damage with it.
            if let Some(pack) = damage.pack {
                damage.mended = objects.catalog.pack(pack)?.is_none();
            }
        }
        let mut seen = BTreeSet::new();
        report.damage.retain(|damage| damage.mended || seen.insert(damage.to_string()));
        Ok(Report {
            healthy: status.healthy && !has_unverified && report.damage.iter().all(|it| it.mended),
            unavailable: losses.unavailable,
            lost: losses.lost,
            unreadable_in_snapshots: status.unreadable_in_snapshots,
            doubtful_packs: status.doubtful_packs,
            ..report
        })
    }
}
