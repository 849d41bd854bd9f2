//! The settings of a handle that its catalog follows.

use std::sync::Arc;
use std::time::Duration;

use crate::runtime::{Environment, TimeoutPolicy, Timeouts, Wait};
use crate::{Error, ErrorKind, Remedy, Result};

#[derive(Clone)]
pub(crate) struct Config {
    pub environment: Arc<dyn Environment>,
    pub lock_wait: Duration,
    pub policy: TimeoutPolicy,
    pub stale_ok: bool,
    /// The records of a journal may grow this large before a checkpoint is due.
    pub journal_bytes: u64,
    /// The space held back on each node for deletes.
    pub reserve_bytes: usize,
    /// How many packs maintenance and `status` hold in memory at a time.
    pub window_packs: usize,
}

impl Config {
    pub fn timeouts(&self, wait: Wait) -> Timeouts {
        self.policy.timeouts(wait)
    }

    /// When to stop waiting for another writer, if the wait starts now.
    pub fn lock_deadline(&self) -> Duration {
        self.environment.elapsed().saturating_add(self.lock_wait)
    }

    /// Sleeps for a random time up to `longest`, or fails as busy once the deadline has passed.
    pub fn back_off(&self, deadline: Duration, longest: Duration) -> Result<()> {
        let environment = &self.environment;
        let Some(left) = deadline.checked_sub(environment.elapsed()).filter(|left| !left.is_zero())
        else {
            return Err(Error::new(
                ErrorKind::Busy,
                format!(
                    "nothing was changed: another writer kept the store for over {:?}; try again, or \
                 wait longer",
                    self.lock_wait
                ),
            ).with_remedy(Remedy::WaitLonger));
        };
        environment.sleep(left.min(longest / 8 * (1 + (environment.random() % 8) as u32)));
        Ok(())
    }
}
