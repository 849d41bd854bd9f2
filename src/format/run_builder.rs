//! Makes the bytes of a run from rows in key order.

use serde_bytes::Bytes;

use super::delta::{Row, RowKey};
use super::file_name::Epoch;
use super::frame::{self, Kind};
use super::run::RunRef;
use super::wire::{self, IndexEntry};

/// A lookup reads and verifies one block of about this size.
const BLOCK_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(crate) struct RunBuilder {
    block: Vec<(RowKey, Row)>,
    block_bytes: usize,
    /// The last key, length and checksum of each finished block.
    index: Vec<(RowKey, u32, u32)>,
    entries: u64,
    offset: u64,
    /// Finished bytes, which the caller may take at any time.
    pub output: Vec<u8>,
}

impl RunBuilder {
    pub fn push(&mut self, key: RowKey, row: Row) {
        self.block_bytes += key.len() + row.as_ref().map_or(0, |bytes| bytes.len());
        self.block.push((key, row));
        self.entries += 1;
        if self.block_bytes >= BLOCK_BYTES {
            self.end_block();
        }
    }

    /// Ends the output with the index.
    pub fn finish(&mut self, epoch: Epoch, serial: u64) -> RunRef {
        self.end_block();
        let index = self.index.iter().map(|(last_key, block_bytes, block_crc)| IndexEntry {
            last_key,
            block_bytes: *block_bytes,
            block_crc: *block_crc,
        });
        let (index, index_offset) = (wire::encode(&index.collect::<Vec<_>>()), self.offset);
        let (index_bytes, index_crc) = self.emit(Kind::RunIndex, &index);
        RunRef { epoch, serial, entries: self.entries, index_offset, index_bytes, index_crc }
    }

    fn end_block(&mut self) {
        let entries: Vec<_> =
            self.block.iter().map(|(key, row)| (&**key, row.as_deref().map(Bytes::new))).collect();
        let body = wire::encode(&entries);
        if let Some((last_key, _)) = self.block.pop() {
            let (bytes, crc) = self.emit(Kind::RunBlock, &body);
            self.index.push((last_key, bytes, crc));
        }
        self.block.clear();
        self.block_bytes = 0;
    }

    fn emit(&mut self, kind: Kind, body: &[u8]) -> (u32, u32) {
        let frame = frame::seal(kind, self.offset, body);
        self.offset += frame.len() as u64;
        self.output.extend_from_slice(&frame);
        (frame.len() as u32, frame::body_crc(&frame))
    }
}
