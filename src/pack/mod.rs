//! Packs: runs of stripes that never change once written, kept as one shard a column.
//!
//! Invariant: no block is used, returned or given a new checksum before its own checksum has
//! passed. This layer knows nothing of keys, nor of which seat holds which column.

mod buffer;
mod choice;
mod copies;
mod faults;
mod fetch;
mod gather;
mod huge_pages;
mod read;
mod rebuild;
mod shard;
mod stored;
mod verify;
mod writer;

pub(crate) use buffer::Buffer;
pub(crate) use copies::Elsewhere;

pub(crate) use faults::{Fault, Faults};
pub(crate) use read::Via;

pub(crate) use rebuild::{Barred, Rebuilt, Target};
pub(crate) use shard::{Identity, Shard};
pub(crate) use stored::Pack;
pub(crate) use verify::Position;
pub(crate) use writer::{PackWriter, Sealing};

/// Told of the bytes that long work reads and writes. It may sleep, or end the work.
pub(crate) trait Meter {
    fn count(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> crate::Result<()>;

    /// Like `count`, for the last stripe of a pack. Ending the work there would only waste it.
    fn count_last(
        &self,
        read_bytes: u64,
        written_bytes: u64,
        done_bytes: u64,
    ) -> crate::Result<()> {
        self.count(read_bytes, written_bytes, done_bytes)
    }

    /// Told that a pack which is being verified has shown no fault before `position`.
    fn passed(&self, _pack: crate::format::PackId, _position: Position) {}
}

/// For work that nobody watches or limits.
pub(crate) struct Unmetered;

impl Meter for Unmetered {
    fn count(&self, _: u64, _: u64, _: u64) -> crate::Result<()> {
        Ok(())
    }
}
