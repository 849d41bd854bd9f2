//! Keeps the store's blocking calls off the caller's runtime.
//!
//! Invariant: work that was started runs to its end, whether or not its future is still polled.

use std::ops::{Deref, DerefMut};

use object_store::Result;
use tokio::runtime::Handle;

use super::errors::generic;
use crate::node::bucket::runtime;

/// The caller's Tokio runtime, or duplet's own under any other executor.
pub(super) fn pool() -> Result<Handle> {
    Handle::try_current().or_else(|_| runtime::handle().cloned().map_err(generic))
}

pub(super) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match pool()?.spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(cancelled) => Err(generic(cancelled)),
    }
}

/// A value whose `drop` may wait on a node, and so is sent to a blocking thread.
pub(super) struct DropAside<T: Send + 'static>(Option<T>);

impl<T: Send + 'static> DropAside<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T: Send + 'static> Deref for DropAside<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only `drop` takes the value")
    }
}

impl<T: Send + 'static> DerefMut for DropAside<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("only `drop` takes the value")
    }
}

impl<T: Send + 'static> Drop for DropAside<T> {
    fn drop(&mut self) {
        // Outside a runtime the process may be about to exit, so there it is dropped in place.
        if let Ok(runtime) = Handle::try_current() {
            let value = self.0.take();
            runtime.spawn_blocking(move || drop(value));
        }
    }
}
