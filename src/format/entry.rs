//! What the catalog holds under one key.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_bytes::Bytes;

use super::file_name::PackId;
use super::invalid::{Invalid, MAX_BYTES, require};
use super::snapshot::Generation;
use super::wire;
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
    /// Stands in until a commit issues the real one.
    pub(crate) const UNSET: Self = Self { nanos: 0, tie: 0 };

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
    /// The one in which the key got this version. The index sets it as it takes the entry.
    pub generation: Generation,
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

/// Some user bytes of a pack, and their CRC-32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span {
    pub offset: u64,
    pub bytes: u64,
    pub crc: u32,
}

impl Span {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes
    }
}

impl Entry {
    pub fn encode(&self) -> Arc<[u8]> {
        let extent = |&Extent { pack, span: Span { offset, bytes, crc } }: &Extent| wire::Extent {
            pack: pack.into(),
            offset,
            bytes,
            crc,
        };
        let entry = wire::Entry {
            commit_nanos: self.version.nanos,
            tie: self.version.tie,
            is_pinned: self.is_pinned,
            attributes: self.attributes.iter().map(|(name, value)| (&**name, &**value)).collect(),
            body: match &self.body {
                Body::Inline(bytes) => wire::Body::Inline(Bytes::new(bytes)),
                Body::Extents(extents) => wire::Body::Extents(extents.iter().map(extent).collect()),
            },
        };
        match self.generation.0 {
            0 => wire::encode(&entry).into(),
            generation => wire::encode(&(entry, generation)).into(),
        }
    }

    /// The entry that is stored under `key`.
    pub fn decode(key: &str, bytes: &[u8]) -> Result<Self> {
        decode_entry(bytes).map_err(|invalid| bad_entry(key, invalid))
    }

    /// The generation of the entry that is stored under `key`. It copies none of its bytes.
    pub fn generation_of(key: &str, bytes: &[u8]) -> Result<Generation> {
        Ok(split_entry(bytes).map_err(|invalid| bad_entry(key, invalid))?.1)
    }

    /// How many bytes of the object lie in its encoded entry. It copies none of them.
    pub fn inline_bytes_of(encoded: &[u8]) -> u64 {
        match postcard::from_bytes(encoded) {
            Ok(wire::Entry { body: wire::Body::Inline(bytes), .. }) => bytes.len() as u64,
            _ => 0,
        }
    }
}

fn bad_entry(key: &str, invalid: Invalid) -> Error {
    invalid.within(format_args!("the catalog's entry for {key:?}")).with_key(key)
}

fn split_entry(bytes: &[u8]) -> Result<(wire::Entry<'_>, Generation), Invalid> {
    let (entry, rest) = postcard::take_from_bytes(bytes)?;
    Ok((entry, Generation(if rest.is_empty() { 0 } else { postcard::from_bytes(rest)? })))
}

fn decode_entry(bytes: &[u8]) -> Result<Entry, Invalid> {
    let (entry, generation) = split_entry(bytes)?;
    let body = match entry.body {
        wire::Body::Inline(bytes) => Body::Inline(bytes.to_vec()),
        wire::Body::Extents(stored) => {
            let (mut extents, mut size) = (Vec::with_capacity(stored.len()), 0u64);
            for wire::Extent { pack, offset, bytes, crc } in stored {
                size = size.saturating_add(bytes);
                require!(bytes > 0, "an extent is empty");
                require!(
                    offset.max(size) < MAX_BYTES,
                    "offset {offset} or size {size} is over 2^50"
                );
                extents.push(Extent { pack: pack.into(), span: Span { offset, bytes, crc } });
            }
            Body::Extents(extents)
        }
    };
    let attributes = entry.attributes.into_iter().map(|(name, value)| (name.into(), value.into()));
    Ok(Entry {
        version: Version { nanos: entry.commit_nanos, tie: entry.tie },
        generation,
        is_pinned: entry.is_pinned,
        attributes: attributes.collect(),
        body,
    })
}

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
