//! A deterministic simulation: processes use one store on simulated nodes, under faults, and all
//! that they see is held against a plain map.
//!
//! Invariant: a run depends on its seed alone, so a failure replays exactly.
//!
//! `script` makes up rounds, `round` plays them with `actor`s on a `stage` and a `fleet`, and
//! `judge` checks the outcome against the `model` and the `promise`.

mod actor;
mod audit;
mod baton;
mod choices;
mod fleet;
mod judge;
mod model;
mod promise;
mod round;
mod script;
mod stage;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::actor::{Action, Actor, Outcome};
use self::choices::Choices;
use self::fleet::{Fleet, Hardware, Harm};
use self::model::{Change, Content, Guard, Key, Model, Stamp, Verb};
use self::promise::{Promise, Slots};
use self::round::Round;
use self::script::Script;
use self::stage::{Event, Stage};
use super::disk::Loss;
use crate::node::{Area, Environment};
use crate::store::Tuning;
use crate::{ErrorKind, Layout, Options, Version};

const ACTORS: usize = 3;

/// So small that a few dozen operations meet every kind of upkeep.
const TUNING: Tuning = Tuning {
    inline_bytes: 200,
    staged_bytes: 6000,
    journal_bytes: 2000,
    reserve_bytes: 4096,
    garbage_bytes: 2000,
    small_packs: 8,
};

/// The error says which promise was broken.
type Checked<T = ()> = Result<T, String>;

/// The store that a simulation starts with.
#[derive(Clone, Debug)]
struct Setup {
    layout: Layout,
    slots: usize,
    hardware: Hardware,
    journal_bytes: u64,
    seed: u64,
}

struct Simulation {
    layout: Layout,
    options: Options,
    stage: Arc<Stage>,
    fleet: Fleet,
    actors: Vec<Actor>,
    model: Model,
    promise: Promise,
    /// All that has ever been offered to the store.
    contents: Vec<Content>,
    last_stamp: Stamp,
    versions: BTreeMap<Stamp, Version>,
    has_pinned: bool,
    tally: Tally,
}

/// What runs have done, to show that they did something.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Tally {
    operations: u64,
    acknowledged: u64,
    unknown: u64,
    crashes: u64,
    races: u64,
    harms: u64,
    probes: u64,
}

impl Tally {
    fn count(&mut self, outcomes: &[Outcome], events: &[Event], is_race: bool) {
        self.operations += outcomes.len() as u64;
        for outcome in
            outcomes.iter().filter(|outcome| matches!(outcome.action, Action::Commit(..)))
        {
            self.acknowledged += u64::from(outcome.reply.is_ok());
            self.unknown += u64::from(
                outcome.reply.as_ref().is_err_and(|it| it.kind() == ErrorKind::OutcomeUnknown),
            );
        }
        self.crashes +=
            events.iter().filter(|event| matches!(event, Event::Kill | Event::PowerCut(_))).count()
                as u64;
        self.races += u64::from(is_race);
    }
}

/// Runs the simulation that `bytes` describe.
///
/// # Panics
/// If the store breaks a promise.
pub fn simulate(bytes: &[u8]) {
    let run = |keeps_log| run(Choices::Given(Vec::from(bytes).into_iter()), keeps_log);
    if run(false).1.is_err() {
        let (simulation, checked) = run(true);
        panic!("{}\n{}", simulation.stage.take_log().join("\n"), checked.err().unwrap_or_default());
    }
}

fn run(choices: Choices, keeps_log: bool) -> (Simulation, Checked) {
    let (script, setup) = Script::new(choices);
    let mut simulation = Simulation::new(setup, keeps_log);
    let checked = script.run(&mut simulation);
    (simulation, checked)
}

impl Simulation {
    fn new(setup: Setup, keeps_log: bool) -> Self {
        let stage = Stage::new(setup.seed, keeps_log);
        stage.log(|| format!("{setup:?}"));
        let tuning = Tuning { journal_bytes: setup.journal_bytes, ..TUNING };
        let options = Options::new().cell_bytes(4096).pack_bytes(20_000).tuning(tuning);
        Self {
            options: options.lock_wait(Duration::from_secs(600)).environment(stage.clone()),
            fleet: Fleet::new(&stage, setup.hardware, setup.slots),
            actors: (0..ACTORS).map(|name| Actor::new(&stage, name)).collect(),
            model: Model::new(),
            promise: Promise::new(&setup.layout),
            layout: setup.layout,
            stage,
            contents: Vec::new(),
            last_stamp: 0,
            versions: BTreeMap::new(),
            has_pinned: false,
            tally: Tally::default(),
        }
    }

    fn init(&mut self) -> Checked {
        self.play(&Round::of(0, [Action::Init(self.layout.clone())])).map(drop)
    }

    /// A simulation that goes on from copies of the disks, with new processes.
    fn fork(&self) -> Self {
        let stage = Stage::new(self.stage.random(), false);
        Self {
            layout: self.layout.clone(),
            options: self.options.clone().environment(stage.clone()),
            fleet: self.fleet.fork(&stage),
            actors: (0..ACTORS).map(|name| Actor::new(&stage, name)).collect(),
            model: self.model.clone(),
            contents: self.contents.clone(),
            versions: self.versions.clone(),
            stage,
            ..*self
        }
    }

    fn content(&mut self, size: usize) -> Content {
        let content = Content { id: self.contents.len() as u32, size: size as u32 };
        self.contents.push(content);
        content
    }

    fn change(&mut self, verb: Verb, key: Key) -> Change {
        self.last_stamp += 1;
        Change { verb, key, guard: Guard::Always, stamp: self.last_stamp }
    }

    fn cut_power(&mut self, loss: Loss) {
        self.stage.log(|| format!("power cut: {loss:?}"));
        self.stage.cut_power(loss);
        self.restart_the_dead();
    }

    fn harm(&mut self, slot: usize, harm: Harm) {
        self.stage.log(|| format!("slot {slot}: {harm:?}"));
        self.fleet.harm(slot, harm);
        self.promise.has_silent_harm |=
            matches!(harm, Harm::Rollback | Harm::Rot(Area::Catalog | Area::Claims, _));
        self.count_as_harmed(slot);
    }

    /// Readies a new disk for a slot. The old one may be retired while it is away, with all that
    /// only it had, so that counts as harm.
    fn bring_new_disk(&mut self, slot: usize) {
        self.stage.log(|| format!("slot {slot}: a new disk"));
        self.fleet.add_disk(&self.stage, slot);
        self.fleet.condemn(slot);
        self.count_as_harmed(slot);
    }

    fn count_as_harmed(&mut self, slot: usize) {
        self.promise.harmed = self.promise.harmed | Slots::of([slot]);
        self.promise.is_void = !self.promise.owes_safety();
        self.tally.harms += 1;
    }
}
