//! Real `duplet` processes on real directories, killed and paused at random, against a model.
//!
//! A run is a series of [trials](trial), each of which takes a new store through some rounds. In a
//! round, [clients] and two [maintainers](maintenance) work at once, and then the store must
//! [recover](recovery) by its own advice.
//!
//! | variable | meaning |
//! |---|---|
//! | `DUPLET_CHAOS_SECONDS` | Start new rounds for this long. Without it, there is one brief round. |
//! | `DUPLET_CHAOS_SEED` | Repeats a run's choices, though not its timing. |
//! | `DUPLET_CHAOS_BINARY` | The command to test, instead of this build's. |

#![cfg(feature = "cli")]

mod clients;
mod disks;
mod log;
mod maintenance;
mod model;
mod process;
mod recovery;
mod status;
mod trial;

use std::env;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use fastrand::Rng;

use log::Totals;
use process::Binary;
use trial::Trial;

/// Old catalogs and seat numbers get some wear, and a long run still tries every layout often.
const MOST_ROUNDS_A_STORE: u32 = 8;
/// Each failed trial leaves its directory behind, so this bounds the disk that a run takes.
const MOST_FAILED_TRIALS: usize = 5;

/// The one round of the ordinary tests has fewer jobs and shorter pauses.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Length {
    Brief,
    Full,
}

fn number_from_env(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

#[test]
fn nothing_acknowledged_is_lost_among_killed_and_paused_processes() {
    let seed = number_from_env("DUPLET_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..1 << 32));
    let duration = Duration::from_secs(number_from_env("DUPLET_CHAOS_SECONDS").unwrap_or(0));
    let path = env::var_os("DUPLET_CHAOS_BINARY");
    let path = path.map_or(env!("CARGO_BIN_EXE_duplet").into(), PathBuf::from);
    eprintln!("DUPLET_CHAOS_SEED={seed}, testing {path:?}");

    let length = if duration.is_zero() { Length::Brief } else { Length::Full };
    let (binary, totals) = (Binary::new(&path), Totals::default());
    let (mut seeds, started) = (Rng::with_seed(seed), Instant::now());
    let is_over = || started.elapsed() >= duration;
    let mut failures = Vec::new();
    loop {
        let mut rng = seeds.fork();
        let trial = Trial::new(&binary, length, &totals, &mut rng);
        trial.run(rng.u32(1..=MOST_ROUNDS_A_STORE), is_over, &mut rng);
        if let Err(failure) = trial.verdict() {
            eprintln!("after {:.0?}: {failure}\n", started.elapsed());
            failures.push(failure);
        }
        if is_over() || failures.len() == MOST_FAILED_TRIALS {
            break;
        }
    }
    eprintln!("In {:.0?}:\n{totals}", started.elapsed());
    assert!(failures.is_empty(), "{} trials failed; DUPLET_CHAOS_SEED={seed}", failures.len());
}
