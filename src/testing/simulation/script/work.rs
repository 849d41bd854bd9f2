//! Makes up what the processes do in a round.

use super::{MOST_SLOTS, Script};
use crate::Layout;
use crate::codec::BLOCK_BYTES;
use crate::format::Format;
use crate::testing::simulation::action::{Action, Part, Stop, Style};
use crate::testing::simulation::fleet::Tenancy;
use crate::testing::simulation::model::{Change, Content, Guard, KEYS, Verb};
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::{ACTORS, Simulation, TUNING};

/// New disks for old seats stop coming at this many disks in all, since each costs every survey.
const MOST_DISKS: usize = 14;
/// The model tries every order of a round's commits.
pub(super) const MOST_COMMITS: usize = 6;

impl Script {
    /// The `appender` has a shared pack open, and ends its part with a put for that.
    pub(super) fn round(&mut self, simulation: &mut Simulation, appender: Option<usize>) -> Round {
        let is_race = self.choices.one_in(self.temper.race);
        let racers = if is_race { 2 + self.choices.below(ACTORS - 1) } else { 1 };
        let first = self.choices.below(ACTORS);
        let mut round = Round { seed: self.choices.seed(), ..Round::default() };
        for index in 0..racers {
            let (actor, stop) = ((first + index) % ACTORS, self.stop());
            round.parts.push(Part::new(actor, stop, Vec::new()));
            for _ in 0..if is_race { self.choices.pick(&[1, 1, 1, 2, 2, 3]) } else { 1 } {
                let mut action = self.action(simulation, actor, &round);
                // Only a lock keeps two commands from both marking one new disk.
                if simulation.fleet.hardware.is_lockless
                    && round.actions().any(|it| it.new_disks() & action.new_disks() != Slots::NONE)
                {
                    action = Action::List;
                }
                round.parts[index].actions.push(action);
            }
        }
        if let Some(actor) = appender.filter(|_| commits_in(&round) < MOST_COMMITS) {
            let put = self.shareable_put(simulation);
            match round.parts.iter_mut().find(|part| part.actor == actor) {
                Some(part) => part.actions.push(put),
                None => round.parts.push(Part::new(actor, Stop::Never, vec![put])),
            }
        }
        if !self.allows(round.strain(simulation.promise, &[])) {
            // A weaker layout would not bear the harm that has been done.
            round = Round::of(first, [Action::List]);
        }
        self.add_trouble(simulation, &mut round);
        self.add_concurrency(simulation, &mut round);
        self.add_upgrade(simulation, &mut round);
        self.add_snapshots(simulation, &mut round);
        round
    }

    /// Puts an upgrade among a process's actions, where the round's faults and traps may meet it.
    fn add_upgrade(&mut self, simulation: &Simulation, round: &mut Round) {
        let is_done = simulation.stage.witness().facts().is_some_and(|it| it.format == Format::Two);
        let Some(odds) = self.upgrade.filter(|_| !is_done) else { return };
        self.choices.swap_streams();
        if self.choices.one_in(odds) {
            for part in 0..=self.choices.below(round.parts.len()) {
                let at = self.choices.below(round.parts[part].actions.len() + 1);
                self.try_adding(simulation, round, |round| {
                    round.parts[part].actions.insert(at, Action::Upgrade)
                });
            }
        }
        self.choices.swap_streams();
    }

    fn stop(&mut self) -> Stop {
        if !self.choices.one_in(self.temper.stop) {
            return Stop::Never;
        }
        let after = self.choices.skewed(3) as u32;
        self.choices.pick(&[Stop::OutOfTime(after), Stop::Cancelled(after)])
    }

    /// `round` has the actions chosen so far.
    fn action(&mut self, simulation: &mut Simulation, actor: usize, round: &Round) -> Action {
        if self.unfinished.is_some()
            && self.choices.one_in(4)
            && let Some(job) = self.unfinished.take().filter(|job| may_resume(simulation, job))
        {
            return job;
        }
        if self.choices.one_in(self.temper.swap)
            && let Some(replace) = self.swap(simulation)
        {
            return replace;
        }
        if self.choices.one_in(self.temper.reshaping) {
            return self.reshaping(simulation, round);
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
        let is_idle = simulation.actors[actor].long_put().is_none();
        match self.choices.below(16) {
            _ if is_idle && self.choices.one_in(self.temper.long_put) => {
                let bytes = 2 * TUNING.staged_bytes + self.choices.below(20_000);
                self.choices.pick::<fn(_) -> _>(&[Action::Stage, Action::Begin])(
                    simulation.content(bytes),
                )
            }
            10 | 11 => Action::Get(self.choices.below(KEYS.len())),
            12 => Action::List,
            13 => Action::Hold(self.choices.below(KEYS.len())),
            14 => Action::ReadHeld(self.choices.below(256) as u8),
            15 => Action::Status,
            _ if commits_in(round) == MOST_COMMITS => Action::List,
            _ => self.commit(simulation, actor, round),
        }
    }

    fn commit(&mut self, simulation: &mut Simulation, actor: usize, round: &Round) -> Action {
        let mut long_put = simulation.actors[actor].long_put();
        // A process commits its long put once only, and may be told to twice in a round.
        if round.parts.last().is_some_and(|part| !part.actions.is_empty()) {
            long_put = None;
        }
        let changes = (0..self.choices.pick(&[1, 1, 2, 4]))
            .map(|_| self.change(simulation, long_put.take()))
            .collect();
        let has_layout = self.choices.one_in(self.temper.reshaping * 2);
        let layout = if has_layout { self.layout(simulation) } else { None };
        // A pinned object is padded to a whole stripe, which large cells would make costly.
        let is_small = |bytes: Option<usize>| bytes.is_some_and(|bytes| bytes <= 4 * BLOCK_BYTES);
        let may_pin = simulation.actors[actor].profile.is_none_or(|it| is_small(it.cell_bytes));
        Action::Commit(changes, Style { layout, is_pinned: may_pin && self.choices.one_in(64) })
    }

    /// A put that is too large for a record, and small enough to share a pack.
    pub(super) fn shareable_put(&mut self, simulation: &mut Simulation) -> Action {
        let content = simulation.content(TUNING.inline_bytes + 1 + self.choices.skewed(12));
        let change = simulation.change(Verb::Put(content), self.choices.below(KEYS.len()));
        Action::Commit(vec![change], Style::default())
    }

    fn layout(&mut self, simulation: &Simulation) -> Option<Layout> {
        Some(self.choices.pick(self.layouts))
            .filter(|layout| layout.nodes() <= simulation.fleet.seated().len())
    }

    /// Brings new disks for one or more slots, whose old disks need have no fault.
    fn swap(&mut self, simulation: &mut Simulation) -> Option<Action> {
        let mut slots = Slots::NONE;
        for _ in 0..self.choices.pick(&[1, 1, 1, 2, 3]) {
            let slot = self.choices.pick(&simulation.fleet.seated());
            // Now and then an operator gives up on a new disk, and takes another.
            let is_free = !simulation.promise.replacing.has(slot) || self.choices.one_in(4);
            if is_free && !slots.has(slot) && simulation.fleet.disks().count() < MOST_DISKS {
                simulation.bring_new_disk(slot);
                slots = slots | Slots::of([slot]);
            }
        }
        (slots != Slots::NONE).then_some(Action::Replace(slots))
    }

    fn reshaping(&mut self, simulation: &mut Simulation, round: &Round) -> Action {
        let fleet = &simulation.fleet;
        let [to_replace, joining, leaving] =
            [Tenancy::ToReplace, Tenancy::Joining, Tenancy::Leaving].map(|it| fleet.with(&[it]));
        // A slot that waits for a replace may be drained instead, if its old disk is well.
        let unwell = Slots::of(to_replace.iter().copied()) & simulation.promise.unwell();
        let drainable: Vec<_> = (Slots::of(fleet.seated()) - unwell).iter().collect();
        match self.choices.below(4) {
            _ if !to_replace.is_empty() && !self.choices.one_in(3) => {
                let one = Slots::of([self.choices.pick(&to_replace)]);
                Action::Replace(self.choices.pick(&[Slots::of(to_replace), one]))
            }
            0 if !joining.is_empty() && !self.choices.one_in(4) => Action::Add(joining[0]),
            0 if fleet.slots.len() < MOST_SLOTS => Action::Add(simulation.bring_new_slot()),
            1 if !leaving.is_empty() && !self.choices.one_in(4) => Action::Drain(leaving[0]),
            1 if drainable.len() > round.strain(simulation.promise, &[]).widest => {
                let slot = self.choices.pick(&drainable);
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

    pub(super) fn change(
        &mut self,
        simulation: &mut Simulation,
        staged: Option<Content>,
    ) -> Change {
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

fn commits_in(round: &Round) -> usize {
    round.actions().filter(|it| matches!(it, Action::Commit(..))).count()
}

/// Whether a job that was stopped still makes sense.
pub(super) fn may_resume(simulation: &Simulation, job: &Action) -> bool {
    let fleet = &simulation.fleet;
    match job {
        Action::Convert(layout, _) => layout.nodes() <= fleet.seated().len(),
        &Action::Drain(slot) => fleet.slots[slot].tenancy == Tenancy::Leaving,
        _ => job.replaced().iter().all(|slot| fleet.slots[slot].tenancy == Tenancy::ToReplace),
    }
}
