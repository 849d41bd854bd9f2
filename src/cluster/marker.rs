//! The marker, by which a node is known wherever it is found.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::config::Config;
use crate::format::frame::{self, Flaw, Kind};
use crate::format::{Area, DiskId, FileName, SeatId, Session, StoreId, wire};
use crate::node::{Held, Lock, Node, Queue, ask};
use crate::runtime::{Wait, note_progress};
use crate::{Error, ErrorKind, Result};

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
            Ok(frame) => Marker::decode(frame.body).map_or(Self::Garbled, Self::Marked),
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
        node.put(FileName::Marker, owner, &[&frame::seal(Kind::Marker, 0, &self.encode())])
    }

    fn encode(&self) -> Vec<u8> {
        let replaces = self.replaces.map(|disk| disk.0);
        wire::encode(&wire::Marker {
            store: self.store.0,
            seat: self.seat.0,
            disk: self.disk.0,
            replaces,
        })
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let wire::Marker { store, seat, disk, replaces } = postcard::from_bytes(bytes).ok()?;
        let replaces = replaces.map(DiskId);
        Some(Self { store: StoreId(store), seat: SeatId(seat), disk: DiskId(disk), replaces })
    }
}

/// The node's marker, if it has one that can be read.
pub(crate) fn marker_of(config: &Config, node: &Arc<Node>) -> Result<Option<Marker>> {
    let marker = ask(node, Queue::Catalog, config.timeouts(Wait::All), Marker::read);
    marker.map_err(|cause| cannot("look at", node, cause))
}

/// Gives a node the `marker` of a replacement, if it still has the marker that it was `seen` with.
/// That needs no quorum: a replacement counts for nothing until an epoch seats it.
///
/// The node may hold some of the seat's `shards` already. Each gets a note of damage, so that it
/// is verified before it counts.
pub(crate) fn mark_replacement(
    config: &Config,
    node: &Arc<Node>,
    marker: Marker,
    seen: Option<Marker>,
    shards: BTreeSet<FileName>,
) -> Result<()> {
    let (shards, deadline) = (Arc::new(shards), config.lock_deadline());
    let mark = move |node: &Node| {
        let _lock = lock_for_marking(node, seen)?;
        doubt_shards(node, &shards, Session { begun: 0, nonce: marker.disk.0 })?;
        marker.write(node)
    };
    loop {
        match ask(node, Queue::Catalog, config.timeouts(Wait::All), mark.clone()) {
            // A writer may still hold the lock of a directory that has just been emptied.
            Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => {
                config.back_off(deadline, Duration::from_millis(50))?;
            }
            outcome => return outcome.map_err(|cause| cannot_mark(node, cause)),
        }
    }
}

/// Locks a node that is about to be marked. It fails if another process has marked the node since
/// it was `seen`, because that process may have given it a seat and shards.
pub(crate) fn lock_for_marking(node: &Node, seen: Option<Marker>) -> io::Result<Held> {
    node.io.prepare()?;
    let lock = Held::try_take(node, Lock::Write)?.ok_or(io::ErrorKind::ResourceBusy)?;
    if Marker::read(node)? == seen { Ok(lock) } else { Err(io::Error::other(Taken)) }
}

/// `action` completes "cannot ... NODE".
pub(crate) fn cannot(action: &str, node: &Node, cause: io::Error) -> Error {
    Error::io(format_args!("{action} {:?}", node.location), cause)
}

#[derive(Debug, thiserror::Error)]
#[error("another command has just made it a node")]
struct Taken;

pub(crate) fn cannot_mark(node: &Node, cause: io::Error) -> Error {
    if !cause.get_ref().is_some_and(|it| it.is::<Taken>()) {
        return cannot("set up", node, cause);
    }
    let message = format!(
        "nothing was changed: another command is at work on {:?}; try again",
        node.location
    );
    Error::new(ErrorKind::Busy, message)
}

/// Leaves a note of damage for each of `which` shards that is on the node.
fn doubt_shards(node: &Node, which: &BTreeSet<FileName>, owner: Session) -> io::Result<()> {
    let mut shards = node.io.list(Area::Shards)?;
    shards.retain(|listed| listed.unfinished.is_none() && which.contains(&listed.file));
    for note in shards.iter().filter_map(|listed| listed.file.note()) {
        node.io.create(note, owner)?.publish()?;
        note_progress();
    }
    if shards.is_empty() { Ok(()) } else { node.sync_area(Area::Notes) }
}
