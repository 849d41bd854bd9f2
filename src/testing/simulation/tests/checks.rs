//! Shows that the witness and the checks of honesty can fail. Each test wrongs the store behind
//! the simulation's back, so that nothing excuses the result, or puts false words in its mouth.

use super::{INLINE, SHARED};
use crate::format::Area;
use crate::testing::simulation::action::{Action, Outcome, Reply};
use crate::testing::simulation::fleet::Fault;
use crate::testing::simulation::honesty::{Conditions, Exam};
use crate::testing::simulation::promise::Slots;
use crate::testing::simulation::round::Round;
use crate::testing::simulation::{Checked, Simulation};

#[track_caller]
fn assert_fails<T>(checked: Checked<T>, words: &str) {
    let what = checked.err().expect("the check passed");
    assert!(what.contains(words), "{what}");
}

/// A store with one object in a pack.
fn stocked() -> Checked<Simulation> {
    let mut simulation = Simulation::on("simplex:2", 3)?;
    simulation.put(0, SHARED, &[]).map(|()| simulation)
}

fn remove_shards(simulation: &Simulation, slot: usize) {
    let disk = simulation.fleet.newest_disk(slot);
    disk.files_in(Area::Shards).into_iter().for_each(|shard| disk.remove_file(shard));
}

fn examine(simulation: &mut Simulation, conditions: Conditions, job: Option<&Outcome>) -> Checked {
    simulation.examine(&Exam { conditions, job, seed: 0 })
}

#[test]
fn the_witness_notices_a_missing_shard_although_nothing_reads_it() -> Checked {
    let mut simulation = stocked()?;
    remove_shards(&simulation, 1);
    assert_fails(simulation.put(1, INLINE, &[]), "the disks that hold {1} lack shards");
    Ok(())
}

#[test]
fn a_healthy_disk_that_was_replaced_excuses_no_loss() -> Checked {
    let mut simulation = stocked()?;
    simulation.bring_new_disk(0);
    simulation.bring_new_disk(1);
    simulation.act(Action::Replace(Slots::of([0, 1])), &[])?;
    simulation.fleet.shelve_retired();
    remove_shards(&simulation, 0);
    remove_shards(&simulation, 1);
    assert_fails(simulation.put(1, INLINE, &[]), "a committed object is unreadable");
    Ok(())
}

#[test]
fn status_must_list_what_cannot_be_read() -> Checked {
    let mut simulation = stocked()?;
    for slot in 0..3 {
        simulation.fleet.newest_disk(slot).corrupt_shards();
    }
    // No read is owed any more, but the damage is said to be of a kind that status can see.
    simulation.promise.is_void = true;
    assert_fails(examine(&mut simulation, Conditions::default(), None), "reads of {\"a\"} fail");
    Ok(())
}

#[test]
fn a_report_must_agree_with_status_and_with_reads() -> Checked {
    let mut simulation = stocked()?;
    let mut job = simulation.play(&Round::of(0, [Action::Scrub]))?.0.swap_remove(0);
    examine(&mut simulation, Conditions::default(), Some(&job))?;

    let one_away = Conditions { faults: vec![(0, Fault::Away)], ..Conditions::default() };
    assert_fails(examine(&mut simulation, one_away, Some(&job)), "a job calls the store healthy");

    if let Ok(Reply::Report(report)) = &mut job.reply {
        report.unavailable.push("a".to_owned());
    }
    let checked = examine(&mut simulation, Conditions::default(), Some(&job));
    assert_fails(checked, "calls {\"a\"} unreadable");
    Ok(())
}

#[test]
fn writable_must_mean_that_a_put_works() -> Checked {
    let mut simulation = stocked()?;
    // Status knows nothing of a sync that has yet to fail.
    let faults = (0..3).map(|slot| (slot, Fault::FailedSyncs(99))).collect();
    let checked = examine(&mut simulation, Conditions { faults, ..Conditions::default() }, None);
    assert_fails(checked, "writable is true");
    Ok(())
}
