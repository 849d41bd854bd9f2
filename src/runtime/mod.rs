//! The clock, threads, locks and channels, one job queue, one cache, and one policy for slow nodes.
//!
//! Invariant: the engine takes these from here and nowhere else, so that the simulation can take the
//! place of the operating system behind them (`scheduler.rs`). Simulated threads share one real one,
//! so the engine also keeps no thread-local but that in `progress.rs`, and never waits inside a
//! `OnceLock`.

mod cache;
mod clock;
mod environment;
mod fanout;
pub(crate) mod metric;
pub(crate) mod mpsc;
mod ordered_tasks;
mod per_process;
mod progress;
pub(crate) mod scheduler;
mod sync;
mod thread;
mod timeouts;
mod workers;

pub(crate) use cache::Cache;
pub(crate) use clock::{Instant, sleep};
pub(crate) use environment::{Environment, System};
pub(crate) use fanout::{Answers, fan_out, most_answered, successes};
pub(crate) use ordered_tasks::OrderedTasks;
pub(crate) use per_process::PerProcess;
pub(crate) use progress::{
    Heartbeat, Round, WatchedQueue, find_hung, note_progress, while_blocked,
};
pub(crate) use sync::{Condvar, Mutex, MutexGuard, RwLock};
#[cfg(feature = "testing")]
pub(crate) use thread::panic_message;
pub(crate) use thread::{catch_panic, cores};
pub(crate) use timeouts::{
    Pace, Stopwatch, TICK, TimeoutPolicy, Timeouts, Urgency, Wait, hedge_after,
};
#[cfg(feature = "_buckets")]
pub(crate) use workers::no_thread;
pub(crate) use workers::{Workers, hung, local_fault};
