//! Seats that change hands while other work goes on, and disks that come back after losing theirs.

use std::fs;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use duplet::testing::SimNode;
use duplet::{
    Batch, Condition, ErrorKind, Maintenance, NodeState, Options, PutOptions, Replacement, Report,
    Store,
};

use crate::rig::*;
use crate::support::*;

fn replacing(rig: &Rig, seat_number: usize, with: usize) -> [Replacement; 1] {
    [Replacement::new(seat(seat_number)).with(rig.locations[with].clone())]
}

/// Does a first shard or extent, and no more.
fn briefly() -> Maintenance {
    Maintenance::new().max_time(Duration::ZERO)
}

/// The location of the disk that holds a seat.
fn holder(store: &Store, seat_number: usize) -> String {
    store.status().unwrap().nodes[seat_number].location.clone()
}

/// Replaces each `(seat, spare)` through another handle, and erases the old disk as a user may.
fn swap_disks(rig: &Rig, swaps: &[(usize, usize)]) {
    for &(old, new) in swaps {
        let report = rig.open().replace(&replacing(rig, old, new), &Maintenance::new()).unwrap();
        assert!(report.healthy && report.failures.is_empty(), "{report:?}");
        rig.nodes[old].wipe();
    }
}

#[test]
fn a_put_whose_disks_are_replaced_or_drained_before_its_commit_is_whole_after_it() {
    let changes: [fn(&Rig); 2] = [
        |rig| swap_disks(rig, &[(0, 3), (1, 4), (2, 5)]),
        |rig| {
            let store = rig.open();
            store.add(rig.locations[3..].to_vec()).unwrap();
            assert!(store.drain("node-0", &Maintenance::new()).unwrap().healthy);
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let (rig, _) = Rig::on("simplex:2", 3, 3);
        let (store, bytes) = (rig.open(), noise(1, STREAMED));
        let mut writer = store.writer(PutOptions::new()).unwrap();
        writer.write_all(&bytes).unwrap();
        let mut batch = Batch::new();
        batch.put("slow", writer.finish().unwrap(), Condition::Always);
        let old_disks: Vec<_> = rig.nodes[..3].iter().map(SimNode::snapshot).collect();
        change(&rig);
        // The old disks are still connected, so the put can take its shards from them.
        if number == 0 {
            rig.nodes.iter().zip(&old_disks).for_each(|(node, disk)| node.restore(disk));
        }
        store.commit(batch).unwrap();
        rig.nodes[..if number == 0 { 3 } else { 1 }].iter().for_each(SimNode::wipe);
        assert!(rig.open().get("slow").unwrap() == bytes, "change {number}");
        assert_clean(&rig.open());
    }
}

#[test]
fn a_put_whose_disks_are_replaced_and_erased_before_its_commit_fails_and_changes_nothing() {
    let (rig, _) = Rig::on("simplex:2", 3, 2);
    let store = rig.open();
    store.put("key", b"old").unwrap();
    let mut batch = Batch::new();
    add_put(&store, &mut batch, "key", &noise(1, STREAMED), PutOptions::new());
    swap_disks(&rig, &[(0, 3), (1, 4)]);
    refusal(store.commit(batch), ErrorKind::NoQuorum, &["nothing was changed", "replaced"]);
    assert_eq!(rig.open().get("key").unwrap(), b"old");
}

#[test]
fn every_job_that_writes_shards_allows_for_disks_that_are_replaced_under_it() {
    type Job = fn(&Store, &Maintenance) -> duplet::Result<Report>;
    let jobs: [(&str, Job); 4] = [
        ("compact", |store, options| store.compact(options)),
        ("convert", |store, options| store.convert(&"rs:2+1".parse()?, None, options)),
        ("drain", |store, options| store.drain("node-0", options)),
        ("rebalance", |store, options| store.rebalance(options)),
    ];
    for (name, job) in jobs {
        for step in 0.. {
            let (rig, store) = Rig::on("simplex:2", 3, 3);
            let objects = fill(&store, 3, 2 * CELL);
            store.add([rig.locations[3].clone()]).unwrap();
            drop(store);
            let (rig, has_swapped) = (Arc::new(rig), Arc::new(AtomicBool::new(false)));
            let (their_rig, their_flag) = (rig.clone(), has_swapped.clone());
            let options = at_each_step(move |now| {
                if now == step {
                    // One after the other, so that no two disks are ever out at once.
                    for (old, new) in [(3, 4), (1, 5)] {
                        let other = their_rig.open_serial(2 + new as u64, 6);
                        let report =
                            other.replace(&replacing(&their_rig, old, new), &Maintenance::new());
                        assert!(report.unwrap().failures.is_empty());
                    }
                    their_flag.store(true, SeqCst);
                }
            });
            let report = job(&rig.open_serial(1, 6), &options).unwrap();
            if !has_swapped.load(SeqCst) {
                assert!(step > 1, "{name}");
                break;
            }
            assert!(report.failures.is_empty(), "{name}, step {step}: {report:?}");
            [1, 3].iter().for_each(|&old| rig.nodes[old].wipe());
            let store = rig.open_serial(9, 6);
            assert!(store.status().unwrap().healthy, "{name}, step {step}");
            assert_holds(&store, &objects);
        }
    }
}

#[test]
fn one_replace_does_not_seat_the_unfinished_disk_of_another() {
    let (rig, store) = Rig::on("simplex:2", 3, 2);
    let objects = fill(&store, 4, 2 * CELL);
    assert!(!store.replace(&replacing(&rig, 0, 3), &briefly()).unwrap().finished);
    rig.nodes[1].wipe();
    let report = store.replace(&[Replacement::new("node-1")], &briefly()).unwrap();
    assert!(report.lost.is_empty(), "{report:?}");
    assert_eq!(holder(&store, 0), "disk-0");
    rig.without(&[3], || assert_holds(&rig.open(), &objects));
}

#[test]
fn a_second_new_disk_for_a_seat_is_the_one_that_gets_it() {
    let (rig, store) = Rig::on("simplex:2", 3, 2);
    let objects = fill(&store, 4, 2 * CELL);
    assert!(!store.replace(&replacing(&rig, 0, 3), &briefly()).unwrap().finished);
    assert!(store.replace(&replacing(&rig, 0, 4), &Maintenance::new()).unwrap().healthy);
    assert_eq!(holder(&store, 0), "disk-4");
    rig.without(&[0, 1, 3], || {
        let store = rig.options().stale_ok(true).open_on_nodes().unwrap();
        assert_holds(&store, &objects);
    });
}

#[test]
fn a_new_disk_that_a_rival_replace_has_unlisted_is_listed_again_when_it_takes_the_seat() {
    let dir = tempfile::tempdir().unwrap();
    let vault = dir.path().join("vault");
    let store = Store::create(&vault, &"simplex:2".parse().unwrap()).unwrap();
    fill(&store, 3, STREAMED);
    let with = |disk: &str| [Replacement::new("node-0").with(dir.path().join(disk))];
    let (first, second) = (with("first"), with("second"));
    assert!(!store.replace(&first, &briefly()).unwrap().finished);

    let rival = Store::open(&vault).unwrap();
    let overtaken = at_each_step(move |step| {
        if step == 0 {
            assert!(rival.replace(&first, &Maintenance::new()).unwrap().healthy);
        }
    });
    let report = store.replace(&second, &overtaken).unwrap();
    assert!(report.failures.is_empty(), "{report:?}");
    let store = Store::open(&vault).unwrap();
    assert_eq!(states(&store), [NodeState::Online; 3]);
    assert!(holder(&store, 0).ends_with("second"));
}

#[test]
fn a_new_disk_has_what_was_put_during_its_rebuild_by_the_time_it_is_seated() {
    // With one copy, a shard that only the old disk has is all there is.
    let (rig, store) = Rig::on("copies:1", 1, 1);
    let mut objects = fill(&store, 2, 2 * CELL);
    let meanwhile = |step: usize| (format!("meanwhile/{step}"), noise(step as u64, CELL));
    let (service, old) = (rig.open(), rig.nodes[0].clone());
    let options = at_each_step(move |step| {
        if step < 2 {
            put_packed(&service, &meanwhile(step).0, &meanwhile(step).1);
        } else if holder(&service, 0) == "disk-1" {
            old.wipe();
        }
    });
    let report = store.replace(&replacing(&rig, 0, 1), &options).unwrap();
    assert!(report.healthy && report.damage.is_empty(), "{report:?}");
    rig.nodes[0].wipe();
    objects.extend((0..2).map(meanwhile));
    assert_holds(&rig.open(), &objects);
}

#[test]
fn a_disk_that_answers_keeps_its_seat_while_its_heir_lacks_a_shard() {
    let harms: [fn(&[SimNode], usize); 2] = [
        // What was written does not read back.
        |nodes, step| {
            if step == 0 {
                nodes[3].misdirect_reads(2);
            }
        },
        // No block can be rebuilt where all three shards are bad, but the rest of them is good.
        |nodes, step| {
            if step == 0 {
                assert!(nodes[..3].iter().all(|node| node.corrupt_shards() > 0));
            }
        },
    ];
    for (number, harm) in harms.into_iter().enumerate() {
        let (rig, store) = Rig::on("simplex:2", 3, 1);
        fill(&store, 3, 2 * CELL);
        drop(store);
        let nodes = rig.nodes.clone();
        let options = at_each_step(move |step| harm(&nodes, step));
        let report = rig.open_serial(1, 3).replace(&replacing(&rig, 0, 3), &options).unwrap();
        let says_so = report.failures.iter().any(|it| it.to_string().contains("keep the old disk"));
        assert!(says_so, "harm {number}: {report:?}");
        assert_eq!(holder(&rig.open(), 0), "disk-0", "harm {number}");
    }
}

#[test]
fn the_shards_on_a_used_disk_are_verified_before_it_takes_a_seat() {
    let (rig, store) = Rig::on("simplex:2", 3, 1);
    let objects = fill(&store, 3, 2 * CELL);
    assert!(store.replace(&replacing(&rig, 0, 3), &Maintenance::new()).unwrap().healthy);
    rig.nodes[0].corrupt_shards();
    let runs = (0..10).map(|_| store.replace(&replacing(&rig, 0, 0), &briefly()).unwrap());
    assert!(runs.take_while(|report| !report.finished).count() < 10);
    assert_eq!(holder(&store, 0), "disk-0");
    rig.nodes[3].wipe();
    rig.without(&[1], || assert_holds(&rig.open(), &objects));
}

#[test]
fn a_replace_that_stops_between_seating_its_disks_and_giving_them_the_catalog_can_go_on() {
    let (rig, store) = Rig::on("simplex:2", 3, 4);
    let objects = fill(&store, 2, 2 * CELL);
    drop(store);
    // The second time, the old disks are heirs themselves.
    for (old, new) in [([0, 1], [3, 4]), ([3, 4], [5, 6])] {
        let both = [replacing(&rig, 0, new[0]), replacing(&rig, 1, new[1])].concat();
        // They have room for a marker, their shards and a claim, and none for a journal.
        new.iter().for_each(|&at| rig.nodes[at].limit_files(4));
        let report = rig.open_serial(new[0] as u64, 7).replace(&both, &Maintenance::new());
        assert!(!report.unwrap().healthy);
        rig.nodes.iter().for_each(SimNode::heal);
        let store = rig.open();
        assert_eq!(
            states(&store)[..3],
            [NodeState::Damaged, NodeState::Damaged, NodeState::Online]
        );
        assert_holds(&store, &objects);
        assert!(repair(&store).healthy);
        rig.without(&[old[0], old[1], 2], || assert_holds(&rig.open(), &objects));
    }
}

#[test]
fn disks_that_were_replaced_in_an_outage_bring_the_data_back() {
    let (site, store) = Site::with_capacities("simplex:2", &[None; 5]);
    let objects = fill(&store, 12, 2 * CELL);
    drop(store);
    let old = |at: usize| site.root.path().join(format!("old{at}"));
    (0..2).for_each(|at| fs::rename(site.node(at), old(at)).unwrap());
    let store = site.open();
    let status = store.status().unwrap();
    assert!(!status.unreadable.is_empty());
    assert!(status.problems.iter().all(|it| !it.to_string().contains("replace")), "{status:?}");

    let both = ["node-0", "node-1"].map(Replacement::new);
    assert!(!store.replace(&both, &Maintenance::new()).unwrap().healthy);
    let shards = site.shards(0).len();
    assert_eq!((repair(&store).shards_rebuilt, site.shards(0).len()), (0, shards));
    let status = store.status().unwrap();
    assert!(status.nodes[0].missing_shards > 0 && status.nodes[0].damaged_shards == 0, "no filler");
    let advice = status.problems[0].to_string();
    assert!(advice.contains("duplet attach") && !advice.contains("delete"), "{advice}");

    let all = (0..5).map(|at| site.node(at)).chain((0..2).map(old));
    Options::new().nodes(all).attach(site.home()).unwrap();
    let before = files_under(&old(0));
    assert!(store.status().unwrap().unreadable.is_empty());
    assert_holds(&store, &objects);
    assert!(store.repair(&Maintenance::new().known_only(true)).unwrap().healthy);
    assert!(files_under(&old(0)) == before);
    (0..2).for_each(|at| fs::remove_dir_all(old(at)).unwrap());
    assert_clean(&site.open());
}

#[test]
fn a_retired_disk_gives_the_blocks_that_are_bad_in_its_heir() {
    let (site, store) = Site::new("copies:1");
    let objects = fill(&store, 1, 2 * CELL);
    let replacement = Replacement::new("node-0").with(site.node(1));
    assert!(store.replace(&[replacement], &Maintenance::new()).unwrap().healthy);
    flip(&site.shards(0)[0], 0);
    flip(&site.shards(1)[0], 1);
    assert_eq!(repair(&store).lost.len(), 1);
    let store = Options::new().nodes([site.node(0), site.node(1)]).attach(site.home()).unwrap();
    assert!(store.repair(&Maintenance::new().known_only(true)).unwrap().healthy);
    site.without(&[0], || assert_holds(&site.open(), &objects));
}

#[test]
fn a_seated_disk_that_has_moved_is_not_marked_for_another_seat() {
    let (site, store) = Site::new("fvy");
    fs::rename(site.node(1), site.node(9)).unwrap();
    let before = files_under(&site.node(9));
    let replacement = Replacement::new("node-0").with(site.node(9));
    let outcome = store.replace(&[replacement], &Maintenance::new());
    refusal(outcome, ErrorKind::InvalidInput, &["in use as node-1"]);
    assert!(files_under(&site.node(9)) == before);
}

#[test]
fn a_disk_lends_a_shard_that_has_had_two_names_since_and_no_compaction_removes_it() {
    for is_added_again in [false, true] {
        let (site, store) = Site::new("rs:2+1");
        let (objects, all) = (fill(&store, 1, 2 * CELL), Maintenance::new());
        store.add([site.node(3)]).unwrap();
        assert!(store.drain("node-0", &all).unwrap().healthy);
        store.add([site.node(4)]).unwrap();
        site.without(&[3], || assert!(store.drain("node-3", &all).unwrap().healthy));
        [1, 4].iter().for_each(|&at| fs::remove_file(&site.shards(at)[0]).unwrap());
        if is_added_again {
            store.add([site.node(3)]).unwrap();
            assert!(site.open().compact(&all).unwrap().lost.is_empty());
        } else {
            Options::new().nodes((1..5).map(|at| site.node(at))).attach(site.home()).unwrap();
        }
        assert_holds(&site.open(), &objects);
        assert!(site.open().status().unwrap().unreadable.is_empty());
        assert!(repair(&site.open()).healthy);
    }
}

#[test]
fn a_shard_whose_reading_back_was_cut_short_is_verified_by_the_next_run() {
    let (rig, store) = Rig::on("simplex:2", 3, 1);
    let objects = fill(&store, 1, 4 * CELL);
    let (flag, heir) = (Arc::new(AtomicBool::new(false)), rig.nodes[3].clone());
    let their_flag = flag.clone();
    // As soon as the new disk has the shard, it rots and the job is cancelled.
    let options = at_each_step(move |_| their_flag.store(heir.corrupt_shards() > 0, SeqCst));
    let outcome = store.replace(&replacing(&rig, 0, 3), &options.cancel_when(flag));
    refusal(outcome, ErrorKind::Cancelled, &[]);
    assert!(store.replace(&replacing(&rig, 0, 3), &Maintenance::new()).unwrap().healthy);
    rig.nodes[0].wipe();
    rig.without(&[1], || assert_holds(&rig.open(), &objects));
}

#[test]
fn a_disk_that_had_another_seat_casts_no_doubt_on_that_seat() {
    let (rig, store) = Rig::on("simplex:2", 3, 1);
    fill(&store, 3, CELL);
    for (seat_number, with) in [(0, 3), (1, 0)] {
        let report = store.replace(&replacing(&rig, seat_number, with), &Maintenance::new());
        assert!(report.unwrap().healthy, "{:?}", store.status().unwrap().problems);
    }
}

#[test]
fn a_node_can_be_added_again_the_moment_that_it_is_drained() {
    let (rig, store) = Rig::on("simplex:2", 4, 0);
    // The handle keeps its locks for a moment after a commit, that of the drained node too.
    for number in 4..10 {
        assert!(store.drain("disk-3", &Maintenance::new()).unwrap().healthy);
        assert_eq!(store.add([rig.locations[3].clone()]).unwrap(), [seat(number)]);
    }
}

#[test]
fn a_fork_is_called_certain_only_when_every_disk_is_there_to_show_it() {
    let (rig, _) = Rig::on("copies:2", 2, 2);
    // Each of the two disks replaces the other, which is away.
    for (gone, new, unseen) in [(0, 2, 3), (1, 3, 2)] {
        rig.without(&[gone, unseen], || {
            let store = rig.open();
            assert!(
                store.replace(&replacing(&rig, gone, new), &Maintenance::new()).unwrap().healthy
            );
            store.put("each half goes on", b"").unwrap();
        });
    }
    refusal(rig.options().open_on_nodes(), ErrorKind::Corrupt, &["has forked"]);
    rig.without(&[2, 3], || {
        refusal(rig.options().open_on_nodes(), ErrorKind::NoQuorum, &["may have forked"])
    });
}
