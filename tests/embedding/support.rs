use duplet::testing::SimNode;
use duplet::{Maintenance, Options, Store};

/// Over the size at which an object gets a pack of its own.
pub const LARGE: usize = 1_100_000;

pub fn create(layout: &str) -> (Vec<SimNode>, Store) {
    let layout: duplet::Layout = layout.parse().unwrap();
    let disks = SimNode::many(layout.nodes());
    let store = Options::new().nodes(&disks).create_on_nodes(&layout).unwrap();
    (disks, store)
}

pub fn open(disks: &[SimNode]) -> Store {
    Options::new().nodes(disks).open_on_nodes().unwrap()
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut out = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut out);
    out
}

#[track_caller]
pub fn compact(store: &Store) {
    let report = store.compact(&Maintenance::new()).unwrap();
    assert!(report.healthy && report.failures.is_empty(), "{report:?}");
}

pub fn used_bytes(disks: &[SimNode]) -> u64 {
    disks.iter().map(SimNode::used_bytes).sum()
}
