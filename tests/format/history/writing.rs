//! How the store was written.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use duplet::tree::{Prefix, Save, Watch};
use duplet::{Batch, Condition, Maintenance, Options, PutOptions, SnapshotOptions, Store, Upkeep};

use super::served::{LIFETIME_DAYS, write_uploads};
use super::{FILE_TIME, NAME, ZERO_BYTES, on_monday, packed};
use crate::contents::remove_reserves;
use crate::vault::Vault;

const LAYOUT: &str = "layered:5,2";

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

    write_uploads(&scratch, &directory);
    remove_reserves(&directory);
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
