//! Takes on other processes' commits, as often as that is cheap.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Store;

/// A refresh is followed by a pause this many times as long, so refreshing takes 5% of the time at most.
const PAUSE_PER_REFRESH: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// A mount that nobody uses must still close the shards that others delete, or their space stays taken.
const IDLE_PAUSE: Duration = Duration::from_secs(60);

pub struct Freshness {
    store: Store,
    state: Mutex<State>,
    /// Dropping it ends the thread.
    _alive: mpsc::Sender<()>,
}

struct State {
    due: Instant,
    is_failing: bool,
}

impl Freshness {
    pub fn start(store: &Store) -> io::Result<Arc<Self>> {
        let (_alive, dropped) = mpsc::channel();
        let state = Mutex::new(State { due: Instant::now(), is_failing: false });
        let freshness = Arc::new(Self { store: store.clone(), state, _alive });
        let weak = Arc::downgrade(&freshness);
        thread::Builder::new().spawn(move || {
            while dropped.recv_timeout(IDLE_PAUSE) == Err(RecvTimeoutError::Timeout)
                && let Some(freshness) = weak.upgrade()
            {
                freshness.refresh_if_due();
            }
        })?;
        Ok(freshness)
    }

    /// If too few nodes answer, the mount goes on with what it knows.
    pub fn refresh_if_due(&self) {
        // A refresh that waits for a hung disk must not hold up every other request.
        let Some(mut state) = self.state.try_lock_for(LONGEST_PAUSE) else { return };
        let started = Instant::now();
        if started < state.due {
            return;
        }
        let outcome = self.store.refresh();
        if let Err(error) = &outcome
            && !state.is_failing
        {
            tracing::warn!(target: "duplet", "the mount may not show the newest changes: {error}");
        }
        let pause = (started.elapsed() * PAUSE_PER_REFRESH).min(LONGEST_PAUSE);
        *state = State { due: Instant::now() + pause, is_failing: outcome.is_err() };
    }
}
