//! What a node's error says about the node.

use std::io;
use std::path::{Path, PathBuf};

use crate::runtime::note_progress;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {path:?}: {cause}")]
struct FailedStep {
    action: &'static str,
    path: PathBuf,
    #[source]
    cause: io::Error,
}

/// Ends one call to a file system. That is progress, and an error gets what was being done, and to
/// which file.
pub(super) trait Step {
    /// `action` completes "cannot ... PATH". The error keeps its kind.
    fn step(self, action: &'static str, path: &Path) -> Self;
}

impl<T> Step for io::Result<T> {
    fn step(self, action: &'static str, path: &Path) -> Self {
        note_progress();
        self.map_err(|cause| {
            io::Error::new(cause.kind(), FailedStep { action, path: path.to_owned(), cause })
        })
    }
}

/// The error as the operating system gave it.
fn without_step(error: &io::Error) -> &io::Error {
    let step = error.get_ref().and_then(|inner| inner.downcast_ref::<FailedStep>());
    step.map_or(error, |step| without_step(&step.cause))
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether an error is this process's own trouble, and so says nothing about the node.
pub(crate) fn is_local_fault(error: &io::Error) -> bool {
    use rustix::io::Errno;
    error.kind() == io::ErrorKind::OutOfMemory
        || matches!(Errno::from_io_error(without_step(error)), Some(Errno::MFILE | Errno::NFILE))
}
