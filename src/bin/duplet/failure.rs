//! How a command ends. Scripts depend on these exit codes and on the names of the error kinds.

use std::fmt::{self, Display};
use std::io;
use std::process::ExitCode;

use duplet::{ErrorKind, Remedy};
use serde_json::{Value, json};

use crate::text::{count, shell_argument};

/// What every command returns. `Ok` means that it has printed its report, good news or bad.
pub type Outcome<T = Exit> = Result<T, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    /// Failed, or some data cannot be read.
    Failed = 1,
    Usage = 2,
    /// All data can be read, but redundancy is short.
    Degraded = 3,
    NoSuchKey = 4,
    /// Nothing was changed: busy, or no quorum.
    TryLater = 5,
    /// A tree, a drain, a replacement or a conversion was done in part.
    Partial = 6,
    /// A tree and a directory differ.
    Differs = 7,
    /// What a shell reports for a command that Ctrl-C ended.
    Interrupted = 130,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        ExitCode::from(exit as u8)
    }
}

/// How the library begins the error of a commit that had no effect.
const NOTHING_CHANGED: &str = "nothing was changed: ";

/// Why a command, or one file of a tree, could not be done.
#[derive(Clone, Debug)]
pub struct Failure {
    kind: ErrorKind,
    message: String,
    is_partway: bool,
}

impl Failure {
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), is_partway: false }
    }

    /// The user asked for something that cannot be.
    pub fn usage(message: impl Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    /// `action` completes "cannot ...". A library error that came through `Read` or `Write` keeps
    /// its own kind and message.
    pub fn io(action: impl Display, cause: impl Into<io::Error>) -> Self {
        match cause.into().downcast::<duplet::Error>() {
            Ok(error) => error.into(),
            Err(cause) => Self::new(ErrorKind::Io, format!("cannot {action}: {cause}")),
        }
    }

    #[cfg(feature = "pir-http")]
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The message, without a claim that holds for one commit but not for the whole command.
    fn cause(&self) -> &str {
        self.message.strip_prefix(NOTHING_CHANGED).unwrap_or(&self.message)
    }

    pub fn exit(&self) -> Exit {
        match self.class().1 {
            // That code promises that nothing was changed.
            Exit::TryLater if self.is_partway => Exit::Partial,
            exit => exit,
        }
    }

    /// The same failure, in a command that had already changed something.
    pub fn after(self, done: impl Display) -> Self {
        let message = format!("stopped after {done}: {}", self.cause());
        Self { message, is_partway: true, ..self }
    }

    /// Like [`Failure::after`], unless nothing was deleted yet.
    pub fn after_deleting(self, objects: u64) -> Self {
        match objects {
            0 => self,
            _ => self.after(format_args!("deleting {}", count(objects, "object"))),
        }
    }

    pub fn details(&self) -> Value {
        json!({ "kind": self.class().0, "message": self.message })
    }

    pub fn to_json(&self) -> Value {
        json!({ "error": self.details() })
    }

    fn class(&self) -> (&'static str, Exit) {
        match self.kind {
            ErrorKind::NotFound => ("not_found", Exit::NoSuchKey),
            ErrorKind::Conflict => ("conflict", Exit::Failed),
            ErrorKind::Changed => ("changed", Exit::Failed),
            ErrorKind::Unavailable => ("unavailable", Exit::Failed),
            ErrorKind::Corrupt => ("corrupt", Exit::Failed),
            ErrorKind::NoQuorum => ("no_quorum", Exit::TryLater),
            ErrorKind::Busy => ("busy", Exit::TryLater),
            ErrorKind::OutcomeUnknown => ("outcome_unknown", Exit::Failed),
            ErrorKind::InvalidInput => ("invalid_input", Exit::Usage),
            ErrorKind::Unsupported => ("unsupported", Exit::Failed),
            ErrorKind::Cancelled => ("cancelled", Exit::Interrupted),
            _ => ("io", Exit::Failed),
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<duplet::Error> for Failure {
    fn from(error: duplet::Error) -> Self {
        Self::new(error.kind(), with_advice(&error, error.remedy()))
    }
}

/// A message of the library, and the command or flag that helps.
pub fn with_advice(message: impl Display, remedy: Option<&Remedy>) -> String {
    let Some(remedy) = remedy else { return message.to_string() };
    let mut line = remedy.command_line();
    if let Remedy::ForgetMount(key) = remedy {
        line = line.replace("KEY", &shell_argument(key));
    }
    format!("{message} (see `{line}`)")
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        duplet::Error::from(cause).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_was_changed_is_said_only_until_something_was() {
        let busy = Failure::new(ErrorKind::Busy, "nothing was changed: another writer");
        let untouched = busy.clone().after_deleting(0);
        assert_eq!((&untouched.message, untouched.exit()), (&busy.message, Exit::TryLater));
        let partway = busy.after_deleting(4096);
        assert_eq!(partway.message, "stopped after deleting 4096 objects: another writer");
        assert_eq!(partway.exit(), Exit::Partial);
    }
}
