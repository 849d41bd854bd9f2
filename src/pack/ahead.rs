//! Work that is started ahead of its use, and taken back in order.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, sync_channel};

use crate::node::{Workers, local_fault};
use crate::{Error, ErrorKind, Result};

pub(crate) struct Ahead<T> {
    started: VecDeque<Receiver<Result<T>>>,
}

impl<T: Send + 'static> Ahead<T> {
    pub fn new() -> Self {
        Self { started: VecDeque::new() }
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
        let (sender, receiver) = sync_channel(1);
        workers.submit(move || drop(sender.send(work()))).map_err(|error| local_fault(&error))?;
        self.started.push_back(receiver);
        Ok(())
    }

    /// Starts work that only computes; without a pool, does it now.
    pub fn compute(
        &mut self,
        pool: Option<&rayon::ThreadPool>,
        work: impl FnOnce() -> T + Send + 'static,
    ) {
        let (sender, receiver) = sync_channel(1);
        let job = move || drop(sender.send(Ok(work())));
        match pool {
            Some(pool) => pool.spawn_fifo(job),
            None => job(),
        }
        self.started.push_back(receiver);
    }

    /// Waits for the oldest piece of work.
    pub fn next(&mut self) -> Option<Result<T>> {
        let outcome = self.started.pop_front()?.recv();
        Some(outcome.unwrap_or_else(|_| Err(Error::new(ErrorKind::Io, "a worker thread died"))))
    }

    /// Lets go of the work under way, which ends by itself.
    pub fn clear(&mut self) {
        self.started.clear();
    }
}
