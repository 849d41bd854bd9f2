use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use duplet::{Batch, Condition, Layout, Location, Maintenance, Options, PutOptions, Store};
use tempfile::TempDir;

pub const BLOCK: usize = 4096;
pub const CELL: usize = 2 * BLOCK;

/// A store on directories `d0` and on, with small cells and packs of three stripes.
pub struct Site {
    pub root: TempDir,
    pub layout: Layout,
    pub options: Options,
}

impl Site {
    pub fn new(spec: &str) -> (Self, Store) {
        let layout: Layout = spec.parse().unwrap();
        Self::with_capacities(spec, &vec![None; layout.nodes()])
    }

    pub fn with_capacities(spec: &str, capacities: &[Option<u64>]) -> (Self, Store) {
        let layout: Layout = spec.parse().unwrap();
        let options =
            Options::new().cell_bytes(CELL).pack_bytes((3 * layout.parts() * CELL) as u64);
        // These tests sync thousands of files, and crash nothing.
        let root = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let site = Self { root, layout, options };
        let node = |(at, capacity): (usize, &Option<u64>)| {
            capacity
                .iter()
                .fold(Location::new(site.node(at)), |node, &bytes| node.capacity_bytes(bytes))
        };
        let options = site.options.clone().nodes(capacities.iter().enumerate().map(node));
        let store = options.create(site.home(), &site.layout).unwrap();
        (site, store)
    }

    pub fn home(&self) -> PathBuf {
        self.root.path().join("store")
    }

    pub fn node(&self, at: usize) -> PathBuf {
        self.root.path().join(format!("d{at}"))
    }

    pub fn open(&self) -> Store {
        self.options.clone().open(self.home()).unwrap()
    }

    /// Runs `work` with some nodes unplugged.
    pub fn without<T>(&self, nodes: &[usize], work: impl FnOnce() -> T) -> T {
        let away = |at: usize| self.root.path().join(format!("away{at}"));
        nodes.iter().for_each(|&at| fs::rename(self.node(at), away(at)).unwrap());
        let result = work();
        nodes.iter().for_each(|&at| fs::rename(away(at), self.node(at)).unwrap());
        result
    }

    pub fn shards(&self, at: usize) -> Vec<PathBuf> {
        fs::read_dir(self.node(at).join("shards")).unwrap().map(|it| it.unwrap().path()).collect()
    }

    pub fn shard_bytes(&self, at: usize) -> u64 {
        bytes_under(&self.node(at).join("shards"))
    }
}

pub fn bytes_under(path: &Path) -> u64 {
    let files =
        walkdir::WalkDir::new(path).into_iter().flatten().filter(|it| it.file_type().is_file());
    files.filter_map(|it| it.metadata().ok()).map(|it| it.len()).sum()
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut out = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut out);
    out
}

pub fn add_put(store: &Store, batch: &mut Batch, key: &str, bytes: &[u8], options: PutOptions) {
    let mut writer = store.writer(options).unwrap();
    writer.write_all(bytes).unwrap();
    batch.put(key, writer.finish().unwrap(), Condition::Always);
}

/// Puts an object in a pack of its own, however small it is.
pub fn put_packed(store: &Store, key: &str, bytes: &[u8]) {
    let mut batch = Batch::new();
    add_put(store, &mut batch, key, bytes, PutOptions::new().layout(store.layout()));
    store.commit(batch).unwrap();
}

#[track_caller]
pub fn assert_holds(store: &Store, objects: &[(String, Vec<u8>)]) {
    for (key, bytes) in objects {
        assert!(store.get(key).unwrap() == *bytes, "{key} has the wrong bytes");
    }
}

#[track_caller]
pub fn assert_clean(store: &Store) {
    let report = store.scrub(&Maintenance::new()).unwrap();
    assert!(
        report.healthy && report.damage.is_empty(),
        "{report:?}\n{:?}",
        store.status().unwrap().problems
    );
}

/// `count` objects, each in a pack of its own.
pub fn fill(store: &Store, count: usize, bytes: usize) -> Vec<(String, Vec<u8>)> {
    let objects: Vec<_> =
        (0..count).map(|at| (format!("object/{at:04}"), noise(at as u64, bytes))).collect();
    objects.iter().for_each(|(key, bytes)| put_packed(store, key, bytes));
    objects
}
