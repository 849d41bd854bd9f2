//! Turns a client's error into the I/O error of a node.
//!
//! Invariant: of a server's reply only the status, the code and the message are kept. The rest may
//! echo the signed request, which has no place in a log. The kind is `InvalidData` only if the
//! server calls the object corrupt, since the layers above take that kind for rot.

use std::error::Error as StdError;
use std::io::{self, ErrorKind};

use object_store::Error;

const MESSAGE_CHARS: usize = 300;

/// Whether the object is not there, in a bucket that is.
pub(super) fn is_missing(error: &Error) -> bool {
    matches!(error, Error::NotFound { .. })
        && Refusal::within(error).is_none_or(|it| it.code() != Some("NoSuchBucket"))
}

/// Whether the server said that a range starts at or after the end of the object.
pub(super) fn is_past_end(error: &Error) -> bool {
    Refusal::within(error)
        .is_some_and(|it| it.status == Some(416) || it.code() == Some("InvalidRange"))
}

/// Whether the fault lies on the way to the objects, so that no other request would fare better.
pub(super) fn is_unreachable(error: &io::Error) -> bool {
    use ErrorKind::*;
    let is_away = matches!(
        error.kind(),
        NotConnected | TimedOut | ConnectionRefused | HostUnreachable | NetworkUnreachable
    );
    is_away || crate::node::is_local_fault(error)
}

pub(super) fn explain(error: Error) -> io::Error {
    if let Some(explained) = causes(&error).find_map(|cause| cause.downcast_ref::<Explained>()) {
        return explained.copy();
    }
    if let Some(refusal) = Refusal::within(&error) {
        return refusal.into();
    }
    let cause = root_cause(&error);
    match error {
        Error::NotFound { .. } => io::Error::new(ErrorKind::NotFound, cause),
        Error::NotImplemented { .. } | Error::NotSupported { .. } => {
            io::Error::new(ErrorKind::Unsupported, cause)
        }
        Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => {
            io::Error::new(ErrorKind::PermissionDenied, cause)
        }
        _ => cause,
    }
}

/// The innermost cause of an error that is no reply of a server's.
pub(super) fn root_cause(error: &(dyn StdError + 'static)) -> io::Error {
    let system = causes(error).filter_map(|cause| cause.downcast_ref::<io::Error>()).last();
    if let Some(code) = system.and_then(io::Error::raw_os_error) {
        // Whole, so that running out of descriptors is not taken for a lost node.
        return io::Error::from_raw_os_error(code);
    }
    let text = innermost_text(error);
    let kind = match system.map(io::Error::kind) {
        _ if text.contains("timed out") => ErrorKind::TimedOut,
        // TLS reports its failures as invalid data.
        None | Some(ErrorKind::InvalidData) => ErrorKind::Other,
        Some(kind) => kind,
    };
    io::Error::new(kind, printable(&text))
}

/// An error that is ready for the user, on its way through the client.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
#[cfg_attr(not(feature = "s3"), allow(dead_code))]
pub(super) struct Explained(pub io::Error);

impl Explained {
    pub fn copy(&self) -> io::Error {
        match self.0.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(self.0.kind(), self.0.to_string()),
        }
    }
}

/// A server's reply that a request has failed.
pub(super) struct Refusal {
    status: Option<u16>,
    code: Option<String>,
    pub message: Option<String>,
}

impl Refusal {
    /// `body` is S3's error document, or whatever a proxy has sent in its place.
    pub fn new(status: Option<u16>, body: &str) -> Self {
        let element = |name: &str| {
            let (_, rest) = body.split_once(&format!("<{name}>"))?;
            Some(rest.split_once('<')?.0.to_owned())
        };
        Self { status, code: element("Code"), message: element("Message") }
    }

    /// The client has no public type for a reply, and gives it only as text. The outer errors are
    /// passed over because they repeat the object's path, which may hold any words.
    fn within(error: &Error) -> Option<Self> {
        let text = innermost_text(error);
        let status =
            text.split_once("status code: ").and_then(|(_, rest)| rest.get(..3)?.parse().ok());
        Some(Self::new(status, &text)).filter(|it| it.status.is_some() || it.code.is_some())
    }

    pub fn code(&self) -> Option<&str> {
        self.code.as_deref()
    }

    /// `HostUnreachable` means that the server is busy or failing, and the same request may succeed later.
    pub fn kind(&self) -> ErrorKind {
        match (self.status.unwrap_or_default(), self.code().unwrap_or_default()) {
            (_, code) if code.to_lowercase().contains("corrupt") => ErrorKind::InvalidData,
            (507, _)
            | (_, "XMinioStorageFull" | "XMinioAdminBucketQuotaExceeded" | "QuotaExceeded") => {
                ErrorKind::StorageFull
            }
            (405 | 501, _) | (_, "NotImplemented") => ErrorKind::Unsupported,
            (408 | 429 | 500.., _)
            | (_, "InternalError" | "RequestTimeout" | "ServiceUnavailable" | "SlowDown") => {
                ErrorKind::HostUnreachable
            }
            (401 | 403, _)
            | (_, "AccessDenied" | "InvalidAccessKeyId" | "SignatureDoesNotMatch")
            | (_, "ExpiredToken" | "InvalidToken") => ErrorKind::PermissionDenied,
            (404, _) | (_, "NoSuchBucket") => ErrorKind::NotFound,
            (400, "InvalidArgument" | "InvalidRequest") => ErrorKind::InvalidInput,
            _ => ErrorKind::Other,
        }
    }

    fn advice(&self) -> &'static str {
        match (self.status, self.code(), self.kind()) {
            (_, Some("NoSuchBucket"), _) => "; create the bucket first",
            (_, Some("RequestTimeTooSkewed"), _) => "; check this machine's clock",
            (Some(300..400), ..) | (_, Some("AuthorizationHeaderMalformed"), _) => {
                "; check the remote's `endpoint`, `region` and `virtual_host`"
            }
            (.., ErrorKind::PermissionDenied) => "; check the remote's keys and what they may do",
            (.., ErrorKind::HostUnreachable) => {
                "; the server is busy or failing, so try again later"
            }
            _ => "",
        }
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        let what = match refusal.code() {
            Some(code) => format!("{code}: {}", refusal.message.as_deref().unwrap_or("no message")),
            None => format!("HTTP status {}", refusal.status.unwrap_or_default()),
        };
        Self::new(refusal.kind(), printable(&what) + refusal.advice())
    }
}

fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&cause| cause.source())
}

fn innermost_text(error: &(dyn StdError + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

fn printable(text: &str) -> String {
    let visible = |letter: char| if letter.is_control() { ' ' } else { letter };
    let text: String = text.chars().take(MESSAGE_CHARS).map(visible).collect();
    text.trim_end_matches(['.', ' ']).to_owned()
}
