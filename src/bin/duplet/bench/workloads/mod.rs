//! Timed workloads on a throw-away store, shared by `duplet bench` and the project's benchmarks.
//!
//! Invariant: they use only the library's public API, and everything that they write lies in
//! directories that are removed when their owner is dropped.

pub mod cache;
mod cost;
mod latency;
mod objects;
mod plain;
mod rig;
mod scratch;
mod stream;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

pub use cost::{Cost, cost_of, timed};
pub use latency::Latencies;
pub use objects::*;
pub use plain::PlainFiles;
pub use rig::Rig;
pub use scratch::Scratch;
pub use stream::{Noise, STREAM_KEY, check_stream, get_stream, put_stream};

/// Lets somebody follow a workload, and stop it.
#[derive(Clone, Default)]
pub struct Watch {
    pub interrupted: Arc<AtomicBool>,
    pub on_bytes: Option<Arc<dyn Fn(u64) + Send + Sync>>,
}

impl Watch {
    /// Reports progress, and fails once the workload should stop.
    pub fn advance(&self, bytes: usize) -> io::Result<()> {
        if let Some(on_bytes) = &self.on_bytes {
            on_bytes(bytes as u64);
        }
        if self.interrupted.load(Ordering::Relaxed) {
            Err(io::Error::other("interrupted"))
        } else {
            Ok(())
        }
    }
}

/// Runs `work` on `threads` threads at once, passing each its number.
pub fn on_threads<T: Send>(
    threads: usize,
    work: impl Fn(usize) -> io::Result<T> + Sync,
) -> io::Result<Vec<T>> {
    thread::scope(|scope| {
        let work = &work;
        let spawn = |number| thread::Builder::new().spawn_scoped(scope, move || work(number));
        let running: Vec<_> = (0..threads).map(spawn).collect::<io::Result<_>>()?;
        running.into_iter().map(|thread| thread.join().expect("a workload panicked")).collect()
    })
}
