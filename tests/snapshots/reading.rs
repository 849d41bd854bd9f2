//! Taking snapshots, and reading them.

use std::collections::BTreeMap;
use std::io::Read;

use duplet::testing::simulate;
use duplet::{ErrorKind, Listed, SnapshotOptions};

use crate::support::*;

#[test]
fn each_snapshot_lists_and_reads_as_the_store_did() {
    const KEYS: [&str; 7] = ["a", "a\u{1}", "a/1", "a/2", "a/b/3", "ab", "é"];
    simulate(1, |_| {
        let ((disks, store), mut rng) = (create("copies:1"), fastrand::Rng::with_seed(1));
        let mut taken = BTreeMap::new();
        for step in 0..300 {
            let key = rng.choice(KEYS).unwrap();
            match rng.u8(..16) {
                0..3 => {
                    take(&store, &step.to_string());
                    taken.insert(step.to_string(), store.view());
                }
                3 if !taken.is_empty() => {
                    let name = rng.choice(taken.keys()).unwrap().clone();
                    store.snapshots().delete(&[&name]).unwrap();
                    taken.remove(&name);
                }
                4 => succeeds(|options| store.compact(options)),
                5..9 => delete_all(&store, &[key.to_owned()]).unwrap(),
                size => {
                    _ = store.put(key, &noise(step, [INLINE, SHARED][size as usize % 2])).unwrap()
                }
            }
        }
        let later = open(&disks);
        assert!(taken.len() > 20 && names(&later).len() == taken.len());
        for (name, then) in &taken {
            let snapshot = later.snapshots().view(name).unwrap();
            for key in KEYS {
                assert!(snapshot.get(key).ok() == then.get(key).ok(), "{name} {key}");
                for prefix in ["", "a", "a/", "a\0", "\0r"] {
                    for after in [None, Some(key)] {
                        let [got, wanted] = [&snapshot, then].map(|view| {
                            view.list_folder(prefix, after)
                                .map(Result::unwrap)
                                .collect::<Vec<Listed>>()
                        });
                        assert_eq!(got, wanted, "{name} {prefix:?} {after:?}");
                    }
                }
            }
        }
    });
}

#[test]
fn a_long_listing_mixes_objects_that_have_changed_with_those_that_have_not() {
    let (_, store) = create("copies:1");
    let all = put_many(&store, "old", 1000, 0);
    let snapshot = take(&store, "before");
    delete_all(&store, &all.iter().step_by(3).cloned().collect::<Vec<_>>()).unwrap();
    put_many(&store, "old", 200, 1);
    put_many(&store, "new", 200, 1);
    assert_eq!(keys(snapshot.list("", None)), all);
    assert!(snapshot.list("", None).all(|info| info.unwrap().size() == 0));
    assert_eq!(store.status().unwrap().objects, 200 + 200 + 533);
}

#[test]
fn a_snapshot_holds_against_another_process_until_that_deletes_it() {
    let (disks, store) = create("simplex:2");
    let all = put_many(&store, "a", 4, SHARED);
    succeeds(|options| store.compact(options));
    let (snapshot, other) = (take(&store, "kept"), open(&disks));
    let (first, second) = (snapshot.object(&all[0]).unwrap(), snapshot.object(&all[1]).unwrap());
    delete_all(&other, &all).unwrap();
    succeeds(|options| other.convert(&"copies:2".parse().unwrap(), None, options));
    succeeds(|options| other.compact(options));
    let mut bytes = Vec::new();
    first.reader().read_to_end(&mut bytes).unwrap();
    assert!(bytes == noise(0, SHARED) && snapshot.get(&all[3]).unwrap() == noise(3, SHARED));

    other.snapshots().delete(&["kept"]).unwrap();
    other.put(&all[1], b"newer").unwrap();
    take(&other, "kept");
    assert_eq!(second.read_exact_at(&mut [0; 8], 0).unwrap_err().kind(), ErrorKind::Changed);
    assert_eq!(snapshot.get(&all[1]).unwrap_err().kind(), ErrorKind::Changed);
    assert_eq!(snapshot.list("", None).next().unwrap().unwrap_err().kind(), ErrorKind::Changed);
}

#[test]
fn taking_one_costs_the_same_for_many_objects_as_for_few() {
    let cost = |objects| {
        simulate(1, |_| {
            let (disks, store) = create("copies:1");
            put_many(&store, "a", objects, INLINE);
            succeeds(|options| store.compact(options));
            let used_bytes = disks[0].used_bytes();
            disks[0].take_counts();
            take(&store, "cheap");
            (disks[0].take_counts().reads, disks[0].used_bytes() - used_bytes)
        })
    };
    let ((few_reads, few_bytes), (many_reads, many_bytes)) = (cost(10), cost(2000));
    assert!(many_reads == few_reads && many_bytes <= few_bytes + 8 && few_bytes < 128);
}

#[test]
fn bad_names_are_refused_and_a_wrong_one_deletes_nothing() {
    let (_, store) = create("copies:1");
    let create = |name: &str| store.snapshots().create(name, SnapshotOptions::new());
    for name in ["", ".", "..", "a/b", "a\0", "a\n", "\u{9b}", &"é".repeat(128)] {
        assert_eq!(create(name).unwrap_err().kind(), ErrorKind::InvalidInput, "{name:?}");
    }
    let good = ["z", "-x", "2026-05-01T12:00 é", "...", &"x".repeat(255)];
    good.iter().for_each(|name| assert_eq!(create(name).unwrap().name(), *name));
    assert_eq!(create("z").unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(store.snapshots().delete(&["z", "Z"]).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(names(&store), good);
}
