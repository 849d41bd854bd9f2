//! Compares `status`, and the report of a job, with what reads and a put then do.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::Conditions;
use crate::testing::simulation::action::{Action, Outcome, Reply, Style};
use crate::testing::simulation::fleet::Fault;
use crate::testing::simulation::model::{KEYS, SNAPSHOTS, Verb};
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::snapshots::seen_by;
use crate::testing::simulation::{Checked, Simulation};
use crate::{ErrorKind, NodeState, NodeStatus, Status};

/// What `status` said, and what reading every key then gave.
pub(super) struct Seen {
    pub status: Status,
    pub unreadable: BTreeSet<String>,
}

impl Simulation {
    /// `None` if too few nodes answer for there to be a status.
    pub(super) fn observe(&mut self, conditions: &Conditions) -> Checked<Option<Seen>> {
        let Some(status) = self.status(conditions)? else { return Ok(None) };
        Ok(Some(Seen { status, unreadable: self.unreadable_keys(conditions)? }))
    }

    fn status(&mut self, conditions: &Conditions) -> Checked<Option<Status>> {
        match self.play(&conditions.round([Action::Status]))?.0.swap_remove(0).reply {
            Ok(Reply::Status(status)) => Ok(Some(status)),
            _ => Ok(None),
        }
    }

    fn unreadable_keys(&mut self, conditions: &Conditions) -> Checked<BTreeSet<String>> {
        let (outcomes, _) = self.play(&conditions.round((0..KEYS.len()).map(Action::Get)))?;
        let has_failed =
            |it: &Outcome| it.reply.as_ref().is_err_and(|it| it.kind() != ErrorKind::NotFound);
        let failed = KEYS.iter().zip(&outcomes).filter(|(_, outcome)| has_failed(outcome));
        Ok(failed.map(|(key, _)| key.to_string()).collect())
    }

    pub(super) fn check_status(&mut self, conditions: &Conditions, seen: &Seen) -> Checked {
        let Seen { status, unreadable } = seen;
        self.check_listed("status", status.unreadable.iter().cloned().collect(), unreadable)?;
        self.check_snapshots(conditions, status)?;
        if (status.healthy && status.writable) != status.problems.is_empty() {
            return Err(format!("status is at odds with itself: {status:?}"));
        }
        let away = conditions.slots_with(|fault| fault == Fault::Away);
        if status.healthy
            && (away - conditions.spared) & Slots::of(self.fleet.seated()) != Slots::NONE
        {
            return Err(format!("status is healthy with {away:?} away"));
        }
        self.check_advice(conditions, seen)?;
        // The reads have met whatever was hidden, and could say so if a node takes a note.
        if conditions.faults.is_empty()
            && !unreadable.is_empty()
            && self.status(conditions)?.is_some_and(|status| status.healthy)
        {
            return Err(format!("status is healthy just after reads of {unreadable:?} failed"));
        }
        Ok(())
    }

    /// A snapshot that is listed must be unreadable. Unless damage can hide, one that is unreadable
    /// must have something that is listed.
    fn check_snapshots(&mut self, conditions: &Conditions, status: &Status) -> Checked {
        let names = self.model.snapshots();
        if names.is_empty() && status.unreadable_in_snapshots.is_empty() {
            return Ok(());
        }
        let (outcomes, _) =
            self.play(&conditions.round(names.iter().copied().map(Action::ReadSnapshot)))?;
        let failed = names.iter().zip(&outcomes).filter(|(_, outcome)| seen_by(outcome).is_none());
        let failed: Vec<_> = failed.map(|(&name, _)| SNAPSHOTS[name]).collect();
        let listed = &status.unreadable_in_snapshots;
        let is_true = listed.iter().all(|path| failed.iter().any(|name| path.starts_with(name)));
        let is_silent = !failed.is_empty() && listed.is_empty() && status.unreadable.is_empty();
        if !is_true || (is_silent && self.promise.is_damage_visible()) {
            return Err(format!(
                "status calls {listed:?} unreadable, and reads of {failed:?} fail"
            ));
        }
        Ok(())
    }

    pub(super) fn check_report(&self, job: &Outcome, seen: &Seen) -> Checked {
        let Some(report) = job.report() else { return Ok(()) };
        let listed = report.lost.iter().chain(&report.unavailable).cloned().collect();
        self.check_listed(&format!("the report of {:?}", job.action), listed, &seen.unreadable)?;
        // A view is read after the job, and may meet damage that the job had no reason to look for.
        let has_damage =
            |node: &NodeStatus| node.damaged_shards > 0 || node.state == NodeState::Damaged;
        let is_found_since =
            !job.through_view.is_empty() && seen.status.nodes.iter().any(has_damage);
        match report.healthy && !seen.status.healthy && !is_found_since {
            true => Err(format!(
                "a job calls the store healthy, and status does not: {job:?}, {:?}",
                seen.status
            )),
            false => Ok(()),
        }
    }

    /// A key that is listed must be unreadable. The converse holds unless damage can hide.
    fn check_listed(
        &self,
        who: &str,
        listed: BTreeSet<String>,
        unreadable: &BTreeSet<String>,
    ) -> Checked {
        let agrees = match self.promise.is_damage_visible() {
            true => listed == *unreadable,
            false => listed.is_subset(unreadable),
        };
        match agrees {
            true => Ok(()),
            false => {
                Err(format!("{who} calls {listed:?} unreadable, and reads of {unreadable:?} fail"))
            }
        }
    }

    /// Takes away as many more nodes as `status` has said that the store `survives`.
    pub(super) fn check_survival(
        &mut self,
        conditions: &Conditions,
        survives: usize,
        rng: &mut Rng,
    ) -> Checked {
        if survives == 0 || !self.promise.is_damage_visible() {
            return Ok(());
        }
        let mut slots = self.fleet.seated();
        slots.retain(|&slot| !conditions.faults.contains(&(slot, Fault::Away)));
        rng.shuffle(&mut slots);
        slots.truncate(survives);
        let mut worse = conditions.clone();
        worse.faults.extend(slots.iter().map(|&slot| (slot, Fault::Away)));
        worse.spared = worse.spared - Slots::of(slots.iter().copied());
        self.on_a_copy(|copy| match copy.unreadable_keys(&worse)? {
            keys if keys.is_empty() => Ok(()),
            keys => Err(format!(
                "status says that the store survives {survives} more losses, and without \
                 {slots:?} reads of {keys:?} fail"
            )),
        })
    }

    pub(super) fn check_writable(&mut self, conditions: &Conditions, status: &Status) -> Checked {
        let content = self.content(self.options.tuning.staged_bytes);
        let put = Action::Commit(vec![self.change(Verb::Put(content), 0)], Style::default());
        let reply = self.play(&conditions.round([put]))?.0.swap_remove(0).reply;
        let is_excused = match status.writable {
            // A rotten run of the catalog can stop a put, and no listing shows it.
            true => self.promise.has_silent_harm,
            // Opening an epoch clears old files away, which can make just enough room.
            false => {
                conditions.has_full_disks()
                    && status.problems.iter().any(|it| it.what.contains("is full"))
            }
        };
        match status.writable == reply.is_ok() || is_excused {
            true => Ok(()),
            false => Err(format!(
                "status says that writable is {}, and a put gives {reply:?}",
                status.writable
            )),
        }
    }
}
