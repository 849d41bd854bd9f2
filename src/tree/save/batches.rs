//! Commits a tree's objects in batches.
//!
//! Invariant: one batch fills while at most one commits, so memory is bounded; and nothing staged
//! waits long, so a run that is killed has little to do again.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::{Batch, Condition, Staged};

/// Each batch of small files becomes a pack, and so one file on each node.
const MOST_OBJECTS: usize = 8192;
const MOST_BYTES: u64 = 12 << 20;
/// A batch fits or fails whole, so a store that is nearly full is offered less at a time.
const MOST_BYTES_WHEN_FULL: u64 = 256 << 10;
/// A batch that is slow to fill is committed anyway: soon at first, and then less often, so that a
/// slow source does not leave a trail of tiny packs.
const FIRST_WAIT: Duration = Duration::from_millis(500);
pub const LONGEST_WAIT: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// Files are read while earlier ones are committed, on other threads.
    Overlapped,
    /// Each small batch is committed before more is read, so that the space of the versions that it
    /// replaces is free for the next.
    Stepwise,
}

pub struct Batches<'a> {
    pace: Pace,
    commit: &'a (dyn Fn(Filled) + Sync),
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    filled: Filled,
    is_closed: bool,
}

#[derive(Default)]
pub struct Filled {
    pub batch: Batch,
    pub files: u64,
    pub bytes: u64,
}

impl<'a> Batches<'a> {
    pub fn new(pace: Pace, commit: &'a (dyn Fn(Filled) + Sync)) -> Self {
        Self { pace, commit, state: Mutex::default(), changed: Condvar::new() }
    }

    /// Waits while a full batch has not been taken.
    pub fn add(&self, key: &str, staged: Staged) {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| self.is_full(state) && !state.is_closed);
        state.filled.files += u64::from(!key.ends_with('/'));
        state.filled.bytes += staged.size();
        state.filled.batch.put(key, staged, Condition::Always);
        if self.is_full(&state) {
            match self.pace {
                Pace::Overlapped => drop(self.changed.notify_all()),
                Pace::Stepwise => (self.commit)(std::mem::take(&mut state.filled)),
            }
        }
    }

    /// Says that nothing more will be added.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_all();
    }

    /// Commits until [`Batches::close`], and then what is left.
    pub fn commit_all(&self) {
        let mut wait = FIRST_WAIT;
        loop {
            let mut state = self.state.lock();
            let is_early = |state: &mut State| !self.is_full(state) && !state.is_closed;
            self.changed.wait_while_for(&mut state, is_early, wait);
            wait = (2 * wait).min(LONGEST_WAIT);
            let (filled, is_last) = (std::mem::take(&mut state.filled), state.is_closed);
            drop(state);
            self.changed.notify_all();
            if !filled.batch.is_empty() {
                (self.commit)(filled);
            }
            if is_last {
                return;
            }
        }
    }

    fn is_full(&self, State { filled, .. }: &State) -> bool {
        let most_bytes = match self.pace {
            Pace::Overlapped => MOST_BYTES,
            Pace::Stepwise => MOST_BYTES_WHEN_FULL,
        };
        filled.batch.len() >= MOST_OBJECTS || filled.bytes >= most_bytes
    }
}
