//! The steady clock: the operating system's, or a [scheduler](super::scheduler)'s.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use super::scheduler::{self, WaitQueue};

/// As [`std::time::Instant`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instant(std::time::Instant);

impl Instant {
    #[inline]
    pub fn now() -> Self {
        match scheduler::current() {
            None => Self(std::time::Instant::now()),
            Some(scheduler) => Self(scheduler.now()),
        }
    }

    pub fn elapsed(&self) -> Duration {
        Self::now() - *self
    }

    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }

    pub fn checked_add(&self, duration: Duration) -> Option<Self> {
        self.0.checked_add(duration).map(Self)
    }

    #[cfg(any(test, feature = "testing"))]
    pub fn checked_sub(&self, duration: Duration) -> Option<Self> {
        self.0.checked_sub(duration).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        self.0 += duration;
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// Zero if `earlier` is the later of the two.
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_duration_since(earlier.0)
    }
}

pub(crate) fn sleep(duration: Duration) {
    match scheduler::current() {
        None => std::thread::sleep(duration),
        Some(scheduler) => _ = WaitQueue::new().park(scheduler, Some(duration)),
    }
}
