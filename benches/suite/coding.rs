//! The workloads in memory: encoding with checksums and rebuilding, by duplet and by its peers.
//!
//! Invariant: every side gets page-aligned buffers that it reuses, and ends with the CRC-32 of every
//! 4 KiB block of data and parity.

use std::array;
use std::hint::black_box;
use std::ops::{Deref, DerefMut, Range};

use duplet::_internals::{BLOCK_BYTES, Encoder, Rebuilder};
use duplet::Layout;
use reed_solomon_erasure::galois_8::ReedSolomon;

use super::timing::Runner;

/// The peers' Reed-Solomon code, which like `simplex:3` survives any three of seven.
pub const DATA: usize = 4;
pub const PARITY: usize = 3;
/// The data cells of their code that, like `layered:12,3`, survives any three of twelve.
pub const WIDE_DATA: usize = 9;

/// Encodes equal pieces of the data cells, and hands each piece of parity to the last argument. It
/// may leave the parity in buffers of its own.
pub type PieceEncoder<const D: usize = DATA> =
    Box<dyn FnMut([&[u8]; D], [&mut [u8]; PARITY], &mut dyn FnMut(&[u8]))>;

/// Some library's CRC-32.
pub type Crc = fn(&[u8]) -> u32;

/// Random bytes that start on a page.
pub struct Buffer {
    bytes: Vec<u8>,
    range: Range<usize>,
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        let mut bytes = vec![0; length + BLOCK_BYTES];
        fastrand::fill(&mut bytes);
        let start = bytes.as_ptr().align_offset(BLOCK_BYTES);
        Self { bytes, range: start..start + length }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.range.clone()]
    }
}

/// Encodes any stripe of `layout` into one reused buffer, as a put does.
pub fn stripe_encoder(
    encoder: Encoder,
    layout: &Layout,
    cell_bytes: usize,
) -> impl FnMut(&[u8]) + Send + use<> {
    let mut parity = Buffer::new(encoder.parity_slots() * cell_bytes);
    let mut crcs = vec![0; (layout.parts() + encoder.parity_slots()) * cell_bytes / BLOCK_BYTES];
    move |parts| encoder.encode(cell_bytes, parts, black_box(&mut parity), black_box(&mut crcs))
}

pub fn encode(encoder: Encoder, layout: &Layout, cell_bytes: usize) -> Runner<'static> {
    let parts = Buffer::new(layout.parts() * cell_bytes);
    let mut encode = stripe_encoder(encoder, layout, cell_bytes);
    Runner { bytes: parts.len(), run: Box::new(move || encode(&parts)) }
}

/// A peer that encodes `piece_bytes` of each cell at a time, and hashes them while they are in cache.
pub fn encode_by_peer<const D: usize>(
    mut encoder: PieceEncoder<D>,
    crc: Crc,
    cell_bytes: usize,
    piece_bytes: usize,
) -> Runner<'static> {
    let (data, mut parity) = (Buffer::new(D * cell_bytes), Buffer::new(PARITY * cell_bytes));
    let mut hash = move |piece: &[u8]| {
        for block in piece.chunks(BLOCK_BYTES) {
            black_box(crc(block));
        }
    };
    let run = move || {
        for at in (0..cell_bytes).step_by(piece_bytes) {
            let data = array::from_fn(|cell| &data[cell * cell_bytes + at..][..piece_bytes]);
            let mut cells = parity.chunks_mut(cell_bytes);
            let parity = array::from_fn(|_| &mut cells.next().unwrap()[at..at + piece_bytes]);
            encoder(data, parity, &mut hash);
            data.into_iter().for_each(hash);
        }
    };
    Runner { bytes: D * cell_bytes, run: Box::new(run) }
}

/// Scalar, unless the package that builds this turns on that crate's `simd-accel`.
pub fn reed_solomon_erasure(_piece_bytes: usize) -> PieceEncoder {
    let code = ReedSolomon::new(DATA, PARITY).unwrap();
    Box::new(move |data, mut parity, hash| {
        code.encode_sep(&data, &mut parity).unwrap();
        parity.iter().for_each(|piece| hash(piece));
    })
}

/// Rebuilds the cells of the first node, and counts the bytes rebuilt.
pub fn rebuild(layout: &Layout, cell_bytes: usize) -> Runner<'static> {
    let aligned = |shard: Vec<u8>| {
        let mut buffer = Buffer::new(shard.len());
        buffer.copy_from_slice(&shard);
        buffer
    };
    let shards = layout.encode(&Buffer::new(layout.parts() * cell_bytes));
    let shards: Vec<Buffer> = shards.into_iter().map(aligned).collect();
    let rebuilder = Rebuilder::new(layout, 0).expect("the layout survives one loss");
    let mut out = Buffer::new(shards[0].len());
    rebuilder.rebuild(&shards, &mut out);
    assert!(*out == *shards[0], "the rebuilt cells are wrong");
    Runner {
        bytes: out.len(),
        run: Box::new(move || rebuilder.rebuild(&shards, black_box(&mut out))),
    }
}
