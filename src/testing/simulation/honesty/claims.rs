//! Checks the words of one operation: "nothing was changed", "finished", "healthy" and "lost".

use crate::format::{Format, Role};
use crate::testing::simulation::action::{Action, Outcome, Reply, Stop};
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Weather;
use crate::testing::simulation::witness::{Facts, Sighting};
use crate::testing::simulation::{Checked, Simulation};
use crate::{Error, ErrorKind};

fn says_nothing_changed(error: &Error) -> bool {
    use ErrorKind::{Busy, Conflict, InvalidInput, NoQuorum};
    matches!(error.kind(), Conflict | NoQuorum | Busy | InvalidInput)
        || error.to_string().contains("nothing was changed")
}

/// Whether a convert of `prefix` takes `key`.
fn is_under(prefix: Option<&str>, key: &str) -> bool {
    prefix.is_none_or(|prefix| key.split('/').next() == Some(prefix))
}

/// How far one step took the store towards what `action` asks for; negative if it undid that.
/// Any writer finishes or drops what others left half done, which is no work of its own.
fn progress(action: &Action, Sighting { before, after, .. }: &Sighting) -> isize {
    let rise =
        |measure: &dyn Fn(&Facts) -> usize| measure(after) as isize - measure(before) as isize;
    match action {
        Action::Convert(layout, prefix) => rise(&|facts| {
            let converted = facts.extent_layouts.iter().filter(|(_, used)| used == layout);
            converted.count() + usize::from(prefix.is_none() && facts.default_layout == *layout)
        }),
        Action::Upgrade => rise(&|facts| (facts.format == Format::Two).into()),
        &Action::Add(slot) => rise(&|facts| facts.seating(slot).is_some().into()),
        &Action::Drain(slot) => rise(&|facts| match facts.seating(slot) {
            Some(seating) => (seating.seat.role == Role::Draining).into(),
            None => 2,
        }),
        _ => (action.replaced() & after.reseated_since(before)).len() as isize,
    }
}

/// Whether the step can only have been taken for `outcome`, one of the round's `outcomes`. A
/// handle's threads share its queues, so a step shows its process and not its thread. That leaves
/// doubt only for a seating, which a commit on another thread makes just as a `replace` does.
fn is_work_of(outcome: &Outcome, sighting: &Sighting, outcomes: &[Outcome]) -> bool {
    let was_under_way =
        |it: &Outcome| it.actor == sighting.actor && it.during.contains(&sighting.tick);
    let is_committing = |it: &Outcome| matches!(it.action, Action::Commit(..)) && was_under_way(it);
    let may_be_a_commits =
        matches!(outcome.action, Action::Replace(_)) && outcomes.iter().any(is_committing);
    was_under_way(outcome) && !may_be_a_commits
}

impl Simulation {
    pub(in crate::testing::simulation) fn check_claims(
        &self,
        outcome: &Outcome,
        outcomes: &[Outcome],
        sightings: &[Sighting],
        weather: &Weather,
    ) -> Checked {
        if weather.has_killed(outcome.actor) {
            return Ok(());
        }
        // The model holds a commit to these words, since it knows what became of the objects.
        if let Err(error) = &outcome.reply
            && says_nothing_changed(error)
        {
            let own = sightings.iter().filter(|it| is_work_of(outcome, it, outcomes));
            if own.map(|it| progress(&outcome.action, it)).sum::<isize>() > 0 {
                return Err("an error says that nothing was changed, and something was".to_owned());
            }
        }
        self.check_loss(outcome, weather)?;
        if let (Action::Upgrade, Ok(_)) = (&outcome.action, &outcome.reply)
            && self.stage.witness().facts().is_some_and(|facts| facts.format != Format::Two)
        {
            return Err("an upgrade has succeeded, and readers find the old format".to_owned());
        }
        let Some(report) = outcome.report() else { return Ok(()) };
        if !report.finished && !matches!(outcome.stop, Stop::OutOfTime(_)) {
            return Err("a job without a time limit is not finished".to_owned());
        }
        let facts = self.stage.witness().facts();
        let Some(facts) = facts.filter(|_| weather.is_alone && weather.is_steady) else {
            return Ok(());
        };
        let lacking = facts.slots_that_lack_shards();
        if report.healthy && lacking != Slots::NONE {
            return Err(format!("a job calls the store healthy while {lacking:?} lack shards"));
        }
        if outcome.is_done()
            && self.promise.faulty == Slots::NONE
            && !self.has_done(&outcome.action, &facts)
        {
            return Err("a job says that it has finished, and its work is not done".to_owned());
        }
        Ok(())
    }

    /// Nothing may be given up on while the faults are such that no data can be lost.
    fn check_loss(&self, outcome: &Outcome, weather: &Weather) -> Checked {
        let is_corrupt = |error: &Error| error.kind() == ErrorKind::Corrupt;
        let gives_up = match &outcome.reply {
            Ok(Reply::Report(report)) => !report.lost.is_empty(),
            Ok(Reply::Held(_, _, Err(error))) | Err(error) => is_corrupt(error),
            Ok(_) => false,
        };
        // A store cannot know what a disk holds that is no longer on its list.
        let is_unlisted = self.promise.displaced.iter().any(|it| self.fleet.slots[it].shelved > 0);
        match gives_up && !self.promise.is_void && !weather.has_false_reads && !is_unlisted {
            true => Err(format!("data that can be saved is called lost, under {:?}", self.promise)),
            false => Ok(()),
        }
    }

    fn has_done(&self, action: &Action, facts: &Facts) -> bool {
        let lacking = facts.slots_that_lack_shards();
        match action {
            Action::Repair { .. } => {
                lacking - self.promise.replacing == Slots::NONE || !self.promise.owes_reads()
            }
            &Action::Drain(slot) => facts.seating(slot).is_none(),
            Action::Convert(layout, prefix) => {
                let mut taken = facts.extent_layouts.iter().filter(|it| is_under(*prefix, it.0));
                taken.all(|it| it.1 == *layout)
                    && (prefix.is_some() || facts.default_layout == *layout)
            }
            Action::Replace(slots) => slots.iter().all(|slot| {
                let is_whole = !lacking.has(slot) || !self.promise.owes_reads();
                is_whole && facts.is_holder(self.fleet.newest_disk(slot))
            }),
            _ => true,
        }
    }
}
