//! The error for stored bytes that pass their checksum and still cannot be used.

use std::fmt;

use crate::Error;

/// No pack or object is this large, and sums of a few such numbers cannot overflow.
pub(crate) const MAX_BYTES: u64 = 1 << 50;

/// Says which field is wrong, and how. Callers add the offset and the file as they learn them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Invalid {
    problem: String,
    offset: Option<u64>,
}

/// Returns [`Invalid`] with the formatted message, unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::format::Invalid::new(format!($($message)+)));
        }
    };
}
pub(super) use require;

impl Invalid {
    pub fn new(problem: impl Into<String>) -> Self {
        Self { problem: problem.into(), offset: None }
    }

    /// `offset` is where the frame starts in its file.
    pub fn at(self, offset: u64) -> Self {
        Self { offset: Some(offset), ..self }
    }

    /// `place` is the file, or the row of the catalog, that holds the bytes.
    pub fn within(self, place: impl fmt::Display) -> Error {
        match self.offset {
            Some(offset) => Error::corrupt(format!("{place} at offset {offset}: {}", self.problem)),
            None => Error::corrupt(format!("{place}: {}", self.problem)),
        }
    }
}

impl From<postcard::Error> for Invalid {
    fn from(cause: postcard::Error) -> Self {
        Self::new(format!("the fields cannot be decoded ({cause})"))
    }
}
