//! Stores on simulated nodes, and ways to harm those on real directories.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use duplet::_internals::{LONG_JOURNAL, clockwork_options};
use duplet::testing::SimNode;
use duplet::{Error, ErrorKind, Location, Maintenance, NodeState, Options, Report, Store};

use crate::support::{BLOCK, CELL, Site};

pub const HEADER: usize = 64;
/// Enough bytes to be streamed into packs instead of waiting in memory.
pub const STREAMED: usize = 1_100_000;

pub struct Rig {
    pub nodes: Vec<SimNode>,
    pub locations: Vec<Location>,
}

impl Rig {
    pub fn new(spec: &str) -> (Self, Store) {
        Self::on(spec, spec.parse::<duplet::Layout>().unwrap().nodes(), 0)
    }

    /// A store on `members` nodes, and some spare ones that are listed when it is opened again.
    pub fn on(spec: &str, members: usize, spares: usize) -> (Self, Store) {
        let nodes = SimNode::many(members + spares);
        let rig = Self { locations: nodes.iter().map(Location::from).collect(), nodes };
        let options = rig.options().nodes(rig.locations[..members].to_vec());
        let store = options.create_on_nodes(&spec.parse().unwrap()).unwrap();
        (rig, store)
    }

    pub fn options(&self) -> Options {
        Options::new().nodes(self.locations.clone()).cell_bytes(CELL)
    }

    #[track_caller]
    pub fn open(&self) -> Store {
        self.options().open_on_nodes().unwrap()
    }

    /// A handle on the first nodes that starts no thread and never really sleeps. Each needs a
    /// `number` of its own.
    pub fn open_serial(&self, number: u64, nodes: usize) -> Store {
        let options = clockwork_options(&[], number, LONG_JOURNAL);
        options.nodes(self.locations[..nodes].to_vec()).open_on_nodes().unwrap()
    }

    pub fn without<T>(&self, nodes: &[usize], work: impl FnOnce() -> T) -> T {
        nodes.iter().for_each(|&at| self.nodes[at].disconnect());
        let result = work();
        nodes.iter().for_each(|&at| self.nodes[at].heal());
        result
    }

    pub fn cut_power(&self) {
        self.nodes.iter().for_each(SimNode::cut_power);
    }

    pub fn used_bytes(&self) -> u64 {
        self.nodes.iter().map(SimNode::used_bytes).sum()
    }
}

/// Maintenance that calls `act` with the number of each step, from 0.
pub fn at_each_step(act: impl Fn(usize) + Send + Sync + 'static) -> Maintenance {
    let steps = AtomicUsize::new(0);
    Maintenance::new().on_progress(move |_| act(steps.fetch_add(1, SeqCst)))
}

pub fn scrub(store: &Store) -> Report {
    store.scrub(&Maintenance::new()).unwrap()
}

pub fn repair(store: &Store) -> Report {
    store.repair(&Maintenance::new()).unwrap()
}

pub fn keys(store: &Store) -> Vec<String> {
    store.list("", None).map(|info| info.unwrap().key().to_owned()).collect()
}

pub fn states(store: &Store) -> Vec<NodeState> {
    store.status().unwrap().nodes.iter().map(|node| node.state).collect()
}

pub fn seat(at: usize) -> String {
    format!("node-{at}")
}

#[track_caller]
pub fn refusal<T>(outcome: duplet::Result<T>, kind: ErrorKind, words: &[&str]) -> Error {
    let Err(error) = outcome else { panic!("it succeeded, and should have failed as {kind:?}") };
    assert_eq!(error.kind(), kind, "{error}");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{words:?}: {error}");
    error
}

/// Every choice of nodes, of any size.
pub fn patterns(nodes: usize) -> impl Iterator<Item = Vec<usize>> {
    (0..1u32 << nodes).map(move |mask| (0..nodes).filter(|at| mask >> at & 1 == 1).collect())
}

pub fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

/// Flips a bit in a block of a shard's first stripe.
pub fn flip(shard: &Path, block: usize) {
    edit(shard, |bytes| bytes[HEADER + block * BLOCK + 7] ^= 1);
}

pub fn files_under(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = walkdir::WalkDir::new(directory).into_iter().map(Result::unwrap);
    let files = entries.filter(|it| it.file_type().is_file()).map(walkdir::DirEntry::into_path);
    files.map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}

impl Site {
    /// In a store of one pack, the node and the file of the column whose one cell sums `parts`.
    pub fn holder_of(&self, parts: &[usize]) -> (usize, PathBuf) {
        let nodes = 0..self.layout.nodes();
        let column = nodes.clone().find(|&it| self.layout.column(it).unwrap() == [parts]).unwrap();
        let mut shards = nodes.map(|at| (at, self.shards(at).remove(0)));
        shards.find(|(_, shard)| shard.to_str().unwrap().ends_with(&format!("-{column}"))).unwrap()
    }
}
