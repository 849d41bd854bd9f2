//! Tries a write again once space has been made for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::Result;
use crate::runtime::Mutex;

/// `O` is the handle's data path, which owns this.
pub(crate) struct Reclaimer<O> {
    /// Frees some space, or says that it has none to free. That is maintenance, a layer above.
    reclaim: fn(&Arc<O>) -> bool,
    /// How often it has freed some.
    rounds: AtomicU64,
    turn: Mutex<()>,
}

impl<O> Reclaimer<O> {
    pub fn new(reclaim: fn(&Arc<O>) -> bool) -> Self {
        Self { reclaim, rounds: AtomicU64::new(0), turn: Mutex::default() }
    }

    /// Runs `write`, and again for as long as it is refused for lack of space and some can be freed.
    pub fn retry<T>(&self, objects: &Arc<O>, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            let rounds = self.rounds.load(SeqCst);
            let error = match write() {
                Err(error) if error.is_for_lack_of_space() => error,
                outcome => return outcome,
            };
            let _turn = self.turn.lock();
            // What another thread has freed meanwhile may be enough for both.
            if self.rounds.load(SeqCst) == rounds {
                if !(self.reclaim)(objects) {
                    return Err(error);
                }
                self.rounds.fetch_add(1, SeqCst);
            }
        }
    }
}
