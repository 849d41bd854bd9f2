//! Faults that seeds have found, each as the shortest story that shows it.

use std::time::Duration;

use super::{INLINE, LARGE, SHARED};
use crate::testing::disk::Loss;
use crate::testing::simulation::actor::Action;
use crate::testing::simulation::fleet::Fault;
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Watch};
use crate::testing::simulation::{Checked, Simulation};

#[test]
fn a_repair_ends_when_a_damaged_cell_is_one_that_it_does_not_need() -> Checked {
    for slot in 0..3 {
        let mut simulation = Simulation::on("copies:3", 3)?;
        simulation.put(0, SHARED, &[])?;
        simulation.fleet.newest_disk(slot).corrupt_shards();
        simulation.mend(0)?;
    }
    Ok(())
}

#[test]
fn a_repair_leaves_no_node_stale_that_had_dropped_out_of_its_epoch() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, SHARED, &[])?;
    let glitch = Event::Glitch(Slots::of([1]));
    simulation.at_each(&Action::Compact, Watch::Change, glitch, |after, _| after.mend(0)).map(drop)
}

#[test]
fn an_idle_handle_puts_in_the_layout_that_another_has_made_the_default() -> Checked {
    for size in [SHARED, LARGE] {
        let mut simulation = Simulation::on("fvy", 4)?;
        simulation.put(0, INLINE, &[])?;
        simulation.play(&Round::of(
            1,
            [Action::Convert("copies:3".parse().unwrap(), None), Action::Drain(1)],
        ))?;
        simulation.stage.pass_time(Duration::from_secs(60));
        simulation.put(0, size, &[])?;
    }
    Ok(())
}

#[test]
fn a_node_that_failed_a_moment_ago_is_tried_again_when_it_is_needed() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    for failing in [0, 1] {
        let faults = vec![(failing, Fault::FailedSyncs(9))];
        let round = Round { faults, ..Round::of(0, [simulation.puts(&[(0, INLINE)])]) };
        assert!(simulation.play(&round)?.0[0].reply.is_ok());
    }
    Ok(())
}

#[test]
fn a_put_avoids_the_seat_that_a_dead_drain_had_all_but_removed() -> Checked {
    let put = |wreck: &mut Simulation, _| wreck.put(0, LARGE, &[]);
    Simulation::on("copies:2", 3)?
        .at_each(&Action::Drain(0), Watch::Journal, Event::Kill, put)
        .map(drop)
}

#[test]
fn a_new_disk_never_has_shards_without_its_marker() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, SHARED, &[])?;
    simulation.bring_new_disk(1);
    simulation.interrupt(&Action::Replace, Watch::NameSync, 0, Event::Kill)?;
    let cut = Event::PowerCut(Loss::Total);
    simulation.at_each(&Action::Replace, Watch::NameSync, cut, |wreck, _| wreck.mend(0)).map(drop)
}

#[test]
fn a_note_of_damage_that_was_never_finished_does_not_outlast_the_repair() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, SHARED, &[])?;
    simulation.fleet.newest_disk(0).corrupt_shards();
    simulation
        .at_each(&Action::Scrub, Watch::Change, Event::Kill, |wreck, _| wreck.mend(0))
        .map(drop)
}
