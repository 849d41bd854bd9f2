//! One round: some faults are imposed, and one or more processes act under them.

use super::actor::{Action, Actor, Outcome, Reply};
use super::fleet::{Fault, Tenancy};
use super::promise::{Promise, Slots};
use super::stage::{Event, Trap};
use super::{Checked, Simulation};

#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    pub faults: Vec<(usize, Fault)>,
    pub traps: Vec<Trap>,
    pub parts: Vec<Part>,
    /// Decides how the parts interleave.
    pub seed: u64,
}

/// What one process does in a round.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub actor: usize,
    /// The slots that this process alone cannot reach.
    pub blind: Slots,
    pub actions: Vec<Action>,
}

/// What a round was like, as far as that excuses a failure.
pub(super) struct Weather {
    killed: Vec<usize>,
    pub is_race: bool,
    /// Whether writers raced without locks, and so could outrank each other.
    pub is_free_for_all: bool,
    pub is_short_of_space: bool,
    pub reshapes: bool,
}

impl Weather {
    pub fn has_killed(&self, actor: usize) -> bool {
        self.killed.contains(&actor)
    }
}

impl Round {
    /// One process does these, and nothing fails.
    pub fn of(actor: usize, actions: impl IntoIterator<Item = Action>) -> Self {
        let part = Part { actor, blind: Slots::NONE, actions: actions.into_iter().collect() };
        Self { parts: vec![part], ..Self::default() }
    }

    pub fn without(mut self, away: Slots) -> Self {
        self.faults.extend(away.iter().map(|slot| (slot, Fault::Away)));
        self
    }

    fn actions(&self) -> impl Iterator<Item = &Action> {
        self.parts.iter().flat_map(|part| &part.actions)
    }

    /// The promise during this round, if `events` happen in it.
    pub fn strain(&self, mut promise: Promise, events: &[Event]) -> Promise {
        let faults = self.faults.iter().filter(|it| !matches!(it.1, Fault::ShortReads(_)));
        promise.faulty = Slots::of(faults.map(|it| it.0));
        self.parts.iter().for_each(|part| promise.faulty = promise.faulty | part.blind);
        for event in events {
            if let Event::Glitch(slots) | Event::Outage(slots) | Event::Unplug(slots, _) = *event {
                promise.faulty = promise.faulty | slots;
            }
        }
        for action in self.actions().filter(|action| !action.only_reads()) {
            promise.missed = promise.missed | promise.faulty;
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
        self.stage.log(|| format!("{round:?}"));
        round.faults.iter().for_each(|&(slot, fault)| self.fleet.impose(slot, fault));
        for action in round.actions() {
            if let Action::Drain(slot) = action {
                self.fleet.slots[*slot].tenancy = Tenancy::Leaving;
            }
            self.has_pinned |= matches!(action, Action::Commit(_, style) if style.is_pinned);
        }
        let (stage, fleet, options) = (&*self.stage, &self.fleet, &self.options);
        let jobs = self.actors.iter_mut().filter_map(|actor| {
            let part = round.parts.iter().find(|part| part.actor == actor.name)?;
            *actor.blind.lock() = part.blind;
            let perform =
                move |action: &Action| actor.perform(stage, fleet, options, action.clone());
            Some(move || part.actions.iter().map(perform).collect::<Vec<_>>())
        });
        stage.arm(&round.traps);
        let outcomes: Vec<_> =
            stage.baton.race(round.seed, jobs.collect()).into_iter().flatten().collect();
        let events = stage.disarm().ok_or_else(|| format!("a round does not end: {round:?}"))?;
        self.fleet.disks().for_each(|disk| disk.heal());

        self.promise = round.strain(self.promise, &events);
        self.promise.is_void = !self.promise.owes_safety();
        let is_race = round.parts.len() > 1;
        let weather = Weather {
            killed: self
                .actors
                .iter()
                .filter(|actor| actor.process.is_dead())
                .map(|actor| actor.name)
                .collect(),
            is_race,
            is_free_for_all: is_race && self.fleet.hardware.is_lockless,
            is_short_of_space: round
                .faults
                .iter()
                .any(|it| matches!(it.1, Fault::Full(_) | Fault::FewFiles(_))),
            reshapes: round.actions().any(Action::reshapes),
        };
        self.judge(&outcomes, &weather)?;
        self.tally.count(&outcomes, &events, is_race);
        let is_calm = self.promise.faulty == Slots::NONE && events.is_empty() && !is_race;
        outcomes.iter().for_each(|outcome| self.take_note(outcome, is_calm));
        if weather.reshapes {
            // A handle places packs by what it saw up to a second ago, and may be told to try again.
            self.stage.pass_time(std::time::Duration::from_secs(2));
        }
        self.promise.faulty = Slots::NONE;
        self.actors.iter().for_each(|actor| *actor.blind.lock() = Slots::NONE);
        self.restart_the_dead();
        Ok((outcomes, !events.is_empty()))
    }

    pub(super) fn restart_the_dead(&mut self) {
        for actor in self.actors.iter_mut().filter(|actor| actor.process.is_dead()) {
            *actor = Actor::new(&self.stage, actor.name);
        }
    }

    /// Follows what maintenance has changed. `is_calm` if nothing else happened meanwhile.
    fn take_note(&mut self, outcome: &Outcome, is_calm: bool) {
        let is_done =
            matches!(&outcome.reply, Ok(Reply::Report(report)) if report.failures.is_empty());
        let converts_all = !self.has_pinned && self.actors.iter().all(|it| it.staged.is_none());
        match (&outcome.action, &outcome.reply) {
            (&Action::Add(slot), Ok(Reply::Seat(seat))) => {
                self.fleet.slots[slot].seat = seat.clone();
                self.fleet.slots[slot].tenancy = Tenancy::Seated;
            }
            (&Action::Drain(slot), _) if is_done => self.fleet.slots[slot].tenancy = Tenancy::Gone,
            (Action::Replace, _) if is_done && is_calm => {
                let replaced = self.fleet.with(&[Tenancy::ToReplace]);
                replaced
                    .into_iter()
                    .for_each(|slot| self.fleet.slots[slot].tenancy = Tenancy::Seated);
            }
            (Action::Convert(layout, None), _) if is_done && is_calm && converts_all => {
                let Promise { least_k, greatest_k, widest, .. } = Promise::new(layout);
                self.promise = Promise { least_k, greatest_k, widest, ..self.promise };
            }
            _ => {}
        }
    }
}
