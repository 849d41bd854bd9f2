//! Makes a simulation up as it goes: its store, its faults and its operations.
//!
//! Invariant: unless a run is reckless, a fault is imposed only if the store still owes safety
//! under it. Each run also favours its own few kinds of trouble, since rare states are reached by
//! much of one thing and not by a little of everything.

use std::sync::LazyLock;
use std::time::Duration;

use super::actor::{Action, Actor, Style};
use super::choices::Choices;
use super::fleet::{Fault, Hardware, Harm, Tenancy};
use super::model::{Change, Content, Guard, KEYS, Verb};
use super::promise::{Promise, Slots};
use super::round::{Part, Round};
use super::stage::{Event, Trap, Watch};
use super::{ACTORS, Checked, Setup, Simulation, TUNING};
use crate::Layout;
use crate::node::Area;
use crate::testing::disk::Loss;

const MOST_SLOTS: usize = 10;

/// Small ones come twice, since their quorums are the easiest to split.
static LAYOUTS: LazyLock<Vec<Layout>> = LazyLock::new(|| {
    let specs = "simplex:2 simplex:2 copies:2 copies:3 copies:3 copies:4 fvy rs:2+2 rs:3+2 best:5,3 best:6,3 simplex:3";
    specs.split(' ').map(|spec| spec.parse().expect("it is a layout")).collect()
});

/// One in how many times each kind of trouble comes.
#[derive(Debug)]
struct Temper {
    fault: usize,
    trap: usize,
    race: usize,
    harm: usize,
    maintenance: usize,
    reshaping: usize,
    probe: usize,
    /// Whether faults may go beyond the promise.
    is_reckless: bool,
    only_wipes: bool,
}

pub(super) struct Script {
    choices: Choices,
    temper: Temper,
    /// The faults of the last round, which tend to go on.
    faults: Vec<(usize, Fault)>,
}

impl Script {
    pub fn new(mut choices: Choices) -> (Self, Setup) {
        let mut rate = |often| choices.pick(&[250, 8, often]);
        let (fault, trap, race, harm) = (rate(2), rate(2), rate(2), rate(4));
        let (maintenance, reshaping, probe) = (rate(3), rate(4), rate(3));
        let is_reckless = choices.one_in(8);
        let only_wipes = is_reckless && choices.one_in(2);
        let temper = Temper {
            fault,
            trap,
            race,
            harm,
            maintenance,
            reshaping,
            probe,
            is_reckless,
            only_wipes,
        };
        let layout = choices.pick(&LAYOUTS);
        let slots = layout.nodes() + choices.pick(&[0, 0, 1, 2]);
        let buckets = match choices.below(8) {
            6 => Slots::of((0..MOST_SLOTS).filter(|_| choices.one_in(2))),
            5 | 7 => Slots::of(0..MOST_SLOTS),
            _ => Slots::NONE,
        };
        let is_lockless = buckets != Slots::NONE && !choices.one_in(4);
        let hardware = Hardware { buckets, is_lockless, is_uncached: choices.one_in(2) };
        let journal_bytes = choices.pick(&[1 << 20, 2000, 300]);
        let setup = Setup { layout, slots, hardware, journal_bytes, seed: choices.seed() };
        (Self { choices, temper, faults: Vec::new() }, setup)
    }

    pub fn run(mut self, simulation: &mut Simulation) -> Checked {
        simulation.stage.log(|| format!("{:?}", self.temper));
        simulation.init()?;
        for _ in 0..self.choices.most_steps() {
            if self.choices.is_exhausted() {
                break;
            }
            self.step(simulation)?;
        }
        simulation.read_all(0, Slots::NONE)?;
        simulation.mend(1)?;
        self.probe(simulation)?;
        if self.choices.one_in(4) { simulation.empty() } else { Ok(()) }
    }

    fn step(&mut self, simulation: &mut Simulation) -> Checked {
        simulation.stage.pass_time(Duration::from_millis(self.choices.pick(&[1, 1, 1500, 20_000])));
        match self.choices.below(32) {
            27 if simulation.promise.harmed == Slots::NONE => simulation.init()?,
            28 => simulation.stage.set_clock_back(),
            29 => simulation.fleet.back_up(self.choices.pick(&simulation.fleet.seated())),
            30 => {
                let name = self.choices.below(ACTORS);
                simulation.actors[name] = Actor::new(&simulation.stage, name);
            }
            31 => simulation.mend(self.choices.below(ACTORS))?,
            _ => {}
        }
        if self.choices.one_in(self.temper.harm) {
            self.harm(simulation)?;
        }
        if self.choices.one_in(self.temper.trap * 4) {
            simulation.cut_power(self.loss());
        }
        let round = self.round(simulation);
        simulation.play(&round)?;
        if simulation.model.states.len() > 1 && !simulation.model.is_in_doubt {
            simulation.play(&Round::of(self.choices.below(ACTORS), [Action::List]))?;
        }
        if self.choices.one_in(self.temper.probe) { self.probe(simulation) } else { Ok(()) }
    }

    fn allows(&self, promise: Promise) -> bool {
        self.temper.is_reckless || promise.owes_safety()
    }

    /// With as many slots away as the store must bear, or else any number.
    fn probe(&mut self, simulation: &mut Simulation) -> Checked {
        let (mut away, is_bearable) = (Slots::NONE, !self.choices.one_in(3));
        let slots = simulation.fleet.slots.len();
        for _ in 0..slots {
            let promise = Promise {
                faulty: away | Slots::of([self.choices.below(slots)]),
                ..simulation.promise
            };
            if if is_bearable { promise.owes_reads() } else { self.allows(promise) } {
                away = promise.faulty;
            }
        }
        simulation.probe(self.loss(), away)
    }

    fn harm(&mut self, simulation: &mut Simulation) -> Checked {
        let (slot, seed) = (self.choices.pick(&simulation.fleet.seated()), self.choices.seed());
        if !self.allows(Promise {
            harmed: simulation.promise.harmed | Slots::of([slot]),
            ..simulation.promise
        }) {
            return if self.choices.one_in(3) { simulation.mend(0) } else { Ok(()) };
        }
        match self.choices.below(10) {
            ..8 if self.temper.only_wipes => simulation.harm(slot, Harm::Wipe),
            0 | 1 => simulation.harm(slot, Harm::Wipe),
            2 | 3 => simulation.harm(slot, Harm::Rollback),
            4 | 5 => simulation.harm(slot, Harm::Rot(Area::Shards, seed)),
            6 | 7 => simulation.harm(slot, Harm::Rot(Area::Catalog, seed)),
            8 => simulation
                .harm(slot, Harm::Rot(self.choices.pick(&[Area::Root, Area::Claims]), seed)),
            _ => simulation.bring_new_disk(slot),
        }
        let seated = simulation.fleet.seated();
        simulation.fleet.back_up(self.choices.pick(&seated));
        Ok(())
    }

    fn round(&mut self, simulation: &mut Simulation) -> Round {
        let racers = if self.choices.one_in(self.temper.race) {
            2 + self.choices.below(ACTORS - 1)
        } else {
            1
        };
        let first = self.choices.below(ACTORS);
        let part = |index: usize| {
            let actor = (first + index) % ACTORS;
            let mut actions = vec![self.action(simulation, actor, index == 0)];
            if racers > 1 && self.choices.one_in(2) {
                actions.push(self.action(simulation, actor, false));
            }
            Part { actor, blind: Slots::NONE, actions }
        };
        let parts = (0..racers).map(part).collect();
        let mut round = Round { parts, seed: self.choices.seed(), ..Round::default() };
        if !self.allows(round.strain(simulation.promise, &[])) {
            // A weaker layout would not bear the harm that has been done.
            round = Round::of(first, [Action::List]);
        }
        self.add_trouble(simulation, &mut round);
        round
    }

    fn add_trouble(&mut self, simulation: &Simulation, round: &mut Round) {
        let slots = simulation.fleet.slots.len();
        let mut faults = std::mem::take(&mut self.faults);
        faults.retain(|_| self.choices.one_in(2));
        if self.choices.one_in(self.temper.fault) {
            let fault = self.fault();
            faults.extend(self.some(slots).iter().map(|slot| (slot, fault)));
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
    }

    fn try_adding(&self, simulation: &Simulation, round: &mut Round, add: impl FnOnce(&mut Round)) {
        let mut worse = round.clone();
        add(&mut worse);
        let events: Vec<_> = worse.traps.iter().map(|trap| trap.event).collect();
        if self.allows(worse.strain(simulation.promise, &events)) {
            *round = worse;
        }
    }

    /// One slot, or up to half of them, or any number.
    fn some(&mut self, slots: usize) -> Slots {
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

    fn trap(&mut self, slots: usize, is_race: bool) -> Trap {
        let watches = [
            (Watch::Any, 9),
            (Watch::Change, 7),
            (Watch::Journal, 5),
            (Watch::JournalSync, 4),
            (Watch::NameSync, 4),
            (Watch::Removal, 3),
        ];
        let (watch, bits) = self.choices.pick(&watches);
        let after = self.choices.skewed(bits);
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

    fn loss(&mut self) -> Loss {
        if self.choices.one_in(2) { Loss::Random(self.choices.seed()) } else { Loss::Total }
    }

    fn action(&mut self, simulation: &mut Simulation, actor: usize, may_reshape: bool) -> Action {
        if may_reshape && self.choices.one_in(self.temper.reshaping) {
            return self.reshaping(simulation);
        }
        if self.choices.one_in(self.temper.maintenance) {
            let repair = |is_known_only| Action::Repair { is_known_only };
            return self.choices.pick(&[
                Action::Compact,
                Action::Compact,
                Action::Rebalance,
                Action::Scrub,
                repair(true),
                repair(false),
            ]);
        }
        match self.choices.below(16) {
            10 | 11 => Action::Get(self.choices.below(KEYS.len())),
            12 => Action::List,
            13 => Action::Hold(self.choices.below(KEYS.len())),
            14 => Action::ReadHeld(self.choices.below(256) as u8),
            15 => {
                Action::Stage(simulation.content(TUNING.staged_bytes + self.choices.below(20_000)))
            }
            _ => {
                let mut staged = simulation.actors[actor].staged.as_ref().map(|staged| staged.0);
                let changes = (0..self.choices.pick(&[1, 1, 2, 4]))
                    .map(|_| self.change(simulation, staged.take()))
                    .collect();
                let layout = self
                    .choices
                    .one_in(self.temper.reshaping * 2)
                    .then(|| self.layout(simulation))
                    .flatten();
                Action::Commit(changes, Style { layout, is_pinned: self.choices.one_in(64) })
            }
        }
    }

    fn layout(&mut self, simulation: &Simulation) -> Option<Layout> {
        Some(self.choices.pick(&LAYOUTS))
            .filter(|layout| layout.nodes() <= simulation.fleet.seated().len())
    }

    fn reshaping(&mut self, simulation: &mut Simulation) -> Action {
        let fleet = &simulation.fleet;
        let (whole, joining, leaving) = (
            fleet.with(&[Tenancy::Seated]),
            fleet.with(&[Tenancy::Joining]),
            fleet.with(&[Tenancy::Leaving]),
        );
        match self.choices.below(4) {
            _ if whole.len() < fleet.seated().len() => Action::Replace,
            0 if !joining.is_empty() => Action::Add(joining[0]),
            0 if fleet.slots.len() < MOST_SLOTS => {
                Action::Add(simulation.fleet.add_slot(&simulation.stage, Tenancy::Joining))
            }
            1 if !leaving.is_empty() => Action::Drain(leaving[0]),
            1 if whole.len() > simulation.promise.widest => {
                let slot = self.choices.pick(&whole);
                simulation.fleet.slots[slot].tenancy = Tenancy::Leaving;
                Action::Drain(slot)
            }
            _ => match self.layout(simulation) {
                Some(layout) => {
                    Action::Convert(layout, self.choices.pick(&[None, None, Some("a")]))
                }
                None => Action::Rebalance,
            },
        }
    }

    fn change(&mut self, simulation: &mut Simulation, staged: Option<Content>) -> Change {
        let (key, from) = (self.choices.below(KEYS.len()), self.choices.below(KEYS.len()));
        let verb = match (staged, self.choices.below(12)) {
            (Some(content), 0..8) => Verb::Put(content),
            (_, 8 | 9) => Verb::Delete,
            (_, 10) => Verb::Copy { from },
            (_, 11) => Verb::Rename { from },
            _ => {
                let most = self.choices.pick(&[
                    TUNING.inline_bytes,
                    TUNING.inline_bytes,
                    TUNING.staged_bytes,
                    40_000,
                ]);
                Verb::Put(simulation.content(self.choices.below(most + 1)))
            }
        };
        let latest = simulation.model.states.last().and_then(|state| state[key]);
        let version =
            latest.and_then(|(_, stamp)| Some(Guard::Is(stamp, *simulation.versions.get(&stamp)?)));
        let guard = match self.choices.below(8) {
            5 => Guard::Absent,
            6 | 7 => version.unwrap_or(Guard::Absent),
            _ => Guard::Always,
        };
        Change { guard, ..simulation.change(verb, key) }
    }
}
