//! The checks that a simulation makes between rounds.

use super::actor::{Action, Reply};
use super::fleet::Tenancy;
use super::model::{KEYS, Verb};
use super::promise::Slots;
use super::round::Round;
use super::{Checked, Simulation};
use crate::node::Area;
use crate::testing::disk::Loss;

impl Simulation {
    /// Lists and reads everything.
    pub(super) fn read_all(&mut self, actor: usize, away: Slots) -> Checked {
        let is_there = |key: &usize| self.model.states.iter().any(|state| state[*key].is_some());
        let gets: Vec<_> = (0..KEYS.len()).filter(is_there).map(Action::Get).collect();
        self.play(&Round::of(actor, [Action::List].into_iter().chain(gets)).without(away)).map(drop)
    }

    /// Reads everything from a copy of the disks, after a power cut and with some of them away.
    pub(super) fn probe(&mut self, loss: Loss, away: Slots) -> Checked {
        let mut fork = self.fork();
        fork.cut_power(loss);
        let checked = fork.read_all(0, away);
        self.tally.probes += 1;
        checked.map_err(|what| format!("after a power cut ({loss:?}) with {away:?} away, {what}"))
    }

    /// Does what an operator would: finishes what was begun, replaces and repairs. The store must
    /// then be healthy, and is owed its full promise again.
    pub(super) fn mend(&mut self, actor: usize) -> Checked {
        // No repair can know of these shards, which may have been harmed too.
        self.actors.iter_mut().for_each(|actor| actor.staged = None);
        if !self.fleet.with(&[Tenancy::ToReplace]).is_empty() {
            self.play(&Round::of(actor, [Action::Replace]))?;
        }
        let (outcomes, _) =
            self.play(&Round::of(actor, [Action::Repair { is_known_only: false }]))?;
        let is_healthy = matches!(&outcomes[0].reply, Ok(Reply::Report(it)) if it.healthy && it.failures.is_empty());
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
        (self.promise.harmed, self.promise.missed) = (Slots::NONE, Slots::NONE);
        self.promise.has_silent_harm = false;
        if unfinished.is_empty() {
            return Ok(());
        }
        self.play(&Round::of(actor, unfinished))?;
        self.mend(actor)
    }

    /// Deletes everything and compacts. No shard may be left, whatever crashes there have been.
    pub(super) fn empty(&mut self) -> Checked {
        let deletes = (0..KEYS.len()).map(|key| self.change(Verb::Delete, key)).collect();
        self.play(&Round::of(
            0,
            [Action::Commit(deletes, Default::default()), Action::Compact, Action::List],
        ))?;
        for slot in self.fleet.seated().into_iter().filter(|_| !self.promise.is_void) {
            let left = self.fleet.newest_disk(slot).state().disk.list(Area::Shards);
            if !left.is_empty() {
                return Err(format!("an empty store keeps {left:?} in slot {slot}"));
            }
        }
        Ok(())
    }
}
