//! Locks and condition variables that a [scheduler](super::scheduler) can wait on.
//!
//! They are the standard library's, without poisoning: a job that panics is an error, and later
//! work goes on. They keep no table for the whole process, which a fork would leave full of
//! threads that the child does not have.

use std::ops::{Deref, DerefMut};
use std::sync::{self, PoisonError, TryLockError, TryLockResult};
use std::time::Duration;

use super::clock::Instant;
use super::scheduler::{self, WaitQueue, Whom, Woken};

#[derive(Debug, Default)]
pub(crate) struct Mutex<T> {
    inner: sync::Mutex<T>,
    waiters: WaitQueue,
}

#[derive(Debug, Default)]
pub(crate) struct RwLock<T> {
    inner: sync::RwLock<T>,
    waiters: WaitQueue,
}

#[derive(Debug, Default)]
pub(crate) struct Condvar {
    inner: sync::Condvar,
    waiters: WaitQueue,
}

pub(crate) struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    /// `None` only while a function that has borrowed the guard has given the lock up.
    held: Option<Guard<'a, sync::MutexGuard<'a, T>>>,
}

pub(crate) type RwLockReadGuard<'a, T> = Guard<'a, sync::RwLockReadGuard<'a, T>>;
pub(crate) type RwLockWriteGuard<'a, T> = Guard<'a, sync::RwLockWriteGuard<'a, T>>;

/// A guard of the standard library's, which also wakes the simulated threads that want its lock.
pub(crate) struct Guard<'a, G> {
    inner: G,
    wake: WakeOnDrop<'a>,
}

struct WakeOnDrop<'a>(&'a WaitQueue);

impl Drop for WakeOnDrop<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.unpark(Whom::All);
    }
}

impl<'a, G> Guard<'a, G> {
    #[inline]
    fn try_take(waiters: &'a WaitQueue, attempt: TryLockResult<G>) -> Option<Self> {
        let inner = match attempt {
            Ok(inner) => inner,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        Some(Self { inner, wake: WakeOnDrop(waiters) })
    }

    #[inline]
    fn take(
        waiters: &'a WaitQueue,
        attempt: impl Fn() -> TryLockResult<G>,
        block: impl FnOnce() -> sync::LockResult<G>,
    ) -> Self {
        loop {
            if let Some(guard) = Self::try_take(waiters, attempt()) {
                return guard;
            }
            let Some(scheduler) = scheduler::current() else {
                let inner = block().unwrap_or_else(PoisonError::into_inner);
                return Self { inner, wake: WakeOnDrop(waiters) };
            };
            waiters.park(scheduler, None);
        }
    }
}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self { inner: sync::Mutex::new(value), waiters: WaitQueue::new() }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        let held = Guard::take(&self.waiters, || self.inner.try_lock(), || self.inner.lock());
        MutexGuard { mutex: self, held: Some(held) }
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let held = Guard::try_take(&self.waiters, self.inner.try_lock())?;
        Some(MutexGuard { mutex: self, held: Some(held) })
    }

    pub fn into_inner(self) -> T {
        self.inner.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> MutexGuard<'_, T> {
    /// Gives the lock up while `work` runs.
    pub fn unlocked<U>(guard: &mut Self, work: impl FnOnce() -> U) -> U {
        guard.held = None;
        let outcome = work();
        *guard = guard.mutex.lock();
        outcome
    }
}

impl<T> RwLock<T> {
    pub const fn new(value: T) -> Self {
        Self { inner: sync::RwLock::new(value), waiters: WaitQueue::new() }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        Guard::take(&self.waiters, || self.inner.try_read(), || self.inner.read())
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        Guard::take(&self.waiters, || self.inner.try_write(), || self.inner.write())
    }
}

impl Condvar {
    pub const fn new() -> Self {
        Self { inner: sync::Condvar::new(), waiters: WaitQueue::new() }
    }

    /// Like every wait here, it may end although nobody has notified.
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.wait_at_most(guard, None);
    }

    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) -> Woken {
        self.wait_at_most(guard, Some(timeout))
    }

    pub fn wait_until<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Instant) -> Woken {
        self.wait_for(guard, deadline - Instant::now())
    }

    fn wait_at_most<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Option<Duration>) -> Woken {
        if let Some(scheduler) = scheduler::current() {
            return MutexGuard::unlocked(guard, || self.waiters.park(scheduler, timeout));
        }
        let Guard { inner, wake } = guard.held.take().expect(HELD);
        let wait = || self.inner.wait_timeout(inner, timeout.unwrap_or(Duration::MAX));
        let (inner, outcome) = self.waiters.join(wait).unwrap_or_else(PoisonError::into_inner);
        guard.held = Some(Guard { inner, wake });
        if outcome.timed_out() { Woken::TimedOut } else { Woken::Notified }
    }

    pub fn notify_one(&self) {
        self.notify(Whom::One);
    }

    pub fn notify_all(&self) {
        self.notify(Whom::All);
    }

    fn notify(&self, whom: Whom) {
        // The standard library would make a system call even with nobody to wake.
        if !self.waiters.has_waiters() {
            return;
        }
        match (scheduler::current(), whom) {
            (Some(_), _) => self.waiters.unpark(whom),
            (None, Whom::One) => self.inner.notify_one(),
            (None, Whom::All) => self.inner.notify_all(),
        }
    }
}

const HELD: &str = "a guard that is not borrowed holds its lock";

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.held.as_ref().expect(HELD)
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().expect(HELD)
    }
}

impl<G: Deref> Deref for Guard<'_, G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<'_, G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}
