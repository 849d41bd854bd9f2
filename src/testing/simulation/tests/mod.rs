//! The simulation's own tests, and the means of writing a story for it by hand.

mod checks;
mod crashes;
mod findings;
mod panics;
mod quorums;
mod rules;
mod seeds;
mod sharing;
mod slowness;
mod syncs;

use super::action::Action;
use super::fleet::Hardware;
use super::model::{Key, Verb};
use super::promise::{Promise, Slots};
use super::round::Round;
use super::stage::{Event, Jobs, Trap, Watch};
use super::{Checked, Setup, Simulation};
use crate::format::Format;
use crate::testing::disk::Loss;

/// Sizes that ride in the catalog, share a pack, and take several packs.
const INLINE: usize = 150;
const SHARED: usize = 3000;
const LARGE: usize = 30_000;

impl Simulation {
    /// Blank disks. No checkpoint is made unasked.
    fn blank(format: Format, layout: &str, slots: usize, hardware: Hardware) -> Self {
        let layout = layout.parse().unwrap();
        Self::new(
            Setup {
                layout,
                slots,
                hardware,
                format,
                jobs: Jobs::Inline,
                journal_bytes: 1 << 20,
                seed: 1,
            },
            false,
        )
    }

    /// An empty store on directories.
    fn on(layout: &str, slots: usize) -> Checked<Self> {
        Self::of_format(Format::Two, layout, slots)
    }

    fn of_format(format: Format, layout: &str, slots: usize) -> Checked<Self> {
        let mut simulation = Self::blank(format, layout, slots, Hardware::default());
        simulation.init().map(|()| simulation)
    }

    fn puts(&mut self, objects: &[(Key, usize)]) -> Action {
        let put = |&(key, size): &(Key, usize)| {
            let content = self.content(size);
            self.change(Verb::Put(content), key)
        };
        Action::Commit(objects.iter().map(put).collect(), Default::default())
    }

    /// The first process acts, with these slots away.
    fn act(&mut self, action: Action, away: &[usize]) -> Checked {
        self.play(&Round::of(0, [action]).without(Slots::of(away.iter().copied()))).map(drop)
    }

    fn put(&mut self, key: Key, size: usize, away: &[usize]) -> Checked {
        let action = self.puts(&[(key, size)]);
        self.act(action, away)
    }

    /// Says whether the action got as far as the trap.
    fn interrupt(
        &mut self,
        action: &Action,
        watch: Watch,
        after: usize,
        event: Event,
    ) -> Checked<bool> {
        let round =
            Round { traps: vec![Trap { watch, after, event }], ..Round::of(0, [action.clone()]) };
        Ok(self.play(&round)?.1)
    }

    /// Interrupts the action at each watched step in turn, on a copy of the disks, and goes on
    /// with `then`. Returns how many such steps there are.
    fn at_each(
        &self,
        action: &Action,
        watch: Watch,
        event: Event,
        mut then: impl FnMut(&mut Self, usize) -> Checked,
    ) -> Checked<usize> {
        let mut after = 0;
        loop {
            let mut fork = self.fork();
            let within = |what| format!("with {event:?} after {after} steps of {action:?}, {what}");
            if !fork.interrupt(action, watch, after, event).map_err(within)? {
                return Ok(after);
            }
            then(&mut fork, after).map_err(within)?;
            after += 1;
        }
    }

    /// Probes with each set of slots away, however large, unless that excuses an older state.
    fn probe_all(&mut self) -> Checked {
        let slots = self.fleet.slots.len();
        for bits in 0..1 << slots {
            let away = Slots::of((0..slots).filter(|slot| bits >> slot & 1 == 1));
            if !self.promise.has_silent_harm
                || (Promise { faulty: away, ..self.promise }).owes_safety()
            {
                self.probe(Loss::Total, away)?;
            }
        }
        Ok(())
    }
}
