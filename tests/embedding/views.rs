//! Views: what they keep, against whom, and for how long.

use std::collections::BTreeMap;
use std::io::Read;

use duplet::testing::{SimNode, simulate};
use duplet::{ErrorKind, Maintenance, Options, View};

use crate::support::*;

fn contents(view: &View) -> BTreeMap<String, Vec<u8>> {
    let keys = view.list("", None).map(|info| info.unwrap().key().to_owned());
    keys.map(|key| (key.clone(), view.get(&key).unwrap())).collect()
}

#[test]
fn a_view_outlasts_deletes_moves_and_compactions_and_then_gives_their_space_back() {
    simulate(1, |_| {
        let (mut disks, store) = create("simplex:2");
        let objects = [("inline", 100), ("large", LARGE), ("small", 50_000)];
        let objects = objects.map(|(key, size)| (key.to_owned(), noise(size as u64, size)));
        for (key, bytes) in &objects {
            store.put(key, bytes).unwrap();
        }
        compact(&store);
        let view = store.view();

        // Every shard moves, so the view's own records of its packs are of no use.
        for old in 0..3 {
            disks.push(SimNode::new(format!("new-{old}")));
            store.add(disks.last()).unwrap();
        }
        for old in 0..3 {
            assert!(store.drain(&format!("node-{old}"), &Maintenance::new()).unwrap().healthy);
        }
        let disks = &disks[3..];
        for (key, _) in &objects {
            store.delete(key).unwrap();
        }
        store.put("later", b"").unwrap();
        compact(&store);
        disks[0].disconnect();
        assert!(contents(&view) == objects.into());
        assert_eq!(view.info("later").unwrap_err().kind(), ErrorKind::NotFound);
        disks[0].heal();
        store.status().unwrap();

        let (before, held_bytes) = (used_bytes(disks), store.health().held_bytes);
        drop(view);
        assert!(held_bytes > LARGE as u64 && before - used_bytes(disks) == held_bytes);
        assert_eq!(store.health().held_bytes, 0);
    });
}

#[test]
fn only_what_a_view_or_its_objects_can_read_is_held() {
    simulate(1, |_| {
        let (_disks, store) = create("copies:1");
        let held_objects = || store.health().held_bytes / LARGE as u64;
        store.put("read", &noise(1, LARGE)).unwrap();
        store.put("other", &noise(2, LARGE)).unwrap();
        let view = store.view();
        for round in 0..3 {
            store.put("read", &noise(round, LARGE)).unwrap();
        }
        store.delete("other").unwrap();
        assert_eq!(held_objects(), 2);

        let mut reader = view.object("read").unwrap().reader();
        drop(view);
        compact(&store);
        assert_eq!(held_objects(), 1);
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).unwrap();
        assert!(bytes == noise(1, LARGE));
    });
}

#[test]
fn another_process_makes_a_view_changed_and_a_lack_of_nodes_does_not() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        for key in ["ours", "theirs"] {
            store.put(key, &noise(1, LARGE)).unwrap();
        }
        let (view, other) = (store.view(), open(&disks));
        store.delete("ours").unwrap();
        other.delete("theirs").unwrap();
        assert_eq!(view.get("theirs").unwrap_err().kind(), ErrorKind::Changed);
        disks[..2].iter().for_each(SimNode::disconnect);
        assert_eq!(view.get("ours").unwrap_err().kind(), ErrorKind::Unavailable);
        disks.iter().for_each(SimNode::heal);
        assert!(view.get("ours").unwrap() == noise(1, LARGE));
        compact(&other);
        assert_eq!(view.get("ours").unwrap_err().kind(), ErrorKind::Changed);

        store.put("in a run", b"").unwrap();
        compact(&store);
        let view = store.view();
        other.delete("in a run").unwrap();
        compact(&other);
        store.refresh().unwrap();
        assert_eq!(view.info("in a run").unwrap_err().kind(), ErrorKind::Changed);
    });
}

#[test]
fn a_delete_of_unknown_outcome_frees_nothing_that_a_view_reads() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        store.put("key", &noise(1, LARGE)).unwrap();
        let view = store.view();
        disks.iter().for_each(|disk| disk.lose_replies(1));
        assert_eq!(store.delete("key").unwrap_err().kind(), ErrorKind::OutcomeUnknown);
        compact(&store);
        assert_eq!(store.list("", None).count(), 0);
        assert!(view.get("key").unwrap() == noise(1, LARGE));
        let before = used_bytes(&disks);
        drop(view);
        compact(&store);
        assert!(before - used_bytes(&disks) > LARGE as u64);
    });
}

#[test]
fn views_that_race_writers_and_compactions_read_one_moment_and_never_fail() {
    for seed in 0..20 {
        simulate(seed, |sim| {
            let disks = SimNode::many(2);
            let store = Options::new().nodes(&disks).create_on_nodes(&"copies:2".parse().unwrap());
            let store = store.unwrap();
            sim.threads(4, |thread| {
                for round in 0..6 {
                    match thread {
                        0 => _ = store.compact(&Maintenance::new()).unwrap(),
                        1 => {
                            store.put("first", &[round; 40_000]).unwrap();
                            store.put("second", &[round; 40_000]).unwrap();
                        }
                        _ => {
                            let view = store.view();
                            let seen = contents(&view);
                            store.put(&format!("thread-{thread}"), &[round; 100]).unwrap();
                            assert!(contents(&view) == seen);
                            if let Some(second) = seen.get("second") {
                                assert!([0, 1].contains(&(seen["first"][0] - second[0])));
                            }
                        }
                    }
                }
            });
            assert_eq!(store.health().held_bytes, 0);
        });
    }
}

#[test]
fn what_another_process_has_deleted_is_no_damage_while_a_drained_disk_is_away() {
    simulate(1, |_| {
        let disks = SimNode::many(4);
        let options = || Options::new().nodes(&disks);
        let other = options().create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
        other.put("key", &noise(1, LARGE)).unwrap();
        assert!(other.drain("node-0", &Maintenance::new()).unwrap().healthy);
        disks[0].wipe();
        let store = options().open_on_nodes().unwrap();
        let view = store.view();
        let object = view.object("key").unwrap();
        other.delete("key").unwrap();
        store.refresh().unwrap();
        assert_eq!(object.read_exact_at(&mut [0; 10], 0).unwrap_err().kind(), ErrorKind::Changed);
    });
}
