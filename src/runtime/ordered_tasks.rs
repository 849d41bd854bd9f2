//! Jobs that are given to [`Workers`] ahead of their use, and whose results are taken in order.
//!
//! Invariant: the caller never waits for a job that no thread has begun. It runs that job itself,
//! so it gets on while every worker is taken, and when no thread can be started at all.

use std::collections::VecDeque;
use std::sync::Arc;

use super::mpsc::{Receiver, sync_channel};
use super::sync::Mutex;
use super::thread::catch_panic;
use super::workers::Workers;
use crate::{Error, Result};

pub(crate) struct OrderedTasks<T> {
    tasks: VecDeque<(Arc<Unclaimed>, Receiver<Result<T>>)>,
}

/// A job, until a worker or the caller takes it.
struct Unclaimed(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl Unclaimed {
    /// Runs the job unless it has been taken, and says whether it did.
    fn run(&self) -> bool {
        let Some(job) = self.0.lock().take() else { return false };
        job();
        true
    }
}

impl<T: Send + 'static> OrderedTasks<T> {
    pub fn new() -> Self {
        Self { tasks: VecDeque::new() }
    }

    pub fn len(&self) -> usize {
        self.tasks.len()
    }

    pub fn start(&mut self, workers: &Workers, work: impl FnOnce() -> Result<T> + Send + 'static) {
        let (sender, receiver) = sync_channel(1);
        let job = move || {
            let outcome = catch_panic(|| Ok(work()));
            drop(
                sender.send(outcome.unwrap_or_else(|panic| Err(Error::io("finish a task", panic)))),
            );
        };
        let job = Arc::new(Unclaimed(Mutex::new(Some(Box::new(job)))));
        self.tasks.push_back((job.clone(), receiver));
        // If no thread can be had, `next` runs the job.
        let _ = workers.submit(move || _ = job.run());
    }

    /// The result of the oldest job.
    pub fn next(&mut self) -> Option<Result<T>> {
        let (job, result) = self.tasks.pop_front()?;
        job.run();
        Some(result.recv().expect("a job that has been taken sends its result, even on a panic"))
    }

    /// Like `next`, but runs later jobs instead of sleeping. Where the jobs never wait, that keeps
    /// every core busy without a thread being woken for each.
    pub fn next_helping(&mut self) -> Option<Result<T>> {
        loop {
            if let Ok(result) = self.tasks.front()?.1.try_recv() {
                self.tasks.pop_front();
                return Some(result);
            }
            if !self.tasks.iter().any(|(job, _)| job.run()) {
                return self.next();
            }
        }
    }
}

/// Jobs that have begun end by themselves, and the others never do begin.
impl<T> Drop for OrderedTasks<T> {
    fn drop(&mut self) {
        for (job, _) in &self.tasks {
            let unwanted = job.0.lock().take();
            drop(unwanted);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::mpsc::{Sender, channel};

    /// Their one thread is taken until the sender is dropped.
    fn busy_workers() -> (Workers, Sender<()>) {
        let (workers, (release, held)) = (Workers::new("test", 1), channel());
        workers.submit(move || held.recv().unwrap_or_default()).unwrap();
        (workers, release)
    }

    #[test]
    fn a_caller_gets_its_results_in_order_while_every_worker_is_taken() {
        let (workers, _release) = busy_workers();
        for next in [OrderedTasks::next, OrderedTasks::next_helping] {
            let mut tasks = OrderedTasks::new();
            (0..5).for_each(|number| tasks.start(&workers, move || Ok(number)));
            let results: Result<Vec<_>> = std::iter::from_fn(|| next(&mut tasks)).collect();
            assert_eq!(results.unwrap(), [0, 1, 2, 3, 4]);
        }
    }

    #[test]
    fn a_task_that_panics_is_an_error_and_the_next_one_runs() {
        let (workers, mut tasks) = (Workers::new("test", 1), OrderedTasks::new());
        tasks.start(&workers, || panic!("on purpose"));
        tasks.start(&workers, || Ok(7));
        let message = tasks.next().unwrap().unwrap_err().to_string();
        assert!(message.contains("panicked") && message.contains("on purpose"), "{message}");
        assert_eq!(tasks.next().unwrap().unwrap(), 7);
    }

    #[test]
    fn a_drop_lets_go_of_the_jobs_that_have_not_begun() {
        let ((workers, _release), captured) = (busy_workers(), Arc::new(()));
        let (mut tasks, theirs) = (OrderedTasks::new(), captured.clone());
        tasks.start(&workers, move || Ok(theirs));
        drop(tasks);
        assert_eq!(Arc::strong_count(&captured), 1);
    }
}
