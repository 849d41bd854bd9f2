//! Reads an open file: at random, or through a stream that reads ahead on every node.

use std::io::{BufRead, Read};
use std::ops::Range;
use std::sync::Arc;

use fuser::INodeNo;
use parking_lot::Mutex;

use crate::tree::Metadata;
use crate::{Object, Reader, Result};

/// A stream starts after this much has been read in order, if as much is left.
const RUN_BYTES: u64 = 1 << 20;
/// The kernel has several reads under way, and they may arrive this far out of order.
const DISORDER_BYTES: u64 = 1 << 20;
/// Each holds up to about 16 MiB. Further files are read without one.
const MOST_STREAMS: usize = 6;

/// Limits the streams of a mount. Each of them holds a clone.
#[derive(Clone, Default)]
pub struct StreamLimit(Arc<()>);

impl StreamLimit {
    fn take(&self) -> Option<Self> {
        let permit = self.clone();
        (Arc::strong_count(&self.0) <= MOST_STREAMS + 1).then_some(permit)
    }
}

pub struct OpenFile {
    pub number: INodeNo,
    pub object: Object,
    run: Mutex<Run>,
}

/// The bytes that have just been read, more or less in order.
#[derive(Default)]
struct Run {
    range: Range<u64>,
    /// Its position is the end of `range`.
    stream: Option<(Reader, StreamLimit)>,
}

impl OpenFile {
    pub fn new(number: INodeNo, object: Object) -> Self {
        Self { number, object, run: Mutex::default() }
    }

    /// Gives `send` all of the bytes asked for, up to the file's end, or else an error. The kernel
    /// would take fewer to mean that the file ends there.
    pub fn read(
        &self,
        offset: u64,
        bytes: u32,
        limit: &StreamLimit,
        send: impl FnOnce(Result<&[u8]>),
    ) {
        let size = self.object.info().size();
        let range = offset.min(size)..offset.saturating_add(bytes.into()).min(size);
        let length = (range.end - range.start) as usize;

        let mut run = self.run.lock();
        if range.start.abs_diff(run.range.end) > DISORDER_BYTES {
            *run = Run { range: range.start..range.start, stream: None };
        }
        let position = run.range.end;
        let stream = run.stream.take_if(|_| range.start >= position);
        // A read that starts behind the stream leaves it, and so the run's end, where it is.
        if run.stream.is_none() {
            run.range.end = position.max(range.end);
        }
        // It is put back only after a read that leaves it at the run's end.
        if let Some((mut reader, permit)) = stream
            && skip(&mut reader, range.start - position).is_ok()
        {
            let mut copy = Vec::new();
            let whole = match reader.fill_buf() {
                Ok(buffered) if buffered.len() >= length => Some(&buffered[..length]),
                Ok(_) => {
                    copy.resize(length, 0);
                    reader.read_exact(&mut copy).ok().map(|()| &copy[..])
                }
                Err(_) => None,
            };
            if let Some(whole) = whole {
                send(Ok(whole));
                reader.consume(length - copy.len());
                run.stream = (range.end < size).then_some((reader, permit));
                return;
            }
            // The fault may lie beyond the bytes asked for, so those are tried by themselves.
            run.range.start = run.range.end;
        }
        let Range { start, end } = run.range;
        if run.stream.is_none() && end - start >= RUN_BYTES && size - end >= RUN_BYTES {
            run.stream = limit.take().and_then(|it| Some((self.object.range(end..size).ok()?, it)));
        }
        drop(run);

        let mut out = vec![0; length];
        send(self.object.read_exact_at(&mut out, range.start).map(|()| &out[..]));
    }

    /// The first byte from `offset` on that is in a hole, or that is in none. The file's end counts as
    /// a hole.
    pub fn seek(&self, offset: u64, to_hole: bool) -> Option<u64> {
        let (size, metadata) = (self.object.info().size(), Metadata::of(self.object.info()));
        let mut later = metadata.iter().flat_map(Metadata::holes).filter(|hole| hole.end > offset);
        if to_hole {
            return (offset < size)
                .then(|| later.next().map_or(size, |hole| hole.start.max(offset)));
        }
        let data = later.fold(offset, |at, hole| if hole.contains(&at) { hole.end } else { at });
        (data < size).then_some(data)
    }
}

/// Passes over bytes without a seek, which would throw away what has been read ahead.
fn skip(reader: &mut Reader, bytes: u64) -> std::io::Result<u64> {
    if bytes == 0 { Ok(0) } else { std::io::copy(&mut reader.take(bytes), &mut std::io::sink()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Store;

    #[test]
    fn reads_in_any_order_give_their_own_bytes_and_streams_are_limited() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::create(dir.path(), &"simplex:2".parse().unwrap()).unwrap();
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(1), vec![0; 6_000_001]);
        random.fill(&mut bytes);
        store.put("key", &bytes).unwrap();
        let limit = StreamLimit::default();
        let open = || OpenFile::new(INodeNo(2), store.object("key").unwrap());
        let check = |file: &OpenFile, offset: usize, length: usize| {
            let expected = &bytes[offset.min(bytes.len())..(offset + length).min(bytes.len())];
            file.read(offset as u64, length as u32, &limit, |got| {
                assert!(got.unwrap() == expected, "{length} bytes at {offset}");
            });
            file.run.lock().stream.is_some()
        };

        let (file, mut offset, mut streamed) = (open(), 0_usize, 0);
        for _ in 0..400 {
            offset = match random.u8(..40) {
                _ if offset > bytes.len() + 200_000 => 0,
                0 => random.usize(..bytes.len()),
                1..8 => (offset + random.usize(..600_000)).saturating_sub(300_000),
                _ => offset,
            };
            let length = random.usize(..200_000);
            streamed += usize::from(check(&file, offset, length));
            offset += length;
        }
        assert!(streamed > 100, "only {streamed} reads had a stream");
        drop(file);

        let files: Vec<_> = (0..MOST_STREAMS + 2).map(|_| open()).collect();
        assert_eq!(files.iter().filter(|file| check(file, 0, 1 << 20)).count(), MOST_STREAMS);
    }
}
