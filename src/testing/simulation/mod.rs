//! A deterministic simulation: processes use one store on simulated nodes, under faults, and all
//! that they see is held against a plain map.
//!
//! Invariant: a run depends on its seed alone, so a failure replays exactly.
//!
//! `script` makes up rounds, and `round` plays them with `actor`s on a `stage`, a `fleet` and
//! simulated `threads`. `judge` checks the outcome against the `model` and the `promise`. The
//! `witness` checks the disks after each step, `audit` between rounds, and `honesty` checks what the
//! store says of itself.

mod action;
mod actor;
mod audit;
mod choices;
mod detours;
mod fleet;
mod honesty;
mod judge;
mod lost_syncs;
mod model;
mod promise;
mod round;
mod script;
mod snapshots;
mod stage;
mod tally;
#[cfg(test)]
mod tests;
mod witness;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use self::action::Action;
use self::actor::Actor;
use self::choices::Choices;
use self::fleet::{Fleet, Hardware, Harm, Tenancy};
use self::model::{Change, Content, Guard, Key, Model, Stamp, Verb};
use self::promise::{Promise, Slots};
use self::round::Round;
use self::script::Script;
use self::stage::{Jobs, Stage};
use self::tally::{Count, Tally};
use super::disk::Loss;
use super::threads::{self, Threads};
use crate::format::{Area, Format};
use crate::runtime::Environment;
use crate::store::Tuning;
use crate::{Layout, Options, Version};

const ACTORS: usize = 3;

/// So small that a few dozen operations meet every kind of upkeep.
const TUNING: Tuning = Tuning {
    inline_bytes: 200,
    staged_bytes: 6000,
    journal_bytes: 2000,
    reserve_bytes: 4096,
    garbage_bytes: 2000,
    small_packs: 8,
    window_packs: 6,
};

/// The error says which promise was broken.
type Checked<T = ()> = Result<T, String>;

/// The store that a simulation starts with.
#[derive(Clone, Debug)]
struct Setup {
    layout: Layout,
    slots: usize,
    hardware: Hardware,
    /// That of the new store. A simulation may upgrade it later.
    format: Format,
    jobs: Jobs,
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
    /// Comes last, since the other fields may start threads as they are dropped.
    threads: Threads,
}

impl Drop for Simulation {
    fn drop(&mut self) {
        if self.threads.is_abandoned() {
            std::mem::forget(std::mem::take(&mut self.actors));
        }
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
    run_on(setup, script, keeps_log)
}

fn run_on(setup: Setup, script: Script, keeps_log: bool) -> (Simulation, Checked) {
    let mut simulation = Simulation::new(setup, keeps_log);
    let checked = script.run(&mut simulation);
    (simulation, checked)
}

impl Simulation {
    fn new(setup: Setup, keeps_log: bool) -> Self {
        let threads = Threads::new();
        let stage = Stage::new(setup.seed, setup.jobs, setup.hardware.lost_sync, keeps_log);
        stage.log(|| format!("{setup:?}"));
        let tuning = Tuning { journal_bytes: setup.journal_bytes, ..TUNING };
        let options = Options::new().cell_bytes(4096).pack_bytes(20_000).tuning(tuning);
        let options = options.format(setup.format);
        Self {
            options: options.lock_wait(Duration::from_secs(600)).environment(stage.clone()),
            fleet: Fleet::new(&stage, setup.hardware, setup.slots),
            actors: (0..ACTORS).map(|name| Actor::new(&stage, name, None)).collect(),
            model: Model::new(),
            promise: Promise::new(&setup.layout, setup.format),
            layout: setup.layout,
            stage,
            contents: Vec::new(),
            last_stamp: 0,
            versions: BTreeMap::new(),
            has_pinned: false,
            threads,
            tally: Tally::default(),
        }
    }

    fn init(&mut self) -> Checked {
        self.play(&Round::of(0, [Action::Init(self.layout.clone())])).map(drop)
    }

    /// A simulation that goes on from copies of the disks, with new processes.
    #[cfg(test)]
    fn fork(&self) -> Self {
        self.fork_with(self.stage.jobs)
    }

    fn fork_with(&self, jobs: Jobs) -> Self {
        self.threads.run_until_quiet();
        let stage = Stage::new(
            self.stage.random(),
            jobs,
            self.fleet.hardware.lost_sync,
            self.stage.keeps_log(),
        );
        stage.takes_detours.store(self.stage.takes_detours.load(Relaxed), Relaxed);
        Self {
            layout: self.layout.clone(),
            options: self.options.clone().environment(stage.clone()),
            fleet: self.fleet.fork(&stage),
            actors: (0..ACTORS).map(|name| Actor::new(&stage, name, None)).collect(),
            model: self.model.clone(),
            contents: self.contents.clone(),
            versions: self.versions.clone(),
            tally: Tally::default(),
            stage,
            threads: Threads::new(),
            ..*self
        }
    }

    /// Runs a check on a fork, in no time. The fork's story is kept only if the check fails.
    fn on_a_copy(&mut self, check: impl FnOnce(&mut Self) -> Checked) -> Checked {
        let mut copy = self.fork_with(Jobs::Inline);
        Threads::outside_time(move || {
            let checked = check(&mut copy);
            for count in [Count::StatusChecks, Count::RemediesRun] {
                self.tally.add(count, copy.tally.of(count));
            }
            if checked.is_err() {
                let story = copy.stage.take_log().join("\n");
                self.stage.log(|| format!("on a copy of the disks:\n{story}"));
            }
            drop(copy);
            checked
        })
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
        self.threads.run_until_quiet();
        self.stage.log(|| format!("power cut: {loss:?}"));
        self.stage.cut_power(loss);
        self.restart_the_dead();
    }

    fn harm(&mut self, slot: usize, harm: Harm) {
        self.threads.run_until_quiet();
        self.stage.log(|| format!("slot {slot}: {harm:?}"));
        self.fleet.harm(slot, harm);
        self.promise.has_silent_harm |=
            matches!(harm, Harm::Rollback | Harm::Rot(Area::Catalog | Area::Claims, _));
        self.promise.has_rot |= matches!(harm, Harm::Rot(Area::Shards, _) | Harm::Rollback);
        self.promise.harmed = self.promise.harmed | Slots::of([slot]);
        if self.fleet.slots[slot].tenancy == Tenancy::ToReplace {
            self.promise.replacing = self.promise.replacing | Slots::of([slot]);
        }
        self.promise.is_void = !self.promise.owes_safety();
        self.stage.witness().forget();
        self.tally.add(Count::NodesHarmed, true);
    }

    /// Readies a new disk for a slot. That is no harm, and excuses nothing.
    fn bring_new_disk(&mut self, slot: usize) {
        self.stage.log(|| format!("slot {slot}: a new disk"));
        self.abandon_half_written_puts();
        self.fleet.add_disk(&self.stage, slot);
        self.fleet.condemn(slot);
        self.promise.replacing = self.promise.replacing | Slots::of([slot]);
        self.tally.add(Count::NewDisks, true);
    }

    fn bring_new_slot(&mut self) -> usize {
        self.abandon_half_written_puts();
        self.fleet.add_slot(&self.stage, Tenancy::Joining)
    }

    /// A writer's handle does not know the disks that came after it, and would leave them short.
    fn abandon_half_written_puts(&mut self) {
        self.actors.iter_mut().for_each(Actor::abandon_half_written_put);
    }
}
