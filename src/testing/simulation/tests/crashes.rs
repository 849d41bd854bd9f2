//! Crashes each operation at every step that changes a node, and again as it is rerun. A crash
//! before any other step leaves the same disks as one before the next that does.

use super::{INLINE, LARGE, SHARED};
use crate::format::{Area, Format};
use crate::testing::disk::Loss;
use crate::testing::simulation::action::Action;
use crate::testing::simulation::fleet::{Hardware, Harm};
use crate::testing::simulation::model::{SnapshotChange, Verb};
use crate::testing::simulation::promise::{Promise, Slots};
use crate::testing::simulation::stage::{Event, Watch};
use crate::testing::simulation::{Checked, Simulation};

/// A store with an object of each kind, a run, and some garbage.
fn stocked(format: Format, slots: usize) -> Checked<Simulation> {
    let mut simulation = Simulation::of_format(format, "simplex:2", slots)?;
    let batch = simulation.puts(&[(0, SHARED), (1, SHARED), (2, 9000)]);
    simulation.act(batch, &[])?;
    simulation.act(Action::Compact, &[])?;
    simulation.put(1, INLINE, &[])?;
    Ok(simulation)
}

/// After a kill the disks must bear a power cut and a lost node. They then keep their caches, or
/// lose or tear what is unsynced, by turns.
pub(super) fn check_wreck(simulation: &mut Simulation, turn: usize) -> Checked {
    let away = Slots::of([turn % simulation.fleet.slots.len()]);
    let is_bearable = Promise { faulty: away, ..simulation.promise }.owes_safety();
    for loss in [Loss::Total, Loss::Random(turn as u64)] {
        simulation.probe(loss, if is_bearable { away } else { Slots::NONE })?;
    }
    Ok(())
}

pub(super) fn lose_caches_or_not(simulation: &mut Simulation, turn: usize) {
    match turn % 4 {
        1 => simulation.cut_power(Loss::Total),
        3 => simulation.cut_power(Loss::Random(turn as u64)),
        _ => {}
    }
}

/// A rerun must finish, and leave a store that is whole.
pub(super) fn finish(simulation: &mut Simulation, action: &Action, turn: usize) -> Checked {
    simulation.act(action.clone(), &[])?;
    simulation.mend(0)?;
    simulation.probe(Loss::Total, Slots::of([turn % simulation.fleet.slots.len()]))
}

/// With `DUPLET_CRASH_PAIRS` set, format 1 too is crashed at every step, and not at every fourth.
fn crash_everywhere(prepare: impl Fn(Format) -> Checked<(Simulation, Action)>) {
    crash_at_steps(prepare(Format::Two).unwrap(), 1);
    crash_at_steps(prepare(Format::One).unwrap(), 4);
}

/// With `DUPLET_CRASH_PAIRS` set, the rerun is crashed at each of its steps too, and not at one.
fn crash_at_steps((simulation, action): (Simulation, Action), stride: usize) {
    let (is_exhaustive, mut pairs) = (std::env::var_os("DUPLET_CRASH_PAIRS").is_some(), 0);
    let has_store = !matches!(action, Action::Init(_));
    let recover = |wreck: &mut Simulation, turn: usize| {
        lose_caches_or_not(wreck, turn);
        finish(wreck, &action, turn)
    };
    let steps = simulation.at_each(&action, Watch::Change, Event::Kill, |wreck, step| {
        if !is_exhaustive && step % stride > 0 {
            return Ok(());
        }
        let turn = if is_exhaustive { step } else { step / stride };
        if has_store {
            check_wreck(wreck, turn)?;
        }
        lose_caches_or_not(wreck, turn);
        if is_exhaustive {
            pairs += wreck.at_each(&action, Watch::Change, Event::Kill, |again, second| {
                recover(again, step / 4 + second)
            })?;
            return Ok(());
        }
        pairs +=
            usize::from(wreck.interrupt(&action, Watch::Change, step * 7 % 61, Event::Kill)?);
        recover(wreck, turn / 4)
    });
    let steps = steps.unwrap_or_else(|what| panic!("{what}"));
    println!("{steps} steps, {pairs} pairs");
    assert!(steps > 20 && pairs * stride > 10, "the operation did next to nothing");
}

#[test]
fn init() {
    crash_everywhere(|format| {
        let simulation = Simulation::blank(format, "simplex:2", 3, Hardware::default());
        let action = Action::Init(simulation.layout.clone());
        Ok((simulation, action))
    });
}

#[test]
fn put() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        let action = simulation.puts(&[(2, LARGE)]);
        Ok((simulation, action))
    });
}

#[test]
fn batch() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        let (shared, inline) = (simulation.content(SHARED), simulation.content(INLINE));
        let verbs = [
            (Verb::Put(shared), 3),
            (Verb::Put(inline), 4),
            (Verb::Rename { from: 0 }, 5),
            (Verb::Delete, 2),
        ];
        let changes = verbs.map(|(verb, key)| simulation.change(verb, key));
        Ok((simulation, Action::Commit(changes.into(), Default::default())))
    });
}

#[test]
fn join() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        simulation.stage.takes_detours.store(true, std::sync::atomic::Ordering::Relaxed);
        // Changes with odd stamps take the detours. The first joins an object that is inline.
        let verbs = [(Verb::Copy { from: 1 }, 3), (Verb::Put(simulation.content(9000)), 2)];
        let changes = verbs.map(|(verb, key)| {
            simulation.last_stamp += simulation.last_stamp % 2;
            simulation.change(verb, key)
        });
        Ok((simulation, Action::Commit(changes.into(), Default::default())))
    });
}

#[test]
fn checkpoint() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        simulation.options.tuning.journal_bytes = 1;
        let action = simulation.puts(&[(3, INLINE), (4, INLINE)]);
        let journals = |it: &Simulation| it.fleet.newest_disk(0).files_in(Area::Catalog);
        let mut trial = simulation.fork();
        trial.act(action.clone(), &[])?;
        assert_ne!(journals(&trial), journals(&simulation), "the put made no checkpoint");
        Ok((simulation, action))
    });
}

#[test]
fn repair() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        simulation.put(3, 9000, &[1])?;
        simulation.harm(1, Harm::Rot(Area::Shards, 0));
        simulation.fleet.newest_disk(1).corrupt_shards();
        Ok((simulation, Action::Repair { is_known_only: false }))
    });
}

#[test]
fn replace_a_lost_disk() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        simulation.harm(0, Harm::Wipe);
        Ok((simulation, Action::Replace(Slots::of([0]))))
    });
}

#[test]
fn replace_a_disk_that_is_still_there() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        simulation.bring_new_disk(1);
        Ok((simulation, Action::Replace(Slots::of([1]))))
    });
}

#[test]
fn add() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        let slot = simulation.bring_new_slot();
        Ok((simulation, Action::Add(slot)))
    });
}

#[test]
fn drain() {
    crash_everywhere(|format| {
        let simulation = stocked(format, 4)?;
        let fullest = (0..4)
            .max_by_key(|&slot| simulation.fleet.newest_disk(slot).files_in(Area::Shards).len());
        Ok((simulation, Action::Drain(fullest.unwrap())))
    });
}

#[test]
fn rebalance() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        simulation.put(3, LARGE, &[])?;
        let slot = simulation.bring_new_slot();
        simulation.act(Action::Add(slot), &[])?;
        Ok((simulation, Action::Rebalance))
    });
}

#[test]
fn convert() {
    crash_everywhere(|format| {
        Ok((stocked(format, 3)?, Action::Convert("copies:3".parse().unwrap(), None)))
    });
}

#[test]
fn compact() {
    crash_everywhere(|format| {
        let mut simulation = stocked(format, 3)?;
        let content = simulation.content(9000);
        simulation.act(Action::Stage(content), &[])?;
        Ok((simulation, Action::Compact))
    });
}

#[test]
fn upgrade() {
    crash_at_steps((stocked(Format::One, 3).unwrap(), Action::Upgrade), 1);
}

/// Two snapshots, which have objects of each kind that the store has since lost, and share some.
fn with_snapshots() -> Checked<Simulation> {
    let mut simulation = stocked(Format::Two, 3)?;
    simulation.act(Action::Snapshot(SnapshotChange::Create(0)), &[])?;
    let changes = [(Verb::Rename { from: 0 }, 3), (Verb::Delete, 2)];
    let changes = changes.map(|(verb, key)| simulation.change(verb, key));
    simulation.act(Action::Commit(changes.into(), Default::default()), &[])?;
    simulation.put(4, 9000, &[])?;
    simulation.act(Action::Snapshot(SnapshotChange::Create(1)), &[])?;
    let overwrites = simulation.puts(&[(1, SHARED), (4, INLINE)]);
    simulation.act(overwrites, &[])?;
    Ok(simulation)
}

#[test]
fn create_a_snapshot() {
    let action = Action::Snapshot(SnapshotChange::Create(0));
    crash_at_steps((stocked(Format::Two, 3).unwrap(), action), 1);
}

#[test]
fn restore_a_snapshot() {
    let restore = SnapshotChange::Restore { name: 0, folder: None, deletes: true };
    crash_at_steps((with_snapshots().unwrap(), Action::Snapshot(restore)), 1);
}

#[test]
fn delete_a_snapshot() {
    let (simulation, action) =
        (with_snapshots().unwrap(), Action::Snapshot(SnapshotChange::Delete(0)));
    // No release is forgotten, wherever it was cut short.
    simulation.at_each(&action, Watch::Change, Event::Kill, |wreck, _| wreck.empty()).unwrap();
    crash_at_steps((simulation, action), 1);
}

#[test]
fn convert_with_snapshots() {
    let action = Action::Convert("copies:3".parse().unwrap(), None);
    crash_at_steps((with_snapshots().unwrap(), action), 2);
}
