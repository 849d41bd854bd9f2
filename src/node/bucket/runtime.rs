//! The private runtime on which object store clients run.
//!
//! Invariant: a caller waits on a plain channel and never enters the runtime, so it may itself be
//! on any thread, another runtime's included. One runtime serves the whole process.

use std::io;
use std::sync::OnceLock;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};

/// The runtime, started at the first call.
pub(crate) fn handle() -> io::Result<&'static Handle> {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime.handle());
    }
    // Its threads hash and encrypt what they send, so one would cap a store's bandwidth.
    let threads = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
    let mut builder = Builder::new_multi_thread();
    let runtime =
        builder.worker_threads(threads).thread_name("duplet-bucket").enable_all().build()?;
    if let Err(spare) = RUNTIME.set(runtime) {
        spare.shutdown_background();
    }
    handle()
}

/// Work under way. It goes on to its end if this is dropped.
pub(super) struct Pending<T>(Receiver<io::Result<T>>);

pub(super) fn start<T: Send + 'static>(
    work: impl Future<Output = io::Result<T>> + Send + 'static,
) -> io::Result<Pending<T>> {
    let (sender, receiver) = sync_channel(1);
    handle()?.spawn(async move { drop(sender.send(work.await)) });
    Ok(Pending(receiver))
}

impl<T> Pending<T> {
    pub fn wait(self) -> io::Result<T> {
        self.0.recv().unwrap_or_else(|_| Err(io::Error::other("the object store client panicked")))
    }

    /// Waits for tidying up: long enough that it is done if the process exits next, and not so
    /// long that a hung server holds up a `drop`.
    pub fn wait_briefly(&self) {
        drop(self.0.recv_timeout(Duration::from_secs(2)));
    }
}
