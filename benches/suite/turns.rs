//! Medians of work that touches the disk, where a lucky round is as likely as an unlucky one.

use std::io;
use std::time::Duration;

use super::workloads::Cost;

/// One side of a comparison. It times itself, so that it can leave its preparation out.
pub type Side<'a, T = Duration> = &'a mut dyn FnMut() -> io::Result<T>;

/// The median seconds of each side.
pub fn median_seconds<const N: usize>(rounds: usize, sides: [Side; N]) -> io::Result<[f64; N]> {
    Ok(take_turns(rounds, sides)?.map(|times| median(times).as_secs_f64()))
}

/// The median wall time and the median CPU time of each side.
pub fn median_costs<const N: usize>(
    rounds: usize,
    sides: [Side<Cost>; N],
) -> io::Result<[Cost; N]> {
    Ok(take_turns(rounds, sides)?.map(|costs| Cost {
        wall: median(costs.iter().map(|cost| cost.wall).collect()),
        cpu: median(costs.iter().map(|cost| cost.cpu).collect()),
    }))
}

/// The first side to go changes each round.
fn take_turns<T, const N: usize>(rounds: usize, sides: [Side<T>; N]) -> io::Result<[Vec<T>; N]> {
    let mut results = [const { Vec::new() }; N];
    for round in 0..rounds {
        for turn in 0..N {
            let side = (round + turn) % N;
            results[side].push(sides[side]()?);
        }
    }
    Ok(results)
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    (times[(times.len() - 1) / 2] + times[times.len() / 2]) / 2
}
