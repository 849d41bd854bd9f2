//! What a node's error says about the node.

use std::io;

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether an error is this process's own trouble, and so says nothing about the node.
pub(crate) fn is_local_fault(error: &io::Error) -> bool {
    use rustix::io::Errno;
    error.kind() == io::ErrorKind::OutOfMemory
        || matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// The error for a fault that [`is_local_fault`].
pub(crate) fn local_fault(error: &io::Error) -> crate::Error {
    let cause = io::Error::new(error.kind(), error.to_string());
    let action = "go on, as this process is out of file descriptors, threads or memory \
                  (raise its limits, as with `ulimit -n`)";
    crate::Error::io(action, cause)
}
