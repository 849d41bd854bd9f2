//! Times the sides of a comparison in turns, so that a busy moment falls on all of them.

use std::time::{Duration, Instant};

/// Work in memory, and the bytes that one call gets through.
pub struct Runner<'a> {
    pub bytes: usize,
    pub run: Box<dyn FnMut() + 'a>,
}

/// The best rate of each runner, in bytes a second, over many short turns within `time`.
///
/// Other load can only slow such work down, so the best turn is the most repeatable figure.
pub fn best_rates(runners: &mut [Runner], time: Duration) -> Vec<f64> {
    const TURN_BYTES: usize = 16 << 20;
    let mut best = vec![0.0; runners.len()];
    let started = Instant::now();
    loop {
        for (Runner { bytes, run }, best) in runners.iter_mut().zip(&mut best) {
            // The runner before has taken the caches.
            run();
            let calls = TURN_BYTES.div_ceil(*bytes);
            let turn = Instant::now();
            (0..calls).for_each(|_| run());
            *best = f64::max(*best, (calls * *bytes) as f64 / turn.elapsed().as_secs_f64());
        }
        if started.elapsed() >= time {
            return best;
        }
    }
}
