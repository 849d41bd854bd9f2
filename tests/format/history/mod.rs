//! The store `history`, of format 2: a layered code, snapshots, shared extents, a tree, a disk's errors, and
//! what the server keeps, with an unfinished upload.

#[cfg(feature = "serve")]
mod served;
#[cfg(feature = "serve")]
pub mod writing;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use duplet::tree::{Metadata, Prefix, Restore, Watch};
use duplet::{Maintenance, Replacement, RestoreSnapshot, Store, View};

use crate::reader::{read_snapshots, read_store};
use crate::{copy_of, directory_of};

const NAME: &str = "history";
const ZERO_BYTES: usize = 2 << 20;
const FILE_TIME: Duration = Duration::new(1_000_000_000, 123);

type Objects = BTreeMap<String, Vec<u8>>;

/// Too many to lie in the catalog. They differ from block to block, and compress well.
fn packed(seed: usize) -> Vec<u8> {
    (0..40_000).map(|at| (seed * 37 + at / 512 * 11) as u8).collect()
}

fn objects(all: impl IntoIterator<Item = (&'static str, Vec<u8>)>) -> Objects {
    all.into_iter().map(|(key, bytes)| (key.to_owned(), bytes)).collect()
}

/// Enough of the catalog for a run of several sections.
fn long_keys() -> impl Iterator<Item = String> {
    (0..150).map(|number| format!("long/{number:01000}"))
}

fn on_monday() -> Objects {
    let mut all = objects([("a", packed(1)), ("b", packed(2)), ("gone", packed(3))]);
    all.extend(objects([("draft", packed(4)), ("note", b"monday".into())]));
    all.extend(long_keys().map(|key| (key, Vec::new())));
    all
}

fn on_tuesday() -> Objects {
    let mut all = on_monday();
    all.remove("gone");
    all.extend(objects([
        ("draft", packed(5)),
        ("note", b"tuesday".into()),
        ("copy", packed(1)),
        ("joined", [packed(1), packed(2)].concat()),
        ("sparse", [&[1][..], &vec![0; ZERO_BYTES], &[2]].concat()),
    ]));
    all
}

fn today() -> Objects {
    let mut all = on_tuesday();
    all.extend(objects([
        ("note", b"today".into()),
        ("tree/", Vec::new()),
        ("tree/file", packed(6)),
        ("tree/hard", packed(6)),
        ("tree/soft", b"file".into()),
        ("box/", Vec::new()),
        ("box/finished", packed(7)),
    ]));
    all
}

fn read_all(view: &View) -> Objects {
    let keys = view.list("", None).map(|info| info.unwrap().key().to_owned());
    keys.map(|key| (key.clone(), view.get(&key).unwrap())).collect()
}

#[track_caller]
fn assert_holds_each_day(store: &Store) {
    assert!(read_all(&store.view()) == today());
    assert!(read_all(&store.snapshots().view("monday").unwrap()) == on_monday());
    assert!(read_all(&store.snapshots().view("tuesday").unwrap()) == on_tuesday());
}

#[test]
fn the_page_is_enough_to_read_each_day_and_the_unfinished_upload() {
    let directory = directory_of(2, NAME);
    let snapshots = [("monday".into(), on_monday()), ("tuesday".into(), on_tuesday())];
    assert!(read_snapshots(&directory) == snapshots.into());

    let mut objects = read_store(&directory).1;
    let hidden: Vec<_> = objects.split_off("\u{10ffff}duplet/").into_iter().collect();
    assert!(objects == today());
    let [(upload, record), (part, bytes)] = &hidden[..] else { panic!("{} keys", hidden.len()) };
    assert!(upload.starts_with("\u{10ffff}duplet/s3/uploads/box/") && record.is_empty());
    assert!(*part == format!("{upload}/00003") && *bytes == packed(8));
}

#[test]
fn it_keeps_its_snapshots_its_metadata_and_its_disks_errors() {
    let copy = copy_of(2, NAME);
    let store = Store::open(copy.path()).unwrap();
    assert_holds_each_day(&store);
    let snapshots = store.snapshots().list();
    let terms = snapshots.iter().map(|it| (it.name(), it.expires().is_some(), it.gives_way()));
    assert!(terms.eq([("monday", false, false), ("tuesday", true, true)]));
    let status = store.status().unwrap();
    // The repair met the rotten block twice: as it verified the shard, and as it rebuilt it.
    assert!(status.nodes.iter().map(|node| node.checksum_errors).eq([0, 0, 0, 2, 0]));
    assert!(store.scrub(&Maintenance::new()).unwrap().healthy);

    let file = Metadata::of(&store.info("tree/file").unwrap()).unwrap();
    assert_eq!((file.permissions(), file.modified()), (0o640, UNIX_EPOCH + FILE_TIME));
    assert_eq!(*file.extended_attributes(), [("user.colour".into(), b"blue".into())].into());
    let target = tempfile::tempdir().unwrap();
    drop(Restore::new().run(&store, &Prefix::new("tree"), target.path(), &Watch::new()).unwrap());
    fs::write(target.path().join("hard"), "through one name").unwrap();
    assert_eq!(fs::read_link(target.path().join("soft")).unwrap(), Path::new("file"));
    assert_eq!(fs::read(target.path().join("file")).unwrap(), b"through one name");
}

#[test]
fn it_survives_its_losses_and_a_rewrite_and_goes_back_to_monday() {
    let (copy, maintenance) = (copy_of(2, NAME), Maintenance::new());
    let lost = ["node-0", "node-3"];
    lost.iter().for_each(|node| fs::remove_dir_all(copy.path().join(node)).unwrap());
    let store = Store::open(copy.path()).unwrap();
    assert_holds_each_day(&store);
    assert!(store.replace(&lost.map(Replacement::new), &maintenance).unwrap().healthy);
    assert!(store.convert(&"rs:3+2".parse().unwrap(), None, &maintenance).unwrap().healthy);
    assert_holds_each_day(&store);

    store.snapshots().restore("monday", &RestoreSnapshot::new().delete(true)).unwrap();
    store.snapshots().delete(&["monday", "tuesday"]).unwrap();
    assert!(store.compact(&maintenance).unwrap().healthy);
    assert!(read_all(&store.view()) == on_monday());
    assert_eq!(store.status().unwrap().snapshot_bytes, 0);
}
