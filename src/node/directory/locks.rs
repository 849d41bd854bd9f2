//! The locks by which writers take turns on a directory.
//!
//! Invariant: the kernel drops a lock with its process, so none is ever cleared by hand. The lock
//! that excludes is on the directory itself, so there is no lock file to remove by mistake. Where
//! that one does not reach every writer, a file is locked as well, since many network file systems
//! pass such locks on. Nothing but fairness rests on the file.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;

use super::lock_thread::{self, Attempt};
use super::sharing::{self, NEXT_LOCK, Promptness, Sharing, WRITE_LOCK};
use crate::format::Area;
use crate::node::access::Access;
use crate::node::errors::Step;
use crate::node::{LockGuard, is_local_fault};

/// A file or directory that is locked until this is dropped.
pub(super) struct Locked(pub File);

impl Locked {
    /// `None` if the lock is held. `path` is only for messages.
    pub fn try_new(file: File, path: &Path) -> io::Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).step("lock", path),
        }
    }

    fn wait_for(file: File, path: &Path) -> io::Result<Self> {
        file.lock().step("lock", path)?;
        Ok(Self(file))
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // A forked child shares the descriptor until it executes, so closing is not enough.
        let _ = self.0.unlock();
    }
}

pub(super) fn try_write(root: &Path, sharing: &Sharing) -> io::Result<Option<LockGuard>> {
    if sharing.locks_exclude() && sharing.promptness() != Promptness::None {
        match lock_thread::try_lock(root) {
            Attempt::Locked(guard) => return Ok(Some(Box::new(guard))),
            Attempt::Busy => return Ok(None),
            Attempt::Unsupported => {}
        }
    }
    try_both(root, root, WRITE_LOCK, sharing)
}

/// A share of the write lock that [`lock_thread`] holds, which outlasts a kill for as long as the
/// write that holds it does. `None` if the lock is an exclusive one, which lasts that long itself.
pub(super) fn share(root: &Path, sharing: &Sharing) -> io::Result<Option<Locked>> {
    if sharing.promptness() == Promptness::None {
        return Ok(None);
    }
    let folder = File::open(root).step("open the folder", root)?;
    Ok(folder.try_lock_shared().is_ok().then(|| Locked(folder)))
}

pub(super) fn try_next(root: &Path, sharing: &Sharing) -> io::Result<Option<LockGuard>> {
    try_both(root, &root.join(Area::Claims.folder()), NEXT_LOCK, sharing)
}

fn try_both(
    root: &Path,
    folder: &Path,
    file: &str,
    sharing: &Sharing,
) -> io::Result<Option<LockGuard>> {
    let opened = File::open(folder).step("open the folder", folder)?;
    let Some(on_folder) = Locked::try_new(opened, folder)? else { return Ok(None) };
    if sharing.locks_exclude() {
        return Ok(Some(Box::new(on_folder)));
    }
    let path = root.join(file);
    match open_or_create(root, &path).and_then(|file| Locked::try_new(file, &path)) {
        Ok(Some(on_file)) => Ok(Some(Box::new((on_file, on_folder)))),
        Ok(None) => Ok(None),
        Err(error) if is_local_fault(&error) => Err(error),
        // The disk is full or read-only, or it has no locks. A full one must still take a delete.
        Err(_) => Ok(Some(Box::new(on_folder))),
    }
}

/// Tells the machine that has the disk that it is not the only writer.
pub(super) fn announce_remote_writer(root: &Path) -> io::Result<()> {
    open_or_create(root, &root.join(WRITE_LOCK)).map(drop)
}

/// Waits for the lock of any `directory`, and for that of `file` in it if the directory is shared.
pub(super) fn wait_for(directory: &Path, file: &str) -> io::Result<LockGuard> {
    let opened = File::open(directory).step("open the folder", directory)?;
    let on_folder = Locked::wait_for(opened, directory)?;
    let path = directory.join(file);
    if sharing::is_local(directory).unwrap_or(false) && !path.exists() {
        return Ok(Box::new(on_folder));
    }
    let on_file = open_or_create(directory, &path).and_then(|file| Locked::wait_for(file, &path));
    Ok(Box::new((on_file.ok(), on_folder)))
}

fn open_or_create(root: &Path, path: &Path) -> io::Result<File> {
    match open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        outcome => return outcome,
    }
    match Access::within(root)?.create_file(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => open(path),
        outcome => outcome,
    }
}

/// NFS locks a file only if it is open for writing. Elsewhere reading is enough.
pub(super) fn open(path: &Path) -> io::Result<File> {
    match File::options().read(true).write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => File::open(path),
        outcome => outcome,
    }
    .step("open", path)
}
