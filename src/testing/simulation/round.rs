//! One round: some faults are imposed, and one or more processes act under them.

use super::action::{Action, Outcome, Part, Reply, Stop};
use super::actor::Actor;
use super::fleet::{Fault, Tenancy};
use super::model::SnapshotChange;
use super::promise::{Promise, Slots};
use super::stage::{Event, Trap};
use super::{Checked, Simulation};

#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    pub faults: Vec<(usize, Fault)>,
    /// The slots whose newest disk has no part in their faults.
    pub spared: Slots,
    pub traps: Vec<Trap>,
    pub parts: Vec<Part>,
    /// Decides how the parts interleave.
    pub seed: u64,
}

/// What a round was like, as far as that excuses a failure.
pub(super) struct Weather {
    killed: Vec<usize>,
    pub is_race: bool,
    /// Whether writers raced without locks, and so could outrank each other.
    pub is_free_for_all: bool,
    pub is_short_of_space: bool,
    pub reshapes: bool,
    /// Whether the round had only one action.
    pub is_alone: bool,
    /// Whether each node behaved the same way throughout.
    pub is_steady: bool,
    /// Whether one process had the store to itself, and no node had any fault.
    pub is_undisturbed: bool,
    /// Whether a read of good bytes may have given others, or an error of the device.
    pub has_false_reads: bool,
}

impl Weather {
    pub fn has_killed(&self, actor: usize) -> bool {
        self.killed.contains(&actor)
    }
}

impl Round {
    /// One process does these, and nothing fails.
    pub fn of(actor: usize, actions: impl IntoIterator<Item = Action>) -> Self {
        let part = Part::new(actor, Stop::Never, actions.into_iter().collect());
        Self { parts: vec![part], ..Self::default() }
    }

    pub fn without(mut self, away: Slots) -> Self {
        self.faults.extend(away.iter().map(|slot| (slot, Fault::Away)));
        self
    }

    pub fn is_steady(&self) -> bool {
        self.faults.iter().all(|&(_, fault)| fault.is_steady())
    }

    pub fn actions(&self) -> impl Iterator<Item = &Action> {
        self.parts
            .iter()
            .flat_map(|part| part.actions.iter().chain(part.other_threads.iter().flatten()))
    }

    /// The promise during this round, if `events` happen in it.
    pub fn strain(&self, mut promise: Promise, events: &[Event]) -> Promise {
        let faults = self.faults.iter().filter(|it| !it.1.excuses_nothing());
        promise.faulty = Slots::of(faults.map(|it| it.0));
        self.parts.iter().for_each(|part| promise.faulty = promise.faulty | part.blind);
        for event in events {
            if let Event::Glitch(slots)
            | Event::Outage(slots)
            | Event::Unplug(slots, _)
            | Event::Hang(slots, _) = *event
            {
                promise.faulty = promise.faulty | slots;
            }
        }
        for action in self.actions().filter(|action| !action.only_reads()) {
            promise.missed = promise.missed | promise.faulty;
            // Any writer gives the seat to a new disk if the old one does not answer.
            promise.displaced = promise.displaced | (promise.faulty & promise.replacing);
            promise.has_unaware_disk |= promise.displaced != Slots::NONE;
            match action {
                Action::Commit(_, style) => {
                    style.layout.iter().for_each(|layout| promise.admit(layout))
                }
                Action::Convert(layout, _) => promise.admit(layout),
                _ => {}
            }
        }
        promise
    }
}

impl Simulation {
    /// Plays and judges a round. Also says whether any of its traps sprang.
    pub(super) fn play(&mut self, round: &Round) -> Checked<(Vec<Outcome>, bool)> {
        self.threads.run_until_quiet();
        self.stage.log(|| format!("{round:?}"));
        self.set_up(round)?;
        let outcomes = self.perform(round);
        // What a slow disk does late, and what a handle does unasked, belongs to the round too.
        self.threads.run_until_quiet();
        let events =
            self.stage.disarm().ok_or_else(|| format!("a round does not end: {round:?}"))?;
        let sightings = self
            .stage
            .witness()
            .end()
            .map_err(|what| format!("{what}, during {:?}", round.parts))?;
        self.fleet.disks().for_each(|disk| disk.heal());

        self.promise = round.strain(self.promise, &events);
        self.promise.is_void = !self.promise.owes_safety();
        let weather = self.weather(round, &events);
        self.judge(&outcomes, &sightings, &weather)?;
        self.tally.add_round(&outcomes, &events, weather.is_race);
        self.tally.add_sightings(&outcomes, &sightings);
        self.actors.iter_mut().for_each(|actor| actor.report_counts(&mut self.tally));
        let is_calm = self.promise.faulty == Slots::NONE && events.is_empty() && !weather.is_race;
        outcomes.iter().for_each(|outcome| self.take_note(outcome, is_calm));
        if weather.reshapes {
            // A handle places packs by what it saw up to a second ago, and may be told to try again.
            self.stage.pass_time(std::time::Duration::from_secs(2));
        }
        if events.iter().any(|event| matches!(event, Event::Unplug(..))) {
            // Their open files are gone, which would leave a slot short in a round without faults.
            self.abandon_half_written_puts();
        }
        self.promise.faulty = Slots::NONE;
        self.actors.iter().for_each(|actor| *actor.blind.lock() = Slots::NONE);
        self.restart_the_dead();
        Ok((outcomes, !events.is_empty()))
    }

    fn set_up(&mut self, round: &Round) -> Checked {
        for &(slot, fault) in &round.faults {
            self.fleet.impose(slot, fault, round.spared.has(slot));
        }
        for action in round.actions() {
            if let Action::Drain(slot) = action {
                self.fleet.slots[*slot].tenancy = Tenancy::Leaving;
            }
            if let Action::Snapshot(SnapshotChange::Restore { .. }) = action {
                // The model does not know which objects a restore finds as they were, and passes over.
                self.versions.clear();
            }
            self.has_pinned |= matches!(action, Action::Commit(_, style) if style.is_pinned);
        }
        self.stage.arm(&round.traps);
        if round.actions().all(|it| it.only_reads() || matches!(it, Action::Init(_))) {
            // The judge sees all that reads do, and before an init there may be no store to watch.
            return Ok(());
        }
        let events: Vec<_> = round.traps.iter().map(|trap| trap.event).collect();
        let mut at_worst = round.strain(self.promise, &events);
        at_worst.is_void = !at_worst.owes_safety();
        self.stage.witness().begin(&self.fleet, at_worst)
    }

    fn perform(&mut self, round: &Round) -> Vec<Outcome> {
        let (fleet, options) = (&self.fleet, &self.options);
        let jobs = self.actors.iter_mut().filter_map(|actor| {
            let part = round.parts.iter().find(|part| part.actor == actor.name)?;
            *actor.blind.lock() = part.blind;
            Some(move || actor.play(fleet, options, part))
        });
        self.threads.race(round.seed, jobs.collect()).into_iter().flatten().collect()
    }

    fn weather(&self, round: &Round, events: &[Event]) -> Weather {
        let has_rivals = round.parts.len() > 1;
        let is_race = has_rivals || round.parts.iter().any(|part| !part.other_threads.is_empty());
        let has_fault = |is_it: fn(Fault) -> bool| round.faults.iter().any(|it| is_it(it.1));
        let killed = self.actors.iter().filter(|actor| actor.process.is_dead());
        Weather {
            killed: killed.map(|actor| actor.name).collect(),
            is_race,
            is_free_for_all: has_rivals && self.fleet.hardware.is_lockless,
            is_short_of_space: has_fault(|it| matches!(it, Fault::Full(_) | Fault::FewFiles(_))),
            reshapes: round.actions().any(Action::reshapes),
            is_alone: round.actions().count() == 1,
            is_steady: round.is_steady() && events.is_empty(),
            is_undisturbed: !has_rivals && round.faults.is_empty() && events.is_empty(),
            has_false_reads: has_fault(|it| matches!(it, Fault::MisdirectedReads(_)))
                || events.iter().any(|event| matches!(event, Event::Glitch(_))),
        }
    }

    pub(super) fn restart_the_dead(&mut self) {
        for actor in self.actors.iter_mut().filter(|actor| actor.process.is_dead()) {
            *actor = Actor::new(&self.stage, actor.name, actor.profile);
        }
    }

    /// Follows what maintenance has changed. `is_calm` if nothing else happened meanwhile.
    fn take_note(&mut self, outcome: &Outcome, is_calm: bool) {
        let is_done = outcome.is_done();
        let converts_all = !self.has_pinned && self.actors.iter().all(|it| it.long_put().is_none());
        match (&outcome.action, &outcome.reply) {
            (&Action::Add(slot), Ok(Reply::Seat(seat))) => {
                self.fleet.slots[slot].seat = seat.clone();
                self.fleet.slots[slot].tenancy = Tenancy::Seated;
            }
            (&Action::Drain(slot), _) if is_done => {
                self.fleet.slots[slot].tenancy = Tenancy::Gone;
                self.promise.replacing = self.promise.replacing - Slots::of([slot]);
            }
            (&Action::Replace(slots), _) if is_done && is_calm => {
                slots.iter().for_each(|slot| self.fleet.slots[slot].tenancy = Tenancy::Seated);
                self.promise.replacing = self.promise.replacing - slots;
            }
            (Action::Convert(layout, None), _) if is_done && is_calm && converts_all => {
                let Promise { least_k, greatest_k, widest, .. } =
                    Promise::new(layout, self.promise.format);
                self.promise = Promise { least_k, greatest_k, widest, ..self.promise };
            }
            _ => {}
        }
    }
}
