//! Shows that each sync is needed, and that the simulation would notice its removal: the disks
//! ignore each in turn, and a story that passes with it must fail without it.
//!
//! The stories are written out, since a seed would tell another one after any change to the order
//! of a store's I/O. They assert nothing themselves: the same judge as for seeds finds the fault.

use super::{INLINE, LARGE, SHARED};
use crate::format::Format;
use crate::testing::disk::Loss;
use crate::testing::simulation::action::Action;
use crate::testing::simulation::fleet::{Hardware, Harm};
use crate::testing::simulation::lost_syncs::{Kind, Sync};
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Trap, Watch};
use crate::testing::simulation::{Checked, Simulation};

/// Begins with an empty store of `simplex:2` on three directories.
type Story = fn(Simulation) -> Checked;

const STORIES: &[(Story, &[Sync])] = &[
    (
        a_power_cut_follows_puts_and_a_checkpoint,
        &[
            Sync::Bytes(Kind::Marker),
            Sync::Bytes(Kind::Journal),
            Sync::Bytes(Kind::Run),
            Sync::Bytes(Kind::Shard),
            Sync::Name(Kind::Marker),
            Sync::Name(Kind::Journal),
            Sync::Name(Kind::Shard),
            Sync::Append,
        ],
    ),
    (a_power_cut_tears_a_checkpoint, &[Sync::Name(Kind::Run)]),
    (a_writer_dies_in_a_checkpoint_and_another_goes_on, &[Sync::InheritedName(Kind::Journal)]),
    (two_writers_die_bringing_a_node_up_to_date, &[Sync::InheritedName(Kind::Run)]),
    (a_replace_dies_and_is_rerun, &[Sync::InheritedName(Kind::Marker)]),
    (a_repair_dies_and_is_rerun, &[Sync::InheritedName(Kind::Shard)]),
    (a_writer_dies_just_after_a_failed_sync, &[Sync::InheritedRecord]),
    (the_only_node_of_an_epoch_returns, &[Sync::Name(Kind::Claim)]),
];

fn tell(story: Story, format: Format, lost_sync: Option<Sync>) -> Checked {
    let mut simulation =
        Simulation::blank(format, "simplex:2", 3, Hardware { lost_sync, ..Hardware::default() });
    simulation.init().expect("no power has been cut yet");
    story(simulation)
}

#[test]
fn each_story_passes_with_every_sync() {
    for &(story, syncs) in STORIES {
        // No story needs the sync of a hint. To lose it shows that merely watching for one fails none.
        for (format, lost) in [(Format::One, None), (Format::Two, Some(Sync::Bytes(Kind::Hint)))] {
            assert_eq!(tell(story, format, lost), Ok(()), "the story of {syncs:?}, on {format:?}");
        }
    }
}

#[test]
fn each_story_fails_without_its_sync() {
    let mut unnoticed = Vec::new();
    for &(story, syncs) in STORIES {
        for &sync in syncs {
            for format in [Format::One, Format::Two] {
                match tell(story, format, Some(sync)) {
                    Ok(()) => unnoticed.push((sync, format)),
                    Err(what) => println!("without {sync:?}, on {format:?}: {what}"),
                }
            }
        }
    }
    assert_eq!(unnoticed, []);
}

fn a_power_cut_follows_puts_and_a_checkpoint(mut simulation: Simulation) -> Checked {
    simulation.put(0, LARGE, &[])?;
    simulation.act(Action::Compact, &[])?;
    simulation.probe_all()?;
    simulation.put(1, INLINE, &[])?;
    simulation.probe_all()
}

fn a_power_cut_tears_a_checkpoint(mut simulation: Simulation) -> Checked {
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

fn a_writer_dies_in_a_checkpoint_and_another_goes_on(mut simulation: Simulation) -> Checked {
    simulation.put(0, INLINE, &[])?;
    let go_on = |wreck: &mut Simulation, _| {
        wreck.put(1, INLINE, &[2]).and_then(|()| wreck.probe(Loss::Total, Slots::of([1])))
    };
    simulation.at_each(&Action::Compact, Watch::NameSync, Event::Kill, go_on).map(drop)
}

fn two_writers_die_bringing_a_node_up_to_date(mut simulation: Simulation) -> Checked {
    simulation.put(0, INLINE, &[0])?;
    simulation.act(Action::Compact, &[0])?;
    let put = simulation.puts(&[(1, INLINE)]);
    // The first name that it syncs is that of the run which the node lacks.
    simulation.interrupt(&put, Watch::NameSync, 0, Event::Kill)?;
    simulation
        .at_each(&put, Watch::NameSync, Event::Kill, |wreck, _| tear_and_lose_one(wreck))
        .map(drop)
}

fn a_repair_dies_and_is_rerun(mut simulation: Simulation) -> Checked {
    simulation.put(0, SHARED, &[0])?;
    let rerun = |wreck: &mut Simulation, _| wreck.mend(0).and_then(|()| wreck.probe_all());
    simulation
        .at_each(&Action::Repair { is_known_only: true }, Watch::NameSync, Event::Kill, rerun)
        .map(drop)
}

fn a_replace_dies_and_is_rerun(mut simulation: Simulation) -> Checked {
    simulation.harm(0, Harm::Wipe);
    let rerun = |wreck: &mut Simulation, _| wreck.mend(0).and_then(|()| wreck.probe_all());
    simulation
        .at_each(&Action::Replace(Slots::of([0])), Watch::NameSync, Event::Kill, rerun)
        .map(drop)
}

fn a_writer_dies_just_after_a_failed_sync(mut simulation: Simulation) -> Checked {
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

pub(super) fn the_only_node_of_an_epoch_returns(simulation: Simulation) -> Checked {
    // Two epochs of one round are parted by chance, so it takes a few tries.
    (0..8).try_for_each(|_| {
        let mut fork = simulation.fork();
        let put = fork.puts(&[(0, INLINE)]);
        fork.interrupt(&put, Watch::JournalSync, 1, Event::PowerCut(Loss::Total))?;
        fork.put(1, INLINE, &[0])?;
        fork.read_all(1, Slots::NONE)
    })
}
