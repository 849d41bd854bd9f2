//! Runs the simulation from seeds.

use std::ops::Range;
use std::panic::catch_unwind;

use crate::format::Format;
use crate::testing::simulation::choices::Choices;
use crate::testing::simulation::script::Script;
use crate::testing::simulation::stage::Jobs;
use crate::testing::simulation::tally::{Count, Tally};
use crate::testing::simulation::{Setup, run, run_on, simulate};

/// `DUPLET_SEEDS` may name one seed, whose whole story is then told, or a range such as `0..1000`.
pub(super) fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("DUPLET_SEEDS") else { return default };
    let number = |text: &str| text.parse::<u64>().expect("DUPLET_SEEDS is a number or FIRST..END");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

/// Goes on past a seed that fails, and prints each failure as it comes and the totals at the end.
#[test]
fn every_seed_keeps_the_promises() {
    let seeds = seeds(0..200);
    let (mut all, mut failed) = (Tally::default(), Vec::new());
    let (mut steps, mut checks, mut beyond) = (0, 0, 0);
    for seed in seeds.clone() {
        let tells_story = seeds.end - seeds.start == 1;
        let checked = match catch_unwind(|| run(Choices::seeded(seed), tells_story)) {
            Err(_) => Err("it panicked".to_owned()),
            Ok((simulation, checked)) => {
                simulation.stage.take_log().iter().for_each(|line| println!("{line}"));
                simulation.tally.0.iter().for_each(|(&count, &more)| all.add(count, more));
                steps += simulation.stage.trace().0;
                checks += simulation.stage.witness().checks;
                beyond += u64::from(simulation.promise.is_void);
                checked
            }
        };
        if let Err(what) = checked {
            println!("DUPLET_SEEDS={seed}: {what}");
            failed.push(seed);
        }
    }
    println!("seeds {seeds:?}, {beyond} of them beyond the promise");
    println!("{all}{steps:>12} I/O steps\n{checks:>12} of them changed what a reader finds");
    assert!(failed.is_empty(), "{} seeds failed: {failed:?}", failed.len());
    if seeds.count() >= 200 {
        for count in [
            Count::Upgrades,
            Count::SnapshotsRestored,
            Count::SnapshotsRead,
            Count::Hedges,
            Count::Timeouts,
            Count::SharedCommits,
            Count::Appends,
            Count::BackgroundUpkeepSteps,
            Count::ViewReads,
        ] {
            assert!(all.of(count) > 0, "no seed had any {count:?}");
        }
    }
}

/// Each once found a fault, and does so for as long as the simulation draws the same choices.
#[test]
fn seeds_that_found_rare_faults_keep_the_promises() {
    for seed in [8891, 17593, 29818, 37788, 50723, 51115, 54465, 54939, 58251, 62486, 77290, 85559]
    {
        let (mut script, setup) = Script::new(Choices::seeded(seed));
        (script.upgrade, script.takes_detours, script.favours_sharing) = (None, false, false);
        script.snapshots = None;
        let as_found = Setup { format: Format::One, jobs: Jobs::Inline, ..setup };
        assert_eq!(run_on(as_found, script, false).1, Ok(()), "seed {seed}");
    }
}

/// Likewise, with the format and the threads that each draws.
#[test]
fn seeds_that_found_rare_faults_among_threads_keep_the_promises() {
    const SEEDS: &[u64] = &[2899, 14656, 34448, 62935, 72613];
    for &seed in SEEDS {
        let (mut script, setup) = Script::new(Choices::seeded(seed));
        (script.takes_detours, script.favours_sharing) = (false, false);
        script.snapshots = None;
        assert_eq!(run_on(setup, script, false).1, Ok(()), "seed {seed}");
    }
}

/// Likewise, with all that each draws.
#[test]
fn seeds_that_found_rare_faults_in_maintenance_keep_the_promises() {
    for (seed, story) in [
        (15445, "sealing a shared pack seats a disk which the operator had given up on"),
        (32633, "a sweep removes the copy that a rebalance is writing"),
        (49106, "three disks are replaced while a reader probes them a second time"),
        (96103, "a sweep removes the unfinished shards of a compaction"),
    ] {
        assert_eq!(run(Choices::seeded(seed), false).1, Ok(()), "seed {seed}: {story}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let story = |seed| {
        let (simulation, _) = run(Choices::seeded(seed), true);
        (simulation.stage.trace(), simulation.stage.take_log(), simulation.tally.clone())
    };
    let stories: Vec<_> = (0..16).map(story).collect();
    for count in [Count::Races, Count::Crashes, Count::Timeouts, Count::SharedCommits] {
        assert!(stories.iter().any(|(.., tally)| tally.of(count) > 0), "no story has {count:?}");
    }
    for (seed, first) in (0..).zip(&stories) {
        assert!(story(seed) == *first, "seed {seed} ran differently the second time");
    }
}

#[test]
fn any_bytes_describe_a_simulation() {
    for length in [0, 1, 20, 300] {
        let mut bytes = vec![0; length];
        simulate(&bytes);
        fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
        simulate(&bytes);
    }
    simulate(&[0xFF; 300]);
}
