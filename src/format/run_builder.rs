//! Makes the bytes of a run from rows in key order.

use serde_bytes::Bytes;

use super::delta::{Row, RowKey};
use super::file_name::Epoch;
use super::frame::{self, Format, Kind};
use super::run::RunRef;
use super::wire::{self, IndexEntry, SectionEntry};

/// A lookup reads and verifies one block of about this size.
const BLOCK_BYTES: usize = 8 << 10;

/// In format 2 a section ends once its index is about this long, and lists at least so many blocks.
const SECTION_INDEX_BYTES: usize = 2 << 10;
const LEAST_SECTION_BLOCKS: usize = 16;

/// What an entry of an index takes besides its key.
const INDEX_ENTRY_BYTES: usize = 8;

#[derive(Default)]
pub(crate) struct RunBuilder {
    format: Format,
    block: Vec<(RowKey, Row)>,
    block_bytes: usize,
    /// The finished blocks of the open section, each with its last key.
    index: Vec<(RowKey, Sealed)>,
    index_bytes: usize,
    /// The last key and the index of each finished section.
    sections: Vec<(RowKey, Sealed)>,
    entries: u64,
    offset: u64,
    /// Finished bytes, which the caller may take at any time.
    pub output: Vec<u8>,
}

/// A frame that has been written.
#[derive(Clone, Copy)]
struct Sealed {
    offset: u64,
    bytes: u32,
    crc: u32,
}

impl RunBuilder {
    pub fn new(format: Format) -> Self {
        Self { format, ..Self::default() }
    }

    pub fn push(&mut self, key: RowKey, row: Row) {
        if self.format == Format::Two
            && self.index_bytes >= SECTION_INDEX_BYTES
            && self.index.len() >= LEAST_SECTION_BLOCKS
        {
            self.end_section();
        }
        self.block_bytes += key.len() + row.as_ref().map_or(0, |bytes| bytes.len());
        self.block.push((key, row));
        self.entries += 1;
        if self.block_bytes >= BLOCK_BYTES {
            self.end_block();
        }
    }

    /// Ends the output with the index of its only section, or else with that of all its sections.
    pub fn finish(&mut self, epoch: Epoch, serial: u64) -> RunRef {
        self.end_block();
        let mut last = self.end_section();
        if self.sections.len() > 1 {
            let (mut entries, mut start) = (Vec::new(), 0);
            for (last_key, Sealed { offset, bytes, crc }) in &self.sections {
                let (blocks_bytes, index_bytes, index_crc) = (offset - start, *bytes, *crc);
                entries.push(SectionEntry { last_key, blocks_bytes, index_bytes, index_crc });
                start = offset + u64::from(index_bytes);
            }
            last = self.emit(Format::Two, Kind::RunIndex, &wire::encode(&entries));
        }
        let Sealed { offset: index_offset, bytes: index_bytes, crc: index_crc } = last;
        RunRef { epoch, serial, entries: self.entries, index_offset, index_bytes, index_crc }
    }

    fn end_block(&mut self) {
        let entries: Vec<_> =
            self.block.iter().map(|(key, row)| (&**key, row.as_deref().map(Bytes::new))).collect();
        let body = wire::encode(&entries);
        if let Some((last_key, _)) = self.block.pop() {
            let block = self.emit(Format::One, Kind::RunBlock, &body);
            self.index_bytes += last_key.len() + INDEX_ENTRY_BYTES;
            self.index.push((last_key, block));
        }
        self.block.clear();
        self.block_bytes = 0;
    }

    fn end_section(&mut self) -> Sealed {
        let mut blocks = std::mem::take(&mut self.index);
        let entries = blocks.iter().map(|(last_key, block)| IndexEntry {
            last_key,
            block_bytes: block.bytes,
            block_crc: block.crc,
        });
        let index = self.emit(Format::One, Kind::RunIndex, &wire::encode(&Vec::from_iter(entries)));
        self.sections.extend(blocks.pop().map(|(last_key, _)| (last_key, index)));
        self.index_bytes = 0;
        index
    }

    fn emit(&mut self, format: Format, kind: Kind, body: &[u8]) -> Sealed {
        let (offset, frame) = (self.offset, frame::seal_as(format, kind, self.offset, &[body]));
        self.offset += frame.len() as u64;
        self.output.extend_from_slice(&frame);
        Sealed { offset, bytes: frame.len() as u32, crc: frame::body_crc(&frame) }
    }
}
