//! The marker, by which a node is known wherever it is found.

use std::io;

use super::roster::{DiskId, SeatId};
use super::wire;
use crate::Error;
use crate::format::frame::{self, Flaw, Kind};
use crate::format::{FileName, Session, StoreId};
use crate::node::Node;

const MAX_MARKER_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Marker {
    pub store: StoreId,
    pub seat: SeatId,
    pub disk: DiskId,
    /// The disk whose seat this one was marked to take.
    pub replaces: Option<DiskId>,
}

/// What a node has in the place of its marker.
#[derive(Clone, Debug)]
pub(crate) enum Marking {
    None,
    Garbled,
    Unsupported(Error),
    Marked(Marker),
}

impl Marking {
    pub fn read(node: &Node) -> io::Result<Self> {
        let mut bytes = [0; MAX_MARKER_BYTES];
        match node.read_up_to(FileName::Marker, 0, &mut bytes) {
            Ok(length) => Ok(Self::parse(&bytes[..length])),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::None),
            Err(error) => Err(error),
        }
    }

    pub fn parse(bytes: &[u8]) -> Self {
        match frame::open(Kind::Marker, 0, bytes) {
            Ok(frame) => wire::decode_marker(frame.body).map_or(Self::Garbled, Self::Marked),
            Err(Flaw::Unsupported(error)) => Self::Unsupported(error),
            Err(_) => Self::Garbled,
        }
    }
}

impl Marker {
    /// The node's marker, unless it has none or a garbled one.
    pub fn read(node: &Node) -> io::Result<Option<Self>> {
        Ok(match Marking::read(node)? {
            Marking::Marked(marker) => Some(marker),
            _ => None,
        })
    }

    /// Makes the node's folders, and marks it.
    pub fn write(&self, node: &Node) -> io::Result<()> {
        node.io.prepare()?;
        let owner = Session { begun: 0, nonce: self.disk.0 };
        node.put(
            FileName::Marker,
            owner,
            &[&frame::seal(Kind::Marker, 0, &wire::encode_marker(self))],
        )
    }
}
