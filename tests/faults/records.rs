//! Commits that readers could refuse, or that leave their outcome open.

use std::sync::Barrier;

use duplet::{Batch, Condition, ErrorKind, Maintenance, PutOptions};

use crate::rig::*;
use crate::support::*;

#[test]
fn a_cell_size_that_does_not_suit_a_layout_is_not_used_to_rewrite_it() {
    for cell_bytes in [16 << 20, 1000, 0] {
        let (rig, store) = Rig::new("simplex:3");
        let objects = fill(&store, 2, 100_000);
        let odd = rig.options().cell_bytes(cell_bytes).open_on_nodes().unwrap();
        let report = odd.compact(&Maintenance::new()).unwrap();
        assert!(report.healthy && report.bytes_freed > 0, "{report:?}");
        assert_holds(&rig.open(), &objects);
    }
}

#[test]
fn a_batch_that_is_too_large_for_a_record_fails_alone() {
    let (rig, store) = Rig::new("copies:1");
    store.put("inline", &noise(1, 32 << 10)).unwrap();
    let mut huge = Batch::new();
    (0..8200).for_each(|at| huge.copy("inline", format!("copy/{at}"), Condition::Always));
    // While one slow commit is under way, the others gather into a group.
    rig.nodes[0].limit_speed(std::time::Duration::from_millis(100), u64::MAX);
    let start = Barrier::new(5);
    std::thread::scope(|scope| {
        for at in 0..4 {
            let (store, start) = (&store, &start);
            scope.spawn(move || {
                start.wait();
                (0..3).for_each(|_| drop(store.put(&format!("small/{at}"), b"x").unwrap()));
            });
        }
        start.wait();
        std::thread::sleep(std::time::Duration::from_millis(50));
        refusal(store.commit(huge), ErrorKind::InvalidInput, &["256 MiB"]);
    });
    assert_eq!(keys(&store).len(), 5);
}

#[test]
fn attributes_and_copied_bytes_count_towards_the_room_that_a_commit_needs() {
    let (rig, store) = Rig::new("copies:1");
    store.put("inline", &noise(1, 30_000)).unwrap();
    rig.nodes[0].limit_bytes(rig.nodes[0].used_bytes() + 5000);
    drop(store);
    let store = rig.open();
    let (mut copy, mut put) = (Batch::new(), Batch::new());
    copy.copy("inline", "copy", Condition::Always);
    add_put(&store, &mut put, "tagged", b"", PutOptions::new().attribute("a", "x".repeat(8000)));
    for batch in [copy, put] {
        // The check of room says this. An append that failed would have ended the epoch.
        refusal(store.commit(batch), ErrorKind::NoQuorum, &["it is full"]);
    }
}

#[test]
fn what_is_read_after_settling_an_unknown_outcome_is_final() {
    for settlers in [[0, 1], [1, 2]] {
        let (rig, _) = Rig::new("simplex:2");
        let store = rig.open_serial(1, 3);
        store.put("key", b"old").unwrap();
        // Only the first node takes the record.
        rig.nodes[1..].iter().for_each(|node| node.fail_syncs(1));
        refusal(store.put("key", b"new"), ErrorKind::OutcomeUnknown, &["settle"]);
        let other = 3 - settlers[0] - settlers[1];
        let seen = rig.without(&[other], || {
            store.settle().unwrap();
            store.get("key").unwrap()
        });
        assert_eq!(seen, if other == 0 { b"old" } else { b"new" });
        for away in 0..3 {
            rig.without(&[away], || assert_eq!(rig.open().get("key").unwrap(), seen));
        }
    }
}
