//! A story for each rule of the catalog, which passes with the rule and fails without it.
//!
//! `tests/removals` has a patch that takes each rule away, and names the story that then fails.

use super::{INLINE, LARGE, SHARED, syncs};
use crate::format::Format;
use crate::testing::disk::Loss;
use crate::testing::simulation::action::{Action, Style};
use crate::testing::simulation::fleet::{Fault, Hardware, Harm};
use crate::testing::simulation::model::Verb;
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Jobs, Trap, Watch};
use crate::testing::simulation::{Checked, Simulation};

/// Two processes each put, make a checkpoint and put again, in many interleavings.
fn race(simulation: &Simulation, seeds: u64) -> Checked {
    (0..seeds).try_for_each(|seed| {
        let mut fork = simulation.fork();
        let mut part = |actor| {
            let actions =
                [fork.puts(&[(actor, INLINE)]), Action::Compact, fork.puts(&[(2 + actor, INLINE)])];
            Round::of(actor, actions).parts
        };
        let round = Round { parts: [part(0), part(1)].concat(), seed, ..Round::default() };
        fork.play(&round)?;
        fork.probe(Loss::Total, Slots::of([seed as usize % 3]))
    })
}

fn lockless_buckets() -> Checked<Simulation> {
    let hardware = Hardware { buckets: Slots::of(0..3), is_lockless: true, ..Hardware::default() };
    let mut simulation = Simulation::blank(Format::Two, "simplex:2", 3, hardware);
    simulation.init().map(|()| simulation)
}

#[test]
fn writers_race_on_buckets_without_locks() -> Checked {
    race(&lockless_buckets()?, 200)
}

#[test]
fn all_but_one_copy_is_lost() -> Checked {
    let mut simulation = Simulation::on("copies:3", 3)?;
    simulation.put(0, SHARED, &[])?;
    simulation.probe_all()
}

#[test]
fn a_long_journal_of_failures_returns() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    let put = simulation.puts(&[(0, INLINE)]);
    simulation.cut_power(Loss::Total);
    for _ in 0..4 {
        simulation.interrupt(&put, Watch::JournalSync, 0, Event::Kill)?;
    }
    simulation.put(1, INLINE, &[0])?;
    simulation.read_all(1, Slots::NONE)
}

#[test]
fn a_sync_fails_in_a_bare_quorum() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[2])?;
    let faults = vec![(0, Fault::FailedSyncs(1)), (2, Fault::Away)];
    let round = Round { faults, ..Round::of(0, [simulation.puts(&[(1, INLINE)])]) };
    simulation.play(&round)?;
    simulation.probe_all()
}

#[test]
fn a_put_misses_as_many_nodes_as_its_layout_survives() -> Checked {
    let mut simulation = Simulation::on("rs:4+3", 7)?;
    simulation.put(0, LARGE, &[0, 1, 2])?;
    simulation.probe(Loss::Total, Slots::of([3]))
}

#[test]
fn a_compaction_takes_a_live_put_for_dead() -> Checked {
    let mut simulation = lockless_buckets()?;
    let content = simulation.content(LARGE);
    simulation.act(Action::Stage(content), &[])?;
    simulation.play(&Round::of(1, [Action::Compact]))?;
    let put = simulation.change(Verb::Put(content), 0);
    simulation.act(Action::Commit(vec![put], Style::default()), &[])?;
    simulation.read_all(2, Slots::NONE)
}

#[test]
fn a_node_misses_a_put() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[0])?;
    simulation.probe_all()
}

#[test]
fn a_change_of_k_dies_on_one_node() -> Checked {
    let simulation = Simulation::on("simplex:2", 3)?;
    let go_on =
        |wreck: &mut Simulation, _| wreck.put(0, INLINE, &[0]).and_then(|()| wreck.probe_all());
    let convert = Action::Convert("copies:3".parse().unwrap(), None);
    simulation.at_each(&convert, Watch::Journal, Event::Kill, go_on).map(drop)
}

#[test]
fn a_replace_dies_beside_a_stale_node() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[2])?;
    simulation.harm(0, Harm::Wipe);
    simulation
        .at_each(&Action::Replace(Slots::of([0])), Watch::NameSync, Event::Kill, |wreck, _| {
            wreck.probe_all()
        })
        .map(drop)
}

#[test]
fn init_is_run_on_a_store_in_use() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[])?;
    simulation.init()?;
    simulation.read_all(1, Slots::NONE)
}

#[test]
fn writers_race_on_directories_and_need_their_locks() -> Checked {
    let hardware = Hardware { is_lockless: true, ..Hardware::default() };
    let mut lockless = Simulation::blank(Format::Two, "simplex:2", 3, hardware);
    lockless.init()?;
    assert!(race(&lockless, 20).is_err());
    race(&Simulation::on("simplex:2", 3)?, 20)
}

#[test]
fn the_only_node_of_an_epoch_returns() -> Checked {
    syncs::the_only_node_of_an_epoch_returns(Simulation::on("simplex:2", 3)?)
}

/// A store that makes checkpoints as often as it can, and merges runs only outside the commit lock.
fn merging() -> Checked<Simulation> {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.options.tuning.journal_bytes = 1;
    let mut simulation = simulation.fork();
    (0..2).try_for_each(|key| simulation.put(key, 0, &[])).map(|()| simulation)
}

#[test]
fn a_merge_stands_still_while_another_writer_commits() -> Checked {
    let simulation = merging()?;
    (0..60).try_for_each(|seed| {
        let mut fork = simulation.fork();
        let merger = Round::of(0, [fork.puts(&[(2, 0)]), fork.puts(&[(3, 0)])]);
        let mut other = Round::of(1, [fork.puts(&[(4, 0)])]);
        if seed % 2 == 0 {
            other.parts[0].actions.push(fork.puts(&[(5, 0)]));
        }
        let pause = Trap { watch: Watch::NameSync, after: seed as usize % 30, event: Event::Pause };
        let parts = [merger.parts, other.parts].concat();
        fork.play(&Round { parts, traps: vec![pause], seed, ..Round::default() })?;
        fork.probe(Loss::Total, Slots::NONE)
    })
}

#[test]
fn a_merge_runs_beside_the_checkpoints_of_its_own_handle() -> Checked {
    let simulation = merging()?;
    let mut simulation = simulation.fork_with(Jobs::OnThreads);
    (0..40).try_for_each(|seed| {
        let mut puts = |first| {
            (first..first + 3).map(|key| simulation.puts(&[(key, INLINE)])).collect::<Vec<_>>()
        };
        let mut round = Round { seed, ..Round::of(0, puts(0)) };
        round.parts[0].other_threads.push(puts(3));
        simulation.play(&round)?;
        simulation.probe(Loss::Total, Slots::NONE)
    })
}
