//! Takes the bytes of uploads into the store, in memory that they share by turns.
//!
//! An upload needs several stripes of memory while it is being coded, so only so many can be coded at
//! once. When others wait, an upload ends its *segment* after a second, which frees that memory, and
//! queues again. Its commit joins the segments, moving no data.
//!
//! Invariant: turns go in the order of asking and are short, so no upload starves, however slow the
//! clients before it are. Between turns an upload holds about 1 MiB at most.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use duplet::{PutOptions, Staged, Store, Writer};
use hyper::body::Bytes;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::checksum::Checksum;
use super::error::{Result, refuse};
use super::payload::Digests;

/// An upload counts for its size, but for no more than this: a longer one needs no more memory.
const STREAM_BYTES: u64 = 4 << 20;
/// What the uploads that have a turn may count for together.
const BUDGET_BYTES: u64 = 16 * STREAM_BYTES;
/// So much of a segment takes no more memory than its connection does, and needs no turn.
const SMALL_BYTES: u64 = 64 << 10;
/// A shorter segment would stay in memory when it is ended.
const MIN_SEGMENT_BYTES: u64 = 1 << 20;
/// MD5 takes longer than all else that is done to a byte, so from this size on it gets a thread.
const HASHER_THREAD_BYTES: u64 = 16 << 20;
/// How far that thread may be behind, so that it has work while the writer waits for the disks.
const UNHASHED_PIECES: usize = 64;
const UNHASHED_PIECE_BYTES: usize = 128 << 10;
const TURN: Duration = Duration::from_secs(1);
/// How much of its turn an upload may spend waiting for its client, while giving the turn up would not
/// end a segment. Slow clients then delay others little, and still do not make many small packs.
const IDLE_TURN: Duration = Duration::from_millis(100);

pub trait Source {
    fn size(&self) -> u64;

    /// Waits no longer than `patience` for a client.
    fn next(&mut self, patience: Duration) -> Result<Next>;
}

pub enum Next {
    Bytes(Bytes),
    NothingYet,
    End,
}

pub struct Intake {
    budget: Semaphore,
    waiting: AtomicUsize,
}

/// The right to some of the budget.
pub struct Turn<'i> {
    _share: SemaphorePermit<'i>,
    began: Instant,
    idle_time: Duration,
}

/// An upload whose bytes have all come, and match their digests.
pub struct Received<'i> {
    /// There is at least one.
    pub segments: Vec<Staged>,
    pub size: u64,
    pub md5: String,
    pub checksum: Option<Checksum>,
    /// Keep this until the commit, as a short segment is in memory until then.
    pub turn: Option<Turn<'i>>,
}

impl Intake {
    pub fn new() -> Self {
        Self { budget: Semaphore::new(BUDGET_BYTES as usize), waiting: AtomicUsize::new(0) }
    }

    pub fn receive(
        &self,
        store: &Store,
        source: impl Source,
        mut digests: Digests,
    ) -> Result<Received<'_>> {
        let size = source.size();
        let (mut segments, last, turn) = if size < HASHER_THREAD_BYTES {
            self.write(store, source, |bytes| digests.update(&bytes))?
        } else {
            std::thread::scope(|scope| {
                let (sender, unhashed) = mpsc::sync_channel::<Bytes>(UNHASHED_PIECES);
                let hash = || unhashed.into_iter().for_each(|bytes| digests.update(&bytes));
                std::thread::Builder::new().spawn_scoped(scope, hash)?;
                // A send fails only if the thread has panicked, and then so does the scope.
                self.write(store, source, move |bytes| {
                    for piece in bytes.chunks(UNHASHED_PIECE_BYTES) {
                        let _ = sender.send(bytes.slice_ref(piece));
                    }
                })
            })?
        };
        let (md5, checksum) = digests.verify()?;
        segments.extend(last.map(Writer::finish).transpose()?);
        Ok(Received { segments, size, md5, checksum, turn })
    }

    /// Writes all that `source` gives, and shows it to `hash`. Returns the segments that were ended,
    /// and the writer of one more unless that would be an empty one at the end.
    fn write(
        &self,
        store: &Store,
        mut source: impl Source,
        mut hash: impl FnMut(Bytes),
    ) -> Result<(Vec<Staged>, Option<Writer>, Option<Turn<'_>>)> {
        let (size, mut segments, mut turn) = (source.size(), Vec::new(), None);
        let writer_from = |offset: u64| -> Result<Writer> {
            let mut writer = store.writer(PutOptions::new())?;
            writer.expect_bytes(size - offset);
            Ok(writer)
        };
        let mut writer = writer_from(0)?;
        let (mut received, mut segment_start) = (0, 0);
        loop {
            let asked = Instant::now();
            let next = source.next(if turn.is_some() { IDLE_TURN } else { TURN })?;
            if let Some(Turn { idle_time, .. }) = &mut turn {
                *idle_time += asked.elapsed();
            }
            match next {
                Next::Bytes(bytes) => {
                    received += bytes.len() as u64;
                    if received > size {
                        refuse!(
                            IncompleteBody,
                            "the body is longer than its {size} declared bytes"
                        );
                    }
                    if turn.is_none() && received - segment_start > SMALL_BYTES {
                        turn = self.wait_for_turn(size - segment_start);
                    }
                    hash(bytes.clone());
                    writer.write_all(&bytes)?;
                }
                Next::NothingYet => {}
                Next::End => break,
            }
            let can_end_segment = received - segment_start >= MIN_SEGMENT_BYTES;
            if turn.as_ref().is_some_and(|turn| self.is_over(turn, can_end_segment)) {
                if can_end_segment {
                    segments.push(writer.finish()?);
                    (writer, segment_start) = (writer_from(received)?, received);
                }
                turn = None;
            }
        }
        if received < size {
            refuse!(IncompleteBody, "the body has {received} of its {size} declared bytes");
        }
        let last = (segments.is_empty() || received > segment_start).then_some(writer);
        Ok((segments, last, turn))
    }

    fn wait_for_turn(&self, bytes: u64) -> Option<Turn<'_>> {
        let share = bytes.min(STREAM_BYTES) as u32;
        let share = self.budget.try_acquire_many(share).or_else(|_| {
            self.waiting.fetch_add(1, Relaxed);
            let share = Handle::current().block_on(self.budget.acquire_many(share));
            self.waiting.fetch_sub(1, Relaxed);
            share
        });
        // The semaphore is never closed.
        Some(Turn { _share: share.ok()?, began: Instant::now(), idle_time: Duration::ZERO })
    }

    fn is_over(&self, turn: &Turn<'_>, can_end_segment: bool) -> bool {
        let is_wasted = !can_end_segment && turn.idle_time >= IDLE_TURN;
        self.waiting.load(Relaxed) > 0 && (is_wasted || turn.began.elapsed() >= TURN)
    }
}
