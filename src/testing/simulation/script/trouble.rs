//! Makes up the faults of a simulation: harm that stays, faults that pass, and traps.

use super::Script;
use crate::format::Area;
use crate::testing::disk::Loss;
use crate::testing::simulation::fleet::{Fault, Harm};
use crate::testing::simulation::honesty::Conditions;
use crate::testing::simulation::promise::{Promise, Slots};
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Trap, Watch};
use crate::testing::simulation::{Checked, Simulation};

impl Script {
    pub(super) fn harm(&mut self, simulation: &mut Simulation) -> Checked {
        let (slot, seed) = (self.choices.pick(&simulation.fleet.seated()), self.choices.seed());
        if !self.allows(Promise {
            harmed: simulation.promise.harmed | Slots::of([slot]),
            ..simulation.promise
        }) {
            return if self.choices.one_in(3) { simulation.mend(0) } else { Ok(()) };
        }
        match self.choices.below(9) {
            ..8 if self.temper.only_wipes => simulation.harm(slot, Harm::Wipe),
            0 | 1 => simulation.harm(slot, Harm::Wipe),
            2 | 3 => simulation.harm(slot, Harm::Rollback),
            4 | 5 => simulation.harm(slot, Harm::Rot(Area::Shards, seed)),
            6 | 7 => simulation.harm(slot, Harm::Rot(Area::Catalog, seed)),
            _ => simulation
                .harm(slot, Harm::Rot(self.choices.pick(&[Area::Root, Area::Claims]), seed)),
        }
        let seated = simulation.fleet.seated();
        simulation.fleet.back_up(self.choices.pick(&seated));
        Ok(())
    }

    pub(super) fn add_trouble(&mut self, simulation: &Simulation, round: &mut Round) {
        let slots = simulation.fleet.slots.len();
        let mut faults = std::mem::take(&mut self.faults);
        faults.retain(|_| self.choices.one_in(2));
        if self.choices.one_in(self.temper.fault) {
            let fault = self.fault();
            faults.extend(self.some(slots).iter().map(|slot| (slot, fault)));
        }
        // Often the trouble is with a disk that is being replaced, and its new disk is well.
        let replaced = round.actions().fold(Slots::NONE, |slots, action| slots | action.replaced());
        if replaced != Slots::NONE && self.choices.one_in(self.temper.fault) {
            faults.extend(replaced.iter().map(|slot| (slot, Fault::Away)));
        }
        if !self.choices.one_in(3) {
            round.spared = simulation.promise.replacing;
        }
        for fault in faults {
            self.try_adding(simulation, round, |round| round.faults.push(fault));
        }
        self.faults = round.faults.clone();
        for part in 0..round.parts.len() {
            if round.parts.len() > 1 && self.choices.one_in(self.temper.fault) {
                let blind = self.some(slots);
                self.try_adding(simulation, round, |round| round.parts[part].blind = blind);
            }
        }
        while round.traps.len() < 2 && self.choices.one_in(self.temper.trap) {
            let trap = self.trap(slots, round.parts.len() > 1);
            self.try_adding(simulation, round, |round| round.traps.push(trap));
        }
        if round.parts.len() > 1 && self.choices.one_in(2) {
            let (watch, after) = self.moment();
            round.traps.push(Trap { watch, after, event: Event::Pause });
        }
    }

    /// Faults that stay as they are, for an examination. They may go beyond the promise.
    pub(super) fn conditions(&mut self, simulation: &Simulation) -> Conditions {
        let mut conditions = Conditions::default();
        for _ in 0..self.choices.pick(&[0, 1, 1, 1, 2]) {
            let fault = self.choices.pick(&[
                Fault::Away,
                Fault::Away,
                Fault::Away,
                Fault::ReadOnly,
                Fault::Full(0),
            ]);
            let slots = self.some(simulation.fleet.slots.len());
            conditions.faults.extend(slots.iter().map(|slot| (slot, fault)));
        }
        if self.choices.one_in(2) {
            conditions.spared = simulation.promise.replacing;
        }
        conditions
    }

    pub(super) fn try_adding(
        &self,
        simulation: &Simulation,
        round: &mut Round,
        add: impl FnOnce(&mut Round),
    ) {
        let mut worse = round.clone();
        add(&mut worse);
        let events: Vec<_> = worse.traps.iter().map(|trap| trap.event).collect();
        if self.allows(worse.strain(simulation.promise, &events)) {
            *round = worse;
        }
    }

    /// One slot, or up to half of them, or any number.
    pub(super) fn some(&mut self, slots: usize) -> Slots {
        let most = self.choices.pick(&[1, slots / 2, slots / 2, slots]).max(1);
        let first = self.choices.below(slots);
        Slots::of(
            (first..first + most - self.choices.skewed(2).min(most - 1)).map(|slot| slot % slots),
        )
    }

    fn fault(&mut self) -> Fault {
        let count = 1 + self.choices.below(6);
        match self.choices.below(14) {
            7 => Fault::ReadOnly,
            8 => Fault::Full(self.choices.skewed(15) as u64),
            9 => Fault::FewFiles(count - 1),
            10 => Fault::FailedSyncs(count as u32),
            11 => Fault::LostReplies(count as u32),
            12 => Fault::MisdirectedReads(count as u32),
            13 => Fault::ShortReads(count * 333),
            _ => Fault::Away,
        }
    }

    /// Which steps a trap counts, and how many it lets pass.
    pub(super) fn moment(&mut self) -> (Watch, usize) {
        let watches = [
            (Watch::Any, 9),
            (Watch::Change, 7),
            (Watch::Journal, 5),
            (Watch::JournalSync, 4),
            (Watch::NameSync, 4),
            (Watch::Shard, 4),
            (Watch::Removal, 3),
        ];
        let (watch, bits) = self.choices.pick(&watches);
        (watch, self.choices.skewed(bits))
    }

    fn trap(&mut self, slots: usize, is_race: bool) -> Trap {
        let (watch, after) = self.moment();
        let event = match self.choices.below(8) {
            0..3 => Event::Kill,
            3 | 4 => Event::PowerCut(self.loss()),
            // A disk that loses power loses its locks, which no process on its machine outlives.
            5 if !is_race => Event::Unplug(self.some(slots), self.loss()),
            5 | 6 => Event::Outage(self.some(slots)),
            _ => {
                return Trap {
                    watch,
                    after: after / slots,
                    event: Event::Glitch(Slots::of([self.choices.below(slots)])),
                };
            }
        };
        Trap { watch, after, event }
    }

    pub(super) fn loss(&mut self) -> Loss {
        if self.choices.one_in(2) { Loss::Random(self.choices.seed()) } else { Loss::Total }
    }
}
