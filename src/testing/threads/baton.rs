//! Decides which simulated process runs, in an order that a seed fixes.
//!
//! Invariant: the baton changes hands only before an I/O step, or when its holder can do nothing.
//! So any interleaving of steps can occur, and the host's scheduler has no say in which.

use std::time::Duration;

use fastrand::Rng;

/// A pause ends once the others have given way this often, or have waited for `PAUSE_TIME`, since
/// they may be waiting for its locks.
const PAUSE_SLEEPS: u32 = 24;
const PAUSE_TIME: Duration = Duration::from_secs(6);

pub(super) struct Baton {
    rng: Rng,
    pub holder: usize,
    /// How many processes have not finished their part.
    pub unfinished: usize,
    steps_left: u32,
    pause: Option<Pause>,
}

/// A process that stands still while any other has work, as one does after `SIGSTOP`.
struct Pause {
    process: usize,
    sleeps_left: u32,
    until: Duration,
}

impl Baton {
    pub fn new(seed: u64, unfinished: usize) -> Self {
        let rng = Rng::with_seed(seed);
        Self { rng, holder: usize::MAX, unfinished, steps_left: 0, pause: None }
    }

    /// Gives the baton to another of the processes that are `ready`, if there is one.
    pub fn pass(&mut self, ready: impl Iterator<Item = usize>) {
        self.pause.take_if(|pause| pause.sleeps_left == 0 || self.unfinished < 2);
        let others = ready.filter(|&other| other != self.holder && !self.is_paused(other));
        let others: Vec<_> = others.collect();
        self.holder = self.rng.choice(others).unwrap_or(self.holder);
        // Short turns find narrow windows, and long ones let a whole operation fit into one.
        let bits = self.rng.u32(2..10);
        self.steps_left = self.rng.u32(..1 << bits);
    }

    /// Counts a step of the holder's, and says whether its turn is over instead.
    pub fn is_turn_over(&mut self) -> bool {
        let is_over = self.steps_left == 0;
        self.steps_left = self.steps_left.saturating_sub(1);
        is_over
    }

    /// The holder waits for another process.
    pub fn note_sleep(&mut self) {
        if let Some(pause) = &mut self.pause {
            pause.sleeps_left = pause.sleeps_left.saturating_sub(1);
        }
    }

    /// Stops the holder before its next step.
    pub fn pause(&mut self, now: Duration) {
        let (process, until) = (self.holder, now + PAUSE_TIME);
        self.pause = Some(Pause { process, sleeps_left: PAUSE_SLEEPS, until });
        self.steps_left = 0;
    }

    pub fn is_paused(&self, process: usize) -> bool {
        self.pause.as_ref().is_some_and(|pause| pause.process == process)
    }

    /// When the pause ends at the latest, if there is one.
    pub fn pause_ends(&self) -> Option<Duration> {
        self.pause.as_ref().map(|pause| pause.until)
    }

    /// Nothing could run until `now`.
    pub fn note_idle(&mut self, now: Duration) {
        self.pause.take_if(|pause| pause.until <= now);
    }
}
