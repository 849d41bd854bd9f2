//! Multipart uploads.
//!
//! Invariant: parts are written in the order of the `put_part` calls, however their futures are
//! polled, and a future is ready only once its part is written. So no part waits in memory for an
//! earlier one to be polled, and a caller that awaits its parts bounds the memory used.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{fmt, mem};

use async_trait::async_trait;
use object_store::path::Path;
use object_store::{MultipartUpload, PutPayload, PutResult, Result, UploadPart};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::errors::{generic, translate};
use super::{DupletStore, blocking};
use crate::{Batch, Condition, Error, Writer};

type Step = Box<dyn FnOnce(&mut State) + Send>;

/// How far the upload has come, or why it has ended.
type State = crate::Result<Stage>;

enum Stage {
    Writing(Box<Writer>),
    /// A `complete` has failed, and the next tries the same commit.
    Committing(Batch),
}

pub(super) struct Upload {
    adapter: DupletStore,
    path: Path,
    queue: Arc<Mutex<Queue>>,
}

struct Queue {
    steps: VecDeque<Step>,
    /// Taken by the thread that works through the steps, so that there is at most one.
    idle: Option<State>,
}

fn ended(how: &str) -> State {
    Err(Error::invalid(format!("the upload was {how}; start another")))
}

impl Upload {
    pub fn new(adapter: DupletStore, path: Path, writer: Writer) -> Self {
        let queue =
            Queue { steps: VecDeque::new(), idle: Some(Ok(Stage::Writing(Box::new(writer)))) };
        Self { adapter, path, queue: Arc::new(Mutex::new(queue)) }
    }

    /// Queues `step` now; the future only tells how it went.
    fn enqueue<T: Send + 'static, F: FnOnce(&mut State) -> Result<T> + Send + 'static>(
        &self,
        step: F,
    ) -> impl Future<Output = Result<T>> + Send + use<T, F> {
        let (sender, outcome) = oneshot::channel();
        let queued = blocking::pool().map(|pool| {
            let mut queue = self.queue.lock();
            queue.steps.push_back(Box::new(move |state| drop(sender.send(step(state)))));
            let idle = queue.idle.take();
            drop(queue);
            if let Some(state) = idle {
                let worker = Worker { queue: self.queue.clone(), state: Some(state) };
                pool.spawn_blocking(move || worker.run());
            }
        });
        if queued.is_err() {
            // Leaving a step out would leave a hole, so no later one may succeed.
            self.queue.lock().steps.push_back(Box::new(|state| *state = ended("interrupted")));
        }
        async move {
            queued?;
            outcome.await.unwrap_or_else(|_| Err(generic("the upload was aborted; start another")))
        }
    }

    fn discard(&self) -> impl Future<Output = Result<()>> + use<> {
        self.queue.lock().steps.clear();
        self.enqueue(|state| {
            *state = ended("aborted");
            Ok(())
        })
    }
}

/// Works through the queue until it is empty.
struct Worker {
    queue: Arc<Mutex<Queue>>,
    state: Option<State>,
}

impl Worker {
    fn run(mut self) {
        while let Some(state) = &mut self.state {
            let mut queue = self.queue.lock();
            match queue.steps.pop_front() {
                Some(step) => {
                    drop(queue);
                    step(state);
                }
                None => queue.idle = self.state.take(),
            }
        }
    }
}

/// A worker that panics, or whose runtime shuts down first, must leave no future waiting for ever.
impl Drop for Worker {
    fn drop(&mut self) {
        if self.state.is_some() {
            let mut queue = self.queue.lock();
            queue.steps.clear();
            queue.idle = Some(ended("interrupted"));
        }
    }
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let path = self.path.clone();
        Box::pin(self.enqueue(move |state| {
            let stage = state.as_mut().map_err(|error| translate(error.clone(), &path))?;
            let Stage::Writing(writer) = stage else {
                return Err(generic("the upload is being completed, and takes no more parts"));
            };
            super::write(writer, &data).map_err(|error| {
                *state = Err(error.clone());
                translate(error, &path)
            })
        }))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let (store, path) = (self.adapter.store.clone(), self.path.clone());
        self.enqueue(move |state| {
            let batch = mem::replace(state, ended("ended")).and_then(|stage| match stage {
                Stage::Writing(writer) => super::finish(*writer, &path, Condition::Always),
                Stage::Committing(batch) => Ok(batch),
            });
            let mut batch = batch.map_err(|error| translate(error, &path))?;
            let outcome = super::commit(&store, &mut batch, &path, Condition::Always);
            if !batch.is_empty() {
                *state = Ok(Stage::Committing(batch));
            }
            outcome
        })
        .await
    }

    async fn abort(&mut self) -> Result<()> {
        self.discard().await
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !matches!(self.queue.lock().idle, Some(Err(_))) {
            drop(self.discard());
        }
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload").field("path", &self.path).finish_non_exhaustive()
    }
}
