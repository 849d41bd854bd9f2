//! Maps the store's errors to those of `object_store`.
//!
//! Invariant: only a key that is known to be absent is `NotFound`. Clients take that variant as
//! leave to create or forget an object, so bytes that cannot be read just now must never give it.

use object_store::path::Path;
use object_store::{Error, Result, UpdateVersion};

use crate::{Condition, ErrorKind, Version};

pub(super) fn generic(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Generic { store: "duplet", source: source.into() }
}

pub(super) fn translate(error: crate::Error, path: &Path) -> Error {
    let (kind, path, source) = (error.kind(), path.to_string(), Box::new(error));
    match kind {
        ErrorKind::NotFound => Error::NotFound { path, source },
        ErrorKind::Conflict | ErrorKind::Changed => Error::Precondition { path, source },
        ErrorKind::Unsupported => Error::NotSupported { source },
        _ => generic(*source),
    }
}

/// The error of a commit that wrote `path` on `condition`.
pub(super) fn of_commit(error: crate::Error, path: &Path, condition: Condition) -> Error {
    match (error.kind(), condition) {
        (ErrorKind::Conflict, Condition::Absent) => {
            Error::AlreadyExists { path: path.to_string(), source: Box::new(error) }
        }
        _ => translate(error, path),
    }
}

/// The version that an update expects. An ETag that duplet never issued matches nothing.
pub(super) fn version_of(expected: UpdateVersion, path: &Path) -> Result<Version> {
    let e_tag = expected.e_tag.ok_or_else(|| generic("a conditional update needs an ETag"))?;
    e_tag.parse().map_err(|_| Error::Precondition {
        path: path.to_string(),
        source: format!("{e_tag:?} is not the object's ETag").into(),
    })
}
