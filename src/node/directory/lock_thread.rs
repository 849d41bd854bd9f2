//! Holds write locks in such a way that a kill frees them at once.
//!
//! The kernel drops a lock when its descriptor is closed, and closes a killed process's descriptors
//! only when the last of its threads has ended. One thread that is stuck on a hung disk would so
//! keep the locks of all disks. The thread here has a table of descriptors to itself, which goes
//! when it does.
//!
//! Invariant: a lock is taken as exclusive, and then held as shared. Other writers, release 1 among
//! them, ask for an exclusive lock, so that shuts them out just as well. It lets each write to a
//! journal or marker hold a [share of its own](super::locks::share) in the common table, and so a
//! disk with such a write stuck on it stays locked until the write has ended.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::cached;
use crate::runtime::PerProcess;

const IDLE_LIFE: Duration = Duration::from_secs(2);
/// Leaving the common table flushes some of the FUSE files in it, which a hung mount never answers.
const START_WAIT: Duration = Duration::from_secs(1);

pub(super) enum Attempt {
    Locked(Guard),
    Busy,
    /// The caller must take the lock itself, as on other systems and before Linux 5.12.
    Unsupported,
}

/// Gives the lock up when it is dropped.
pub(super) struct Guard {
    number: u64,
    /// The child of a fork has neither the lock nor the thread.
    process: u32,
}

enum Request {
    Lock(PathBuf, Sender<Attempt>),
    Unlock(u64, Sender<()>),
}

enum Thread {
    Stopped,
    Running(Sender<Request>),
    Impossible,
}

/// Requests are sent under this lock, and the thread ends under it, so that none is lost.
fn thread() -> MutexGuard<'static, Thread> {
    static THREAD: PerProcess<Mutex<Thread>> = PerProcess::new();
    let thread = THREAD.get_or_init(|| Mutex::new(Thread::Stopped));
    thread.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `directory` must be on a file system that opens a cached name without waiting.
pub(super) fn try_lock(directory: &Path) -> Attempt {
    let (reply, replies) = channel();
    let mut thread = thread();
    if matches!(*thread, Thread::Stopped) {
        *thread = start();
    }
    let Thread::Running(requests) = &*thread else { return Attempt::Unsupported };
    let _ = requests.send(Request::Lock(directory.to_owned(), reply));
    drop(thread);
    replies.recv().unwrap_or(Attempt::Unsupported)
}

impl Drop for Guard {
    fn drop(&mut self) {
        let (reply, replies) = channel();
        if self.process == std::process::id()
            && let Thread::Running(requests) = &*thread()
        {
            let _ = requests.send(Request::Unlock(self.number, reply));
        } else {
            return;
        }
        let _ = replies.recv();
    }
}

fn start() -> Thread {
    let ((requests, inbox), (report, reports)) = (channel(), channel());
    let run = move || {
        let is_apart = leave_common_descriptors().is_ok();
        if report.send(is_apart).is_ok() && is_apart {
            serve(&inbox);
        }
    };
    let builder = std::thread::Builder::new().name("duplet-locks".into()).stack_size(128 << 10);
    if builder.spawn(run).is_err() {
        return Thread::Stopped;
    }
    match reports.recv_timeout(START_WAIT) {
        Ok(true) => Thread::Running(requests),
        Ok(false) | Err(_) => Thread::Impossible,
    }
}

/// Nothing here may use a descriptor from another thread, log, or let a `File` out.
fn serve(inbox: &Receiver<Request>) {
    let (mut held, mut issued) = (BTreeMap::new(), 0);
    while let Some(request) = next_request(inbox, held.is_empty()) {
        match request {
            Request::Lock(directory, reply) => {
                let attempt = match lock(&directory) {
                    Ok(file) => {
                        issued += 1;
                        held.insert(issued, file);
                        Attempt::Locked(Guard { number: issued, process: std::process::id() })
                    }
                    Err(TryLockError::WouldBlock) => Attempt::Busy,
                    Err(TryLockError::Error(_)) => Attempt::Unsupported,
                };
                // `try_lock` waits for this reply, so the guard is never dropped on this thread.
                let _ = reply.send(attempt);
            }
            Request::Unlock(number, reply) => {
                held.remove(&number);
                let _ = reply.send(());
            }
        }
    }
}

/// `None` if the thread is to end.
fn next_request(inbox: &Receiver<Request>, may_end: bool) -> Option<Request> {
    if !may_end {
        return inbox.recv().ok();
    }
    if let Ok(request) = inbox.recv_timeout(IDLE_LIFE) {
        return Some(request);
    }
    let mut thread = thread();
    let request = inbox.try_recv().ok();
    if request.is_none() && matches!(*thread, Thread::Running(_)) {
        *thread = Thread::Stopped;
    }
    request
}

fn lock(directory: &Path) -> Result<File, TryLockError> {
    // One thread serves all disks, so it must wait for none.
    let file = cached::open(directory).map_err(TryLockError::Error)?;
    file.try_lock()?;
    // Linux converts a lock in one step, so no other writer can come between.
    file.try_lock_shared()?;
    Ok(file)
}

/// Gives this thread an empty table of descriptors.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn leave_common_descriptors() -> io::Result<()> {
    let mut signals = std::mem::MaybeUninit::uninit();
    // SAFETY: `sigfillset` fills the set before it is read. The descriptors that are closed are this
    // thread's copies. It owns none of them and uses no other thread's afterwards, not even in a
    // signal handler, since all signals are blocked first.
    let status = unsafe {
        libc::sigfillset(signals.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), std::ptr::null_mut());
        libc::syscall(libc::SYS_close_range, 0u32, u32::MAX, libc::CLOSE_RANGE_UNSHARE)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(not(target_os = "linux"))]
fn leave_common_descriptors() -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
