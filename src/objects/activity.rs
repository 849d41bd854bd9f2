//! What came of a handle's writes and repairs, for its health.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crate::catalog::Catalog;
use crate::runtime::{Mutex, metric};
use crate::{ErrorKind, Result};

#[derive(Default)]
pub(crate) struct Activity {
    pub commits: AtomicU64,
    pub conflicts: AtomicU64,
    pub repairs: AtomicU64,
    /// The catalog's generation when puts were last found to fail, unless one has worked since.
    refused_at: Mutex<Option<u64>>,
}

impl Activity {
    pub fn note_commit(&self) {
        self.commits.fetch_add(1, Relaxed);
        metric::count("duplet_commits_total");
    }

    /// Takes note of how a write, or a step of one, has failed.
    pub fn note_failure<T>(&self, catalog: &Catalog, outcome: &Result<T>) {
        match outcome.as_ref().map_err(|error| error.kind()) {
            Err(ErrorKind::Conflict) => {
                self.conflicts.fetch_add(1, Relaxed);
                metric::count("duplet_conflicts_total");
            }
            Err(ErrorKind::NoQuorum | ErrorKind::OutcomeUnknown) => {
                self.set_writable(catalog, false)
            }
            _ => {}
        }
    }

    pub fn note_repair(&self) {
        self.repairs.fetch_add(1, Relaxed);
        metric::count("duplet_repairs_total");
    }

    pub fn has_written(&self) -> bool {
        self.commits.load(Relaxed) + self.repairs.load(Relaxed) > 0
    }

    /// Takes the word of a write, or of a status, on whether puts work.
    pub fn set_writable(&self, catalog: &Catalog, is_writable: bool) {
        *self.refused_at.lock() = (!is_writable).then(|| catalog.cluster.generation.load(Acquire));
    }

    /// Whether puts were found to fail, and no node has come or gone and no pack been freed since.
    pub fn is_refusing(&self, catalog: &Catalog) -> bool {
        *self.refused_at.lock() == Some(catalog.cluster.generation.load(Acquire))
    }
}
