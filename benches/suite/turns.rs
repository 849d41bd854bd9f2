//! Medians of work that touches the disk, where a lucky round is as likely as an unlucky one.

use std::io;
use std::time::Duration;

/// One side of a comparison. It times itself, so that it can leave its preparation out.
pub type Side<'a> = &'a mut dyn FnMut() -> io::Result<Duration>;

/// The median seconds of each side. Sides take turns, and the first to go changes each round.
pub fn median_seconds<const N: usize>(rounds: usize, sides: [Side; N]) -> io::Result<[f64; N]> {
    let mut times = [const { Vec::new() }; N];
    for round in 0..rounds {
        for turn in 0..N {
            let side = (round + turn) % N;
            times[side].push(sides[side]()?);
        }
    }
    Ok(times.map(|mut times: Vec<Duration>| {
        times.sort();
        (times[(rounds - 1) / 2] + times[rounds / 2]).as_secs_f64() / 2.0
    }))
}
