//! Stores written in format 1, which every later release must open, whole.
//!
//! The stores under `1/` are never written again. A test that misses one fails.

mod contents;
#[cfg(feature = "pir")]
mod published;
mod reader;
mod snapshots;
mod upgrade;

use std::fs;
use std::path::Path;

use duplet::{Maintenance, Options, Replacement, Store};
use tempfile::TempDir;

use self::contents::{STORES, Sample, bytes_of};

/// Opening writes nothing, but the rest does, so each test takes a copy.
fn copy_of(name: &str) -> TempDir {
    let original = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/1").join(name);
    assert!(original.join("duplet.toml").is_file(), "{original:?} is missing; restore it from git");
    let copy = tempfile::tempdir().unwrap();
    for entry in walkdir::WalkDir::new(&original).min_depth(1) {
        let entry = entry.unwrap();
        let target = copy.path().join(entry.path().strip_prefix(&original).unwrap());
        match entry.file_type().is_dir() {
            true => fs::create_dir(target).unwrap(),
            false => fs::write(target, fs::read(entry.path()).unwrap()).unwrap(),
        }
    }
    copy
}

#[track_caller]
fn assert_holds_its_objects(store: &Store, sample: &Sample) {
    for object in sample.objects() {
        let info = store.info(object.key).unwrap();
        assert!(
            store.get(object.key).unwrap() == bytes_of(&object),
            "{}: {}",
            sample.name,
            object.key
        );
        assert_eq!(info.is_pinned(), object.key == "pinned");
        assert_eq!(info.attributes()["seed"], object.seed.to_string());
    }
}

#[test]
fn each_store_lists_reads_and_scrubs_clean() {
    for sample in &STORES {
        let copy = copy_of(sample.name);
        let store = Store::open(copy.path()).unwrap();
        let line =
            |info: duplet::Info| format!("{} {} {}\n", info.version(), info.size(), info.key());
        let listing: String = store.list("", None).map(|info| line(info.unwrap())).collect();
        assert_eq!(listing, fs::read_to_string(copy.path().join("listing.txt")).unwrap());
        assert_eq!(listing.lines().count(), sample.objects().len());
        assert_eq!(store.layout(), sample.layout.parse().unwrap());
        assert_holds_its_objects(&store, sample);
        let report = store.scrub(&Maintenance::new()).unwrap();
        assert!(report.healthy && report.packs_verified >= 4, "{report:?}");
    }
}

#[test]
fn a_repair_writes_each_shard_again_byte_for_byte() {
    for sample in &STORES {
        let copy = copy_of(sample.name);
        let store = Store::open(copy.path()).unwrap();
        for node in store.status().unwrap().nodes {
            let shards = fs::read_dir(Path::new(&node.location).join("shards")).unwrap();
            let shards =
                shards.map(|it| it.unwrap().path()).map(|path| (fs::read(&path).unwrap(), path));
            let shards: Vec<_> = shards.collect();
            shards.iter().for_each(|(_, path)| fs::remove_file(path).unwrap());
            assert!(store.repair(&Maintenance::new().known_only(true)).unwrap().healthy);
            assert!(
                !shards.is_empty()
                    && shards.iter().all(|(bytes, path)| fs::read(path).unwrap() == *bytes)
            );
        }
    }
}

#[test]
fn each_store_survives_its_losses_and_goes_on_growing() {
    for sample in &STORES {
        let copy = copy_of(sample.name);
        let status = Store::open(copy.path()).unwrap().status().unwrap();
        assert_eq!(status.survives, status.layout.survives());
        let lost = &status.nodes[status.nodes.len() - status.survives..];
        lost.iter().for_each(|node| fs::remove_dir_all(&node.location).unwrap());
        let store = Options::new().open(copy.path()).unwrap();
        assert_holds_its_objects(&store, sample);

        let replacements: Vec<_> =
            lost.iter().flat_map(|node| &node.name).map(Replacement::new).collect();
        assert!(store.replace(&replacements, &Maintenance::new()).unwrap().healthy);
        store.add([copy.path().join("one more")]).unwrap();
        store.put("new", &[7; 100_000]).unwrap();
        assert!(store.rebalance(&Maintenance::new()).unwrap().failures.is_empty());
        assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
        let store = Store::open(copy.path()).unwrap();
        assert_holds_its_objects(&store, sample);
        assert_eq!(store.get("new").unwrap(), [7; 100_000]);
        assert!(store.scrub(&Maintenance::new()).unwrap().healthy);
    }
}
