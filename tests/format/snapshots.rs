//! The page's reader finds in each snapshot what the store had, and finds every index exact.

use std::collections::BTreeMap;

use duplet::{
    Batch, Condition, ErrorKind, Maintenance, Options, Remedy, RestoreSnapshot, SnapshotOptions,
    Upkeep,
};

use crate::contents::STORES;
use crate::copy_of;
use crate::reader::{read_snapshots, read_store};

#[test]
fn the_page_describes_snapshots_after_any_changes() {
    let (copy, mut rng) = (copy_of(1, STORES[0].name), fastrand::Rng::with_seed(1));
    let store = Options::new().upkeep(Upkeep::Manual).open(copy.path()).unwrap();
    let error = store.snapshots().create("early", SnapshotOptions::new()).unwrap_err();
    assert_eq!((error.kind(), error.remedy()), (ErrorKind::Unsupported, Some(&Remedy::Upgrade)));
    store.upgrade().unwrap();

    let (mut objects, mut snapshots) = (read_store(copy.path()).1, BTreeMap::new());
    for step in 0..60 {
        let mut any_key = || rng.choice(objects.keys()).unwrap().clone();
        let (key, other) = (any_key(), format!("{}/{}", any_key(), step % 2));
        let (name, mut batch) = (rng.choice(snapshots.keys()).cloned(), Batch::new());
        match (step % 12, name) {
            (0 | 4 | 7, _) | (_, None) => {
                store.snapshots().create(&step.to_string(), SnapshotOptions::new()).unwrap();
                snapshots.insert(step.to_string(), objects.clone());
            }
            (1 | 8, _) => {
                let bytes = vec![step; rng.choice([100, 40_000]).unwrap()];
                store.put(&key, &bytes).unwrap();
                objects.insert(key, bytes);
            }
            (2, _) => {
                batch.copy(&key, &other, Condition::Always);
                objects.insert(other, objects[&key].clone());
            }
            (3, _) => {
                batch.rename(&key, &other, Condition::Always);
                let bytes = objects.remove(&key).unwrap();
                objects.insert(other, bytes);
            }
            (5, _) => {
                batch.delete(&key, Condition::Always);
                objects.remove(&key);
            }
            (6 | 11, Some(name)) => {
                store.snapshots().delete(&[&name]).unwrap();
                snapshots.remove(&name);
            }
            (9, _) => assert!(store.compact(&Maintenance::new()).unwrap().healthy),
            (_, Some(name)) => {
                store.snapshots().restore(&name, &RestoreSnapshot::new().delete(true)).unwrap();
                objects = snapshots[&name].clone();
            }
        }
        store.commit(batch).unwrap();
        if step % 12 == 11 {
            assert!(read_store(copy.path()).1 == objects, "after step {step}");
            assert!(read_snapshots(copy.path()) == snapshots, "after step {step}");
        }
    }
}
