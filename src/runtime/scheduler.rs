//! The seam at which a simulation takes the place of the operating system's clock and threads.
//!
//! Invariant: engine code reads the steady clock, starts threads and waits only through this
//! folder, and this folder first asks whether the thread has a [`Scheduler`]. In production no
//! thread has one. The question is one load, and a lock that is free does not even ask it.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

/// Runs many simulated threads on the calling one, and keeps their time and their luck.
pub(crate) trait Scheduler {
    fn now(&self) -> Instant;

    fn wall_clock(&self) -> SystemTime;

    fn random(&self) -> u64;

    fn spawn(&self, name: &'static str, job: Box<dyn FnOnce()>);

    /// Stops the calling thread until `queue` is woken or `timeout` has passed.
    fn park(&self, queue: QueueId, timeout: Option<Duration>) -> Woken;

    fn unpark(&self, queue: QueueId, whom: Whom);
}

/// Tells a [`WaitQueue`] from every other on which a thread is parked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct QueueId(usize);

/// Why a wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Woken {
    Notified,
    TimedOut,
}

impl Woken {
    pub fn timed_out(self) -> bool {
        self == Self::TimedOut
    }
}

/// Which of a queue's threads to wake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Whom {
    One,
    All,
}

thread_local! {
    static CURRENT: Cell<Option<&'static dyn Scheduler>> = const { Cell::new(None) };
}

#[inline]
pub(super) fn current() -> Option<&'static dyn Scheduler> {
    CURRENT.get()
}

/// Gives this thread a scheduler, or with `None` gives it back to the operating system.
#[cfg(feature = "testing")]
pub(crate) fn install(scheduler: Option<&'static dyn Scheduler>) {
    CURRENT.set(scheduler);
}

/// The threads that wait for one lock, condition or channel.
#[derive(Debug, Default)]
pub(super) struct WaitQueue {
    threads: AtomicU32,
}

impl WaitQueue {
    pub const fn new() -> Self {
        Self { threads: AtomicU32::new(0) }
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.threads.load(SeqCst) > 0
    }

    /// Counts the calling thread as a waiter while it runs `wait`.
    pub fn join<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.threads.fetch_add(1, SeqCst);
        let outcome = wait();
        self.threads.fetch_sub(1, SeqCst);
        outcome
    }

    pub fn park(&self, scheduler: &dyn Scheduler, timeout: Option<Duration>) -> Woken {
        self.join(|| scheduler.park(self.id(), timeout))
    }

    /// Wakes simulated threads. Real ones wait in the standard library, which wakes them.
    #[inline]
    pub fn unpark(&self, whom: Whom) {
        if self.has_waiters()
            && let Some(scheduler) = current()
        {
            scheduler.unpark(self.id(), whom);
        }
    }

    fn id(&self) -> QueueId {
        QueueId(std::ptr::from_ref(self).addr())
    }
}
