//! Decides which thread takes the steps of upkeep, and how many.
//!
//! Invariant: a background thread exists only while a step is due or has just been, and holds the
//! store only during a step. Dropping the upkeeper cancels that step, and does not wait for it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::debt::{Debt, UpkeepLimits};
use super::full_disk::shorten_journal_if_full;
use super::lanes::{Claim, Lane, Lanes};
use super::steps::Steps;
use crate::cluster::NodeState;
use crate::log::Freshness;
use crate::maintenance::budget::NAP;
use crate::maintenance::operation::Operation;
use crate::maintenance::options::Maintenance;
use crate::maintenance::report::Report;
use crate::maintenance::tidy::warn_if_failed;
use crate::objects::{CommitSize, Objects};
use crate::runtime::{Mutex, Workers};
use crate::{Error, ErrorKind, Result};

/// The longest that a commit waits for upkeep, besides a second for each
/// [`WAIT_BYTES_PER_SECOND`] that it wrote or deleted. So even the largest cannot outrun upkeep.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const WAIT_BYTES_PER_SECOND: f64 = 16e6;

/// A handle's share of a release: it reads two million retained entries, or deletes about 65,000.
const SHARE_OF_RELEASE_STEPS: u32 = 32;

/// Who does a store's upkeep: collecting garbage, merging small packs, packing small objects, deleting
/// expired snapshots, and checkpoints. See [`Options::upkeep`](crate::Options::upkeep).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Upkeep {
    /// Threads do it, which start when there is work and end when there is none. Commits are slowed
    /// a little each while they outrun those threads.
    ///
    /// A program may exit right after its only commit, so a handle's first commit does its own share
    /// of upkeep before it returns, as [`Store::finish_upkeep`](crate::Store::finish_upkeep) would.
    #[default]
    Background,
    /// Only [`Store::run_upkeep`](crate::Store::run_upkeep) does it, and nothing bounds garbage
    /// meanwhile. A commit still makes a checkpoint that is long overdue, or that a full disk needs.
    Manual,
}

/// The work that [upkeep](Upkeep) has before it, in a store's [health](crate::Health).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct UpkeepDebt {
    /// Whether [`Store::run_upkeep`](crate::Store::run_upkeep) would take a step.
    pub due: bool,
    /// Whether it has been failing, or nobody has been doing it, so that its bounds do not hold.
    pub stalled: bool,
    /// Why its last step failed, if it did.
    pub failure: Option<Error>,
    /// What deleted and overwritten objects still take on all nodes.
    pub garbage_bytes: u64,
    /// The bytes of the objects that ride in the catalog, and wait to be packed.
    pub inline_bytes: u64,
}

pub(crate) struct Upkeeper {
    mode: Upkeep,
    has_committed: AtomicBool,
    /// The debt when the handle was opened or last did its share. It answers for any growth since.
    baseline: Mutex<Debt>,
    shared: Arc<Shared>,
}

struct Shared {
    objects: Weak<Objects>,
    steps: Steps,
    lanes: Arc<Lanes>,
    threads: Workers,

    /// Set when the store is dropped.
    is_closed: Arc<AtomicBool>,
    background_steps: AtomicU64,
}

/// How far a caller goes with the rewriting of packs.
#[derive(Clone, Copy)]
enum Goal {
    /// Until no step is due.
    All,
    /// Until the debt is no more than this, and then one step further, so that any debt ends.
    Share(Debt),
}

impl Upkeeper {
    pub fn new(objects: &Arc<Objects>, mode: Upkeep, limits: UpkeepLimits) -> Self {
        let steps = Steps::new(limits);
        let debt = steps.debt(&objects.catalog);
        let shared = Arc::new(Shared {
            objects: Arc::downgrade(objects),
            steps,
            lanes: Lanes::new(
                objects.catalog.cluster.config.environment.clone(),
                debt.pack_pressure(),
            ),
            threads: Workers::new("duplet-upkeep", Lane::ALL.len()),

            is_closed: Arc::default(),
            background_steps: AtomicU64::new(0),
        });
        Self { mode, has_committed: AtomicBool::new(false), baseline: Mutex::new(debt), shared }
    }

    /// Never fails: the commit that it follows has succeeded, and a later commit tries again.
    pub fn after_commit(&self, objects: &Arc<Objects>, size: CommitSize) {
        let (catalog, Shared { steps, lanes, .. }) = (&objects.catalog, &*self.shared);
        if size.journal_bytes == 0 {
            shorten_journal_if_full(objects);
        }
        let is_first = !self.has_committed.swap(true, Relaxed);
        if self.mode == Upkeep::Manual {
            if catalog.is_checkpoint_overdue() {
                warn_if_failed(catalog.checkpoint_if_due());
            }
        } else if is_first
            || objects.environment().is_serial()
            || self.shared.wake(objects, &Lane::ALL).is_err()
        {
            self.do_share_in_passing(objects);
        } else {
            let bytes = size.pack_bytes.saturating_add(size.deleted_bytes);
            let longest_wait =
                LONGEST_WAIT + Duration::from_secs_f64(bytes as f64 / WAIT_BYTES_PER_SECOND);
            for lane in [Lane::Journal, Lane::Packs] {
                lanes.slow_down(lane, || steps.pressure(lane, catalog), longest_wait);
            }
            if self.shared.keep_workspace_in_background(objects).is_ok() {
                return;
            }
        }
        catalog.workspace().keep();
    }

    /// Takes every step that is due on the caller's thread.
    pub fn run(&self, objects: &Arc<Objects>, options: &Maintenance) -> Result<Report> {
        objects.catalog.refresh(Freshness::Commits)?;
        self.run_until(objects, options, Goal::All)
    }

    /// Takes this handle's share of the steps on the caller's thread.
    pub fn finish(&self, objects: &Arc<Objects>, options: &Maintenance) -> Result<Report> {
        if !self.has_committed.load(Relaxed) {
            return Ok(report(Operation::new(objects, options)));
        }
        let baseline = *self.baseline.lock();
        self.run_until(objects, options, Goal::Share(baseline))
    }

    /// Waits until the background's rewrites have paused, which they do until the next commit.
    pub fn give_way(&self, operation: &Operation<'_>) -> Result<()> {
        let journal = self.shared.claim(Lane::Journal, operation)?;
        self.shared.claim(Lane::Packs, operation)?;
        drop(journal);
        Ok(())
    }

    /// The warning that is due if upkeep has been failing, or nobody has been doing it.
    pub fn warning(&self, objects: &Objects) -> Option<String> {
        let (debt, failure) =
            (self.shared.steps.debt(&objects.catalog), self.shared.lanes.failure());
        let what = if debt.garbage.is_over_bound() {
            "deleted objects take more space than the live ones"
        } else if objects.catalog.is_checkpoint_overdue() {
            "the journal is long overdue for a checkpoint"
        } else if debt.small_packs.is_over_bound() || debt.inline.is_over_bound() {
            "small objects and small packs have piled up"
        } else if failure.is_some() && debt.pack_pressure() > 0.0 {
            "its last attempt failed"
        } else {
            return None;
        };
        let cause = failure.map(|error| format!(" ({error})")).unwrap_or_default();
        Some(format!(
            "upkeep has stalled: {what}{cause}; `duplet compact` does it, or says why it cannot"
        ))
    }

    /// It does no I/O.
    pub fn debt(&self, objects: &Objects) -> UpkeepDebt {
        let debt = self.shared.steps.debt(&objects.catalog);
        UpkeepDebt {
            due: self.shared.is_any_due(objects),
            stalled: self.warning(objects).is_some(),
            failure: self.shared.lanes.failure(),
            garbage_bytes: debt.garbage.level,
            inline_bytes: debt.inline.level,
        }
    }

    /// How many steps this handle has taken on threads of its own.
    #[cfg(feature = "_internals")]
    pub fn background_steps(&self) -> u64 {
        self.shared.background_steps.load(Relaxed)
    }

    /// Does this handle's share as part of a commit, leaving out the lanes that are busy or resting.
    fn do_share_in_passing(&self, objects: &Arc<Objects>) {
        let (shared, options) = (&self.shared, Maintenance::new());
        if !shared.is_any_due(objects) {
            return;
        }
        let (goal, mut operation) =
            (Goal::Share(*self.baseline.lock()), Operation::new(objects, &options));
        for lane in Lane::ALL {
            if let Some(claim) = shared.lanes.try_claim(lane) {
                // The lane keeps the failure, for `status` to tell of.
                let _ = shared.take_steps(&claim, &mut operation, goal);
            }
        }
        *self.baseline.lock() = shared.steps.debt(&objects.catalog);
    }

    fn run_until(
        &self,
        objects: &Arc<Objects>,
        options: &Maintenance,
        goal: Goal,
    ) -> Result<Report> {
        let (shared, mut operation, mut claims) =
            (&self.shared, Operation::new(objects, options), Vec::new());
        for lane in Lane::ALL {
            claims.extend(shared.claim(lane, &operation)?);
        }
        // The rewrites lengthen the journal, so a checkpoint may be due again after them.
        for lane in [Lane::Journal, Lane::Snapshots, Lane::Packs, Lane::Journal, Lane::Long] {
            let Some(claim) = claims.iter().find(|claim| claim.lane == lane) else { continue };
            match shared.take_steps(claim, &mut operation, goal) {
                Err(error) if error.kind() == ErrorKind::Cancelled => return Err(error),
                Err(error) => operation.ledger.pass_over(error),
                Ok(()) => {}
            }
        }
        if self.has_committed.load(Relaxed) {
            objects.catalog.workspace().keep();
        }
        *self.baseline.lock() = shared.steps.debt(&objects.catalog);
        Ok(report(operation))
    }
}

fn report(operation: Operation<'_>) -> Report {
    let (view, report) = (operation.objects.catalog.view(), operation.into_report());
    let are_online =
        view.is_complete() && view.holders().all(|(_, it)| it.state == NodeState::Online);
    Report { healthy: are_online && report.failures.is_empty(), ..report }
}

impl Drop for Upkeeper {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Relaxed);
    }
}

impl Shared {
    fn is_any_due(&self, objects: &Objects) -> bool {
        Lane::ALL.into_iter().any(|lane| self.steps.is_due(lane, &objects.catalog))
    }

    /// Starts a step in the background for each of `lanes` that is due and free. It fails if no
    /// thread can be had.
    fn wake(self: &Arc<Self>, objects: &Objects, lanes: &[Lane]) -> std::io::Result<()> {
        for &lane in lanes {
            if self.steps.is_due(lane, &objects.catalog)
                && let Some(claim) = self.lanes.try_claim(lane)
            {
                let shared = self.clone();
                self.threads.submit(move || shared.step_in_background(claim))?;
            }
        }
        Ok(())
    }

    /// Growing the working space writes megabytes to every node, which no put should wait for. If the
    /// lane is taken, its step does this as it ends.
    fn keep_workspace_in_background(self: &Arc<Self>, objects: &Objects) -> std::io::Result<()> {
        if objects.catalog.workspace().is_due()
            && let Some(claim) = self.lanes.try_claim(Lane::Long)
        {
            let shared = self.clone();
            self.threads.submit(move || {
                let Some(objects) = shared.objects_if_open() else { return };
                objects.catalog.workspace().keep();
                drop(claim);
                let _ = shared.wake(&objects, &Lane::ALL);
            })?;
        }
        Ok(())
    }

    fn objects_if_open(&self) -> Option<Arc<Objects>> {
        self.objects.upgrade().filter(|_| !self.is_closed.load(Relaxed))
    }

    fn step_in_background(self: &Arc<Self>, claim: Claim) {
        let Some(objects) = self.objects_if_open() else { return };
        let options = Maintenance::new().cancel_when(self.is_closed.clone());
        // The process may exit in this step, so the sweep for earlier such exits starts beside it.
        let start_sweep = || drop(self.wake(&objects, &[Lane::Long]));
        let result = self.take_step(&claim, &mut Operation::new(&objects, &options), &start_sweep);
        self.background_steps.fetch_add(1, Relaxed);
        // A commit that found the lane claimed counts on this look at what is due.
        drop(claim);
        if result.is_ok() {
            let _ = self.wake(&objects, &Lane::ALL);
        }
    }

    /// Waits for a lane, unless the operation's time runs out first.
    fn claim(&self, lane: Lane, operation: &Operation<'_>) -> Result<Option<Claim>> {
        loop {
            operation.budget.check_cancel()?;
            if let Some(claim) = self.lanes.claim_within(lane, NAP) {
                return Ok(Some(claim));
            }
            if operation.budget.is_late() {
                operation.budget.stop();
                return Ok(None);
            }
        }
    }

    /// Takes a lane's steps until `goal` is reached or the time is up.
    fn take_steps(&self, claim: &Claim, operation: &mut Operation<'_>, goal: Goal) -> Result<()> {
        let (catalog, mut steps) = (&operation.objects.catalog, 0);
        while self.steps.is_due(claim.lane, catalog) && operation.budget.may_go_on()? {
            steps += 1;
            let before = self.steps.debt(catalog);
            self.take_step(claim, operation, &|| ())?;
            operation.budget.advance();
            let is_last = match (claim.lane, goal) {
                (Lane::Journal, _) => true,
                (Lane::Snapshots, Goal::Share(_)) => steps == SHARE_OF_RELEASE_STEPS,
                (Lane::Packs, Goal::Share(baseline)) => {
                    let after = self.steps.debt(catalog);
                    // Garbage rises while a pack is moved in parts. The next writer moves the next.
                    let was_part =
                        after.garbage.level > before.garbage.level && after.pack_pressure() <= 1.0;
                    was_part || !before.has_grown_since(&baseline)
                }
                _ => false,
            };
            if is_last {
                break;
            }
        }
        Ok(())
    }

    fn take_step(
        &self,
        claim: &Claim,
        operation: &mut Operation<'_>,
        on_sweep_due: &dyn Fn(),
    ) -> Result<()> {
        let (catalog, failures_before) =
            (&operation.objects.catalog, operation.ledger.report.failures.len());
        let pressure = self.steps.pressure(claim.lane, catalog);
        let result = self.steps.take(claim.lane, operation, on_sweep_due);
        operation.budget.check_cancel()?;
        catalog.workspace().keep();
        claim.end_step(
            pressure,
            &result,
            operation.ledger.report.failures.get(failures_before).cloned(),
        );
        result
    }
}
