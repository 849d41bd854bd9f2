//! The crate's one error type.
//!
//! A message names the cause and, where there is one, the next step. It names no command or flag,
//! since the program that shows it may have none: a [`Remedy`] carries that. Keys and paths are
//! quoted with `{:?}`, so that a user's text stays text on a terminal.

use std::io;
use std::sync::Arc;

use crate::{Remedy, Version};

/// The result of a duplet operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for programs to match on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No object has the key, or no snapshot has the name.
    NotFound,
    /// A condition did not hold. Nothing was changed, and [`Error::current_version`] says what
    /// the key has.
    Conflict,
    /// The version being read was overwritten or deleted, and its bytes are gone.
    Changed,
    /// The bytes cannot be read from the nodes at hand, but absent nodes may hold them.
    Unavailable,
    /// The bytes cannot be read, and no absent node would help.
    Corrupt,
    /// Too few nodes are well and have room. Nothing was changed. If some are full,
    /// [`Error::io_error`] is of the kind [`StorageFull`](io::ErrorKind::StorageFull).
    NoQuorum,
    /// Other work was in the way, such as a writer that kept its turn. Nothing was changed, and
    /// trying again may succeed.
    Busy,
    /// A commit failed part-way. It takes effect whole or not at all, and reads may show either
    /// until [`Store::settle`](crate::Store::settle) or a later commit succeeds.
    OutcomeUnknown,
    /// An argument, layout or setting is wrong. Nothing was changed.
    InvalidInput,
    /// The store was written in a format that this release does not know, or its format is too old
    /// for what was asked.
    Unsupported,
    /// The caller cancelled the operation. What was finished stays, and a rerun does the rest.
    Cancelled,
    /// The operating system refused something other than the I/O of one node.
    Io,
}

/// Why a store could not be opened or created, more exactly than its [`ErrorKind`] says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The directory lists no nodes, or every node that was given is blank.
    NoStore,
    /// The directory, or one of the nodes, already holds a store.
    AlreadyAStore,
    /// `duplet.toml` is there, but is garbled or cannot be read.
    UnreadableSettings,
}

/// An error, with a [kind](Error::kind) for programs and a message for people.
#[derive(Clone, Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
struct Details {
    kind: ErrorKind,
    message: String,
    key: Option<String>,
    nodes: Vec<String>,
    reason: Option<Reason>,
    remedy: Option<Remedy>,
    current_version: Option<Version>,
    /// In the message already, so not a source as well: a chain would print it twice.
    cause: Option<Arc<io::Error>>,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The key concerned, if the error is about one object.
    pub fn key(&self) -> Option<&str> {
        self.0.key.as_deref()
    }

    /// The names of the nodes whose absence or failure caused the error, if any.
    pub fn nodes(&self) -> &[String] {
        &self.0.nodes
    }

    /// The operating system's error, if one was the cause. The message tells of it too.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.cause.as_deref()
    }

    /// Why the store could not be opened or created, if that is one of the usual reasons.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let error = duplet::Store::open(dir.path()).unwrap_err();
    /// assert_eq!(error.reason(), Some(duplet::Reason::NoStore));
    /// # Ok::<(), duplet::Error>(())
    /// ```
    pub fn reason(&self) -> Option<Reason> {
        self.0.reason
    }

    /// The next step, if a call would help or tell more.
    pub fn remedy(&self) -> Option<&Remedy> {
        self.0.remedy.as_ref()
    }

    /// After a [`Conflict`](ErrorKind::Conflict), the version that the condition found under
    /// [the key](Self::key), or `None` if it found no object.
    pub fn current_version(&self) -> Option<Version> {
        self.0.current_version
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            key: None,
            nodes: Vec::new(),
            reason: None,
            remedy: None,
            current_version: None,
            cause: None,
        }))
    }

    /// Other crates' messages may quote the input as it is, so control characters are spelt as escapes.
    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        let mut text = String::new();
        for c in message.into().chars() {
            if c.is_control() && c != '\n' { text.extend(c.escape_debug()) } else { text.push(c) }
        }
        Self::new(ErrorKind::InvalidInput, text)
    }

    pub(crate) fn corrupt(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Corrupt, message)
    }

    /// `action` completes "cannot ...".
    pub(crate) fn io(action: impl std::fmt::Display, cause: io::Error) -> Self {
        let mut error = Self::new(ErrorKind::Io, format!("cannot {action}: {cause}"));
        // A node wraps the system's error in the step that failed, which the message now has.
        let code =
            cause.get_ref().and_then(|it| it.source()?.downcast_ref::<io::Error>()?.raw_os_error());
        error.0.cause = Some(Arc::new(code.map_or(cause, io::Error::from_raw_os_error)));
        error
    }

    pub(crate) fn with_key(mut self, key: &str) -> Self {
        self.0.key = Some(key.to_owned());
        self
    }

    pub(crate) fn with_nodes(mut self, nodes: Vec<String>) -> Self {
        self.0.nodes = nodes;
        self
    }

    pub(crate) fn with_reason(mut self, reason: impl Into<Option<Reason>>) -> Self {
        self.0.reason = reason.into();
        self
    }

    pub(crate) fn with_remedy(mut self, remedy: impl Into<Option<Remedy>>) -> Self {
        self.0.remedy = remedy.into();
        self
    }

    pub(crate) fn with_current_version(mut self, version: Option<Version>) -> Self {
        self.0.current_version = version;
        self
    }

    /// Says whether a lack of space was among the causes.
    pub(crate) fn for_lack_of_space(mut self, is_full: bool) -> Self {
        if is_full {
            self.0.cause = Some(Arc::new(io::ErrorKind::StorageFull.into()));
        }
        self
    }

    /// Whether it is a refusal that more space might have avoided.
    pub(crate) fn is_for_lack_of_space(&self) -> bool {
        self.kind() == ErrorKind::NoQuorum
            && self.io_error().is_some_and(|cause| cause.kind() == io::ErrorKind::StorageFull)
    }

    /// Whether the kind promises that the operation changed nothing.
    pub(crate) fn is_refusal(&self) -> bool {
        use ErrorKind::{Busy, Conflict, InvalidInput, NoQuorum};
        matches!(self.kind(), Busy | Conflict | InvalidInput | NoQuorum)
    }

    /// This error as that of one step, in an operation whose other steps may have changed things.
    pub(crate) fn of_one_step(mut self) -> Self {
        if let Some(rest) = self.0.message.strip_prefix("nothing was changed: ") {
            self.0.message = rest.to_owned();
        }
        self
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    /// Puts `context` before the message.
    pub(crate) fn within(mut self, context: impl std::fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }
}

/// Wraps the error, so that [`io::Error::downcast`] gives it back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::Corrupt => io::ErrorKind::InvalidData,
            ErrorKind::Unsupported => io::ErrorKind::Unsupported,
            ErrorKind::Busy => io::ErrorKind::ResourceBusy,
            _ => error.io_error().map_or(io::ErrorKind::Other, io::Error::kind),
        };
        io::Error::new(kind, error)
    }
}

/// Unwraps an error that came through [`io::Read`] or [`io::Write`]; any other becomes
/// [`ErrorKind::Io`].
impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        cause.downcast().unwrap_or_else(|cause| Self::io("read or write", cause))
    }
}
