//! Makes up what only a handle with threads can meet: several callers at once, and disks that are
//! slow or hang.

use std::time::Duration;

use super::Script;
use super::work::MOST_COMMITS;
use crate::testing::simulation::Simulation;
use crate::testing::simulation::action::{Action, Style};
use crate::testing::simulation::choices::Choices;
use crate::testing::simulation::fleet::{Fault, HEALTHY_DELAY};
use crate::testing::simulation::model::KEYS;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Jobs, Trap};

/// One in how many rounds each comes.
#[derive(Debug)]
pub(super) struct Concurrency {
    shared_handle: usize,
    slowness: usize,
}

impl Concurrency {
    pub fn new(choices: &mut Choices) -> Self {
        Self { shared_handle: choices.pick(&[250, 8, 2]), slowness: choices.pick(&[250, 8, 2]) }
    }
}

impl Script {
    pub(super) fn add_concurrency(&mut self, simulation: &mut Simulation, round: &mut Round) {
        if simulation.stage.jobs == Jobs::Inline {
            return;
        }
        self.choices.swap_streams();
        if self.choices.one_in(self.concurrency.shared_handle) {
            self.share_a_handle(simulation, round);
        }
        while round.faults.len() < 16 && self.choices.one_in(self.concurrency.slowness) {
            self.slow_down(simulation, round);
        }
        self.choices.swap_streams();
    }

    fn share_a_handle(&mut self, simulation: &mut Simulation, round: &mut Round) {
        let part = self.choices.below(round.parts.len());
        for _ in 0..=self.choices.below(3) {
            let mut commits = round.actions().filter(|it| matches!(it, Action::Commit(..))).count();
            let mut actions = Vec::new();
            for _ in 0..self.choices.pick(&[1, 1, 2]) {
                actions.push(match self.choices.below(12) {
                    0..8 if commits < MOST_COMMITS => {
                        commits += 1;
                        Action::Commit(vec![self.change(simulation, None)], Style::default())
                    }
                    8 => Action::Compact,
                    9 => Action::List,
                    _ => Action::Get(self.choices.below(KEYS.len())),
                });
            }
            self.try_adding(simulation, round, |round| {
                round.parts[part].other_threads.push(actions)
            });
        }
    }

    fn slow_down(&mut self, simulation: &Simulation, round: &mut Round) {
        let slots = self.some(simulation.fleet.slots.len());
        // From less than any grace to more than the timeout.
        let hang = Duration::from_millis(self.choices.pick(&[400, 1800, 3000, 20_000, 100_000]));
        let fault = match self.choices.below(5) {
            0 | 1 => Fault::Slow(HEALTHY_DELAY),
            2 => Fault::Slow(Duration::from_millis(self.choices.pick(&[100, 700, 1800]))),
            3 => Fault::Hung(hang),
            _ => {
                let (watch, after) = self.moment();
                let trap = Trap { watch, after, event: Event::Hang(slots, hang) };
                return self.try_adding(simulation, round, |round| round.traps.push(trap));
            }
        };
        for slot in slots.iter() {
            self.try_adding(simulation, round, |round| round.faults.push((slot, fault)));
        }
    }
}
