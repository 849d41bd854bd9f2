//! Lets the files that are published in a folder at about the same time share one sync of it.
//!
//! Invariant: a caller returns success only after a sync that began after its call has succeeded,
//! with none failing in between. A sync that succeeds on a retry proves nothing.

use std::io;

use super::errors::is_local_fault;
use crate::runtime::{Condvar, Mutex, MutexGuard, catch_panic};

#[derive(Default)]
pub(super) struct FolderSync {
    state: Mutex<State>,
    ended: Condvar,
}

/// Syncs run one at a time, and are numbered from 1.
#[derive(Default)]
struct State {
    begun: u64,
    ended: u64,
    /// The number of the last sync that failed, and its error.
    failure: Option<(u64, io::ErrorKind, String)>,
}

impl FolderSync {
    /// Runs `sync`, or waits for another caller's that covers this one.
    pub fn run(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut state = self.state.lock();
        let needed = state.begun + 1;
        while state.ended < state.begun && state.ended < needed {
            self.ended.wait(&mut state);
        }
        if state.ended >= needed {
            return match &state.failure {
                Some((number, kind, text)) if *number >= needed => {
                    Err(io::Error::new(*kind, text.clone()))
                }
                _ => Ok(()),
            };
        }
        state.begun = needed;
        let outcome = MutexGuard::unlocked(&mut state, || catch_panic(sync));
        if let Err(error) = &outcome {
            let kind =
                if is_local_fault(error) { io::ErrorKind::OutOfMemory } else { error.kind() };
            state.failure = Some((needed, kind, error.to_string()));
        }
        state.ended = needed;
        self.ended.notify_all();
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    use std::sync::mpsc::channel;
    use std::time::Duration;

    use super::*;

    /// Eight callers come while a sync is under way. Gives their syncs and their failures.
    fn eight_latecomers(outcome: fn() -> io::Result<()>) -> (u32, usize) {
        let (folder, syncs) = (&FolderSync::default(), &AtomicU32::new(0));
        let ((begin, begun), (end, ended)) = (channel(), channel::<()>());
        std::thread::scope(|scope| {
            scope.spawn(move || {
                folder.run(|| {
                    let _ = (begin.send(()), ended.recv());
                    Ok(())
                })
            });
            begun.recv().unwrap();
            let sync = move || {
                syncs.fetch_add(1, SeqCst);
                outcome()
            };
            let callers = [(); 8].map(|()| scope.spawn(move || folder.run(sync)));
            std::thread::sleep(Duration::from_millis(500));
            drop(end);
            let failures = callers.into_iter().filter_map(|it| it.join().unwrap().err()).count();
            (syncs.load(SeqCst), failures)
        })
    }

    #[test]
    fn callers_share_the_next_sync_and_its_outcome_but_never_one_that_has_begun() {
        assert!(matches!(eight_latecomers(|| Ok(())), (1..8, 0)));
        assert!(matches!(eight_latecomers(|| Err(io::ErrorKind::Other.into())), (1..8, 8)));
    }
}
