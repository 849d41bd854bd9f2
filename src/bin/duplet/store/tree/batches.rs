//! Commits a tree's objects in batches, on a thread of its own, while the next are read.
//!
//! Invariant: one batch fills while at most one commits, so memory is bounded; and nothing staged
//! waits long, so a run that is killed has little to do again.

use std::time::Duration;

use duplet::{Batch, Condition, Staged, Store};
use parking_lot::{Condvar, Mutex};

use super::tally::Tally;

/// Each batch of small files becomes a pack, and so one file on each node.
const MOST_OBJECTS: usize = 8192;
const MOST_BYTES: u64 = 12 << 20;
/// A batch that is slow to fill is committed anyway: soon at first, and then less often, so that a
/// slow source does not leave a trail of tiny packs.
const FIRST_WAIT: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(8);

#[derive(Default)]
pub struct Batches {
    filling: Mutex<Filling>,
    changed: Condvar,
}

#[derive(Default)]
struct Filling {
    batch: Batch,
    files: u64,
    bytes: u64,
    is_last: bool,
}

impl Filling {
    fn is_full(&self) -> bool {
        self.batch.len() >= MOST_OBJECTS || self.bytes >= MOST_BYTES
    }
}

impl Batches {
    /// Waits while a full batch has not been taken.
    pub fn add(&self, key: &str, staged: Staged) {
        let mut filling = self.filling.lock();
        self.changed.wait_while(&mut filling, |filling| filling.is_full() && !filling.is_last);
        filling.files += u64::from(!key.ends_with('/'));
        filling.bytes += staged.size();
        filling.batch.put(key, staged, Condition::Always);
        if filling.is_full() {
            self.changed.notify_all();
        }
    }

    /// Says that nothing more will be added.
    pub fn close(&self) {
        self.filling.lock().is_last = true;
        self.changed.notify_all();
    }

    /// Commits until [`Batches::close`], or until a commit fails.
    pub fn commit_all(&self, store: &Store, tally: &Tally) {
        let mut wait = FIRST_WAIT;
        loop {
            let mut filling = self.filling.lock();
            let is_early = |filling: &mut Filling| !filling.is_full() && !filling.is_last;
            self.changed.wait_while_for(&mut filling, is_early, wait);
            wait = (2 * wait).min(LONGEST_WAIT);
            let Filling { batch, files, bytes, is_last } = std::mem::take(&mut *filling);
            drop(filling);
            self.changed.notify_all();
            if !batch.is_empty() {
                match store.commit(batch) {
                    Ok(_) => tally.done(files, bytes),
                    Err(error) => {
                        tally.abort(error.into());
                        return self.close();
                    }
                }
            }
            if is_last {
                return;
            }
        }
    }
}
