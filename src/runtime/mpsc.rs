//! The standard library's channels, in a form that a [scheduler](super::scheduler) can wait on.

use std::sync::Arc;
use std::sync::mpsc as inner;
pub(crate) use std::sync::mpsc::{RecvError, RecvTimeoutError, SendError, TryRecvError};
use std::time::Duration;

use super::clock::Instant;
use super::scheduler::{self, Scheduler, WaitQueue, Whom};

pub(crate) struct Sender<T>(inner::Sender<T>, End);
pub(crate) struct SyncSender<T>(inner::SyncSender<T>, End);
pub(crate) struct Receiver<T>(inner::Receiver<T>, End);

/// Wakes the simulated threads at a channel's other ends, also when this end is dropped.
#[derive(Clone, Default)]
struct End(Arc<WaitQueue>);

impl End {
    fn wake_after<T>(&self, outcome: T) -> T {
        self.0.unpark(Whom::All);
        outcome
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.0.unpark(Whom::All);
    }
}

pub(crate) fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let ((sender, receiver), end) = (inner::channel(), End::default());
    (Sender(sender, end.clone()), Receiver(receiver, end))
}

/// A channel that holds at most `bound` messages, which must be at least one.
pub(crate) fn sync_channel<T>(bound: usize) -> (SyncSender<T>, Receiver<T>) {
    assert!(bound > 0, "simulated threads cannot meet at a channel without room");
    let ((sender, receiver), end) = (inner::sync_channel(bound), End::default());
    (SyncSender(sender, end.clone()), Receiver(receiver, end))
}

impl<T> Sender<T> {
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        self.1.wake_after(self.0.send(message))
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1.clone())
    }
}

impl<T> SyncSender<T> {
    pub fn send(&self, mut message: T) -> Result<(), SendError<T>> {
        let Some(scheduler) = scheduler::current() else { return self.0.send(message) };
        loop {
            message = match self.0.try_send(message) {
                Ok(()) => return self.1.wake_after(Ok(())),
                Err(inner::TrySendError::Disconnected(message)) => return Err(SendError(message)),
                Err(inner::TrySendError::Full(message)) => message,
            };
            self.1.0.park(scheduler, None);
        }
    }
}

impl<T> Receiver<T> {
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.0.try_recv().map(|message| self.1.wake_after(message))
    }

    pub fn recv(&self) -> Result<T, RecvError> {
        match scheduler::current() {
            None => self.0.recv(),
            Some(scheduler) => self.recv_parked(scheduler, None).map_err(|_| RecvError),
        }
    }

    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        match scheduler::current() {
            None => self.0.recv_timeout(timeout),
            Some(scheduler) => self.recv_parked(scheduler, Instant::now().checked_add(timeout)),
        }
    }

    fn recv_parked(
        &self,
        scheduler: &dyn Scheduler,
        deadline: Option<Instant>,
    ) -> Result<T, RecvTimeoutError> {
        loop {
            let left = deadline.map(|deadline| deadline - Instant::now());
            match self.try_recv() {
                Ok(message) => return Ok(message),
                Err(TryRecvError::Disconnected) => return Err(RecvTimeoutError::Disconnected),
                Err(_) if left == Some(Duration::ZERO) => return Err(RecvTimeoutError::Timeout),
                Err(TryRecvError::Empty) => self.1.0.park(scheduler, left),
            };
        }
    }
}
