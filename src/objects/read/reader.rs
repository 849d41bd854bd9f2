//! A stream of an object's bytes, with several chunks read ahead.
//!
//! Invariant: a stream that fails says so, again at every later read from there, and never ends
//! early. An extent's last chunk is given out only once the extent's checksum has passed.

use std::fmt;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use crc32fast::Hasher;

use super::stored_object::StoredObject;
use crate::Result;
use crate::pack::{Buffer, Via};
use crate::runtime::{OrderedTasks, cores};

/// A chunk is whole stripes, and at least this long where it can be.
const CHUNK_BYTES: u64 = 1 << 20;
/// After a seek, chunks start this short and grow, so that random reads stay cheap.
const FIRST_CHUNK_BYTES: u64 = 16 << 10;
/// Enough under way to keep every disk busy.
const AHEAD_BYTES: u64 = 15 << 20;
/// A cached stream keeps two chunks a core under way, up to this many. More would only push each
/// other out of the processor's cache.
const MOST_CACHED_CHUNKS: usize = 16;
/// A stream that has been missing the page cache looks there again once in this many chunks.
const CACHE_RETRY_CHUNKS: u64 = 16;
/// A stream this long reads what is not cached straight from the devices, which spares the kernel
/// filling its cache and copying from there.
const DIRECT_STREAM_BYTES: u64 = 64 << 20;

/// A verified stream of one version of an object, in bounded memory.
///
/// [`BufRead::fill_buf`] gives the bytes without a copy. An [`io::Error`] from it converts back
/// to an [`Error`](crate::Error) with `From`, and is of a kind that
/// [`Object::read_exact_at`](crate::Object::read_exact_at) names.
///
/// ```
/// use std::io::{Read, Seek, SeekFrom};
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// store.put("digits", b"0123456789")?;
/// let mut reader = store.object("digits")?.reader();
/// reader.seek(SeekFrom::End(-3))?;
/// assert_eq!(std::io::read_to_string(reader)?, "789");
/// # Ok::<(), duplet::Error>(())
/// ```
pub struct Reader {
    object: Arc<StoredObject>,
    /// All offsets here are the object's.
    bounds: Range<u64>,
    position: u64,
    current: Chunk,
    ahead: OrderedTasks<Chunk>,
    /// What `ahead` covers.
    started: Range<u64>,
    chunks_started: u64,
    chunk_limit_bytes: u64,
    /// Settled by the first long chunk.
    bypasses_cache: Option<bool>,
    /// The checksum of the current extent so far, if it has been read from its start.
    extent_crc: Option<Hasher>,
}

#[derive(Default)]
struct Chunk {
    range: Range<u64>,
    bytes: Buffer,
    crc: u32,
    has_missed_cache: bool,
}

impl Reader {
    pub(crate) fn new(object: Arc<StoredObject>, bounds: Range<u64>) -> Self {
        Self {
            object,
            position: bounds.start,
            current: Chunk::default(),
            ahead: OrderedTasks::new(),
            started: bounds.start..bounds.start,
            chunks_started: 0,
            chunk_limit_bytes: u64::MAX,
            bypasses_cache: None,
            extent_crc: None,
            bounds,
        }
    }

    /// Makes the chunk at `position` the current one.
    fn advance(&mut self) -> Result<()> {
        if self.position != self.started.start {
            self.restart();
            self.chunk_limit_bytes = FIRST_CHUNK_BYTES;
        }
        // Giving the buffer back first lets the next chunk reuse it while it is warm.
        self.current =
            Chunk { has_missed_cache: self.current.has_missed_cache, ..Chunk::default() };
        let is_alone = self.chunk_limit_bytes < CHUNK_BYTES
            || self.chunk_end(self.position) == self.bounds.end;
        let chunk = if self.ahead.len() == 0 && is_alone {
            self.next_chunk()()?
        } else {
            self.read_ahead()?
        };
        self.started.start = chunk.range.end;
        let (_, extent_range, extent) = self.object.extent_at(chunk.range.start);
        let so_far = if chunk.range.start == extent_range.start {
            Some(Hasher::new())
        } else {
            self.extent_crc.take()
        };
        self.extent_crc = so_far.map(|mut crc| {
            crc.combine(&Hasher::new_with_initial_len(chunk.crc, chunk.bytes.len() as u64));
            crc
        });
        if let Some(crc) = self.extent_crc.take_if(|_| chunk.range.end == extent_range.end) {
            self.object.check_crc(&extent, crc.finalize())?;
        }
        self.current = chunk;
        Ok(())
    }

    fn restart(&mut self) {
        self.ahead = OrderedTasks::new();
        self.started = self.position..self.position;
        self.extent_crc = None;
    }

    /// Keeps chunks under way, and gives the first of them.
    fn read_ahead(&mut self) -> Result<Chunk> {
        let is_cached = !self.current.has_missed_cache;
        let objects = &self.object.objects;
        let (workers, most_chunks) = if is_cached {
            (objects.environment().compute_workers(), MOST_CACHED_CHUNKS.min(2 * cores()))
        } else {
            (objects.stripe_workers.clone(), usize::MAX)
        };
        while self.started.end < self.bounds.end
            && self.ahead.len() < most_chunks
            && (self.ahead.len() < 2 || self.started.end - self.started.start < AHEAD_BYTES)
        {
            let read = self.next_chunk();
            self.ahead.start(&workers, read);
        }
        let chunk = if is_cached { self.ahead.next_helping() } else { self.ahead.next() };
        chunk.expect("a chunk was started")
    }

    fn chunk_end(&self, start: u64) -> u64 {
        let (_, extent_range, extent) = self.object.extent_at(start);
        let pack = self.object.pack_of(&extent);
        let stripe_bytes = pack.map_or(CHUNK_BYTES, |pack| pack.geometry.stripe_bytes() as u64);
        let chunk_bytes = CHUNK_BYTES.next_multiple_of(stripe_bytes);
        let in_pack = extent.span.offset + (start - extent_range.start);
        let bytes = (chunk_bytes - in_pack % chunk_bytes).min(self.chunk_limit_bytes);
        (start + bytes).min(extent_range.end).min(self.bounds.end)
    }

    /// Every long stream leaves its start in the cache. One that finds it there is a repeat, and goes
    /// through the cache so that an object in demand gets into it.
    fn bypasses_cache(&mut self, start: u64) -> bool {
        *self.bypasses_cache.get_or_insert_with(|| {
            let (_, extent_range, extent) = self.object.extent_at(start);
            let in_pack = extent.span.offset + (start - extent_range.start);
            self.bounds.end - start >= DIRECT_STREAM_BYTES
                && self.object.pack_of(&extent).is_some_and(|pack| !pack.touch(in_pack))
        })
    }

    /// Takes the next range on, and returns the work of reading it.
    fn next_chunk(&mut self) -> impl FnOnce() -> Result<Chunk> + Send + use<> {
        let range = self.started.end..self.chunk_end(self.started.end);
        self.started.end = range.end;
        self.chunks_started += 1;
        let expects_cached = !self.current.has_missed_cache
            || self.chunks_started.is_multiple_of(CACHE_RETRY_CHUNKS);
        let via = if range.end - range.start > 8 * FIRST_CHUNK_BYTES {
            Via::Stream { expects_cached, bypasses_cache: self.bypasses_cache(range.start) }
        } else {
            Via::Soonest
        };
        self.chunk_limit_bytes = self.chunk_limit_bytes.saturating_mul(4);
        let object = self.object.clone();
        move || {
            let (index, extent_range, _) = object.extent_at(range.start);
            let mut bytes = Buffer::new((range.end - range.start) as usize);
            let (crc, was_cached) = object.read_extent(
                index,
                range.start - extent_range.start,
                &mut bytes,
                via,
                true,
            )?;
            Ok(Chunk { range, bytes, crc, has_missed_cache: !was_cached })
        }
    }
}

impl BufRead for Reader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position >= self.bounds.end {
            return Ok(&[]);
        }
        if self.object.inline().is_none() && !self.current.range.contains(&self.position) {
            // A retry must check the same extent checksum, so it is kept through a failure.
            let extent_crc =
                self.extent_crc.clone().filter(|_| self.position == self.started.start);
            if let Err(error) = self.advance() {
                self.restart();
                self.extent_crc = extent_crc;
                return Err(error.into());
            }
        }
        Ok(match self.object.inline() {
            Some(inline) => &inline[self.position as usize..self.bounds.end as usize],
            None => &self.current.bytes[(self.position - self.current.range.start) as usize..],
        })
    }

    fn consume(&mut self, bytes: usize) {
        self.position = self.position.saturating_add(bytes as u64);
    }
}

impl Read for Reader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if out.is_empty() {
            return Ok(0);
        }
        let bytes = self.fill_buf()?.read(out)?;
        self.consume(bytes);
        Ok(bytes)
    }

    fn read_to_end(&mut self, out: &mut Vec<u8>) -> io::Result<usize> {
        let before = out.len();
        while let bytes @ [_, ..] = self.fill_buf()? {
            out.try_reserve(bytes.len())?;
            out.extend_from_slice(bytes);
            let bytes = bytes.len();
            self.consume(bytes);
        }
        Ok(out.len() - before)
    }
}

impl Seek for Reader {
    /// As with a file, a position past the end is allowed, and reads nothing.
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => self.bounds.start.checked_add(offset),
            SeekFrom::End(offset) => self.bounds.end.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let position = position.filter(|&position| position >= self.bounds.start);
        self.position = position
            .ok_or_else(|| crate::Error::invalid("cannot seek before the start, or that far"))?;
        Ok(self.position - self.bounds.start)
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("object", &self.object.info)
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}
