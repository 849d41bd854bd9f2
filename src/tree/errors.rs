//! The errors that several parts of a tree operation make or look for.

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::thread::{self, Scope};

use crate::{Error, ErrorKind, Result};

/// `action` completes "cannot ...". A store's error that came through `Read` or `Write` keeps its
/// own kind and message.
pub fn io_error(action: impl Display, cause: impl Into<io::Error>) -> Error {
    cause.into().downcast().unwrap_or_else(|cause| Error::io(action, cause))
}

pub fn unreadable(path: &Path, cause: impl Into<io::Error>) -> Error {
    io_error(format_args!("read {path:?}"), cause)
}

pub fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "interrupted; nothing is lost, and a rerun does the rest")
}

/// Whether the store refused a write because nodes are full.
pub fn is_for_lack_of_room(error: &Error) -> bool {
    let is_full = |cause: &io::Error| cause.kind() == io::ErrorKind::StorageFull;
    error.kind() == ErrorKind::NoQuorum && error.io_error().is_some_and(is_full)
}

/// Like [`Scope::spawn`], which panics if the system has no thread to give.
pub fn spawn<'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() + Send + 'scope,
) -> Result<()> {
    let action = "start a thread, as this process is out of threads or memory (see `ulimit -u`)";
    let spawned = thread::Builder::new().spawn_scoped(scope, work);
    spawned.map(drop).map_err(|cause| Error::io(action, cause))
}

/// "1 file", "2 files".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
