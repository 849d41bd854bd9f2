//! Which simulated threads can run, which wait for what, and what time it is.
//!
//! Invariant: time passes only when it is told to, or when no thread can run. It then jumps to the
//! next deadline, so a timeout of a minute costs no more than one of a millisecond.

use std::time::Duration;

use fastrand::Rng;

use super::baton::Baton;
use crate::runtime::scheduler::{QueueId, Whom, Woken};

/// The most processes at once. The last is the simulation itself.
pub(super) const PROCESSES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ThreadId {
    pub index: usize,
    pub process: usize,
}

pub(super) struct RunQueue {
    pub now: Duration,
    pub baton: Baton,
    /// Chooses among the threads of the process that holds the baton.
    rng: Rng,
    /// A thread gives way to another of its process at one in so many steps.
    switch_odds: u32,
    /// For each process, with what ended the thread's last wait.
    ready: [Vec<(ThreadId, Woken)>; PROCESSES],
    /// Oldest first.
    parked: Vec<Parked>,
    /// No deadline in `parked` is sooner.
    next_deadline: Duration,
}

struct Parked {
    thread: ThreadId,
    queue: Option<QueueId>,
    deadline: Duration,
}

impl RunQueue {
    pub fn new() -> Self {
        Self {
            now: Duration::ZERO,
            baton: Baton::new(0, 0),
            rng: Rng::with_seed(0),
            switch_odds: 1,
            ready: Default::default(),
            parked: Vec::new(),
            next_deadline: Duration::MAX,
        }
    }

    /// From here on the order depends on `seed` alone.
    pub fn reseed(&mut self, seed: u64, processes: usize) {
        self.baton = Baton::new(seed, processes);
        self.rng = Rng::with_seed(!seed);
        self.switch_odds = 1 << self.rng.u32(..5);
    }

    pub fn make_ready(&mut self, thread: ThreadId) {
        self.ready[thread.process].push((thread, Woken::Notified));
    }

    /// A thread that has no `queue` waits for its timeout, or for [`Self::wake`].
    pub fn park(&mut self, thread: ThreadId, queue: Option<QueueId>, timeout: Option<Duration>) {
        // A real clock moves on even during a sleep of no length, and a loop may count on that.
        let timeout = timeout.unwrap_or(Duration::MAX).max(Duration::from_micros(1));
        let deadline = self.now.saturating_add(timeout);
        self.next_deadline = self.next_deadline.min(deadline);
        self.parked.push(Parked { thread, queue, deadline });
    }

    pub fn unpark(&mut self, queue: QueueId, whom: Whom) {
        let most = if whom == Whom::One { 1 } else { usize::MAX };
        for Parked { thread, .. } in
            self.parked.extract_if(.., |it| it.queue == Some(queue)).take(most)
        {
            self.ready[thread.process].push((thread, Woken::Notified));
        }
    }

    pub fn wake(&mut self, thread: ThreadId) {
        self.parked.retain(|parked| parked.thread != thread);
        self.make_ready(thread);
    }

    /// Called before each I/O step of `thread`. Says whether it must stop, and is then ready again.
    pub fn preempts(&mut self, thread: ThreadId) -> bool {
        self.wake_the_due();
        if self.baton.is_turn_over() {
            self.make_ready(thread);
            self.pass_baton();
            return true;
        }
        let gives_way =
            !self.ready[thread.process].is_empty() && self.rng.u32(..self.switch_odds) == 0;
        if gives_way {
            self.make_ready(thread);
        }
        gives_way
    }

    pub fn pass_baton(&mut self) {
        self.baton.pass((0..PROCESSES).filter(|&process| !self.ready[process].is_empty()));
    }

    /// The thread to run now. `None` if every thread waits, and none has a deadline.
    pub fn next(&mut self) -> Option<(ThreadId, Woken)> {
        loop {
            self.wake_the_due();
            let holder = self.baton.holder;
            if holder < PROCESSES && self.may_run(holder) {
                let ready = &mut self.ready[holder];
                return Some(ready.swap_remove(self.rng.usize(..ready.len())));
            }
            if (0..PROCESSES).any(|process| self.may_run(process)) {
                self.pass_baton();
                continue;
            }
            let until = self.next_deadline.min(self.baton.pause_ends().unwrap_or(Duration::MAX));
            if until == Duration::MAX {
                return None;
            }
            self.now = self.now.max(until);
            self.baton.note_idle(self.now);
        }
    }

    fn may_run(&self, process: usize) -> bool {
        !self.ready[process].is_empty() && !self.baton.is_paused(process)
    }

    fn wake_the_due(&mut self) {
        if self.now < self.next_deadline {
            return;
        }
        for Parked { thread, .. } in self.parked.extract_if(.., |it| it.deadline <= self.now) {
            self.ready[thread.process].push((thread, Woken::TimedOut));
        }
        let deadlines = self.parked.iter().map(|parked| parked.deadline);
        self.next_deadline = deadlines.min().unwrap_or(Duration::MAX);
    }

    /// The clock may go back only while no thread has a deadline.
    pub fn set_time(&mut self, now: Duration) {
        assert!(now >= self.now || self.parked.iter().all(|it| it.deadline == Duration::MAX));
        (self.now, self.next_deadline) = (now, self.next_deadline.min(now));
    }
}
