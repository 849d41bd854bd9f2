//! Format 1 stores go to format 2 only when asked, whole, and as the page describes.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use duplet::{Batch, Condition, Maintenance, Options, Store, Upkeep};

use crate::contents::STORES;
use crate::reader::read_store;
use crate::{assert_holds_its_objects, copy_of};

/// The page's reader needs files that stand still.
fn open(home: &Path) -> Store {
    Options::new().upkeep(Upkeep::Manual).open(home).unwrap()
}

fn shards_in(home: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = walkdir::WalkDir::new(home).into_iter().map(|entry| entry.unwrap().into_path());
    let shards = files.filter(|file| file.parent().is_some_and(|it| it.ends_with("shards")));
    shards.map(|shard| (shard.clone(), fs::read(shard).unwrap())).collect()
}

#[test]
fn an_upgrade_keeps_every_object_version_and_shard() {
    for sample in &STORES {
        let copy = copy_of(1, sample.name);
        let (home, store) = (copy.path(), open(copy.path()));
        let listing = |store: &Store| store.list("", None).map(Result::unwrap).collect::<Vec<_>>();
        let (infos, shards, (format, objects)) =
            (listing(&store), shards_in(home), read_store(home));
        assert_eq!((format, store.status().unwrap().format), (1, 1));

        assert!(store.upgrade().unwrap());
        assert!(!store.upgrade().unwrap());
        let store = open(home);
        assert_eq!((listing(&store), store.status().unwrap().format), (infos, 2));
        assert!(read_store(home) == (2, objects) && shards_in(home) == shards);
        assert_holds_its_objects(&store, sample);
        assert!(store.scrub(&Maintenance::new()).unwrap().healthy);
    }
}

#[test]
fn the_page_describes_either_format_after_each_kind_of_change() {
    let changes: [fn(&Store, &Path); 7] = [
        |store, _| drop(store.put("new", &[7; 100_000]).unwrap()),
        |store, _| {
            let mut batch = Batch::new();
            batch.copy("shared/a", "a third copy", Condition::Always);
            batch.rename("shared/a", "renamed", Condition::Always);
            batch.delete("shared/ünïcode", Condition::Always);
            store.commit(batch).unwrap();
        },
        |store, home| drop(store.add([home.join("one more")]).unwrap()),
        |store, _| drop(store.rebalance(&Maintenance::new()).unwrap()),
        |store, _| drop(store.compact(&Maintenance::new()).unwrap()),
        |store, _| {
            drop(store.convert(&"copies:2".parse().unwrap(), None, &Maintenance::new()).unwrap())
        },
        |store, _| store.delete("renamed").unwrap(),
    ];
    for format in [1, 2] {
        let copy = copy_of(1, STORES[0].name);
        let store = open(copy.path());
        assert!(format == 1 || store.upgrade().unwrap());
        for change in changes {
            change(&store, copy.path());
            let keys = store.list("", None).map(|info| info.unwrap().key().to_owned());
            let objects = keys.map(|key| (key.clone(), store.get(&key).unwrap())).collect();
            assert!(read_store(copy.path()) == (format, objects));
        }
    }
}

#[test]
fn the_page_describes_a_long_run_of_either_format_and_a_copy_of_it() {
    for format in [1, 2] {
        let copy = copy_of(1, STORES[0].name);
        let (home, mut objects) = (copy.path(), read_store(copy.path()).1);
        let (store, mut batch) = (open(home), Batch::new());
        assert!(format == 1 || store.upgrade().unwrap());
        for key in (0..400).map(|number| format!("{number:01000}")) {
            let empty = store.writer(duplet::PutOptions::new()).unwrap().finish().unwrap();
            batch.put(&key, empty, Condition::Always);
            objects.insert(key, Vec::new());
        }
        store.commit(batch).unwrap();
        assert!(store.compact(&Maintenance::new()).unwrap().healthy);
        store.add([home.join("one more")]).unwrap();
        assert!(store.scrub(&Maintenance::new()).unwrap().healthy);
        assert!(
            open(home)
                .list("", None)
                .map(|it| it.unwrap().key().to_owned())
                .eq(objects.keys().cloned())
        );
        assert!(read_store(home) == (format, objects));

        let files = fs::read_dir(home.join("one more/catalog")).unwrap();
        let mut files = files.map(|file| fs::read(file.unwrap().path()).unwrap());
        let has_sections = files.any(|bytes| bytes.windows(5).any(|head| head == b"DupI\x02"));
        assert_eq!(has_sections, format == 2);
    }
}

#[test]
fn a_new_store_takes_format_2() {
    let home = tempfile::tempdir().unwrap();
    Store::create(home.path(), &"simplex:2".parse().unwrap()).unwrap();
    assert_eq!(read_store(home.path()), (2, BTreeMap::new()));
}
