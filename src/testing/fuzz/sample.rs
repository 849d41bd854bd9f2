//! Small stores for a fuzzer to damage.
//!
//! Invariant: no clock, thread or chance enters them, so an input always does the same.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use crate::runtime::Environment;
use crate::store::Tuning;
use crate::testing::{SimNode, Snapshot};
use crate::{Batch, Condition, Options, PutOptions, Result, Store};

pub(super) const CELL_BYTES: usize = 8192;

/// A length of journal at which no sample is due for a checkpoint.
pub const LONG_JOURNAL: u64 = 1 << 20;

struct Clockwork {
    nanos: AtomicU64,
    draws: AtomicU64,
}

impl Environment for Clockwork {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.elapsed()
    }

    fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.nanos.fetch_add(1, Relaxed))
    }

    fn sleep(&self, duration: Duration) {
        self.nanos.fetch_add(duration.as_nanos() as u64, Relaxed);
    }

    fn random(&self) -> u64 {
        fastrand::Rng::with_seed(self.draws.fetch_add(1, Relaxed)).u64(..)
    }

    fn is_serial(&self) -> bool {
        true
    }
}

/// Options whose clock starts in 1970. Handles of one store need different `handle` numbers, or
/// they would choose the same names.
pub fn options(nodes: &[SimNode], handle: u64, journal_bytes: u64) -> Options {
    let world = Clockwork { nanos: AtomicU64::new(0), draws: AtomicU64::new(handle << 32) };
    Options::new()
        .nodes(nodes)
        .cell_bytes(CELL_BYTES)
        .lock_wait(Duration::from_secs(1))
        .environment(Arc::new(world))
        .tuning(Tuning { journal_bytes, reserve_bytes: 64, ..Tuning::default() })
}

/// Makes `options` create a store in format 1, as release 1 does.
pub fn in_format_1(options: Options) -> Options {
    options.format(crate::format::Format::One)
}

pub(super) fn put(store: &Store, key: &str, bytes: &[u8], options: PutOptions) -> Result<()> {
    let mut writer = store.writer(options)?;
    writer.write_all(bytes)?;
    let mut batch = Batch::new();
    batch.put(key, writer.finish()?, Condition::Always);
    store.commit(batch).map(drop)
}

pub(super) fn contents(bytes: usize) -> Vec<u8> {
    let mut contents = vec![0; bytes];
    fastrand::Rng::with_seed(bytes as u64).fill(&mut contents);
    contents
}

pub(super) fn restored(snapshots: &[Snapshot]) -> Vec<SimNode> {
    let nodes = SimNode::many(snapshots.len());
    nodes.iter().zip(snapshots).for_each(|(node, snapshot)| node.restore(snapshot));
    nodes
}
