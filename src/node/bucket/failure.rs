//! Turns a client's error into the I/O error of a node.
//!
//! Invariant: of a server's reply only the code and the message are kept. The rest may echo the
//! access key and the signed request, which have no place in a log.

use std::error::Error as _;
use std::io::{self, ErrorKind};

use object_store::Error;

const MESSAGE_CHARS: usize = 300;

/// Whether the object is not there, in a bucket that is.
pub(super) fn is_missing(error: &Error) -> bool {
    matches!(error, Error::NotFound { .. }) && !has_code(error, "NoSuchBucket")
}

/// Whether the server said that a range starts at or after the end of the object.
pub(super) fn is_past_end(error: &Error) -> bool {
    has_code(error, "InvalidRange")
}

fn has_code(error: &Error, code: &str) -> bool {
    element(&error.to_string(), "Code") == Some(code)
}

/// The client has no type for S3's error document, and gives it only as a part of its text.
fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = text.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0)
}

pub(super) fn explain(error: Error) -> io::Error {
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    let system = causes().filter_map(|cause| cause.downcast_ref::<io::Error>()).last();
    if let Some(code) = system.and_then(io::Error::raw_os_error) {
        // Whole, so that running out of descriptors is not taken for a lost node.
        return io::Error::from_raw_os_error(code);
    }
    let text = error.to_string();
    let code = element(&text, "Code");
    let (kind, advice) = match (code, &error) {
        (Some("NoSuchBucket"), _) => (ErrorKind::NotFound, "; create the bucket first"),
        (Some("XMinioStorageFull" | "XMinioAdminBucketQuotaExceeded" | "QuotaExceeded"), _) => {
            (ErrorKind::StorageFull, "")
        }
        (Some("AccessDenied" | "InvalidAccessKeyId" | "SignatureDoesNotMatch"), _)
        | (_, Error::PermissionDenied { .. } | Error::Unauthenticated { .. }) => {
            (ErrorKind::PermissionDenied, "; check the remote's keys and what they may do")
        }
        (Some("SlowDown"), _) => (ErrorKind::ResourceBusy, ""),
        (_, Error::NotFound { .. }) => (ErrorKind::NotFound, ""),
        _ if causes().any(|cause| cause.to_string().contains("timed out")) => {
            (ErrorKind::TimedOut, "")
        }
        _ => (system.map_or(ErrorKind::Other, io::Error::kind), ""),
    };
    let what = match code {
        Some(code) => format!("{code}: {}", element(&text, "Message").unwrap_or("no message")),
        None => causes().last().map_or_else(|| text.clone(), ToString::to_string),
    };
    let printable = |letter: char| if letter.is_control() { ' ' } else { letter };
    let what: String = what.chars().take(MESSAGE_CHARS).map(printable).collect();
    io::Error::new(kind, format!("{}{advice}", what.trim_end_matches(['.', ' '])))
}
