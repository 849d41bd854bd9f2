//! The checks that a simulation makes between rounds.

use super::action::{Action, Stop};
use super::actor::Actor;
use super::fleet::{Harm, Tenancy};
use super::model::{KEYS, SnapshotChange, Verb};
use super::promise::Slots;
use super::round::Round;
use super::tally::Count;
use super::{Checked, Simulation};
use crate::Error;
use crate::format::Area;
use crate::testing::disk::Loss;

/// Far more than a store of the simulation has extents or shards.
const MOST_INSTALMENTS: usize = 300;

impl Simulation {
    /// Lists and reads everything.
    pub(super) fn read_all(&mut self, actor: usize, away: Slots) -> Checked {
        let is_there = |key: &usize| self.model.states.iter().any(|state| state[*key].is_some());
        let gets: Vec<_> = (0..KEYS.len()).filter(is_there).map(Action::Get).collect();
        let snapshots = self.model.snapshots().into_iter().map(Action::ReadSnapshot);
        let reads = [Action::List].into_iter().chain(gets).chain(snapshots);
        self.play(&Round::of(actor, reads).without(away)).map(drop)
    }

    /// Reads everything from a copy of the disks, after a power cut and with some of them away.
    pub(super) fn probe(&mut self, loss: Loss, away: Slots) -> Checked {
        let checked = self.on_a_copy(|copy| {
            copy.cut_power(loss);
            copy.read_all(0, away)
        });
        self.tally.add(Count::Probes, true);
        checked.map_err(|what| format!("after a power cut ({loss:?}) with {away:?} away, {what}"))
    }

    /// Does what an operator would: finishes what was begun, replaces and repairs. The store must
    /// then be healthy, and is owed its full promise again.
    pub(super) fn mend(&mut self, actor: usize) -> Checked {
        // No repair can know of these shards, which may have been harmed too.
        self.actors.iter_mut().for_each(Actor::abandon_long_put);
        self.replace_all(actor)?;
        if self.promise.displaced != Slots::NONE {
            self.fleet.attach_retired();
        }
        let (outcomes, _) =
            self.play(&Round::of(actor, [Action::Repair { is_known_only: false }]))?;
        let is_healthy = outcomes[0].is_done() && outcomes[0].report().is_some_and(|it| it.healthy);
        if self.promise.is_void {
            return Ok(());
        }
        let adds = self.fleet.with(&[Tenancy::Joining]).into_iter().map(Action::Add);
        let unfinished: Vec<_> = adds
            .chain(self.fleet.with(&[Tenancy::Leaving]).into_iter().map(Action::Drain))
            .collect();
        if !is_healthy && unfinished.is_empty() {
            return Err(format!("a repair left the store unhealthy: {outcomes:?}"));
        }
        self.promise.renew();
        if unfinished.is_empty() {
            return Ok(());
        }
        self.play(&Round::of(actor, unfinished))?;
        self.mend(actor)
    }

    /// Replaces every slot that waits for it, and empties a new disk if the store asks for that.
    fn replace_all(&mut self, actor: usize) -> Checked {
        let to_replace = Slots::of(self.fleet.with(&[Tenancy::ToReplace]));
        if to_replace == Slots::NONE {
            return Ok(());
        }
        loop {
            let (outcomes, _) = self.play(&Round::of(actor, [Action::Replace(to_replace)]))?;
            match outcomes[0].reply.as_ref().err().and_then(|error| self.slot_to_empty(error)) {
                Some(slot) => self.harm(slot, Harm::Wipe),
                None => return Ok(()),
            }
        }
    }

    /// The slot whose new disk a replace tells the operator to empty, because rot has left nothing
    /// on the disk that says which store it is of.
    pub(super) fn slot_to_empty(&self, error: &Error) -> Option<usize> {
        let message = error.to_string();
        self.promise.harmed.iter().find(|&slot| {
            let disk = self.fleet.newest_disk(slot);
            let is_named = message.starts_with(&format!("{:?} holds a foreign node", disk.name()));
            is_named && disk.used_files() > 0
        })
    }

    /// Runs a job again and again, each time until it has done its first piece of work. Every run
    /// must get further, so one of them must finish.
    pub(super) fn finish_in_instalments(&mut self, actor: usize, job: &Action) -> Checked {
        let mut round = Round::of(actor, [job.clone()]);
        round.parts[0].stop = Stop::OutOfTime(0);
        for _ in 0..MOST_INSTALMENTS {
            if !self.play(&round)?.0[0].is_unfinished() {
                return Ok(());
            }
        }
        Err(format!("{job:?} is not finished after {MOST_INSTALMENTS} runs with a time limit"))
    }

    /// Deletes everything and compacts. No shard may be left, whatever crashes there have been.
    pub(super) fn empty(&mut self) -> Checked {
        self.actors.iter_mut().for_each(Actor::let_go);
        let deletes = (0..KEYS.len()).map(|key| self.change(Verb::Delete, key)).collect();
        let mut actions = vec![Action::Commit(deletes, Default::default())];
        let snapshots = self.model.snapshots().into_iter();
        actions.extend(snapshots.map(|name| Action::Snapshot(SnapshotChange::Delete(name))));
        actions.extend([Action::Compact, Action::List]);
        self.play(&Round::of(0, actions))?;
        for slot in self.fleet.seated().into_iter().filter(|_| !self.promise.is_void) {
            let left = self.fleet.newest_disk(slot).state().disk.list(Area::Shards);
            if !left.is_empty() {
                return Err(format!("an empty store keeps {left:?} in slot {slot}"));
            }
        }
        Ok(())
    }
}
