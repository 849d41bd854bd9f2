use std::io::Write;

use duplet::testing::SimNode;
use duplet::{
    Batch, Condition, List, Maintenance, Options, PutOptions, Report, SnapshotOptions, Store,
    Upkeep, View,
};

/// Sizes that ride in the catalog, share a pack, and get a pack of their own.
pub const INLINE: usize = 100;
pub const SHARED: usize = 40_000;
pub const LARGE: usize = 1_100_000;

/// On one node more than the layout needs, and with no upkeep but what a test asks for.
pub fn create(layout: &str) -> (Vec<SimNode>, Store) {
    let layout: duplet::Layout = layout.parse().unwrap();
    let disks = SimNode::many(layout.nodes() + usize::from(layout.nodes() > 1));
    let store = options(&disks).create_on_nodes(&layout).unwrap();
    (disks, store)
}

/// As another process would.
pub fn open(disks: &[SimNode]) -> Store {
    options(disks).open_on_nodes().unwrap()
}

fn options(disks: &[SimNode]) -> Options {
    Options::new().nodes(disks).upkeep(Upkeep::Manual)
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut out = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut out);
    out
}

pub fn take(store: &Store, name: &str) -> View {
    store.snapshots().create(name, SnapshotOptions::new()).unwrap();
    store.snapshots().view(name).unwrap()
}

pub fn names(store: &Store) -> Vec<String> {
    store.snapshots().list().iter().map(|it| it.name().to_owned()).collect()
}

pub fn keys(listing: List) -> Vec<String> {
    listing.map(|info| info.unwrap().key().to_owned()).collect()
}

pub fn commit(store: &Store, fill: impl FnOnce(&mut Batch)) -> duplet::Result<()> {
    let mut batch = Batch::new();
    fill(&mut batch);
    store.commit(batch).map(drop)
}

/// Puts `count` objects in one commit. Each has the noise of its number.
pub fn put_many(store: &Store, folder: &str, count: u64, bytes: usize) -> Vec<String> {
    let keys: Vec<_> = (0..count).map(|at| format!("{folder}/{at:05}")).collect();
    let put_all = |batch: &mut Batch| {
        for (seed, key) in (0..).zip(&keys) {
            let mut writer = store.writer(PutOptions::new()).unwrap();
            writer.write_all(&noise(seed, bytes)).unwrap();
            batch.put(key, writer.finish().unwrap(), Condition::Always);
        }
    };
    commit(store, put_all).unwrap();
    keys
}

pub fn delete_all(store: &Store, keys: &[String]) -> duplet::Result<()> {
    commit(store, |batch| keys.iter().for_each(|key| batch.delete(key, Condition::Always)))
}

#[track_caller]
pub fn succeeds(job: impl FnOnce(&Maintenance) -> duplet::Result<Report>) {
    let report = job(&Maintenance::new()).unwrap();
    assert!(report.healthy && report.failures.is_empty(), "{report:?}");
}

/// The bytes of all shards.
pub fn shard_bytes(store: &Store) -> u64 {
    store.status().unwrap().nodes.iter().map(|node| node.used_bytes).sum()
}

pub fn snapshot_bytes(store: &Store) -> u64 {
    store.status().unwrap().snapshot_bytes
}
