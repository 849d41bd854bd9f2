//! Locks on a directory node.
//!
//! Invariant: the kernel drops a lock with its process, so none is ever cleared by hand. The
//! write lock is on the node's own directory, so there is no lock file to remove by mistake.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::node::{Area, Lock, LockGuard, Session};

/// Holds one empty file for each session under way.
pub(super) const FOLDER: &str = "sessions";

struct Held {
    file: File,
    to_remove: Option<PathBuf>,
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(path) = &self.to_remove {
            let _ = fs::remove_file(path);
        }
        // A forked child shares the descriptor until it executes, so closing is not enough.
        let _ = self.file.unlock();
    }
}

pub(super) fn try_lock(root: &Path, lock: Lock) -> io::Result<Option<LockGuard>> {
    let held = match lock {
        Lock::Write => hold(File::open(root)?)?,
        Lock::Next => hold(File::open(root.join(Area::Claims.folder()))?)?,
        Lock::Session(session) => hold_file(root.join(FOLDER).join(session.to_string()))?,
    };
    Ok(held.map(|held| Box::new(held) as LockGuard))
}

/// Removes the files of sessions whose process has died.
pub(super) fn sweep(root: &Path) {
    for entry in fs::read_dir(root.join(FOLDER)).into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(Session::parse).is_some() {
            let _ = hold_file(entry.path());
        }
    }
}

fn hold(file: File) -> io::Result<Option<Held>> {
    match file.try_lock() {
        Ok(()) => Ok(Some(Held { file, to_remove: None })),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn hold_file(path: PathBuf) -> io::Result<Option<Held>> {
    loop {
        let file = File::options().append(true).create(true).open(&path)?;
        let Some(mut held) = hold(file)? else { return Ok(None) };
        // The last holder may have removed the file between our opening and locking it.
        if held.file.metadata()?.nlink() > 0 {
            held.to_remove = Some(path);
            return Ok(Some(held));
        }
    }
}
