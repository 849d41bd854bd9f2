//! The engine's one kind of job queue, and the few threads that run them.
//!
//! Invariant: nobody ever joins these threads, so a job that hangs delays neither a drop nor the
//! process's exit. They start on demand and end when idle, so an idle store has none. A job
//! that panics ends alone: its thread goes on to the next.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::per_process::PerProcess;
use super::sync::{Condvar, Mutex, MutexGuard};
use super::{scheduler, thread};

type Job = Box<dyn FnOnce() + Send>;

const IDLE_LIFE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Workers(Arc<Shared>);

struct Shared {
    name: &'static str,
    max_threads: usize,
    state: Mutex<State>,
    work_came: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Job>,
    threads: usize,
    running: usize,
}

impl Workers {
    /// Runs each job on the thread that submits it.
    pub fn inline() -> Self {
        Self::new("inline", 0)
    }

    /// With no threads, a job runs on the thread that submits it.
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        let (state, work_came) = Default::default();
        Self(Arc::new(Shared { name, max_threads, state, work_came }))
    }

    /// The queue, shared by all stores of the process, for jobs that compute and seldom wait. It
    /// leaves a core to the caller, who takes part through [`OrderedTasks`](super::OrderedTasks).
    pub(super) fn for_computing() -> Self {
        static SHARED: PerProcess<Workers> = PerProcess::new();
        let new = || Self::new("duplet-compute", thread::cores().min(16) - 1);
        // The threads of one simulation must not take the jobs of another.
        if scheduler::current().is_some() { new() } else { SHARED.get_or_init(new).clone() }
    }

    /// Queues a job. It is dropped unrun if no thread can be had.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
        if self.0.max_threads == 0 {
            job();
            return Ok(());
        }
        let mut state = self.0.state.lock();
        let jobs = state.running + state.waiting.len();
        if jobs >= state.threads && state.threads < self.0.max_threads {
            let shared = self.0.clone();
            match thread::spawn(self.0.name, move || shared.work()) {
                Ok(()) => state.threads += 1,
                Err(cause) if state.threads == 0 => return Err(no_thread(cause)),
                Err(_) => {}
            }
        }
        state.waiting.push_back(Box::new(job));
        drop(state);
        self.0.work_came.notify_one();
        Ok(())
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.waiting.pop_front() {
                state.running += 1;
                // The panic is printed, and whoever waits for the job sees its reply dropped.
                MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
                state.running -= 1;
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::mpsc::channel;

    #[test]
    fn the_only_thread_of_a_queue_outlives_a_job_that_panics() {
        let (workers, (sender, receiver)) = (Workers::new("test", 1), channel());
        workers.submit(|| panic!("on purpose")).unwrap();
        workers.submit(move || sender.send("later work").unwrap()).unwrap();
        assert_eq!(receiver.recv_timeout(Duration::from_secs(60)), Ok("later work"));
    }
}
