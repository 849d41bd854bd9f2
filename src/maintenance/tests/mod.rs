//! Maintenance on simulated nodes, threads and time, so that every wait is exact and costs nothing.

mod executor;
mod released_disks;
mod rewrites;
mod sweep;
mod upkeep;
mod windows;

use std::io::Write;
use std::time::Duration;

use crate::format::{Area, FileName, Format, Session};
use crate::runtime::{Workers, mpsc, sleep};
use crate::store::Tuning;
use crate::testing::SimNode;
use crate::testing::threads::Threads;
use crate::{
    Batch, Condition, ErrorKind, Location, Maintenance, Options, PutOptions, Report, Store,
};

/// The usual thresholds, at about a 256th of their size.
const TUNING: Tuning = Tuning {
    inline_bytes: 2000,
    staged_bytes: 1 << 20,
    journal_bytes: 32 << 10,
    reserve_bytes: 64,
    garbage_bytes: 64 << 10,
    small_packs: 16,
    window_packs: 4096,
};

struct Rig {
    nodes: Vec<SimNode>,
    threads: Threads,
}

impl Rig {
    fn new(layout: &str) -> Self {
        Self::in_format(layout, Format::Two)
    }

    fn in_format(layout: &str, format: Format) -> Self {
        let (threads, layout) = (Threads::new(), layout.parse::<crate::Layout>().unwrap());
        let rig = Self { nodes: SimNode::many(layout.nodes()), threads };
        rig.options().format(format).create_on_nodes(&layout).unwrap();
        rig
    }

    /// Two copies of one pack, and an added disk to which a drain must move one of them.
    fn ready_to_drain() -> (Self, Store, SimNode) {
        let (mut rig, added) = (Self::new("copies:2"), SimNode::new("added"));
        let store = rig.open();
        put_together(&store, &[("key", 200_000)]);
        store.add([&added]).unwrap();
        rig.nodes.push(added.clone());
        (rig, store, added)
    }

    fn options(&self) -> Options {
        Options::new().nodes(&self.nodes).cell_bytes(4096).tuning(TUNING)
    }

    fn open(&self) -> Store {
        self.options().open_on_nodes().unwrap()
    }
}

fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut out = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut out);
    out
}

/// Puts objects of these keys and sizes into one pack.
fn put_together(store: &Store, objects: &[(&str, usize)]) {
    let mut batch = Batch::new();
    for &(key, size) in objects {
        let mut writer = store.writer(PutOptions::new().layout(store.layout())).unwrap();
        writer.write_all(&noise(size as u64, size)).unwrap();
        batch.put(key, writer.finish().unwrap(), Condition::Always);
    }
    store.commit(batch).unwrap();
}

/// Runs `job` slowly. Once it is writing a shard to `disk`, another thread calls `interfere` with that
/// shard and its writer.
fn midway<T>(
    disk: &SimNode,
    interfere: impl FnOnce(FileName, Session) + Send + 'static,
    job: impl FnOnce(&Maintenance) -> T,
) -> T {
    let (io, (done, has_interfered)) = (Location::from(disk).io.unwrap(), mpsc::channel());
    let watch = move || {
        let (file, session) = loop {
            sleep(Duration::from_millis(10));
            let listed = io.list(Area::Shards).unwrap();
            if let Some(found) = listed.iter().find_map(|it| Some((it.file, it.unfinished?))) {
                break found;
            }
        };
        interfere(file, session);
        done.send(()).unwrap();
    };
    Workers::new("test", 1).submit(watch).unwrap();
    let outcome = job(&Maintenance::new().bytes_per_second(50_000));
    has_interfered.recv_timeout(Duration::from_secs(1)).unwrap();
    outcome
}

#[track_caller]
fn assert_blames_no_node(report: &Report) {
    let [error] = &report.failures[..] else { panic!("{report:?}") };
    assert_eq!((error.kind(), error.nodes()), (ErrorKind::Busy, &[][..]), "{error}");
}
