//! The floor of a durable put: the least that any store must do for it, with no coding and no catalog.
//!
//! The objects of all threads are appended together to one plain file a node, which is synced once.

use std::fs::File;
use std::io;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use duplet::Layout;

use super::workloads::{Cost, Noise, Rig, Watch, cost_of, on_threads};

/// Waking a thread for each node can cost more than it saves only for appends shorter than this.
const SHORT_APPEND_BYTES: u64 = 1 << 20;

/// What each node of `layout` holds of an object, without padding or checksums.
pub fn coded_bytes(layout: &Layout, object_bytes: usize) -> usize {
    (object_bytes as f64 * layout.overhead() / layout.nodes() as f64).ceil() as usize
}

pub struct Floor {
    files: Vec<File>,
    noise: Noise,
}

impl Floor {
    /// Makes a file in each node's directory.
    pub fn on(rig: &Rig) -> io::Result<Self> {
        let files = rig.nodes.iter().map(|node| File::create(node.join("floor")));
        Ok(Self { files: files.collect::<io::Result<_>>()?, noise: Noise::new() })
    }

    /// The cost of one object that has `bytes` on each node, when so many `objects` share a sync.
    /// The nodes are written side by side or in turn, whichever is faster, for about `time` in all.
    pub fn put(&self, bytes: usize, objects: usize, time: Duration) -> io::Result<Cost> {
        let bytes = bytes as u64 * objects as u64;
        if bytes >= SHORT_APPEND_BYTES {
            return Ok(self.side_by_side(bytes, time)? / objects);
        }
        let both = (self.side_by_side(bytes, time / 2)?, self.in_turn(bytes, time / 2)?);
        Ok(std::cmp::min_by_key(both.0, both.1, |cost| cost.wall) / objects)
    }

    fn append(&self, mut file: &File, bytes: u64) -> io::Result<()> {
        self.noise.write_to(&mut file, bytes, &Watch::default())
    }

    /// The cost of one round, if one thread goes from node to node.
    fn in_turn(&self, bytes: u64, time: Duration) -> io::Result<Cost> {
        let (started, mut rounds) = (Instant::now(), 0);
        let cost = cost_of(|| {
            while rounds == 0 || started.elapsed() < time {
                self.files.iter().try_for_each(|file| self.append(file, bytes))?;
                self.files.iter().try_for_each(File::sync_data)?;
                rounds += 1;
            }
            Ok(())
        })?;
        Ok(cost / rounds)
    }

    /// The cost of one round, if each node has a thread.
    fn side_by_side(&self, bytes: u64, time: Duration) -> io::Result<Cost> {
        let (started, round_ended) = (Instant::now(), Barrier::new(self.files.len()));
        // One flag for even rounds and one for odd, so that no thread sees the next round's verdict.
        let is_last = [const { AtomicBool::new(false) }; 2];
        let appender = |node: usize| {
            let (file, mut rounds) = (&self.files[node], 0);
            loop {
                let outcome = self.append(file, bytes).and_then(|()| file.sync_data());
                let is_last = &is_last[rounds % 2];
                is_last.fetch_or(outcome.is_err() || started.elapsed() >= time, SeqCst);
                round_ended.wait();
                rounds += 1;
                if is_last.load(SeqCst) {
                    return outcome.map(|()| rounds);
                }
            }
        };
        let mut rounds = 0;
        let cost = cost_of(|| on_threads(self.files.len(), appender).map(|each| rounds = each[0]))?;
        Ok(cost / rounds)
    }
}
