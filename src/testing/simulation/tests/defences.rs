//! Shows that the simulation can fail: each sync and each rule of the catalog is taken away in
//! turn, and a story that passes with it must fail without it.
//!
//! The stories are written out, since a seed would tell another one after any change to the order
//! of a store's I/O. They assert nothing themselves: the same judge as for seeds finds the fault.

use std::panic::catch_unwind;

use super::{INLINE, LARGE, SHARED};
use crate::sabotage::{self, Defence, Kind};
use crate::testing::disk::Loss;
use crate::testing::simulation::action::{Action, Style};
use crate::testing::simulation::choices::Choices;
use crate::testing::simulation::fleet::{Fault, Hardware, Harm};
use crate::testing::simulation::model::Verb;
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Trap, Watch};
use crate::testing::simulation::{Checked, Simulation, run};

type Story = fn() -> Checked;

const STORIES: &[(Story, &[Defence])] = &[
    (
        a_power_cut_follows_puts_and_a_checkpoint,
        &[
            Defence::Bytes(Kind::Marker),
            Defence::Bytes(Kind::Journal),
            Defence::Bytes(Kind::Run),
            Defence::Bytes(Kind::Shard),
            Defence::Name(Kind::Marker),
            Defence::Name(Kind::Journal),
            Defence::Name(Kind::Shard),
            Defence::Append,
        ],
    ),
    (a_power_cut_tears_a_checkpoint, &[Defence::Name(Kind::Run)]),
    (a_writer_dies_in_a_checkpoint_and_another_goes_on, &[Defence::InheritedName(Kind::Journal)]),
    (two_writers_die_bringing_a_node_up_to_date, &[Defence::InheritedName(Kind::Run)]),
    (a_replace_dies_and_is_rerun, &[Defence::InheritedName(Kind::Marker)]),
    (a_repair_dies_and_is_rerun, &[Defence::InheritedName(Kind::Shard)]),
    (a_writer_dies_just_after_a_failed_sync, &[Defence::InheritedRecord]),
    (the_only_node_of_an_epoch_returns, &[Defence::Name(Kind::Claim), Defence::Claim]),
    (writers_race_on_directories, &[Defence::Locks]),
    (all_but_one_copy_is_lost, &[Defence::QuorumOfK]),
    (a_long_journal_of_failures_returns, &[Defence::RankByEpoch]),
    (a_sync_fails_in_a_bare_quorum, &[Defence::NoRetry]),
    (a_put_misses_as_many_nodes_as_its_layout_survives, &[Defence::Margin]),
    (writers_race_on_buckets_without_locks, &[Defence::ClaimCheck, Defence::LaterFiles]),
    (a_compaction_takes_a_live_put_for_dead, &[Defence::Void]),
    (a_node_misses_a_put, &[Defence::ReadQuorum]),
    (a_change_of_k_dies_on_one_node, &[Defence::JointQuorum]),
    (a_replace_dies_beside_a_stale_node, &[Defence::UnsoundReplacement]),
    (init_is_run_on_a_store_in_use, &[Defence::UnusedOnly]),
];

fn without<T>(defence: Defence, work: impl FnOnce() -> T) -> T {
    sabotage::set(Some(defence));
    let outcome = work();
    sabotage::set(None);
    outcome
}

#[test]
fn each_story_passes_with_every_defence() {
    let failures: Vec<_> =
        STORIES.iter().filter_map(|(story, guards)| Some((guards, story().err()?))).collect();
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn each_story_fails_without_its_defence() {
    let mut unnoticed = Vec::new();
    for (story, defences) in STORIES {
        for &defence in *defences {
            match without(defence, story) {
                Ok(()) => unnoticed.push(defence),
                Err(what) => println!("without {defence:?}: {what}"),
            }
        }
    }
    assert_eq!(unnoticed, []);
}

#[test]
#[ignore = "takes minutes; it measures how soon seeds alone find each fault"]
fn seeds_notice_each_missing_defence() {
    for &defence in STORIES.iter().flat_map(|(_, defences)| *defences) {
        let fails = |&seed: &u64| {
            catch_unwind(|| run(Choices::seeded(seed), false).1.is_err()).unwrap_or(true)
        };
        println!(
            "without {defence:?}, the first seed to fail is {:?}",
            without(defence, || super::seeds::seeds(0..3000).find(fails))
        );
    }
}

fn a_power_cut_follows_puts_and_a_checkpoint() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, LARGE, &[])?;
    simulation.act(Action::Compact, &[])?;
    simulation.probe_all()?;
    simulation.put(1, INLINE, &[])?;
    simulation.probe_all()
}

fn a_power_cut_tears_a_checkpoint() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[])?;
    simulation
        .at_each(&Action::Compact, Watch::NameSync, Event::Kill, |wreck, _| {
            tear_and_lose_one(wreck)
        })
        .map(drop)
}

fn tear_and_lose_one(simulation: &mut Simulation) -> Checked {
    (0..12).try_for_each(|seed| {
        simulation.probe(Loss::Random(seed), Slots::of([1 + seed as usize % 2]))
    })
}

fn a_writer_dies_in_a_checkpoint_and_another_goes_on() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[])?;
    let go_on = |wreck: &mut Simulation, _| {
        wreck.put(1, INLINE, &[2]).and_then(|()| wreck.probe(Loss::Total, Slots::of([1])))
    };
    simulation.at_each(&Action::Compact, Watch::NameSync, Event::Kill, go_on).map(drop)
}

fn two_writers_die_bringing_a_node_up_to_date() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[0])?;
    simulation.act(Action::Compact, &[0])?;
    let put = simulation.puts(&[(1, INLINE)]);
    // The first name that it syncs is that of the run which the node lacks.
    simulation.interrupt(&put, Watch::NameSync, 0, Event::Kill)?;
    simulation
        .at_each(&put, Watch::NameSync, Event::Kill, |wreck, _| tear_and_lose_one(wreck))
        .map(drop)
}

fn a_repair_dies_and_is_rerun() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, SHARED, &[0])?;
    let rerun = |wreck: &mut Simulation, _| wreck.mend(0).and_then(|()| wreck.probe_all());
    simulation
        .at_each(&Action::Repair { is_known_only: true }, Watch::NameSync, Event::Kill, rerun)
        .map(drop)
}

fn a_replace_dies_and_is_rerun() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.harm(0, Harm::Wipe);
    let rerun = |wreck: &mut Simulation, _| wreck.mend(0).and_then(|()| wreck.probe_all());
    simulation
        .at_each(&Action::Replace(Slots::of([0])), Watch::NameSync, Event::Kill, rerun)
        .map(drop)
}

fn a_writer_dies_just_after_a_failed_sync() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[])?;
    (0..60).try_for_each(|after| {
        let mut fork = simulation.fork();
        let traps = vec![
            Trap { watch: Watch::JournalSync, after: 0, event: Event::Glitch(Slots::of([0])) },
            Trap { watch: Watch::Change, after, event: Event::Kill },
        ];
        let round = Round { traps, ..Round::of(0, [fork.puts(&[(1, INLINE)])]) };
        fork.play(&round)?;
        fork.put(2, INLINE, &[])?;
        fork.probe(Loss::Total, Slots::of([1]))
    })
}

fn the_only_node_of_an_epoch_returns() -> Checked {
    let simulation = Simulation::on("simplex:2", 3)?;
    // Two epochs of one round are parted by chance, so it takes a few tries.
    (0..8).try_for_each(|_| {
        let mut fork = simulation.fork();
        let put = fork.puts(&[(0, INLINE)]);
        fork.interrupt(&put, Watch::JournalSync, 1, Event::PowerCut(Loss::Total))?;
        fork.put(1, INLINE, &[0])?;
        fork.read_all(1, Slots::NONE)
    })
}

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
    let mut simulation = Simulation::blank("simplex:2", 3, hardware);
    simulation.init().map(|()| simulation)
}

fn writers_race_on_directories() -> Checked {
    race(&Simulation::on("simplex:2", 3)?, 20)
}

fn writers_race_on_buckets_without_locks() -> Checked {
    race(&lockless_buckets()?, 200)
}

fn all_but_one_copy_is_lost() -> Checked {
    let mut simulation = Simulation::on("copies:3", 3)?;
    simulation.put(0, SHARED, &[])?;
    simulation.probe_all()
}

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

fn a_sync_fails_in_a_bare_quorum() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[2])?;
    let faults = vec![(0, Fault::FailedSyncs(1)), (2, Fault::Away)];
    let round = Round { faults, ..Round::of(0, [simulation.puts(&[(1, INLINE)])]) };
    simulation.play(&round)?;
    simulation.probe_all()
}

fn a_put_misses_as_many_nodes_as_its_layout_survives() -> Checked {
    let mut simulation = Simulation::on("rs:4+3", 7)?;
    simulation.put(0, LARGE, &[0, 1, 2])?;
    simulation.probe(Loss::Total, Slots::of([3]))
}

fn a_compaction_takes_a_live_put_for_dead() -> Checked {
    let mut simulation = lockless_buckets()?;
    let content = simulation.content(LARGE);
    simulation.act(Action::Stage(content), &[])?;
    simulation.play(&Round::of(1, [Action::Compact]))?;
    let put = simulation.change(Verb::Put(content), 0);
    simulation.act(Action::Commit(vec![put], Style::default()), &[])?;
    simulation.read_all(2, Slots::NONE)
}

fn a_node_misses_a_put() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[0])?;
    simulation.probe_all()
}

fn a_change_of_k_dies_on_one_node() -> Checked {
    let simulation = Simulation::on("simplex:2", 3)?;
    let go_on =
        |wreck: &mut Simulation, _| wreck.put(0, INLINE, &[0]).and_then(|()| wreck.probe_all());
    let convert = Action::Convert("copies:3".parse().unwrap(), None);
    simulation.at_each(&convert, Watch::Journal, Event::Kill, go_on).map(drop)
}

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

fn init_is_run_on_a_store_in_use() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, INLINE, &[])?;
    simulation.init()?;
    simulation.read_all(1, Slots::NONE)
}
