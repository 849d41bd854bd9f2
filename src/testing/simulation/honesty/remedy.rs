//! Does what `status` advises, as an operator would. The advice must help, and never harm.

use std::io;

use fastrand::Rng;

use super::Conditions;
use super::status::Seen;
use crate::format::{Area, FileName};
use crate::testing::simulation::action::{Action, Reply};
use crate::testing::simulation::fleet::{Fault, Tenancy};
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::tally::Count;
use crate::testing::simulation::{Checked, Simulation};
use crate::{ErrorKind, NodeState, Problem, Result, Status};

/// How many remedies are run in a row.
const MOST_REMEDIES: usize = 3;

fn had_no_room_to_commit(reply: &Result<Reply>) -> bool {
    let Ok(Reply::Report(report)) = reply else { return false };
    report.failures.iter().any(|error| {
        let is_full = error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::StorageFull);
        is_full && error.kind() == ErrorKind::NoQuorum
    })
}

impl Simulation {
    /// While disks that are only away can save an object, nothing may advise giving up on them.
    pub(super) fn check_advice(&self, conditions: &Conditions, seen: &Seen) -> Checked {
        if self.promise.is_void || seen.unreadable.is_empty() {
            return Ok(());
        }
        let away = conditions.slots_with(|fault| fault == Fault::Away) - self.promise.replacing;
        for Problem { what, remedy, .. } in &seen.status.problems {
            let remedy = remedy.as_deref().unwrap_or_default();
            let replaces = remedy.starts_with("duplet replace")
                && self.slots_named(remedy) & away != Slots::NONE;
            if replaces || remedy.starts_with("duplet rm") || what.contains("or deleted") {
                return Err(format!(
                    "status advises giving up on what a returning disk would save: {what}; {remedy}"
                ));
            }
        }
        Ok(())
    }

    /// Runs some remedies. Then the faults end, and all that is owed must be there.
    pub(super) fn follow_advice(
        &mut self,
        mut conditions: Conditions,
        mut seen: Seen,
        rng: &mut Rng,
    ) -> Checked {
        let mut earlier_problems = Vec::new();
        for _ in 0..MOST_REMEDIES {
            let remedies = seen.status.problems.iter().filter_map(|it| it.remedy.clone());
            let Some(remedy) = rng.choice(remedies.collect::<Vec<_>>()) else { break };
            let Some(action) = self.prepare_remedy(&remedy, &seen.status, &mut conditions)? else {
                break;
            };
            let reply = self.play(&conditions.round([action]))?.0.swap_remove(0).reply;
            self.tally.add(Count::RemediesRun, true);
            let failure = |what: String| Err(format!("`{remedy}` {what}; it gave {reply:?}"));
            let Some(now) = self.observe(&conditions)? else {
                return failure("left too few nodes for a status".to_owned());
            };
            if !now.unreadable.is_subset(&seen.unreadable) {
                return failure(format!(
                    "made {:?} unreadable",
                    &now.unreadable - &seen.unreadable
                ));
            }
            if now.status.survives < seen.status.survives
                && let Err(what) = self.check_survival(&conditions, seen.status.survives, rng)
            {
                return failure(format!("has weakened the store: before it, {what}"));
            }
            // Status has warned that the store is full, and cannot know a commit's size to the byte.
            if !seen.status.writable && conditions.has_full_disks() && had_no_room_to_commit(&reply)
            {
                break;
            }
            if self.has_note_that_must_stay(&conditions) {
                break;
            }
            earlier_problems.push(seen.status.problems);
            if earlier_problems.contains(&now.status.problems) {
                return failure(format!("did not help with {:?}", now.status.problems));
            }
            self.check_status(&conditions, &now)?;
            seen = now;
        }
        if conditions.faults.is_empty() || self.promise.is_void {
            return Ok(());
        }
        self.mend(0)?;
        self.read_all(0, Slots::NONE)
    }

    /// The action for a command line. For a replace, this also puts in the new disks that it needs.
    /// `None` if the command names a seat whose joining or leaving the simulation has not seen end.
    fn prepare_remedy(
        &mut self,
        remedy: &str,
        status: &Status,
        conditions: &mut Conditions,
    ) -> Checked<Option<Action>> {
        let words: Vec<_> = remedy.split(' ').collect();
        let slots = self.slots_named(remedy);
        let seats = words.iter().filter(|word| word.starts_with("node-")).count();
        if slots.len() < seats
            || slots & Slots::of(self.fleet.with(&[Tenancy::Leaving])) != Slots::NONE
        {
            return Ok(None);
        }
        Ok(Some(match words[..] {
            ["duplet", "repair", "STORE"] => Action::Repair { is_known_only: false },
            ["duplet", "repair", "STORE", "--known"] => Action::Repair { is_known_only: true },
            ["duplet", "scrub", "STORE"] => Action::Scrub,
            ["duplet", "compact", "STORE"] => Action::Compact,
            ["duplet", "replace", "STORE", ..] => {
                // To replace a faulty disk in place is to put another there, unless that was done.
                let begun = status.nodes.iter().filter(|node| node.state == NodeState::Replacing);
                let begun = begun.filter_map(|node| self.fleet.slot_of_seat(node.name.as_ref()?));
                let faulty = conditions.slots_with(|_| true) - conditions.spared - Slots::of(begun);
                let renewed = if words.contains(&"--with") { slots } else { slots & faulty };
                for slot in renewed.iter() {
                    self.bring_new_disk(slot);
                }
                conditions.spared = conditions.spared | renewed;
                if renewed == Slots::NONE {
                    Action::ReplaceInPlace(slots)
                } else {
                    Action::Replace(slots)
                }
            }
            _ => return Err(format!("the simulation does not know how to run `{remedy}`")),
        }))
    }

    /// Whether a read-only disk has a note of damage. No repair can clear that note, so status goes
    /// on advising one although the shard is mended.
    fn has_note_that_must_stay(&self, conditions: &Conditions) -> bool {
        let read_only = conditions.slots_with(|fault| fault == Fault::ReadOnly);
        let disks = read_only.iter().flat_map(|slot| &self.fleet.slots[slot].disks);
        let mut files = disks.flat_map(|disk| disk.files_in(Area::Notes));
        files.any(|file| matches!(file, FileName::Note(..)))
    }

    fn slots_named(&self, command: &str) -> Slots {
        Slots::of(command.split(' ').filter_map(|word| self.fleet.slot_of_seat(word)))
    }
}
