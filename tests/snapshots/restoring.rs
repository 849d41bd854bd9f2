//! Putting back what a snapshot has.

use std::time::Duration;

use duplet::testing::{simulate, sleep};
use duplet::{
    Condition, ErrorKind, Maintenance, Options, PutOptions, RestoreSnapshot, SnapshotOptions, Store,
};

use crate::support::*;

fn restore(store: &Store, options: RestoreSnapshot) -> (u64, u64) {
    let restored = store.snapshots().restore("before", &options).unwrap();
    (restored.objects, restored.deleted)
}

#[test]
fn a_restore_writes_no_shard_and_changes_only_what_differs_under_its_prefix() {
    let (_, store) = create("simplex:2");
    let sizes = [("a", INLINE), ("a/gone", LARGE), ("a/other", SHARED), ("a/same", 9), ("ab", 9)];
    for (key, size) in sizes {
        let options = PutOptions::new().attribute("of", key);
        store.put_with(key, &noise(1, size), Condition::Always, options).unwrap();
    }
    let snapshot = take(&store, "before");
    delete_all(&store, &["a", "a/gone", "ab"].map(String::from)).unwrap();
    let overwritten = store.put("a/other", b"overwritten").unwrap();
    for key in ["a/new", "b"] {
        store.put(key, b"new").unwrap();
    }

    let stored_bytes = shard_bytes(&store);
    assert_eq!(restore(&store, RestoreSnapshot::new().prefix("a/")), (3, 0));
    assert_eq!(keys(store.list("", None)), ["a", "a/gone", "a/new", "a/other", "a/same", "b"]);
    assert_eq!(store.info("a/same").unwrap(), snapshot.info("a/same").unwrap());
    assert!(store.info("a/other").unwrap().committed() > overwritten.committed());
    assert_eq!(restore(&store, RestoreSnapshot::new().prefix("a").delete(true)), (0, 1));
    assert_eq!(restore(&store, RestoreSnapshot::new().delete(true)), (1, 1));
    assert_eq!(shard_bytes(&store), stored_bytes);

    store.snapshots().delete(&["before"]).unwrap();
    assert_eq!(keys(store.list("", None)), sizes.map(|(key, _)| key));
    for (key, size) in sizes {
        let (bytes, info) = store.get_with_info(key).unwrap();
        assert!(bytes == noise(1, size) && info.attributes()["of"] == key, "{key}");
    }
}

#[test]
fn a_restore_that_stops_part_way_says_so_and_a_rerun_does_the_rest() {
    simulate(1, |_| {
        let (disks, store) = create("copies:1");
        let all = put_many(&store, "a", 8000, 0);
        take(&store, "before");
        delete_all(&store, &all).unwrap();
        let store =
            Options::new().nodes(&disks).upkeep(duplet::Upkeep::Manual).open_on_nodes().unwrap();
        store.settle().unwrap();
        // Room for one commit of 4,096 keys.
        disks[0].limit_bytes(disks[0].used_bytes() + 200_000);
        let error = store.snapshots().restore("before", &RestoreSnapshot::new()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
        assert!(
            error.to_string().starts_with("the restore stopped after it had changed 4096 keys")
        );
        assert!(!error.to_string().contains("nothing was changed"), "{error}");
        disks[0].heal();
        assert_eq!(restore(&store, RestoreSnapshot::new()), (8000 - 4096, 0));
        assert_eq!(keys(store.list("", None)), all);
    });
}

#[test]
fn a_snapshot_that_has_expired_outlasts_its_restore_by_a_day() {
    simulate(1, |_| {
        let (disks, store) = create("copies:1");
        let keys = put_many(&store, "a", 5000, 1);
        let options = SnapshotOptions::new().expires_in(Duration::from_secs(60));
        store.snapshots().create("nightly", options).unwrap();
        delete_all(&store, &keys).unwrap();
        sleep(Duration::from_secs(61));

        let with_upkeep = Options::new().nodes(&disks).open_on_nodes().unwrap();
        let view = with_upkeep.snapshots().view("nightly").unwrap();
        let restored = with_upkeep.snapshots().restore("nightly", &RestoreSnapshot::new());
        assert_eq!(
            (restored.unwrap().objects, view.list("", None).flatten().count()),
            (5000, 5000)
        );
        drop(with_upkeep);
        for (hours, snapshots) in [(23, 1), (2, 0)] {
            sleep(Duration::from_hours(hours));
            assert!(store.run_upkeep(&Maintenance::new()).unwrap().failures.is_empty());
            assert_eq!(names(&store).len(), snapshots);
        }
    });
}
