//! Time, chance and threads: everything besides the nodes that a simulation must control.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};

use super::clock::{Instant, sleep};
use super::scheduler;
use super::workers::Workers;

/// What a store may ask of the world around it.
pub(crate) trait Environment: Send + Sync {
    /// The wall clock, which may jump either way.
    fn now(&self) -> SystemTime;

    /// A clock that only goes forward, from any start.
    fn elapsed(&self) -> Duration;

    fn sleep(&self, duration: Duration);

    /// Bits for names that must not collide. They need not be secret.
    fn random(&self) -> u64;

    /// Whether the store must start no thread, and do its I/O on the caller's in a fixed order.
    fn is_serial(&self) -> bool;

    fn compute_workers(&self) -> Workers {
        if self.is_serial() { Workers::inline() } else { Workers::for_computing() }
    }
}

/// The real world, or that of the thread's [scheduler](super::scheduler) if it has one.
pub(crate) struct System {
    started: Instant,
}

impl System {
    pub fn new() -> Self {
        Self { started: Instant::now() }
    }
}

impl Environment for System {
    fn now(&self) -> SystemTime {
        scheduler::current().map_or_else(SystemTime::now, |it| it.wall_clock())
    }

    fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&self, duration: Duration) {
        sleep(duration);
    }

    fn random(&self) -> u64 {
        if let Some(scheduler) = scheduler::current() {
            return scheduler.random();
        }
        // Asking the system each time keeps the children of a fork apart.
        getrandom::u64().unwrap_or_else(|_| RandomState::new().hash_one(SystemTime::now()))
    }

    fn is_serial(&self) -> bool {
        false
    }
}
