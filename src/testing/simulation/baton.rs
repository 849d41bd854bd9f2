//! Runs several simulated processes at once, in an order that a seed decides.
//!
//! Invariant: each has a thread, but only the one that holds the baton runs, and it passes the
//! baton only before an I/O step or a sleep. So any interleaving of steps can occur, and the host's
//! scheduler has no say in which.

use std::panic::resume_unwind;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex, MutexGuard};

/// The most processes in one race.
pub(super) const MOST_RUNNERS: usize = 4;

/// A pause ends once the others have slept this often, since they may be waiting for its locks.
const PAUSE_SLEEPS: u32 = 24;

#[derive(Default)]
pub(super) struct Baton {
    race: Mutex<Option<Race>>,
    passed: [Condvar; MOST_RUNNERS],
}

struct Race {
    rng: Rng,
    holder: usize,
    unfinished: Vec<usize>,
    steps_left: u32,
    /// Passed over while any other runner has work, as a process is after `SIGSTOP`.
    paused: Option<usize>,
    /// How many more sleeps of the others the pause lasts.
    sleeps_left: u32,
}

impl Race {
    fn choose_another(&mut self) {
        if self.sleeps_left == 0 || self.unfinished.len() < 2 {
            self.paused = None;
        }
        let may_run = |&runner: &usize| runner != self.holder && Some(runner) != self.paused;
        let others = self.unfinished.iter().copied().filter(may_run);
        self.holder = self.rng.choice(others.collect::<Vec<_>>()).unwrap_or(self.holder);
        // Short turns find narrow windows, and long ones let a whole operation fit into one.
        let bits = self.rng.u32(2..10);
        self.steps_left = self.rng.u32(..1 << bits);
    }
}

impl Baton {
    /// Runs the jobs to their ends, and returns their results in the same order.
    pub fn race<T: Send>(&self, seed: u64, mut jobs: Vec<impl FnOnce() -> T + Send>) -> Vec<T> {
        if jobs.len() < 2 {
            return jobs.pop().map(|job| job()).into_iter().collect();
        }
        let unfinished = (0..jobs.len()).collect();
        let mut race = Race {
            rng: Rng::with_seed(seed),
            holder: usize::MAX,
            unfinished,
            steps_left: 0,
            paused: None,
            sleeps_left: 0,
        };
        race.choose_another();
        *self.race.lock() = Some(race);

        let ends: Vec<_> = std::thread::scope(|scope| {
            let start = |(runner, job): (usize, _)| scope.spawn(move || self.run(runner, job));
            let threads: Vec<_> = jobs.into_iter().enumerate().map(start).collect();
            threads.into_iter().map(|thread| thread.join()).collect()
        });
        *self.race.lock() = None;
        ends.into_iter().map(|end| end.unwrap_or_else(|panic| resume_unwind(panic))).collect()
    }

    fn run<T>(&self, runner: usize, job: impl FnOnce() -> T) -> T {
        self.wait_for_turn(runner, self.race.lock());
        let _finish = Finish(self);
        job()
    }

    /// Called before each I/O step.
    pub fn step(&self) {
        let mut race = self.race.lock();
        match &mut *race {
            Some(Race { steps_left: 0, .. }) => self.pass(race),
            Some(Race { steps_left, .. }) => *steps_left -= 1,
            None => {}
        }
    }

    /// Called by a process that waits for another.
    pub fn give_way(&self) {
        let mut guard = self.race.lock();
        if let Some(race) = &mut *guard {
            race.sleeps_left = race.sleeps_left.saturating_sub(1);
        }
        self.pass(guard);
    }

    /// Stops the holder before its next step, until the others have finished or waited long.
    pub fn pause(&self) {
        if let Some(race) = &mut *self.race.lock() {
            (race.paused, race.sleeps_left) = (Some(race.holder), PAUSE_SLEEPS);
            race.steps_left = 0;
        }
    }

    pub fn is_any_paused(&self) -> bool {
        self.race.lock().as_ref().is_some_and(|race| race.paused.is_some())
    }

    fn pass(&self, mut guard: MutexGuard<'_, Option<Race>>) {
        let Some(race) = &mut *guard else { return };
        let runner = race.holder;
        race.choose_another();
        self.passed[race.holder].notify_one();
        self.wait_for_turn(runner, guard);
    }

    fn wait_for_turn(&self, runner: usize, mut guard: MutexGuard<'_, Option<Race>>) {
        let is_another =
            |race: &mut Option<Race>| race.as_ref().is_some_and(|race| race.holder != runner);
        self.passed[runner].wait_while(&mut guard, is_another);
    }
}

/// Hands the baton on when a job ends, by a panic too.
struct Finish<'a>(&'a Baton);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        if let Some(race) = &mut *self.0.race.lock() {
            let finished = race.holder;
            race.unfinished.retain(|&runner| runner != finished);
            race.choose_another();
            self.0.passed[race.holder].notify_one();
        }
    }
}
