//! Runs the simulation from seeds.

use std::ops::Range;
use std::panic::catch_unwind;

use crate::testing::simulation::choices::Choices;
use crate::testing::simulation::{Tally, run, simulate};

/// `DUPLET_SEEDS` may name one seed, whose whole story is then told, or a range such as `0..1000`.
pub(super) fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("DUPLET_SEEDS") else { return default };
    let number = |text: &str| text.parse::<u64>().expect("DUPLET_SEEDS is a number or FIRST..END");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

#[test]
fn every_seed_keeps_the_promises() {
    let seeds = seeds(0..200);
    let (mut all, mut steps, mut beyond, mut failures) = (Tally::default(), 0, 0, Vec::new());
    for seed in seeds.clone() {
        let Ok((simulation, checked)) =
            catch_unwind(|| run(Choices::seeded(seed), seeds.end - seeds.start == 1))
        else {
            failures.push(format!("DUPLET_SEEDS={seed}: it panicked"));
            continue;
        };
        simulation.stage.take_log().iter().for_each(|line| println!("{line}"));
        failures.extend(checked.err().map(|what| format!("DUPLET_SEEDS={seed}: {what}")));
        let Tally { operations, acknowledged, unknown, crashes, races, harms, probes } =
            simulation.tally;
        all.operations += operations;
        all.acknowledged += acknowledged;
        all.unknown += unknown;
        all.crashes += crashes;
        all.races += races;
        all.harms += harms;
        all.probes += probes;
        steps += simulation.stage.trace().0;
        beyond += u64::from(simulation.promise.is_void);
    }
    println!("seeds {seeds:?}, {beyond} of them beyond the promise: {steps} I/O steps, {all:?}");
    assert!(failures.is_empty(), "{} seeds failed:\n{}", failures.len(), failures.join("\n"));
}

#[test]
fn a_seed_replays_exactly() {
    let story = |seed| {
        let (simulation, _) = run(Choices::seeded(seed), true);
        (simulation.stage.trace(), simulation.stage.take_log(), simulation.tally)
    };
    let stories: Vec<_> = (0..12).map(story).collect();
    assert!(stories.iter().any(|(.., tally)| tally.races > 0 && tally.crashes > 0));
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
