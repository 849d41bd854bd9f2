//! Maintenance covers what only snapshots hold, and stores nothing twice.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use duplet::testing::{Harm, SimNode, simulate, sleep};
use duplet::{Condition, Layout, Maintenance, ProblemKind, Replacement, Store, View};

use crate::support::*;

const SIZES: [(&str, usize); 3] = [("inline", INLINE), ("large", LARGE), ("shared", SHARED)];

/// A store whose objects are all in a snapshot only.
fn emptied(layout: &str) -> (Vec<SimNode>, Store, View) {
    let (disks, store) = create(layout);
    SIZES.iter().for_each(|&(key, size)| _ = store.put(key, &noise(1, size)).unwrap());
    let snapshot = take(&store, "full");
    SIZES.iter().for_each(|(key, _)| store.delete(key).unwrap());
    (disks, store, snapshot)
}

fn assert_whole(snapshot: &View) {
    SIZES.iter().for_each(|&(key, size)| assert!(snapshot.get(key).unwrap() == noise(1, size)));
}

fn copies(count: usize) -> Layout {
    format!("copies:{count}").parse().unwrap()
}

#[test]
fn a_snapshot_outlasts_every_disk_that_it_was_taken_on() {
    simulate(1, |_| {
        let (disks, store, snapshot) = emptied("simplex:2");
        let fullest = disks.iter().max_by_key(|disk| disk.used_bytes()).unwrap();
        assert!(fullest.corrupt_shards() > 0);
        assert!(!store.scrub(&Maintenance::new()).unwrap().damage.is_empty());
        succeeds(|options| store.repair(options));
        for (seat, disk) in disks.iter().enumerate() {
            disk.wipe();
            succeeds(|options| store.replace(&[Replacement::new(format!("node-{seat}"))], options));
        }
        succeeds(|options| store.drain("node-0", options));
        succeeds(|options| store.convert(&copies(3), None, options));
        succeeds(|options| store.compact(options));
        assert_eq!(snapshot_bytes(&store), 3 * (INLINE + SHARED + LARGE) as u64);
        assert_eq!(store.health().upkeep.inline_bytes, 0);
        disks[..3].iter().for_each(SimNode::wipe);
        assert_whole(&snapshot);
    });
}

#[test]
fn a_loss_in_a_snapshot_is_not_taken_for_one_of_the_current_object() {
    simulate(1, |_| {
        let (disks, store) = create("copies:2");
        store.put("key", &noise(1, LARGE)).unwrap();
        take(&store, "monday");
        take(&store, "tuesday");
        Harm::object("key").nodes(2).apply(&store, &disks).unwrap();
        store.put("key", b"sound").unwrap();
        let report = store.repair(&Maintenance::new()).unwrap();
        assert!(!report.healthy && report.lost.is_empty(), "{report:?}");
        assert_eq!(report.unreadable_in_snapshots, ["tuesday/key"]);
        let status = store.status().unwrap();
        assert!(status.unreadable.is_empty() && status.survives == 0, "{status:?}");
        assert_eq!(status.problems[0].kind, ProblemKind::ObjectsLost);
        assert!(status.problems[0].what.ends_with(r#"["monday", "tuesday"]"#), "{status:?}");
        store.snapshots().delete(&["monday", "tuesday"]).unwrap();
        assert!(store.status().unwrap().healthy);
    });
}

#[test]
fn shared_bytes_are_stored_once_however_often_their_rewrite_is_stopped() {
    simulate(1, |_| {
        let (disks, store) = create("copies:2");
        let small = put_many(&store, "a", 30, SHARED);
        let joins = |batch: &mut duplet::Batch| batch.join(&small, "joined", Condition::Always);
        commit(&store, joins).unwrap();
        store.put("b", &noise(1, LARGE)).unwrap();
        for name in ["1", "2", "3"] {
            take(&store, name);
            let copy = |batch: &mut duplet::Batch| {
                for key in keys(store.list("", None)).iter().filter(|key| key.len() < 9) {
                    batch.copy(key, format!("copy-{name}/{key}"), Condition::Always);
                    batch.copy(key, key, Condition::Always);
                }
            };
            commit(&store, copy).unwrap();
        }
        let user_bytes = (30 * SHARED + LARGE) as u64;
        let hurried = Maintenance::new().max_time(Duration::ZERO);
        let mut runs = 0;
        while !open(&disks).convert(&copies(3), None, &hurried).unwrap().finished {
            runs += 1;
        }
        succeeds(|options| store.compact(options));
        assert!(runs > 10 && shard_bytes(&store) < 3 * user_bytes * 103 / 100, "{runs} runs");
        assert_eq!(snapshot_bytes(&store), 0);
        assert!(store.snapshots().view("1").unwrap().get(&small[7]).unwrap() == noise(7, SHARED));
    });
}

#[test]
fn an_object_that_is_renamed_during_its_rewrite_moves_with_the_snapshot_that_has_it() {
    simulate(1, |_| {
        let (disks, store) = create("copies:2");
        store.put("old", &noise(1, LARGE)).unwrap();
        take(&store, "before");
        let (other, is_done) = (open(&disks), AtomicBool::new(false));
        let options = Maintenance::new().on_progress(move |progress| {
            if progress.done_bytes() > 0 && !is_done.swap(true, Relaxed) {
                commit(&other, |batch| batch.rename("old", "new", Condition::Always)).unwrap();
            }
        });
        let report = store.convert(&copies(3), None, &options).unwrap();
        assert!(report.healthy && store.get("new").unwrap() == noise(1, LARGE));
        assert!(report.bytes_written < 4 * LARGE as u64, "it was rewritten twice: {report:?}");
        assert!(shard_bytes(&store) < 4 * LARGE as u64);
    });
}

#[test]
fn converting_a_prefix_takes_its_old_versions_but_none_that_now_lives_elsewhere() {
    simulate(1, |_| {
        let (_, store) = create("copies:2");
        let all = ["cold/deleted", "cold/moved out", "hot/deleted", "hot/moved in"];
        all.iter().for_each(|key| _ = store.put(key, &noise(1, LARGE)).unwrap());
        take(&store, "before");
        let sort = |batch: &mut duplet::Batch| {
            batch.delete("cold/deleted", Condition::Always);
            batch.delete("hot/deleted", Condition::Always);
            batch.rename("cold/moved out", "hot/new", Condition::Always);
            batch.rename("hot/moved in", "cold/new", Condition::Always);
        };
        commit(&store, sort).unwrap();
        succeeds(|options| store.convert(&copies(3), Some("cold"), options));
        let snapshot = store.snapshots().view("before").unwrap();
        assert_eq!(all.map(|key| snapshot.object(key).unwrap().layout()), [3, 2, 2, 3].map(copies));
        assert_eq!(shard_bytes(&store) / LARGE as u64, 10);
    });
}

#[test]
fn upkeep_and_unattended_maintenance_delete_the_snapshots_that_have_expired() {
    const HOUR: Duration = Duration::from_secs(3600);
    let jobs: [fn(&[SimNode], &Store); 4] = [
        |_, store| succeeds(|options| store.run_upkeep(options)),
        |_, store| succeeds(|options| store.maintain(options)),
        |_, store| succeeds(|options| store.compact(options)),
        |disks, _| {
            let command = duplet::Options::new().nodes(disks).open_on_nodes().unwrap();
            command.put("any", b"").unwrap();
        },
    ];
    for job in jobs {
        simulate(1, |_| {
            let (disks, store) = create("copies:1");
            take(&store, "for good");
            store.put("key", &noise(1, LARGE)).unwrap();
            let options = duplet::SnapshotOptions::new().expires_in(2 * HOUR);
            let snapshot = store.snapshots().create("brief", options).unwrap();
            assert_eq!(snapshot.expires(), Some(snapshot.created() + 2 * HOUR));
            store.delete("key").unwrap();
            for (left, megabytes) in [(&["for good", "brief"][..], 1), (&["for good"], 0)] {
                sleep(HOUR + HOUR / 2);
                job(&disks, &store);
                assert_eq!(shard_bytes(&store) >> 20, megabytes);
                assert_eq!(names(&store), left);
            }
        });
    }
}

#[test]
fn a_name_is_free_as_soon_as_its_snapshot_has_expired() {
    let (_, store) = create("copies:1");
    store.put("key", &noise(1, LARGE)).unwrap();
    let options = duplet::SnapshotOptions::new().expires_in(Duration::ZERO);
    store.snapshots().create("monday", options).unwrap();
    store.put("key", b"a week later").unwrap();
    assert_eq!(take(&store, "monday").get("key").unwrap(), b"a week later");
    assert!(store.run_upkeep(&Maintenance::new()).unwrap().failures.is_empty());
    assert_eq!((names(&store).len(), snapshot_bytes(&store)), (1, 0));
}
