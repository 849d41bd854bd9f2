//! The times of many small operations.

use std::io;
use std::time::{Duration, Instant};

use super::{on_threads, timed};

pub struct Latencies {
    /// Sorted, and never empty.
    times: Vec<Duration>,
    elapsed: Duration,
}

impl Latencies {
    /// Has each thread repeat `operation` until it has done `most` or `time` is up, but at least
    /// once. The operation gets a number that no other call gets.
    pub fn measure(
        threads: usize,
        most: usize,
        time: Duration,
        operation: impl Fn(usize) -> io::Result<()> + Sync,
    ) -> io::Result<Self> {
        let started = Instant::now();
        let each = on_threads(threads, |thread| {
            let mut times = Vec::new();
            loop {
                times.push(timed(|| operation(times.len() * threads + thread))?);
                if times.len() >= most || started.elapsed() >= time {
                    return Ok(times);
                }
            }
        })?;
        let elapsed = started.elapsed();
        let mut times = each.concat();
        times.sort_unstable();
        Ok(Self { times, elapsed })
    }

    pub fn per_second(&self) -> f64 {
        self.times.len() as f64 / self.elapsed.as_secs_f64()
    }

    /// The least time within which `percent` of the operations finished.
    pub fn percentile(&self, percent: usize) -> Duration {
        self.times[(self.times.len() * percent).div_ceil(100).max(1) - 1]
    }
}
