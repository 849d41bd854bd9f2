//! A queue of jobs, and the few threads that run them.
//!
//! Invariant: nobody ever joins these threads, so a job that hangs delays neither a drop nor the
//! process's exit. They start on demand and end when idle, so an idle store has none.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

type Job = Box<dyn FnOnce() + Send>;

const IDLE_LIFE: Duration = Duration::from_secs(2);
/// A queue that has stalled this long, with this many jobs waiting, takes no more.
const STUCK: (Duration, usize) = (Duration::from_secs(5), 256);

pub(crate) struct Workers(Arc<Shared>);

struct Shared {
    name: &'static str,
    /// With none, a job runs on the thread that submits it.
    max_threads: usize,
    state: Mutex<State>,
    work_came: Condvar,
}

struct State {
    waiting: VecDeque<Job>,
    threads: usize,
    running: usize,
    /// When a job last ended, or came to an empty queue.
    progress: Instant,
}

impl Workers {
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        let state =
            State { waiting: VecDeque::new(), threads: 0, running: 0, progress: Instant::now() };
        let (state, work_came) = (Mutex::new(state), Condvar::new());
        Self(Arc::new(Shared { name, max_threads, state, work_came }))
    }

    /// Queues a job. It is dropped unrun if the queue is stuck, or no thread can be had.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
        if self.0.max_threads == 0 {
            job();
            return Ok(());
        }
        let mut state = self.0.state.lock();
        let jobs = state.running + state.waiting.len();
        if jobs == 0 {
            state.progress = Instant::now();
        } else if state.waiting.len() >= STUCK.1 && state.progress.elapsed() >= STUCK.0 {
            return Err(hung());
        }
        if jobs >= state.threads && state.threads < self.0.max_threads {
            let shared = self.0.clone();
            let builder = std::thread::Builder::new().name(self.0.name.to_owned());
            match builder.stack_size(512 << 10).spawn(move || shared.work()) {
                Ok(_) => state.threads += 1,
                Err(cause) if state.threads == 0 => return Err(no_thread(cause)),
                Err(_) => {}
            }
        }
        state.waiting.push_back(Box::new(job));
        drop(state);
        self.0.work_came.notify_one();
        Ok(())
    }

    /// Lets a long job say that it is getting on.
    pub fn note_progress(&self) {
        self.0.state.lock().progress = Instant::now();
    }

    /// How long there has been work without any of it ending.
    pub fn stalled_for(&self) -> Duration {
        let state = self.0.state.lock();
        match state.running + state.waiting.len() {
            0 => Duration::ZERO,
            _ => state.progress.elapsed(),
        }
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.waiting.pop_front() {
                state.running += 1;
                MutexGuard::unlocked(&mut state, job);
                state.running -= 1;
                state.progress = Instant::now();
            } else if self.work_came.wait_for(&mut state, IDLE_LIFE).timed_out()
                && state.waiting.is_empty()
            {
                state.threads -= 1;
                return;
            }
        }
    }
}

/// The error for a thread that cannot be started. Its kind says that no node is to blame.
pub(crate) fn no_thread(cause: io::Error) -> io::Error {
    io::Error::new(io::ErrorKind::OutOfMemory, format!("cannot start a thread: {cause}"))
}

/// The error of a node that was given up on.
pub(crate) fn hung() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer")
}

/// The error for a lack of descriptors, threads or memory, for which no node is to blame.
pub(crate) fn local_fault(error: &io::Error) -> crate::Error {
    let cause = io::Error::new(error.kind(), error.to_string());
    let action = "go on, as this process is out of file descriptors, threads or memory \
                  (raise its limits, as with `ulimit -n`)";
    crate::Error::io(action, cause)
}
