//! The space that snapshots hold, and how it comes back.

use std::io::Write;
use std::time::Duration;

use duplet::testing::{SimNode, simulate, sleep};
use duplet::{Condition, ErrorKind, PutOptions, Remedy, SnapshotOptions, Store};

use crate::support::*;

fn fill_up(disk: &SimNode) {
    disk.limit_bytes(disk.used_bytes());
}

fn take_yielding(store: &Store, name: &str) {
    store.snapshots().create(name, SnapshotOptions::new().gives_way(true)).unwrap();
}

#[test]
fn bytes_are_freed_with_their_last_holder_and_count_as_a_snapshots_only_if_no_object_has_them() {
    let (_, store) = create("copies:2");
    let stand = |in_snapshots: u64, in_all: u64| {
        let coded = 2 * LARGE as u64;
        assert_eq!(snapshot_bytes(&store), in_snapshots * coded);
        assert_eq!(shard_bytes(&store) / coded, in_all);
    };
    store.put("a", &noise(1, LARGE)).unwrap();
    take(&store, "1");
    commit(&store, |batch| batch.rename("a", "b", Condition::Always)).unwrap();
    stand(0, 1);
    take(&store, "2");
    store.put("b", &noise(2, LARGE)).unwrap();
    stand(1, 2);
    // No snapshot has seen this version.
    store.put("b", &noise(3, LARGE)).unwrap();
    stand(1, 2);
    take(&store, "3");
    store.delete("b").unwrap();
    stand(2, 2);
    for (name, left) in [("2", 2), ("3", 1), ("1", 0)] {
        store.snapshots().delete(&[name]).unwrap();
        stand(left, left);
    }
}

#[test]
fn disks_with_no_byte_free_can_delete_a_snapshot_of_many_objects() {
    simulate(1, |_| {
        let (disks, store) = create("copies:1");
        let (many, more) = (put_many(&store, "a", 7000, 300), put_many(&store, "b", 1000, 1));
        take(&store, "in the way");
        delete_all(&store, &many).unwrap();
        fill_up(&disks[0]);
        // These would free nothing, and must not use up the room for what does.
        let error = delete_all(&open(&disks), &more).unwrap_err();
        assert_eq!(
            (error.kind(), error.remedy()),
            (ErrorKind::NoQuorum, Some(&Remedy::DeleteSnapshot))
        );
        assert!(open(&disks).put("new", &noise(1, LARGE)).is_err());

        open(&disks).snapshots().delete(&["in the way"]).unwrap();
        assert_eq!(snapshot_bytes(&store), 0);
        store.put("new", &noise(1, LARGE)).unwrap();
    });
}

#[test]
fn a_release_that_is_cut_short_goes_on_and_also_covers_a_snapshot_that_is_deleted_meanwhile() {
    simulate(1, |_| {
        let (disks, store) = create("copies:1");
        let early = put_many(&store, "a", 10, 1);
        take(&store, "first");
        delete_all(&store, &early).unwrap();
        let late = put_many(&store, "b", 9000, 1);
        store
            .snapshots()
            .create("second", SnapshotOptions::new().expires_in(Duration::ZERO))
            .unwrap();
        delete_all(&store, &late).unwrap();
        // Each of these takes one step: the expiry, and then a part of the release.
        let hurried = duplet::Maintenance::new().max_time(Duration::ZERO);
        while snapshot_bytes(&store) == 9010 {
            assert!(!open(&disks).run_upkeep(&hurried).unwrap().finished);
        }
        assert_eq!(snapshot_bytes(&store), 9010 - 4096);
        open(&disks).snapshots().delete(&["first"]).unwrap();
        assert_eq!(snapshot_bytes(&store), 0);
    });
}

#[test]
fn a_stream_takes_the_space_of_as_few_snapshots_as_it_needs_and_of_none_that_must_stay() {
    const FILE: usize = 3_000_000;
    simulate(1, |_| {
        let (disks, store) = create("copies:1");
        store.put("kept", &noise(1, FILE)).unwrap();
        take_yielding(&store, "frees nothing");
        take(&store, "must stay");
        store.delete("kept").unwrap();
        for (name, key) in [("older", "z"), ("newer", "a")] {
            store.put(key, &noise(1, FILE)).unwrap();
            take_yielding(&store, name);
            store.delete(key).unwrap();
        }
        disks[0].limit_bytes(disks[0].used_bytes() + 2_000_000);
        // A handle goes by its last measure of free space for a second.
        sleep(Duration::from_secs(2));
        let put = |bytes| {
            let mut writer = store.writer(PutOptions::new())?;
            writer.write_all(&noise(2, bytes))?;
            let staged = writer.finish()?;
            commit(&store, |batch| batch.put("new", staged, Condition::Always))
        };
        put(FILE).unwrap();
        assert_eq!(names(&store), ["frees nothing", "must stay", "newer"]);
        assert_eq!(put(4 * FILE).unwrap_err().kind(), ErrorKind::NoQuorum);
        assert_eq!(names(&store), ["frees nothing", "must stay"]);
        assert!(store.get("new").unwrap() == noise(2, FILE));
    });
}

#[test]
fn a_small_put_gets_the_space_of_small_objects_that_share_packs_with_others() {
    simulate(1, |_| {
        let (disks, store) = create("copies:1");
        let folders: Vec<_> =
            (0..8).map(|at| put_many(&store, &at.to_string(), 20, SHARED)).collect();
        take_yielding(&store, "safety");
        folders.iter().for_each(|keys| delete_all(&store, &keys[1..]).unwrap());
        fill_up(&disks[0]);
        store.put("new", &noise(1, 900_000)).unwrap();
        assert!(names(&store).is_empty() && store.get("7/00000").unwrap() == noise(0, SHARED));
    });
}

#[test]
fn no_snapshot_gives_way_to_an_object_that_is_known_not_to_fit_without_it() {
    const FILE: usize = 3_000_000;
    simulate(1, |_| {
        let (disks, store) = create("copies:3");
        store.put("kept", &noise(1, FILE)).unwrap();
        take(&store, "must stay");
        store.delete("kept").unwrap();
        store.put("old", &noise(1, FILE)).unwrap();
        take_yielding(&store, "safety");
        store.delete("old").unwrap();
        // The disks then have room for 2 MB of data, and for 3 MB more without the safety snapshot.
        disks.iter().for_each(|disk| disk.limit_bytes(disk.used_bytes() + 1_500_000));
        let store = open(&disks);
        assert_eq!(store.put("new", &noise(2, 2 * FILE)).unwrap_err().kind(), ErrorKind::NoQuorum);
        assert_eq!(names(&store), ["must stay", "safety"]);
        store.put("new", &noise(2, FILE)).unwrap();
        assert_eq!(names(&store), ["must stay"]);
    });
}
