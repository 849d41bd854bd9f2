//! Lets a long job on a node's queue show that it is still getting on.
//!
//! Listing or emptying a large folder can take minutes on a healthy disk. Whoever waits for such a
//! job measures silence from its last sign of progress, not from its start.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use super::{Node, Queue};
use crate::runtime::{Instant, Mutex};

thread_local! {
    static CURRENT: RefCell<Option<Heartbeat>> = const { RefCell::new(None) };
}

/// When one job last made progress. Clones share the time.
#[derive(Clone)]
pub(crate) struct Heartbeat {
    node: Arc<Node>,
    queue: Queue,
    last: Arc<Mutex<Instant>>,
}

impl Heartbeat {
    /// For a job that is about to be put on `queue`.
    pub(super) fn new(node: &Arc<Node>, queue: Queue) -> Self {
        Self { node: node.clone(), queue, last: Arc::new(Mutex::new(Instant::now())) }
    }

    /// The heartbeat of the job that this thread is running, if somebody waits for that job.
    #[cfg(feature = "_buckets")]
    pub fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    /// Runs `job` with this as the thread's current heartbeat.
    pub(super) fn during<T>(&self, job: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(Some(self.clone()));
        let outcome = job();
        CURRENT.set(outer);
        outcome
    }

    pub fn beat(&self) {
        *self.last.lock() = Instant::now();
        self.node.queue(self.queue).note_progress();
    }

    /// The time since the job was queued or last made progress.
    pub(super) fn silent_for(&self) -> Duration {
        self.last.lock().elapsed()
    }
}

/// Says that the job which this thread is running has just finished a step.
pub(crate) fn note_progress() {
    CURRENT.with_borrow(|heartbeat| {
        if let Some(heartbeat) = heartbeat {
            heartbeat.beat();
        }
    });
}
