//! A pinned object as one node serves it.
//!
//! Invariant: no answer leaves unless the bytes that it was computed from passed three checks.
//! Every block passed its checksum when the shard was mapped. The XOR of all blocks, taken in the
//! answer's own pass, is still what it was then. And since two errors can cancel in a sum, each
//! answer also checks the checksums of the next few stripes in turn.
//!
//! No check looks at the query, so a refusal says nothing about it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use num_integer::Integer;
use parking_lot::Mutex;

use super::scan::scan;
use super::shape::{Geometry, Shape};
use super::wire::{Description, Edition, TableHeader, short_hash};
use crate::codec::{BLOCK_BYTES, combine};
use crate::layout::Column;
use crate::objects::MappedShard;
use crate::pack::Pack;
use crate::{Info, Result};

/// Within this many answers, every checksum has been checked again.
const ANSWERS_PER_ROTATION: u64 = 256;

pub(super) struct Offer {
    pub object: Description,
    pub edition: Edition,
    pub geometry: Geometry,
    pub column: Column,
    pack: Arc<Pack>,
    /// `None` until the shard is verified, and again once it has failed a check.
    shard: Mutex<Option<Arc<MappedShard>>>,
    next_to_verify: AtomicU64,
}

impl Offer {
    /// `None` if no shard of the pack belongs on a node at hand. Does no I/O.
    pub fn new(info: &Info, pack: Arc<Pack>) -> Option<Self> {
        let column = pack.columns().find(|&column| pack.shard(column).node.is_some())?;
        let (store, ticket) = (pack.identity.store.0, pack.identity.pack.to_string());
        let object = Description {
            identity: short_hash(&[&store, ticket.as_bytes()]),
            bytes: info.size(),
            cell_bytes: pack.geometry.cell_bytes as u32,
            code: pack.layout.recipe().into(),
            table: TableHeader::of(info),
        };
        Some(Self {
            edition: object.edition(),
            geometry: Geometry::new(&pack.layout, pack.geometry.cell_bytes, object.bytes),
            object,
            column,
            pack,
            shard: Mutex::new(None),
            next_to_verify: AtomicU64::new(0),
        })
    }

    /// Whether both describe the same object, and serve it from the same file.
    pub fn is_same(&self, other: &Self) -> bool {
        let file = |offer: &Self| offer.pack.shard(offer.column).file;
        self.object == other.object && file(self) == file(other)
    }

    /// The shard, verified afresh if its file is new or has been written to.
    pub fn shard(&self) -> Result<Arc<MappedShard>> {
        let mut slot = self.shard.lock();
        let shard = match slot.take().filter(|shard| shard.is_unchanged()) {
            Some(shard) => shard,
            None => Arc::new(MappedShard::open(self.pack.clone(), self.column)?),
        };
        Ok(slot.insert(shard).clone())
    }

    /// Scans the shard on `pool`.
    pub fn answer(&self, shape: Shape, query: &[u8], pool: &rayon::ThreadPool) -> Result<Vec<u8>> {
        let shard = self.shard()?;
        let scanned = pool.install(|| scan(self.geometry, shape, query, |at| shard.cells(at)));
        self.check(&shard, &scanned.block_sum).inspect_err(|_| *self.shard.lock() = None)?;
        Ok(scanned.answer)
    }

    fn check(&self, shard: &MappedShard, block_sum: &[u8]) -> Result<()> {
        // The two sums are of blocks of different sizes, and both fold down to this one.
        let bytes = block_sum.len().gcd(&BLOCK_BYTES);
        if fold(block_sum, bytes) != fold(shard.block_sum(), bytes) {
            return Err(shard.damaged("its bytes have changed since they were verified"));
        }
        let stripes = self.geometry.stripes;
        let count = stripes.div_ceil(ANSWERS_PER_ROTATION);
        let first = self.next_to_verify.fetch_add(count, Ordering::Relaxed);
        (first..first + count).try_for_each(|turn| shard.verify(turn % stripes))
    }
}

/// The XOR of the pieces of `bytes` bytes.
fn fold(sum: &[u8], bytes: usize) -> Vec<u8> {
    let mut folded = vec![0; bytes];
    combine(&mut folded, &sum.chunks(bytes).map(|piece| (piece, 1)).collect::<Vec<_>>());
    folded
}
