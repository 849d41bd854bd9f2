//! A store on disk with one pinned object.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use duplet::pir::Server;
use duplet::{Batch, Condition, Options, PutOptions, Store};
use tempfile::TempDir;

pub const KEY: &str = "atlas";
pub const CELL_BYTES: usize = 8192;

pub struct Published {
    pub scratch: TempDir,
    pub nodes: Vec<PathBuf>,
    pub store: Store,
    /// What is under [`KEY`].
    pub bytes: Vec<u8>,
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

impl Published {
    pub fn new(spec: &str) -> Self {
        Self::with(spec, 0, CELL_BYTES, 200_000)
    }

    pub fn with(spec: &str, extra_nodes: usize, cell_bytes: usize, bytes: usize) -> Self {
        let (scratch, layout) = (TempDir::new().unwrap(), spec.parse::<duplet::Layout>().unwrap());
        let nodes: Vec<PathBuf> = (0..layout.nodes() + extra_nodes)
            .map(|node| scratch.path().join(format!("disk-{node}")))
            .collect();
        let options = Options::new().nodes(&nodes).cell_bytes(cell_bytes);
        let store = options.create(scratch.path().join("store"), &layout).unwrap();
        let published = Self { scratch, nodes, store, bytes: noise(1, bytes) };
        published.pin(KEY, &published.bytes);
        published
    }

    pub fn pin(&self, key: &str, bytes: &[u8]) {
        let mut writer = self.store.writer(PutOptions::new().pinned(true)).unwrap();
        writer.write_all(bytes).unwrap();
        let mut batch = Batch::new();
        batch.put(key, writer.finish().unwrap(), Condition::Always);
        self.store.commit(batch).unwrap();
    }

    pub fn servers(&self) -> Vec<Server> {
        self.nodes.iter().map(|node| Server::open(node).unwrap()).collect()
    }

    /// The one shard on a node.
    pub fn shard(&self, node: usize) -> PathBuf {
        let files = fs::read_dir(self.nodes[node].join("shards")).unwrap();
        let files: Vec<PathBuf> = files.map(|file| file.unwrap().path()).collect();
        assert_eq!(files.len(), 1, "{files:?}");
        files[0].clone()
    }

    /// Flips bits of a node's shard as a failing disk would: the file's time stays the same.
    pub fn rot(&self, node: usize, offsets: &[u64]) {
        let file = File::options().read(true).write(true).open(self.shard(node)).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        for &offset in offsets {
            let mut byte = [0];
            file.read_exact_at(&mut byte, offset).unwrap();
            file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
        }
        file.set_modified(modified).unwrap();
    }
}
