//! Reads objects a piece at a time, as their clients take them.
//!
//! Invariant: no download waits for another. While there is memory to spare, a download reads ahead and
//! in large pieces; otherwise it reads small pieces, and holds at most three.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use duplet::{Object, Reader};
use futures::{StreamExt, stream};
use hyper::body::Bytes;
use parking_lot::Mutex;
use s3s::Body;
use s3s::dto::StreamingBlob;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::spawn_blocking;

use super::error::Result;
use super::intake::{Next, Source};

const SMALL_PIECE_BYTES: u64 = 64 << 10;
const LARGE_PIECE_BYTES: u64 = 1 << 20;
/// How many large pieces may be in memory at once.
const LARGE_PIECES: usize = 48;
/// How many downloads may have a [`Reader`], which keeps all disks busy with tens of megabytes.
const READERS: usize = 2;
const MIN_READER_BYTES: u64 = 16 << 20;

/// The memory that downloads share.
pub struct Downloads {
    spares: Spares,
    readers: Arc<Semaphore>,
}

pub struct Download {
    object: Object,
    /// What is yet to be read.
    range: Range<u64>,
    reader: Option<(Reader, OwnedSemaphorePermit)>,
    spares: Spares,
}

/// The buffers for large pieces that are not in use. Each is allocated when it is first needed, and
/// then reused, which spares zeroing it.
type Spares = Arc<Mutex<Vec<Vec<u8>>>>;

/// The start of a buffer. A large one goes back to its spares once the connection has sent it.
struct Piece {
    buffer: Vec<u8>,
    bytes: usize,
    home: Option<Spares>,
}

impl Piece {
    /// Room for as many of `wanted_bytes` as can be had without waiting.
    fn new(spares: &Spares, wanted_bytes: u64) -> Self {
        let spare = if wanted_bytes > SMALL_PIECE_BYTES { spares.lock().pop() } else { None };
        let most = if spare.is_some() { LARGE_PIECE_BYTES } else { SMALL_PIECE_BYTES };
        let (bytes, home) =
            (wanted_bytes.min(most) as usize, spare.is_some().then(|| spares.clone()));
        let mut buffer = spare.unwrap_or_default();
        if buffer.len() < bytes {
            buffer = vec![0; bytes];
        }
        Self { buffer, bytes, home }
    }
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.buffer[..self.bytes]
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        if let Some(spares) = &self.home {
            spares.lock().push(std::mem::take(&mut self.buffer));
        }
    }
}

impl Downloads {
    pub fn new() -> Self {
        let spares = Arc::new(Mutex::new(vec![Vec::new(); LARGE_PIECES]));
        Self { spares, readers: Arc::new(Semaphore::new(READERS)) }
    }

    pub fn start(&self, object: Object, range: Range<u64>) -> Result<Download> {
        let mut reader = None;
        if range.end - range.start >= MIN_READER_BYTES
            && let Ok(permit) = self.readers.clone().try_acquire_owned()
        {
            reader = Some((object.range(range.clone())?, permit));
        }
        Ok(Download { object, range, reader, spares: self.spares.clone() })
    }
}

impl Download {
    /// The body of a response. The first piece is read now, so that a small object which cannot be read
    /// gets an error's status. A later failure ends the connection short of its `Content-Length`.
    pub fn into_body(mut self) -> Result<StreamingBlob> {
        let first = self.read_piece()?;
        count_sent(&first);
        if self.range.is_empty() {
            return Ok(Body::from(first).into());
        }
        let (sender, mut pieces) = mpsc::channel(1);
        tokio::spawn(self.send_rest(sender));
        let rest = stream::poll_fn(move |context| pieces.poll_recv(context));
        Ok(StreamingBlob::wrap(stream::iter([Ok(first)]).chain(rest)))
    }

    async fn send_rest(mut self, sender: mpsc::Sender<duplet::Result<Bytes>>) {
        while !self.range.is_empty()
            && let Ok(room) = sender.reserve().await
        {
            let read = spawn_blocking(move || (self.read_piece(), self));
            let Ok((piece, download)) = read.await else { return };
            self = download;
            match &piece {
                Ok(piece) => count_sent(piece),
                Err(error) => {
                    tracing::warn!("a download was cut short: {error}");
                    self.range.start = self.range.end;
                }
            }
            room.send(piece);
        }
        // If the object was deleted meanwhile, the drop removes its shards.
        spawn_blocking(move || drop(self));
    }

    fn read_piece(&mut self) -> duplet::Result<Bytes> {
        let mut piece = Piece::new(&self.spares, self.size());
        let bytes = &mut piece.buffer[..piece.bytes];
        match &mut self.reader {
            Some((reader, _)) => reader.read_exact(bytes)?,
            None => self.object.read_exact_at(bytes, self.range.start)?,
        }
        self.range.start += bytes.len() as u64;
        Ok(Bytes::from_owner(piece))
    }
}

/// For copying a range of an object into a part.
impl Source for Download {
    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn next(&mut self, _: Duration) -> Result<Next> {
        Ok(if self.range.is_empty() { Next::End } else { Next::Bytes(self.read_piece()?) })
    }
}

fn count_sent(piece: &Bytes) {
    metrics::counter!("duplet_s3_sent_bytes_total").increment(piece.len() as u64);
}
