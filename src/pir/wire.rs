//! The messages between a client and a server.
//!
//! A message is `DPIR`, a version byte, and a `postcard` body with nothing after it. The types
//! here are frozen, since `postcard` is positional: a change needs a new version.
//!
//! Invariant: a query names the object and the public shape, and never a part, a recovery set or
//! a cell.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::layout::Recipe;
use crate::{Error, ErrorKind, Result};

const MAGIC: &[u8; 4] = b"DPIR";
const VERSION: u8 = 1;

/// More than any message needs beside its key and its query or answer.
pub(super) const FRAME_BYTES: usize = 64;

/// The longest description that a client takes. Nearly all of a long one is its layout.
pub(super) const MAX_DESCRIPTION_BYTES: usize = 4 << 20;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Question<'a> {
    Describe {
        key: &'a str,
    },
    Query {
        key: &'a str,
        edition: Edition,
        /// The one that the server said it holds; shards may have been moved since.
        column: u16,
        block_bytes: u32,
        axes: u8,
        slices: u8,
        query: &'a [u8],
    },
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Reply<'a> {
    /// No pinned object has the key. Whether an unpinned one has it is not the client's business.
    NotPublished,
    /// The key now has another edition, or the server another column of it.
    Replaced,
    Description {
        column: u16,
        object: Description,
    },
    Answer(&'a [u8]),
}

/// The public facts of a pinned object, equal on all of its servers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Description {
    /// Tells this put from every other, of any store.
    pub identity: [u8; 8],
    pub bytes: u64,
    pub cell_bytes: u32,
    pub code: Code,
    pub table: Option<TableHeader>,
}

/// A layout, spelled out: a client must not have to know the construction behind its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Code {
    Xor { spec: String, parts: u16, columns: Vec<Vec<Vec<u16>>> },
    ReedSolomon { data: u16, parity: u16 },
}

/// What a client needs to find a key's bucket in a lookup table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct TableHeader {
    pub salt: [u8; 16],
    pub bucket_bytes: u32,
}

/// A digest of a [`Description`], by which a query says what it was made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Edition(pub [u8; 8]);

impl Description {
    pub fn edition(&self) -> Edition {
        Edition(short_hash(&[&encode(self)]))
    }
}

impl From<Recipe> for Code {
    fn from(recipe: Recipe) -> Self {
        match recipe {
            Recipe::Xor { spec, parts, columns } => Code::Xor { spec, parts, columns },
            Recipe::ReedSolomon { data, parity } => Code::ReedSolomon { data, parity },
        }
    }
}

impl From<Code> for Recipe {
    fn from(code: Code) -> Self {
        match code {
            Code::Xor { spec, parts, columns } => Recipe::Xor { spec, parts, columns },
            Code::ReedSolomon { data, parity } => Recipe::ReedSolomon { data, parity },
        }
    }
}

/// The first eight bytes of the SHA-256 of `pieces`, end to end.
pub(super) fn short_hash(pieces: &[&[u8]]) -> [u8; 8] {
    let digest = pieces.iter().fold(Sha256::new(), Digest::chain_update).finalize();
    *digest.first_chunk().expect("a digest has 32 bytes")
}

pub(super) fn encode(body: &impl Serialize) -> Vec<u8> {
    let head = [MAGIC.as_slice(), &[VERSION]].concat();
    postcard::to_extend(body, head).expect("a message has no field that can fail to encode")
}

pub(super) fn decode<'a, T: Deserialize<'a>>(message: &'a [u8]) -> Result<T> {
    match message.strip_prefix(MAGIC) {
        Some([VERSION, body @ ..]) => match postcard::take_from_bytes(body) {
            Ok((value, [])) => Ok(value),
            _ => Err(Error::invalid("the private retrieval message is malformed")),
        },
        Some([version, ..]) => Err(Error::new(
            ErrorKind::Unsupported,
            format!(
                "the message is of private retrieval version {version}, and this release speaks \
                 version {VERSION}; run the same release on the client and the servers"
            ),
        )),
        _ => Err(Error::invalid("the message is not one of duplet's private retrieval")),
    }
}
