//! Conditions, attributes, joins, and commits that are tried again.

use std::io::Write;

use duplet::testing::{SimNode, simulate, sleep};
use duplet::{Batch, Condition, ErrorKind, Maintenance, PutOptions, Replacement, Staged, Store};

use crate::support::*;

fn stage(store: &Store, bytes: &[u8]) -> Staged {
    let mut writer = store.writer(PutOptions::new()).unwrap();
    writer.write_all(bytes).unwrap();
    writer.finish().unwrap()
}

fn batch_of(fill: impl FnOnce(&mut Batch)) -> Batch {
    let mut batch = Batch::new();
    fill(&mut batch);
    batch
}

fn put_of(store: &Store, key: &str, bytes: &[u8], condition: Condition) -> Batch {
    batch_of(|it| it.put(key, stage(store, bytes), condition))
}

/// Since the last call.
fn written_bytes(disks: &[SimNode]) -> u64 {
    sleep(std::time::Duration::from_secs(5));
    disks.iter().map(|disk| disk.take_counts().bytes_written).sum()
}

#[test]
fn a_check_guards_a_batch_and_changes_nothing() {
    simulate(1, |_| {
        let (_disks, store) = create("simplex:2");
        let guard = store.put("guard", b"").unwrap();
        let put_if = |key, condition| {
            let mut batch = put_of(&store, "other", b"", Condition::Always);
            batch.check(key, condition);
            store
                .commit(batch)
                .map(|infos| infos.len())
                .map_err(|it| (it.kind(), it.current_version()))
        };
        assert_eq!(
            put_if("guard", Condition::Absent),
            Err((ErrorKind::Conflict, Some(guard.version())))
        );
        assert_eq!(put_if("missing", Condition::Present), Err((ErrorKind::Conflict, None)));
        assert_eq!(store.list("", None).count(), 1);
        assert_eq!(put_if("other", Condition::Present), Ok(1));
        assert_eq!(put_if("guard", Condition::Is(guard.version())), Ok(1));
        assert_eq!(store.get_with_info("guard").unwrap(), (vec![], guard));
    });
}

#[test]
fn a_put_that_is_bound_to_conflict_writes_nothing_and_a_stale_handle_invents_no_conflict() {
    for size in [10, 100_000, LARGE] {
        simulate(1, |_| {
            let (disks, store) = create("simplex:2");
            let (bytes, stale) = (noise(1, size), open(&disks));
            let version = store.put("key", b"first").unwrap().version();
            written_bytes(&disks);
            let create =
                |on: &Store| on.put_with("key", &bytes, Condition::Absent, PutOptions::new());
            assert_eq!(create(&store).unwrap_err().current_version(), Some(version));
            if size < LARGE {
                store.commit(put_of(&store, "key", &bytes, Condition::Absent)).unwrap_err();
            }
            assert_eq!(written_bytes(&disks), 0);
            // Another handle has to open an epoch, and no more.
            assert_eq!(create(&stale).unwrap_err().current_version(), Some(version));
            assert!(written_bytes(&disks) < 2000);

            store.delete("key").unwrap();
            let mut batch = put_of(&stale, "key", &bytes, Condition::Absent);
            batch.put("key", stage(&stale, &bytes), Condition::Present);
            let info = stale.commit(batch).unwrap().remove(1);
            assert!(stale.get_with_info("key").unwrap() == (bytes, info));
        });
    }
}

#[test]
fn attributes_are_set_at_the_end_and_changed_later_without_moving_data() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        let mut staged = stage(&store, &noise(1, LARGE));
        staged.set_attribute("digest", "abc").unwrap();
        staged.set_attribute("digest", "x".repeat(9000)).unwrap_err();
        let old = store
            .commit(batch_of(|it| it.put("key", staged, Condition::Always)))
            .unwrap()
            .remove(0);
        assert_eq!(old.attributes()["digest"], "abc");

        written_bytes(&disks);
        let set = |key, value: &str, condition| {
            store
                .commit(batch_of(|it| it.set_attributes(key, [("tag", value)], condition)))
                .map_err(|it| it.kind())
        };
        let new = set("key", "new", Condition::Is(old.version())).unwrap().remove(0);
        assert!(written_bytes(&disks) < 2000);
        assert_eq!(*new.attributes(), [("tag".into(), "new".into())].into());
        assert_eq!(set("key", "late", Condition::Is(old.version())), Err(ErrorKind::Conflict));
        assert_eq!(set("key", &"x".repeat(9000), Condition::Always), Err(ErrorKind::InvalidInput));
        assert_eq!(set("missing", "", Condition::Always), Err(ErrorKind::NotFound));
        assert!(open(&disks).get_with_info("key").unwrap() == (noise(1, LARGE), new));
    });
}

#[test]
fn parts_of_every_kind_join_without_moving_and_are_freed_with_their_last_holder() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        let empty_bytes = used_bytes(&disks);
        let sizes = [("large", LARGE), ("inline", 100), ("empty", 0), ("packed", 50_000)];
        for (key, size) in sizes {
            store
                .put_with(
                    key,
                    &noise(size as u64, size),
                    Condition::Absent,
                    PutOptions::new().attribute("from", key),
                )
                .unwrap();
        }
        let inline = store.info("inline").unwrap();
        written_bytes(&disks);
        let mut batch = put_of(&store, "new", &noise(7, 7), Condition::Absent);
        batch.copy("inline", "copy", Condition::Absent);
        batch.join(
            ["large", "copy", "empty", "packed", "new", "large"],
            "whole",
            Condition::Absent,
        );
        let joined = store.commit(batch).unwrap().remove(2);
        assert!(written_bytes(&disks) < 30_000);
        assert_eq!(joined.attributes()["from"], "large");
        assert_eq!(store.get_with_info("inline").unwrap(), (noise(100, 100), inline));

        for key in ["large", "inline", "empty", "packed", "new", "copy"] {
            store.delete(key).unwrap();
        }
        let whole = [LARGE, 100, 50_000, 7, LARGE].map(|size| noise(size as u64, size)).concat();
        assert!(store.get("whole").unwrap() == whole);
        assert!(
            store.convert(&"copies:2".parse().unwrap(), None, &Maintenance::new()).unwrap().healthy
        );
        compact(&store);
        assert!(open(&disks).get("whole").unwrap() == whole);
        assert!(
            used_bytes(&disks) < empty_bytes + 3 * LARGE as u64,
            "the repeated part is stored once"
        );
        store.delete("whole").unwrap();
        compact(&store);
        assert!(used_bytes(&disks) < empty_bytes + 10_000);
    });
}

#[test]
fn a_join_that_cannot_be_is_refused() {
    simulate(1, |_| {
        let (_disks, store) = create("copies:1");
        store.put_with("pinned", b"x", Condition::Always, PutOptions::new().pinned(true)).unwrap();
        store.put("part", b"x").unwrap();
        let join = |parts: &[&str]| {
            let outcome = store
                .commit(batch_of(|it| it.join(parts.iter().copied(), "part", Condition::Always)));
            outcome.map(|infos| infos[0].size()).map_err(|error| error.kind())
        };
        for parts in [&[][..], &["pinned"], &["part", ""]] {
            assert_eq!(join(parts), Err(ErrorKind::InvalidInput));
        }
        assert_eq!(join(&["part", "missing"]), Err(ErrorKind::NotFound));
        assert_eq!(join(&["part"; 600]), Ok(600));
        assert_eq!(join(&["part"; 600]), Err(ErrorKind::InvalidInput));
        assert_eq!(store.get("part").unwrap(), [b'x'; 600]);
    });
}

#[test]
fn a_refused_commit_is_tried_again_without_writing_its_objects_again() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        let taken = store.put("taken", b"").unwrap().version();
        let objects = [("a", LARGE), ("b", 100), ("c", LARGE + 1), ("taken", LARGE + 2)];
        let mut batch = Batch::new();
        for (key, size) in objects {
            batch.put(key, stage(&store, &noise(size as u64, size)), Condition::Absent);
        }
        written_bytes(&disks);
        disks[..2].iter().for_each(SimNode::disconnect);
        assert_eq!(store.try_commit(&mut batch).unwrap_err().kind(), ErrorKind::NoQuorum);
        disks.iter().for_each(SimNode::heal);
        compact(&open(&disks));
        assert_eq!(store.try_commit(&mut batch).unwrap_err().current_version(), Some(taken));

        let mut again = Batch::new();
        for ((key, _), staged) in objects.into_iter().zip(batch.into_staged()) {
            again.put(key, staged, Condition::Always);
        }
        assert_eq!((store.try_commit(&mut again).unwrap().len(), again.len()), (4, 0));
        assert!(written_bytes(&disks) < 50_000);
        let store = open(&disks);
        assert!(
            objects.iter().all(|&(key, size)| store.get(key).unwrap() == noise(size as u64, size))
        );
        assert!(store.scrub(&Maintenance::new()).unwrap().healthy);
    });
}

#[test]
fn a_batch_of_unknown_outcome_or_whose_shards_were_swept_is_never_committed_again() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        store.put("first", b"").unwrap();
        let mut batch = put_of(&store, "key", b"small", Condition::Always);
        disks.iter().for_each(|disk| disk.lose_replies(1));
        let try_again = |batch: &mut Batch| store.try_commit(batch).unwrap_err().kind();
        assert_eq!(
            [try_again(&mut batch), try_again(&mut batch)],
            [ErrorKind::OutcomeUnknown, ErrorKind::InvalidInput]
        );

        // A power cut of the disks frees the locks by which the writer is known to be alive.
        store.settle().unwrap();
        let mut batch = put_of(&store, "key", &noise(1, LARGE), Condition::Always);
        disks.iter().for_each(SimNode::cut_power);
        compact(&open(&disks));
        assert_eq!(
            [try_again(&mut batch), try_again(&mut batch)],
            [ErrorKind::Busy, ErrorKind::InvalidInput]
        );
        assert_eq!(store.get("key").unwrap(), b"small");
    });
}

#[test]
fn no_number_of_tries_commits_an_object_whose_shards_went_with_their_disks() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        let mut batch = put_of(&store, "key", &noise(1, LARGE), Condition::Always);
        for disk in &disks[..2] {
            disk.wipe();
            assert!(
                store
                    .replace(&[Replacement::new(disk.name())], &Maintenance::new())
                    .unwrap()
                    .healthy
            );
        }
        for handle in [&store, &open(&disks), &store] {
            assert_eq!(handle.try_commit(&mut batch).unwrap_err().kind(), ErrorKind::NoQuorum);
        }
    });
}
