//! `pir`: private retrieval over HTTP. The library makes and answers the messages.

mod address;
mod link;
mod read;
mod respond;
mod serve;
mod table;

use std::io;

use crate::console::Console;
use crate::failure::Outcome;
use crate::process::OUT_OF_THREADS;

#[derive(clap::Subcommand)]
pub enum Pir {
    /// Answer private reads of the pinned objects on one node
    Serve(serve::Serve),
    /// Read a range of a pinned object, so that no single server learns where it lies
    Get(read::Get),
    /// Publish lines of keys and values as a table for private lookups
    Table(table::Publish),
    /// Look a key up in a table, so that no single server learns it
    Lookup(read::Lookup),
}

impl Pir {
    pub fn run(self, console: &Console) -> Outcome {
        match self {
            Pir::Serve(command) => command.run(console),
            Pir::Get(command) => command.run(console),
            Pir::Table(command) => command.run(console),
            Pir::Lookup(command) => command.run(console),
        }
    }
}

/// Runs work that blocks on a thread of its own. Tokio's pool for that panics if the system has no
/// thread to give.
async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (sender, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new()
        .spawn(move || drop(sender.send(work())))
        .map_err(|cause| io::Error::other(format!("cannot {OUT_OF_THREADS}: {cause}")))?;
    outcome.await.map_err(|_| io::Error::other("a worker thread died"))
}

/// One thread is enough: the library scans on threads of its own.
fn runtime() -> Outcome<tokio::runtime::Runtime> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|cause| crate::failure::Failure::io("start the network runtime", cause))
}
