//! Holds what a store says of itself against what it then does.
//!
//! `claims` checks the words of each operation against what the witness saw. `status` compares
//! `status` and a job's report with reads and a put, and `remedy` does as `status` advises. Those
//! two work on a copy of the disks, under faults that do not change while they look.

mod claims;
mod remedy;
mod status;

use super::action::{Action, Outcome};
use super::fleet::Fault;
use super::promise::Slots;
use super::round::Round;
use super::tally::Count;
use super::{Checked, Simulation};

/// The faults under which a store is examined.
#[derive(Clone, Debug, Default)]
pub(super) struct Conditions {
    pub faults: Vec<(usize, Fault)>,
    /// The slots whose newest disk has no part in their faults.
    pub spared: Slots,
}

impl Conditions {
    fn round(&self, actions: impl IntoIterator<Item = Action>) -> Round {
        Round { faults: self.faults.clone(), spared: self.spared, ..Round::of(0, actions) }
    }

    fn has_full_disks(&self) -> bool {
        self.slots_with(|fault| matches!(fault, Fault::Full(_))) != Slots::NONE
    }

    fn slots_with(&self, is_it: impl Fn(Fault) -> bool) -> Slots {
        Slots::of(self.faults.iter().filter(|&&(_, fault)| is_it(fault)).map(|&(slot, _)| slot))
    }
}

/// One examination of a store.
pub(super) struct Exam<'a> {
    pub conditions: Conditions,
    /// A job that has just ended, under the same conditions and with nothing beside it.
    pub job: Option<&'a Outcome>,
    /// Decides which nodes are lost, and which remedies are run.
    pub seed: u64,
}

impl Simulation {
    pub(super) fn examine(&mut self, exam: &Exam<'_>) -> Checked {
        let Exam { conditions, job, seed } = exam;
        let promise = conditions.round([Action::Compact]).strain(self.promise, &[]);
        if promise.has_rollback() && !promise.owes_safety() {
            // Each look may then find another state, so no two need agree.
            return Ok(());
        }
        let mut rng = fastrand::Rng::with_seed(*seed);
        let checked = self.on_a_copy(|copy| {
            if promise.has_rot {
                // A cached read can do without the checksums of blocks, so it may be luckier.
                copy.fleet.disks().for_each(|disk| disk.make_uncached());
            }
            let Some(seen) = copy.observe(conditions)? else { return Ok(()) };
            copy.tally.add(Count::StatusChecks, true);
            copy.check_status(conditions, &seen)?;
            if let Some(job) = job {
                copy.check_report(job, &seen)?;
            }
            copy.check_survival(conditions, seen.status.survives, &mut rng)?;
            match seen.status.problems.iter().any(|it| it.remedy.is_some()) && rng.bool() {
                true => copy.follow_advice(conditions.clone(), seen, &mut rng),
                false => copy.check_writable(conditions, &seen.status),
            }
        });
        checked.map_err(|what| format!("{what}; that was under {conditions:?}"))
    }
}
