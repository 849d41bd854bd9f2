//! One large object, streamed in and out.

use std::io::{self, BufRead, Write};

use duplet::{Batch, Condition, PutOptions, Store};

use super::{Cost, Watch, cost_of};

pub const STREAM_KEY: &str = "stream";

/// Random bytes, repeated without end. The period is no multiple of a block, so a file system that
/// compresses or merges blocks gains nothing, and a misplaced block shows.
pub struct Noise(Vec<u8>);

impl Noise {
    const PIECE_BYTES: usize = 1 << 20;
    const PERIOD_BYTES: usize = Self::PIECE_BYTES + 1;

    pub fn new() -> Self {
        Self::covering(Self::PIECE_BYTES)
    }

    /// Noise that gives up to `bytes` at a time, and at least a MiB.
    pub fn covering(bytes: usize) -> Self {
        let mut period = vec![0; Self::PERIOD_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut period);
        Self(period.repeat(1 + bytes.max(1).div_ceil(Self::PERIOD_BYTES)))
    }

    pub fn at(&self, offset: u64, length: usize) -> &[u8] {
        &self.0[(offset % Self::PERIOD_BYTES as u64) as usize..][..length]
    }

    pub fn write_to(&self, sink: &mut impl Write, bytes: u64, watch: &Watch) -> io::Result<()> {
        for offset in (0..bytes).step_by(Self::PIECE_BYTES) {
            let piece = self.at(offset, (bytes - offset).min(Self::PIECE_BYTES as u64) as usize);
            sink.write_all(piece)?;
            watch.advance(piece.len())?;
        }
        Ok(())
    }
}

/// Stores `bytes` of noise, durably.
pub fn put_stream(store: &Store, bytes: u64, watch: &Watch) -> io::Result<Cost> {
    let noise = Noise::new();
    cost_of(|| {
        let mut writer = store.writer(PutOptions::new())?;
        noise.write_to(&mut writer, bytes, watch)?;
        let mut batch = Batch::new();
        batch.put(STREAM_KEY, writer.finish()?, Condition::Always);
        Ok(store.commit(batch)?)
    })
}

/// Reads the object, verified as every read is, and drops the bytes.
pub fn get_stream(store: &Store, watch: &Watch) -> io::Result<Cost> {
    cost_of(|| read_stream(store, |_, piece| watch.advance(piece.len())))
}

/// Fails unless the object reads back as the `bytes` that were put.
pub fn check_stream(store: &Store, bytes: u64, watch: &Watch) -> io::Result<()> {
    let noise = Noise::new();
    let wrong = || io::Error::other("the object read back differs from the one that was put");
    let length = read_stream(store, |offset, piece| {
        watch.advance(piece.len())?;
        let offsets = (offset..).step_by(Noise::PIECE_BYTES);
        let mut pieces = piece.chunks(Noise::PIECE_BYTES).zip(offsets);
        pieces.all(|(piece, at)| piece == noise.at(at, piece.len())).then_some(()).ok_or_else(wrong)
    })?;
    (length == bytes).then_some(()).ok_or_else(wrong)
}

/// Hands each piece to `take` with its offset, and returns the length.
fn read_stream(
    store: &Store,
    mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<u64> {
    let mut reader = store.object(STREAM_KEY)?.reader();
    let mut offset = 0;
    loop {
        let piece = reader.fill_buf()?;
        let length = piece.len();
        if length == 0 {
            return Ok(offset);
        }
        take(offset, piece)?;
        reader.consume(length);
        offset += length as u64;
    }
}
