//! Signs of life from work on the private runtime.
//!
//! Invariant: each piece of work has one [`Progress`], which all of its requests advance. The thread
//! that waits for the work passes that on to its queue, so a slow transfer is not taken for silence.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

tokio::task_local! {
    static CURRENT: Progress;
}

/// The latest time at which a piece of work counts as making progress.
#[derive(Clone)]
pub(super) struct Progress(Arc<Mutex<Instant>>);

impl Progress {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    /// The progress of the work that this task is doing.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_else(|_| Self::new())
    }

    /// Makes this the progress of `work`.
    pub fn track<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), work)
    }

    pub fn note(&self) {
        self.note_for(Duration::ZERO);
    }

    /// Notes progress that will go on unseen for `time`, unless a later note ends it.
    pub fn note_for(&self, time: Duration) {
        *self.0.lock() = Instant::now() + time;
    }

    /// Whether there has been progress since `last_look`, which becomes the present.
    pub fn has_advanced(&self, last_look: &mut Instant) -> bool {
        let since = std::mem::replace(last_look, Instant::now());
        *self.0.lock() >= since
    }
}
