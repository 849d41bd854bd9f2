//! Work that is started ahead of its use, and taken back in order.

use std::collections::VecDeque;
use std::sync::Arc;

use super::mpsc::{Receiver, TryRecvError, sync_channel};
use super::sync::{Mutex, MutexGuard};
use super::thread::catch_panic;
use super::workers::{Workers, local_fault};
use crate::{Error, ErrorKind, Result};

type Job = Box<dyn FnOnce() + Send>;

/// One of a few workers leaves after this many jobs, so that other streams get their turn.
const STINT_JOBS: usize = 32;

/// The workers for some queued work.
#[derive(Clone, Copy)]
pub(crate) enum Crew {
    /// One for each piece, which suits work that waits.
    OneEach,
    /// At most this many, beside a caller that [helps](OrderedTasks::next_helping).
    Few(usize),
}

pub(crate) struct OrderedTasks<T> {
    started: VecDeque<Receiver<Result<T>>>,
    backlog: Arc<Mutex<Backlog>>,
}

/// Work that no thread has begun.
#[derive(Default)]
struct Backlog {
    jobs: VecDeque<Job>,
    /// The workers that have been asked to come, and have not left.
    runners: usize,
    /// Those of them that have not arrived.
    coming: usize,
}

impl<T: Send + 'static> OrderedTasks<T> {
    pub fn new() -> Self {
        Self { started: VecDeque::new(), backlog: Arc::default() }
    }

    pub fn len(&self) -> usize {
        self.started.len()
    }

    /// Starts work that may wait on nodes, and so must stay off the compute pool.
    pub fn start(
        &mut self,
        workers: &Workers,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<()> {
        self.queue(work);
        self.employ(workers, Crew::OneEach)
    }

    /// Adds work for [`Self::employ`] or [`Self::next_helping`] to run.
    pub fn queue(&mut self, work: impl FnOnce() -> Result<T> + Send + 'static) {
        let (sender, receiver) = sync_channel(1);
        let job = move || {
            let outcome = catch_panic(|| Ok(work()));
            drop(
                sender.send(outcome.unwrap_or_else(|panic| Err(Error::io("finish a task", panic)))),
            );
        };
        self.backlog.lock().jobs.push_back(Box::new(job));
        self.started.push_back(receiver);
    }

    /// Sets workers to the queued work.
    pub fn employ(&self, workers: &Workers, crew: Crew) -> Result<()> {
        let (most, stint) = match crew {
            Crew::OneEach => (usize::MAX, 1),
            Crew::Few(most) => (most, STINT_JOBS),
        };
        let mut backlog = self.backlog.lock();
        while backlog.runners < most && backlog.coming < backlog.jobs.len() {
            backlog.runners += 1;
            backlog.coming += 1;
            let theirs = self.backlog.clone();
            let submit = || workers.submit(move || run(&theirs, stint));
            if let Err(error) = MutexGuard::unlocked(&mut backlog, submit) {
                backlog.runners -= 1;
                backlog.coming -= 1;
                return Err(local_fault(&error));
            }
        }
        Ok(())
    }

    /// Waits for the oldest piece of work.
    pub fn next(&mut self) -> Option<Result<T>> {
        let outcome = self.started.pop_front()?.recv();
        Some(outcome.unwrap_or_else(|_| Err(Error::new(ErrorKind::Io, "a worker thread died"))))
    }

    /// Like `next`, but does queued work instead of sleeping. Where the work never waits, that
    /// keeps every core busy without a thread being woken for each piece.
    pub fn next_helping(&mut self) -> Option<Result<T>> {
        loop {
            match self.started.front()?.try_recv() {
                Ok(outcome) => return self.started.pop_front().map(|_| outcome),
                Err(TryRecvError::Disconnected) => return self.next(),
                Err(TryRecvError::Empty) => {}
            }
            let Some(job) = self.backlog.lock().jobs.pop_front() else { return self.next() };
            job();
        }
    }
}

/// Work that has begun ends by itself.
impl<T> Drop for OrderedTasks<T> {
    fn drop(&mut self) {
        let unwanted = std::mem::take(&mut self.backlog.lock().jobs);
        drop(unwanted);
    }
}

fn run(backlog: &Mutex<Backlog>, stint: usize) {
    let mut backlog = backlog.lock();
    backlog.coming -= 1;
    for _ in 0..stint {
        let Some(job) = backlog.jobs.pop_front() else { break };
        MutexGuard::unlocked(&mut backlog, job);
    }
    backlog.runners -= 1;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::mpsc::channel;

    #[test]
    fn a_caller_that_helps_gets_its_work_in_order_while_every_worker_is_taken() {
        let (workers, (release, held)) = (Workers::new("test", 1), channel::<()>());
        workers.submit(move || held.recv().unwrap_or_default()).unwrap();
        let mut ahead = OrderedTasks::new();
        (0..5).for_each(|number| ahead.queue(move || Ok(number)));
        ahead.employ(&workers, Crew::Few(2)).unwrap();
        let results: Result<Vec<_>> = std::iter::from_fn(|| ahead.next_helping()).collect();
        assert_eq!(results.unwrap(), [0, 1, 2, 3, 4]);
        drop(release);
    }

    #[test]
    fn a_task_that_panics_is_an_error_and_the_next_one_runs() {
        let (workers, mut tasks) = (Workers::new("test", 1), OrderedTasks::new());
        tasks.start(&workers, || panic!("on purpose")).unwrap();
        tasks.start(&workers, || Ok(7)).unwrap();
        let message = tasks.next().unwrap().unwrap_err().to_string();
        assert!(message.contains("panicked") && message.contains("on purpose"), "{message}");
        assert_eq!(tasks.next().unwrap().unwrap(), 7);
    }

    #[test]
    fn a_long_backlog_does_not_keep_a_worker_from_other_work() {
        let (workers, (release, held)) = (Workers::new("test", 1), channel::<()>());
        workers.submit(move || held.recv().unwrap_or_default()).unwrap();
        let (mut long, mut short) = (OrderedTasks::new(), OrderedTasks::new());
        (0..3 * STINT_JOBS).for_each(|_| long.queue(|| Ok(())));
        long.employ(&workers, Crew::Few(1)).unwrap();
        short.start(&workers, || Ok(())).unwrap();
        drop(release);
        short.next().unwrap().unwrap();
        assert_eq!(long.backlog.lock().jobs.len(), 2 * STINT_JOBS);
    }
}
