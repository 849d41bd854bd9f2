//! Stores written in each released format, which every later release must open, whole.
//!
//! The stores under `1/` and `2/` are never written again. A test that misses one fails.

#[cfg(feature = "serve")]
#[allow(dead_code, reason = "the server's own tests use the rest")]
#[path = "../../benches/suite/s3/client.rs"]
mod client;
mod contents;
#[cfg(feature = "tree")]
mod history;
#[cfg(feature = "pir")]
mod published;
mod reader;
#[cfg(feature = "serve")]
#[allow(dead_code, reason = "the server's own tests use the rest")]
#[path = "../serve/server.rs"]
mod server;
mod snapshots;
mod upgrade;
#[cfg(feature = "serve")]
#[allow(dead_code, reason = "the command's tests use the rest")]
#[path = "../cli/vault.rs"]
mod vault;

use std::fs;
use std::path::{Path, PathBuf};

use duplet::{Maintenance, Options, Replacement, Store};
use tempfile::TempDir;

use self::contents::{Sample, bytes_of, samples};

const FORMATS: [u8; 2] = [1, 2];

fn directory_of(format: u8, name: &str) -> PathBuf {
    let store = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/format/{format}/{name}"));
    assert!(store.join("duplet.toml").is_file(), "{store:?} is missing; restore it from git");
    store
}

/// Opening writes nothing, but the rest does, so each test takes a copy.
fn copy_of(format: u8, name: &str) -> TempDir {
    let (original, copy) = (directory_of(format, name), tempfile::tempdir().unwrap());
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
    for (format, sample) in samples() {
        let copy = copy_of(format, sample.name);
        let store = Store::open(copy.path()).unwrap();
        let line =
            |info: duplet::Info| format!("{} {} {}\n", info.version(), info.size(), info.key());
        let listing: String = store.list("", None).map(|info| line(info.unwrap())).collect();
        assert_eq!(listing, fs::read_to_string(copy.path().join("listing.txt")).unwrap());
        assert_eq!(listing.lines().count(), sample.objects().len());
        assert_eq!(store.layout(), sample.layout.parse().unwrap());
        assert_eq!(store.status().unwrap().format, u32::from(format));
        assert_holds_its_objects(&store, sample);
        let report = store.scrub(&Maintenance::new()).unwrap();
        assert!(report.healthy && report.packs_verified >= 4, "{report:?}");
    }
}

#[test]
fn a_repair_writes_each_shard_again_byte_for_byte() {
    for (format, sample) in samples() {
        let copy = copy_of(format, sample.name);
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
    for (format, sample) in samples() {
        let copy = copy_of(format, sample.name);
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
