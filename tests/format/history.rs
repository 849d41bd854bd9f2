//! The store `history`, of format 2: a layered code, snapshots, shared extents, a tree, a disk's errors, and
//! what the server keeps, with an unfinished upload.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use duplet::tree::{Metadata, Prefix, Restore, Save, Watch};
use duplet::{
    Batch, Condition, Maintenance, Options, PutOptions, Replacement, RestoreSnapshot,
    SnapshotOptions, Store, Upkeep, View,
};

use crate::client::Request;
use crate::reader::{read_snapshots, read_store};
use crate::server::{Server, completion, with_key};
use crate::vault::Vault;
use crate::{copy_of, directory_of};

const NAME: &str = "history";
const LAYOUT: &str = "layered:5,2";
const ZERO_BYTES: usize = 2 << 20;
/// Neither the snapshot nor the upload may expire while the store is a sample.
const LIFETIME_DAYS: u64 = 36_000;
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

fn serve(vault: &Vault, store: &Path) -> Server {
    let flags = format!("--json --listen 127.0.0.1:0 --upload-lifetime {LIFETIME_DAYS}d");
    let mut command = with_key(vault.command(&format!("serve {flags}")));
    command.arg(store);
    Server::spawn(vault, command)
}

pub fn write(parent: &Path) {
    let (directory, scratch) = (parent.join(NAME), Vault::empty());
    let options = Options::new().cell_bytes(4096).upkeep(Upkeep::Manual);
    let store = options.create(&directory, &LAYOUT.parse().unwrap()).unwrap();
    on_monday().iter().for_each(|(key, bytes)| drop(store.put(key, bytes).unwrap()));
    store.snapshots().create("monday", SnapshotOptions::new()).unwrap();
    // This makes the run.
    assert!(store.compact(&Maintenance::new()).unwrap().healthy);
    write_tuesday(&store);
    write_tree(&store, &scratch);
    store.put("note", b"today").unwrap();

    let shard = fs::read_dir(directory.join("node-3/shards")).unwrap().next().unwrap().unwrap();
    File::options().write(true).open(shard.path()).unwrap().write_all_at(b"rot", 100).unwrap();
    assert!(store.repair(&Maintenance::new()).unwrap().healthy);
    drop(store);

    write_uploads(&serve(&scratch, &directory));
    super::contents::remove_reserves(&directory);
}

fn write_tuesday(store: &Store) {
    for (key, bytes) in [("garbage", packed(0)), ("draft", packed(0)), ("draft", packed(5))] {
        store.put(key, &bytes).unwrap();
    }
    store.put("note", b"tuesday").unwrap();
    let (mut sparse, mut batch) = (store.writer(PutOptions::new()).unwrap(), Batch::new());
    sparse.write_all(&[1]).unwrap();
    sparse.write_zeros(ZERO_BYTES as u64).unwrap();
    sparse.write_all(&[2]).unwrap();
    batch.put("sparse", sparse.finish().unwrap(), Condition::Absent);
    batch.copy("a", "copy", Condition::Absent);
    batch.join(["a", "b"], "joined", Condition::Absent);
    ["gone", "garbage"].into_iter().for_each(|key| batch.delete(key, Condition::Always));
    store.commit(batch).unwrap();
    let lifetime = Duration::from_hours(24 * LIFETIME_DAYS);
    let options = SnapshotOptions::new().expires_in(lifetime).gives_way(true);
    store.snapshots().create("tuesday", options).unwrap();
}

fn write_tree(store: &Store, scratch: &Vault) {
    let path = scratch.path("tree/file");
    scratch.write(&path, packed(6));
    xattr::set(&path, "user.colour", b"blue").unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    File::open(&path).unwrap().set_modified(UNIX_EPOCH + FILE_TIME).unwrap();
    fs::hard_link(&path, scratch.path("tree/hard")).unwrap();
    symlink("file", scratch.path("tree/soft")).unwrap();
    let saved = Save::new().run(store, &Prefix::new("tree"), scratch.path("tree"), &Watch::new());
    drop(saved.unwrap().complete().unwrap());
}

fn write_uploads(server: &Server) {
    server.send("PUT", "/box", b"").is(200);
    let start = |path: &str| {
        let request = Request::new("POST", &format!("{path}?uploads"))
            .header("content-type", "text/plain")
            .header("x-amz-meta-colour", "blue")
            .header("x-amz-tagging", "size=small");
        format!("{path}?uploadId={}", server.send_with(request, b"").is(200).texts("UploadId")[0])
    };
    let finished = start("/box/finished");
    let etag = server.put(&format!("{finished}&partNumber=1"), packed(7));
    server.send("POST", &finished, completion(&[(1, &etag)])).is(200);
    server.put(&format!("{}&partNumber=3", start("/box/unfinished")), packed(8));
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

#[test]
fn a_server_finishes_its_upload() {
    let (copy, scratch) = (copy_of(2, NAME), Vault::empty());
    let server = serve(&scratch, copy.path());
    let id = server.get("/box?uploads").is(200).texts("UploadId").concat();
    let upload = format!("/box/unfinished?uploadId={id}");
    let etag = server.get(&upload).is(200).texts("ETag").concat();
    server.send("POST", &upload, completion(&[(3, &etag)])).is(200);
    for (path, seed) in [("/box/finished", 7), ("/box/unfinished", 8)] {
        let response = server.get(&format!("{path}?partNumber=1")).is(206);
        assert!(response.body == packed(seed) && response.header("etag").ends_with("-1\""));
        let headers = ["content-type", "x-amz-meta-colour"].map(|name| response.header(name));
        assert_eq!(headers, ["text/plain", "blue"]);
        assert_eq!(server.get(&format!("{path}?tagging")).texts("Value"), ["small"]);
    }
}
