//! Why a request fails, and what its client is told.
//!
//! Invariant: only a key that is known to be absent is a 404, and a client never learns the server's
//! paths. Those are in the log, under the request's id.

use std::io;

use duplet::ErrorKind;
use s3s::{S3Error, s3_error};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    /// The request is wrong, or does not suit what the store holds.
    Refused(S3Error),
    /// The store could not do it.
    Store(duplet::Error),
}

/// Returns [`Error::Refused`] with an S3 error code and a formatted message.
macro_rules! refuse {
    ($code:ident, $($message:tt)+) => {
        return Err(s3s::S3Error::with_message(s3s::S3ErrorCode::$code, format!($($message)+)).into())
    };
}
pub(super) use refuse;

impl From<S3Error> for Error {
    fn from(error: S3Error) -> Self {
        Self::Refused(error)
    }
}

impl From<duplet::Error> for Error {
    fn from(error: duplet::Error) -> Self {
        Self::Store(error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Store(error.into())
    }
}

impl Error {
    /// What the client is told. A failure of the store is logged as well.
    pub fn report(self, request_id: &str) -> S3Error {
        let mut reply = match self {
            Self::Refused(error) => error,
            Self::Store(error) => {
                tracing::warn!(request_id, "a request failed: {error}");
                translate(&error)
            }
        };
        reply.set_request_id(request_id);
        reply
    }
}

fn translate(error: &duplet::Error) -> S3Error {
    let is_full = error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::StorageFull);
    match error.kind() {
        ErrorKind::NoQuorum if is_full => {
            s3_error!(
                ServiceUnavailable,
                "too few of the store's disks have room; nothing was changed"
            )
        }
        ErrorKind::NoQuorum => {
            s3_error!(
                ServiceUnavailable,
                "too few of the store's disks are well; nothing was changed"
            )
        }
        ErrorKind::OutcomeUnknown => s3_error!(
            ServiceUnavailable,
            "disks failed during the write, which may or may not take effect"
        ),
        ErrorKind::Unavailable => {
            s3_error!(ServiceUnavailable, "the disks that hold this are away; try again later")
        }
        ErrorKind::Busy | ErrorKind::Changed | ErrorKind::Conflict => {
            s3_error!(SlowDown, "other writers were in the way; nothing was changed, so try again")
        }
        ErrorKind::Corrupt => s3_error!(InternalError, "the stored data is damaged beyond repair"),
        _ => s3_error!(InternalError, "the server could not do that; its log says why"),
    }
}
