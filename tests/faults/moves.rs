//! Drains, rebalances and replacements that go wrong part-way.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use duplet::testing::SimNode;
use duplet::{Maintenance, Replacement, Report, Store};

use crate::rig::*;
use crate::support::*;

const SPARE: usize = 3;
type Move = fn(&Rig, &Store, &Maintenance) -> duplet::Result<Report>;

/// Each brings shards to the spare node.
const MOVES: [Move; 3] = [
    |rig, store, options| {
        store.add([rig.locations[SPARE].clone()]).and_then(|_| store.drain("node-1", options))
    },
    |rig, store, options| {
        store.add([rig.locations[SPARE].clone()]).and_then(|_| store.rebalance(options))
    },
    |rig, store, options| {
        store.replace(&[Replacement::new("node-1").with(rig.locations[SPARE].clone())], options)
    },
];

/// Lets `fault` strike at each step of each move in turn, until the move ends before the step.
fn interrupt_everywhere(fault: fn(&[SimNode])) {
    for (number, run) in MOVES.into_iter().enumerate() {
        for step in 0.. {
            let (rig, _) = Rig::on("simplex:2", 3, 1);
            let store = rig.open_serial(1, 3);
            let objects = fill(&store, 4, 2 * CELL + 1);
            let (nodes, has_struck) = (rig.nodes.clone(), Arc::new(AtomicBool::new(false)));
            let theirs = has_struck.clone();
            let options = at_each_step(move |now| {
                if now == step {
                    theirs.store(true, SeqCst);
                    fault(&nodes);
                }
            });
            let outcome = run(&rig, &store, &options);
            drop(store);
            if !has_struck.load(SeqCst) {
                assert!(step > 1 && outcome.unwrap().healthy, "move {number}");
                break;
            }
            eprintln!("move {number}, step {step}");
            rig.cut_power();
            rig.nodes.iter().for_each(SimNode::heal);
            let store = rig.open_serial(2, 4);
            assert_holds(&store, &objects);
            // No redundancy is given up early: the old disk counts until the new has the catalog.
            rig.without(&[0], || assert_holds(&rig.open_serial(3, 4), &objects));
            let report = run(&rig, &store, &Maintenance::new()).unwrap();
            assert!(report.failures.is_empty() && report.finished, "{report:?}");
            assert!(repair(&store).shards_rebuilt == 0 && store.status().unwrap().healthy);
            assert!(
                store
                    .status()
                    .unwrap()
                    .nodes
                    .iter()
                    .any(|it| it.location == "disk-3" && it.used_bytes > 0)
            );
        }
    }
}

#[test]
fn a_move_that_loses_power_at_any_step_loses_nothing_and_a_rerun_finishes() {
    interrupt_everywhere(|nodes| nodes.iter().for_each(SimNode::disconnect));
}

#[test]
fn a_move_whose_target_fills_at_any_step_loses_nothing_and_a_rerun_finishes() {
    interrupt_everywhere(|nodes| nodes[SPARE].limit_bytes(nodes[SPARE].used_bytes()));
}

#[test]
fn a_drain_reads_back_what_it_wrote_before_it_gives_up_the_old() {
    let (rig, store) = Rig::on("copies:1", 1, 1);
    let objects = fill(&store, 2, 8 * CELL);
    store.add([rig.locations[1].clone()]).unwrap();
    // The first shard to arrive there does not keep what was written to it.
    let (target, has_rotted) = (rig.nodes[1].clone(), AtomicBool::new(false));
    let options = at_each_step(move |_| {
        has_rotted.store(has_rotted.load(SeqCst) || target.corrupt_shards() > 0, SeqCst);
    });
    assert_eq!(store.drain("node-0", &options).unwrap().failures.len(), 1);
    assert_holds(&rig.open(), &objects);
}

#[test]
fn a_replace_beside_puts_is_not_called_healthy_until_every_shard_is_there() {
    let (rig, store) = Rig::new("fvy");
    let mut objects = fill(&store, 8, 30_000);
    rig.nodes[1].wipe();
    let (service, heir) = (rig.open(), rig.nodes[1].clone());
    let meanwhile = |step: usize| (format!("meanwhile/{step}"), noise(step as u64, 30_000));
    let options = at_each_step(move |step| match step {
        0..=2 => {
            put_packed(&service, &meanwhile(step).0, &meanwhile(step).1);
            assert_eq!(service.status().map(|it| (it.healthy, it.survives)).unwrap(), (false, 1));
        }

        4 => heir.fail_syncs(1),
        _ => {}
    });
    let report = store.replace(&[Replacement::new("node-1")], &options).unwrap();
    assert!(!report.healthy && report.failures[0].nodes() == ["node-1"], "{report:?}");
    assert_eq!(rig.open().status().map(|it| (it.healthy, it.survives)).unwrap(), (false, 1));

    assert!(store.replace(&[Replacement::new("node-1")], &Maintenance::new()).unwrap().healthy);
    assert_eq!(store.status().unwrap().survives, 2);
    objects.extend((0..3).map(meanwhile));
    rig.cut_power();
    rig.without(&[0, 2], || assert_holds(&rig.open(), &objects));
}
