//! The names of the objects in a bucket.
//!
//! Invariant: as for files, a name parses only in the one spelling that duplet prints. No name is
//! a folder of another, so a store that maps objects to files can hold them too.

use std::fmt;

use crate::format::{Area, FileName, Session};

/// An object that is, or belongs to, a file. The pieces of a file sort together, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectName {
    pub file: FileName,
    pub piece: Piece,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Piece {
    /// The file as it was published.
    Whole,
    /// What was appended to a journal at this offset.
    Record(u64),
    /// Holds the id of this owner's unfinished multipart upload.
    Upload(Session),
}

impl ObjectName {
    pub fn whole(file: FileName) -> Self {
        Self { file, piece: Piece::Whole }
    }

    pub fn parse(area: Area, text: &str) -> Option<Self> {
        let (file, piece) = if let Some((file, offset)) = text.split_once(".at-") {
            (file, Piece::Record(u64::from_str_radix(offset, 16).ok()?))
        } else if let Some((file, owner)) = text.split_once(".upload-") {
            (file, Piece::Upload(Session::parse(owner)?))
        } else {
            (text, Piece::Whole)
        };
        let name = Self { file: FileName::parse(area, file)?, piece };
        let grows = matches!(name.file, FileName::Journal(..));
        ((grows || !matches!(piece, Piece::Record(_))) && name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.piece {
            Piece::Whole => write!(f, "{}", self.file),
            Piece::Record(offset) => write!(f, "{}.at-{offset:08x}", self.file),
            Piece::Upload(owner) => write!(f, "{}.upload-{owner}", self.file),
        }
    }
}
