//! The time that a simulated disk takes: one request at a time, each a latency plus its bytes.
//!
//! Invariant: requests book the disk one after another and then sleep, so the rate holds however
//! many threads ask, and waiting costs no CPU.

use std::time::Duration;

use crate::runtime::Instant;

pub(super) struct Speed {
    latency: Duration,
    bytes_per_second: u64,
    booked_until: Instant,
    /// How late the last sleeper woke. That is the host's doing, so the next request is dated
    /// back by as much; otherwise a lone caller would find the disk slower than it was set to be.
    overslept: Duration,
}

impl Speed {
    pub fn new(latency: Duration, bytes_per_second: u64) -> Self {
        let bytes_per_second = bytes_per_second.max(1);
        Self { latency, bytes_per_second, booked_until: Instant::now(), overslept: Duration::ZERO }
    }

    /// When a request for `bytes`, made at `now`, is done.
    pub fn book(&mut self, now: Instant, bytes: usize) -> Instant {
        let arrived = now.checked_sub(std::mem::take(&mut self.overslept)).unwrap_or(now);
        let transfer = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        self.booked_until = self.booked_until.max(arrived) + self.latency + transfer;
        self.booked_until
    }

    /// Notes that the request due at `due` returned at `now`.
    pub fn woke(&mut self, due: Instant, now: Instant) {
        // After a pause the disk is idle, and credit would make a request faster than its latency.
        self.overslept = now.saturating_duration_since(due).min(self.latency / 2);
    }
}

/// The syncs of a journalling file system: one flush runs at a time, and covers all that were asked
/// for before it began.
pub(super) struct Flushes {
    time: Duration,
    /// The end of the last flush that has been asked for.
    last_end: Instant,
}

impl Flushes {
    #[cfg(feature = "_internals")]
    pub fn new(time: Duration) -> Self {
        Self { time, last_end: Instant::now() }
    }

    /// When a sync that is asked for at `now` is done.
    pub fn book(&mut self, now: Instant) -> Instant {
        let has_begun = now + self.time >= self.last_end;
        if has_begun {
            self.last_end = self.last_end.max(now) + self.time;
        }
        self.last_end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    #[test]
    fn requests_queue_and_an_idle_disk_saves_up_nothing() {
        let mut speed = Speed::new(8 * MILLISECOND, 1000);
        let start = Instant::now();
        assert_eq!(speed.book(start, 500) - start, 508 * MILLISECOND);
        assert_eq!(speed.book(start, 0) - start, 516 * MILLISECOND);
        let later = start + 2000 * MILLISECOND;
        assert_eq!(speed.book(later, 0) - later, 8 * MILLISECOND);
    }

    #[test]
    fn syncs_share_the_next_flush_and_never_the_one_under_way() {
        let start = Instant::now();
        let mut flushes = Flushes { time: 8 * MILLISECOND, last_end: start };
        let ends = [0, 1, 7, 9, 100].map(|at| flushes.book(start + at * MILLISECOND) - start);
        assert_eq!(ends, [8, 16, 16, 24, 108].map(|at| at * MILLISECOND));
    }

    #[test]
    fn waking_late_does_not_slow_the_disk() {
        let mut speed = Speed::new(8 * MILLISECOND, 1000);
        let first = speed.book(Instant::now(), 0);
        speed.woke(first, first + MILLISECOND);
        assert_eq!(speed.book(first + MILLISECOND, 0) - first, 8 * MILLISECOND);
    }
}
