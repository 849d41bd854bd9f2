//! The times of many small operations.

use std::io;
use std::ops::Add;
use std::time::{Duration, Instant};

use super::{Cost, cost_of, on_threads, timed};

pub struct Latencies {
    /// Sorted, and never empty.
    times: Vec<Duration>,
    total: Cost,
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
        let (started, mut each) = (Instant::now(), Vec::new());
        let repeat = |thread| {
            let mut times = Vec::new();
            loop {
                times.push(timed(|| operation(times.len() * threads + thread))?);
                if times.len() >= most || started.elapsed() >= time {
                    return Ok(times);
                }
            }
        };
        let total = cost_of(|| on_threads(threads, repeat).map(|times| each = times))?;
        Ok(Self::new(each.concat(), total))
    }

    /// From operations that were measured one by one. `None` if there are none.
    pub fn of_each(costs: &[Cost]) -> Option<Self> {
        let total = costs.iter().copied().reduce(Cost::add)?;
        Some(Self::new(costs.iter().map(|cost| cost.wall).collect(), total))
    }

    fn new(mut times: Vec<Duration>, total: Cost) -> Self {
        times.sort_unstable();
        Self { times, total }
    }

    pub fn per_second(&self) -> f64 {
        self.times.len() as f64 / self.total.wall.as_secs_f64()
    }

    /// One operation's share of the whole. Its wall time is that from one's end to the next one's.
    pub fn cost_each(&self) -> Cost {
        self.total / self.times.len()
    }

    /// The least time within which `percent` of the operations finished.
    pub fn percentile(&self, percent: usize) -> Duration {
        self.times[(self.times.len() * percent).div_ceil(100).max(1) - 1]
    }
}
