//! The private runtime on which object store clients run.
//!
//! Invariant: a caller waits on a plain channel and never enters the runtime, so it may itself be
//! on any thread, another runtime's included. One runtime serves the whole process.

use std::io;
use std::sync::OnceLock;
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle, Runtime};

use super::progress::Progress;
use crate::runtime::{Mutex, PerProcess, TICK, no_thread, note_progress};

/// The runtime, started at the first call.
pub(crate) fn handle() -> io::Result<&'static Handle> {
    static RUNTIME: PerProcess<(OnceLock<Runtime>, Mutex<()>)> = PerProcess::new();
    let (runtime, starting) = RUNTIME.get_or_init(Default::default);
    if let Some(runtime) = runtime.get() {
        return Ok(runtime.handle());
    }
    let _alone = starting.lock();
    if runtime.get().is_none() {
        let _ = runtime.set(build()?);
    }
    handle()
}

fn build() -> io::Result<Runtime> {
    // Its threads hash and encrypt what they send, so one would cap a store's bandwidth.
    let threads = thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
    // Tokio panics if it can start no thread, and looks names up on one besides its workers.
    check_room_for_threads(threads + 1).map_err(no_thread)?;
    let build = || {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(threads).thread_name("duplet-bucket").enable_all().build()
    };
    // Another part of the process may have taken the room since.
    std::panic::catch_unwind(build)
        .unwrap_or_else(|_| Err(no_thread(io::ErrorKind::WouldBlock.into())))
}

/// Has `count` threads at once, and ends them again.
fn check_room_for_threads(count: usize) -> io::Result<()> {
    let gate = Mutex::new(());
    thread::scope(|scope| {
        let closed = gate.lock();
        let start = |_| thread::Builder::new().spawn_scoped(scope, || drop(gate.lock()));
        let started: io::Result<Vec<_>> = (0..count).map(start).collect();
        drop(closed);
        // Unlike the end of the scope, a join waits until the system has ended the thread.
        for thread in started? {
            let _ = thread.join();
        }
        Ok(())
    })
}

/// Work under way. It goes on to its end if this is dropped.
pub(super) struct Pending<T> {
    outcome: Receiver<io::Result<T>>,
    progress: Progress,
}

pub(super) fn start<T: Send + 'static>(
    work: impl Future<Output = io::Result<T>> + Send + 'static,
) -> io::Result<Pending<T>> {
    let ((sender, outcome), progress) = (sync_channel(1), Progress::new());
    handle()?.spawn(progress.track(async move { drop(sender.send(work.await)) }));
    Ok(Pending { outcome, progress })
}

impl<T> Pending<T> {
    /// Meanwhile the work's progress counts as that of this thread's job.
    pub fn wait(self) -> io::Result<T> {
        let mut last_look = Instant::now();
        loop {
            match self.outcome.recv_timeout(TICK) {
                Ok(outcome) => {
                    note_progress();
                    return outcome;
                }
                Err(RecvTimeoutError::Timeout) if self.progress.has_advanced(&mut last_look) => {
                    note_progress();
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("the object store client panicked"));
                }
            }
        }
    }

    /// Waits for tidying up: long enough that it is done if the process exits next, and not so
    /// long that a hung server holds up a `drop`.
    pub fn wait_briefly(&self) {
        drop(self.outcome.recv_timeout(Duration::from_secs(2)));
    }
}
