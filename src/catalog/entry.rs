//! What the catalog holds under one key.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::format::PackId;
use crate::pack::Span;
use crate::{Error, Result};

/// Names one put of one key, like an ETag. It stays the same through all maintenance.
///
/// Its text form parses back, so it can be handed to a client and used later in
/// [`Condition::Is`](crate::Condition::Is).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    /// The commit time. It is later than that of the version which it replaced.
    pub(crate) nanos: u64,
    /// The epoch's tie-break, so that a version from a failed commit is never issued again.
    pub(crate) tie: u32,
}

impl Version {
    pub(crate) fn time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.nanos)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:08x}", self.nanos, self.tie)
    }
}

impl FromStr for Version {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_hex = text.len() == 24 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match u128::from_str_radix(text, 16) {
            Ok(bits) if is_hex => Ok(Self { nanos: (bits >> 32) as u64, tie: bits as u32 }),
            _ => Err(Error::invalid(format!("{text:?} is not a version, which is 24 hex digits"))),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub version: Version,
    pub is_pinned: bool,
    pub attributes: BTreeMap<String, String>,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    /// The bytes themselves, kept on every node.
    Inline(Vec<u8>),
    Extents(Vec<Extent>),
}

/// A run of an object's bytes in one pack. It is never empty, and never split.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Extent {
    pub pack: PackId,
    pub span: Span,
}

/// An entry in its stored form, which is how the catalog moves it about; `None` marks a delete.
pub(crate) type Stored = Option<Arc<[u8]>>;

impl Body {
    pub fn size(&self) -> u64 {
        self.inline_bytes() + self.extents().iter().map(|extent| extent.span.bytes).sum::<u64>()
    }

    pub fn inline_bytes(&self) -> u64 {
        match self {
            Body::Inline(bytes) => bytes.len() as u64,
            Body::Extents(_) => 0,
        }
    }

    pub fn extents(&self) -> &[Extent] {
        match self {
            Body::Inline(_) => &[],
            Body::Extents(extents) => extents,
        }
    }
}
