//! One shard: its place, its header, and the salt that ties each of its checksums to one address.
//!
//! Invariant: a block passes only in the store, pack, column and position that it was written
//! for, so a misplaced file or a misdirected read counts as damage.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::faults::Fault;
use crate::format::frame::{self, Kind};
use crate::format::geometry::{CHECKSUM_BYTES, Geometry, HEADER_BYTES};
use crate::format::{FileName, PackId, Session, StoreId};
use crate::layout::Column;
use crate::node::Node;
use crate::runtime::Mutex;

/// Names a pack among all stores.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Identity {
    pub store: StoreId,
    pub pack: PackId,
}

pub(crate) struct Shard {
    pub file: FileName,
    pub salt: Salt,
    /// The name of its seat, for messages.
    pub seat: String,
    /// `None` while the seat's node is away.
    pub node: Option<Arc<Node>>,
    is_suspect: AtomicBool,
    /// Keeps a fault from being logged again.
    reported: Mutex<Option<Fault>>,
}

impl Shard {
    /// `id` is the pack's, unless the shard has been moved.
    pub fn new(
        identity: &Identity,
        column: Column,
        id: PackId,
        seat: String,
        node: Option<Arc<Node>>,
    ) -> Self {
        Self {
            file: FileName::Shard(id, column.0),
            salt: identity.salt(column),
            seat,
            node,
            is_suspect: AtomicBool::new(false),
            reported: Mutex::new(None),
        }
    }

    /// Whether it has failed before. It is then read only when the others will not do.
    pub(super) fn is_suspect(&self) -> bool {
        self.is_suspect.load(Relaxed)
    }

    pub(super) fn was_missing(&self) -> bool {
        *self.reported.lock() == Some(Fault::Missing)
    }

    /// Makes it suspect, and says whether the fault is news: its first, or its first damage.
    pub(super) fn record(&self, fault: &Fault) -> bool {
        self.is_suspect.store(true, Relaxed);
        let mut known = self.reported.lock();
        let is_news = known.as_ref().is_none_or(|known| fault.is_damage() && !known.is_damage());
        if is_news {
            *known = Some(fault.clone());
        }
        is_news
    }
}

/// The salt of one shard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Salt(u32);

impl Identity {
    /// The pack that a shard's header names, or `None` if its header is not valid.
    pub fn in_header(node: &Node, shard: FileName) -> io::Result<Option<Self>> {
        let mut header = [0; HEADER_BYTES];
        node.io.forget(shard);
        node.read_up_to(shard, 0, &mut header)?;
        node.io.forget(shard);
        Ok(Self::parse(&header))
    }

    fn parse(header: &[u8]) -> Option<Self> {
        let body = frame::open(Kind::Shard, 0, header).ok()?.body;
        let (store, rest) = body.split_first_chunk()?;
        let (begun, rest) = rest.split_first_chunk()?;
        let (nonce, rest) = rest.split_first_chunk()?;
        let session =
            Session { begun: u64::from_le_bytes(*begun), nonce: u64::from_le_bytes(*nonce) };
        let pack = PackId { session, serial: u32::from_le_bytes(*rest.first_chunk()?) };
        Some(Self { store: StoreId(*store), pack })
    }

    fn header_body(&self, column: Column) -> Vec<u8> {
        let mut body = self.store.0.to_vec();
        body.extend(self.pack.session.begun.to_le_bytes());
        body.extend(self.pack.session.nonce.to_le_bytes());
        body.extend(self.pack.serial.to_le_bytes());
        body.extend(column.0.to_le_bytes());
        body.resize(HEADER_BYTES - frame::HEAD_BYTES, 0);
        body
    }

    pub fn header(&self, column: Column) -> Vec<u8> {
        frame::seal(Kind::Shard, 0, &self.header_body(column))
    }

    pub fn salt(&self, column: Column) -> Salt {
        Salt(crc32fast::hash(&self.header_body(column)))
    }

    /// What a shard holds before and after a stripe's cells, whose blocks have these CRCs.
    pub fn around(
        &self,
        geometry: &Geometry,
        column: Column,
        stripe: u64,
        crcs: impl IntoIterator<Item = u32>,
    ) -> (Vec<u8>, Vec<u8>) {
        let header = if stripe == 0 { self.header(column) } else { Vec::new() };
        let (salt, position) = (self.salt(column), geometry.position(&geometry.whole(stripe), 0));
        let salted = crcs.into_iter().zip(position..).map(|(crc, at)| crc ^ salt.at(at));
        (header, salted.flat_map(u32::to_le_bytes).collect())
    }
}

impl Salt {
    fn at(self, position: u64) -> u32 {
        // An odd multiplier gives each of 2^32 positions a salt of its own.
        self.0 ^ (position as u32).wrapping_mul(0x9E37_79B1)
    }

    /// The CRCs that a piece of a table promises, for blocks that start at `position`.
    pub fn crcs(self, position: u64, table: &[u8]) -> impl Iterator<Item = u32> {
        let stored = table.as_chunks::<CHECKSUM_BYTES>().0.iter().zip(position..);
        stored.map(move |(stored, at)| u32::from_le_bytes(*stored) ^ self.at(at))
    }
}
