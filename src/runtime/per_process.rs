//! Values that all stores of a process share, such as pools of threads, buffers and open files.
//!
//! Invariant: the child of a fork never uses its parent's value. It has none of the parent's other
//! threads, so it would wait for ever for their work, or for a lock that one of them held.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// A `static` that is made at its first use in each process. Simulations on different threads share
/// it too, so if they use it, a lock inside it must be the standard library's.
pub(crate) struct PerProcess<T> {
    first: OnceLock<Box<Generation<T>>>,
}

/// The value of one process. Those of its ancestors come before it, and are never dropped.
struct Generation<T> {
    forks: u64,
    value: T,
    next: OnceLock<Box<Generation<T>>>,
}

/// Rises in the child of each fork. Asking for the process id instead would be a system call.
static FORKS: AtomicU64 = AtomicU64::new(0);

impl<T> PerProcess<T> {
    pub const fn new() -> Self {
        Self { first: OnceLock::new() }
    }

    /// This process's value. Threads that race to be first each run `make`, and one value is kept.
    pub fn get_or_init(&self, make: impl Fn() -> T) -> &T {
        let (forks, mut slot) = (FORKS.load(SeqCst), &self.first);
        loop {
            match slot.get() {
                Some(generation) if generation.forks == forks => return &generation.value,
                Some(ancestor) => slot = &ancestor.next,
                None => {
                    count_forks();
                    let _ = slot.set(Box::new(Generation {
                        forks,
                        value: make(),
                        next: OnceLock::new(),
                    }));
                }
            }
        }
    }
}

#[allow(unsafe_code)]
fn count_forks() {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, SeqCst);
    }
    // Not a `Once`, which a fork could catch half done. To count a fork twice does no harm.
    static IS_COUNTING: AtomicBool = AtomicBool::new(false);
    if !IS_COUNTING.load(SeqCst) {
        // SAFETY: the handler only adds to an atomic, which the child of a fork may do.
        let status = unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        IS_COUNTING.store(status == 0, SeqCst);
    }
}
