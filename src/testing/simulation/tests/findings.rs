//! Faults that seeds have found, each as the shortest story that shows it.

use std::time::Duration;

use super::{INLINE, LARGE, SHARED};
use crate::testing::disk::Loss;
use crate::testing::simulation::action::{Action, Stop, Style};
use crate::testing::simulation::actor::Profile;
use crate::testing::simulation::fleet::Fault;
use crate::testing::simulation::model::Verb;
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::stage::{Event, Trap, Watch};
use crate::testing::simulation::{Checked, Simulation, TUNING};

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
    let replace = Action::Replace(Slots::of([1]));
    simulation.interrupt(&replace, Watch::NameSync, 0, Event::Kill)?;
    let cut = Event::PowerCut(Loss::Total);
    simulation.at_each(&replace, Watch::NameSync, cut, |wreck, _| wreck.mend(0)).map(drop)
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

#[test]
fn a_put_that_was_staged_on_disks_that_have_since_been_replaced_is_whole() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    let content = simulation.content(LARGE);
    simulation.act(Action::Stage(content), &[])?;
    for slot in 0..2 {
        simulation.bring_new_disk(slot);
        simulation.play(&Round::of(1, [Action::Replace(Slots::of([slot]))]))?;
    }
    let put = simulation.change(Verb::Put(content), 0);
    simulation.act(Action::Commit(vec![put], Style::default()), &[])?;
    simulation.probe_all()
}

#[test]
fn a_compaction_that_stands_still_at_any_shard_while_two_disks_are_replaced_loses_nothing()
-> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, SHARED, &[])?;
    simulation.put(1, SHARED, &[])?;
    simulation.bring_new_disk(0);
    simulation.bring_new_disk(1);
    let replaces = [0, 1].map(|slot| Action::Replace(Slots::of([slot])));
    let parts = [Round::of(0, [Action::Compact]).parts, Round::of(1, replaces).parts].concat();
    for seed in 0..30 {
        let pause = Trap { watch: Watch::Shard, after: seed as usize % 5, event: Event::Pause };
        let round = Round { parts: parts.clone(), traps: vec![pause], seed, ..Round::default() };
        simulation.fork().play(&round)?;
    }
    Ok(())
}

#[test]
fn a_replace_leaves_the_unfinished_disk_of_another_out_of_its_seat() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, LARGE, &[])?;
    simulation.bring_new_disk(0);
    let mut stopped = Round::of(0, [Action::Replace(Slots::of([0]))]);
    stopped.parts[0].stop = Stop::OutOfTime(0);
    assert!(simulation.play(&stopped)?.0[0].is_unfinished());
    simulation.bring_new_disk(1);
    simulation.act(Action::Replace(Slots::of([1])), &[])?;
    simulation.probe_all()
}

#[test]
fn disks_that_were_replaced_while_they_were_unplugged_give_their_shards_back() -> Checked {
    let mut simulation = Simulation::on("simplex:2", 5)?;
    for key in 0..6 {
        simulation.put(key, LARGE, &[])?;
    }
    let unplugged = Slots::of([0, 1]);
    unplugged.iter().for_each(|slot| simulation.bring_new_disk(slot));
    let jobs = [Action::Replace(unplugged), Action::Repair { is_known_only: false }];
    let round = Round { spared: unplugged, ..Round::of(0, jobs).without(unplugged) };
    let (outcomes, _) = simulation.play(&round)?;
    assert!(outcomes[1].report().is_some_and(|report| !report.unavailable.is_empty()));
    simulation.mend(0)?;
    simulation.read_all(1, Slots::NONE)
}

#[test]
fn cells_that_are_too_large_for_the_layout_never_reach_the_catalog() -> Checked {
    let mut simulation = Simulation::on("simplex:3", 7)?;
    simulation.put(0, SHARED, &[])?;
    simulation.put(1, SHARED, &[])?;
    simulation.actors[1].profile =
        Some(Profile { cell_bytes: Some(16 << 20), pack_bytes: 1 << 28, tuning: TUNING });
    simulation.play(&Round::of(1, [Action::Compact]))?;
    simulation.read_all(2, Slots::NONE)
}
