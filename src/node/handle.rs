//! One node in use: its storage, its queues and its counters.
//!
//! Invariant: a caller's thread never waits on a device. Whatever may block runs on one of the
//! node's own queues, with buffers of its own, so that a hung node can be left behind.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::error_log::ErrorLog;
use super::errors::{is_full, is_local_fault};
use super::folder_sync::FolderSync;
use super::slow_note::SlowNote;
use super::{Capabilities, Listed, Load, Location, NodeIo, Sink};
use crate::format::{Area, DiskErrors, FileName, Session};
use crate::runtime::{
    Environment, Heartbeat, Instant, Pace, Round, WatchedQueue, catch_panic, hung, metric,
    note_progress,
};

/// The node's queues. They are apart so that a long sync delays no read and no commit.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Queue {
    Read,
    Write,
    Catalog,
}

/// Tells one [`Node`] from every other of this process. It names a listed location, and is never
/// stored: the disk that is found there has a `DiskId`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(u64);

impl NodeId {
    fn next() -> Self {
        static ISSUED: AtomicU64 = AtomicU64::new(0);
        Self(ISSUED.fetch_add(1, Relaxed))
    }
}

pub(crate) struct Node {
    pub id: NodeId,
    pub location: Location,
    pub io: Arc<dyn NodeIo>,
    pub load: Load,
    pub counters: Counters,
    pub error_log: ErrorLog,
    is_serial: bool,
    queues: [WatchedQueue; 3],
    shards_sync: FolderSync,
    slow_note: SlowNote,
}

/// What a handle has done on a node since it was opened.
#[derive(Default)]
pub(crate) struct Counters {
    pub reads: AtomicU64,
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
    pub errors: AtomicU64,
    pub hedges: AtomicU64,
    pub syncs: AtomicU64,
    /// A moving average of the time that a commit's record takes. Zero before the first.
    record_nanos: AtomicU64,
    /// Requests that were given up on.
    pub timeouts: AtomicU64,
}

impl Node {
    pub fn new(location: Location, io: Arc<dyn NodeIo>, environment: &dyn Environment) -> Self {
        let is_serial = environment.is_serial();
        let threads = if is_serial {
            [0, 0, 0]
        } else if io.capabilities().has_costly_requests {
            [16, 8, 8]
        } else {
            [8, 32, 4]
        };
        let queues = [
            WatchedQueue::new("duplet-read", threads[0]),
            WatchedQueue::new("duplet-write", threads[1]),
            WatchedQueue::new("duplet-catalog", threads[2]),
        ];
        let (id, load, counters) = (NodeId::next(), Load::new(), Counters::default());
        Self {
            id,
            location,
            io,
            load,
            counters,
            error_log: ErrorLog::default(),
            is_serial,
            queues,
            shards_sync: FolderSync::default(),
            slow_note: SlowNote::new(environment),
        }
    }

    pub fn queue(&self, queue: Queue) -> &WatchedQueue {
        &self.queues[queue as usize]
    }

    pub fn capabilities(&self) -> Capabilities {
        self.io.capabilities()
    }

    pub fn pace(&self) -> Pace {
        Pace {
            shards: self.queue(Queue::Write).lateness(),
            records: self.queue(Queue::Catalog).lateness(),
            stalled_for: self.queue(Queue::Write).stalled_for(),
            note_age: self.slow_note.age(),
            now: Instant::now(),
        }
    }

    /// Makes this node's share of a write that its peers make too, and learns its pace from that.
    /// Runs on the node's `queue`.
    pub fn race<T>(&self, queue: Queue, round: &Round, write: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let outcome = self.queue(queue).race(round, write);
        if let Queue::Catalog = queue {
            let (average, nanos) =
                (&self.counters.record_nanos, started.elapsed().as_nanos() as u64);
            let old = average.load(Relaxed);
            average.store(if old == 0 { nanos } else { old - old / 4 + nanos / 4 }, Relaxed);
        }
        if self.pace().is_note_due() {
            self.slow_note.write(&*self.io);
        }
        outcome
    }

    /// The recent time to write and sync a commit's record, if there has been one.
    pub fn write_latency(&self) -> Option<Duration> {
        Some(Duration::from_nanos(self.counters.record_nanos.load(Relaxed)))
            .filter(|it| !it.is_zero())
    }

    /// Says that a whole shard has just been written in such races. Runs on the node's queue.
    pub(super) fn review_slow_note(&self) {
        if self.pace().has_outlived_note() {
            self.slow_note.remove(&*self.io);
        }
    }

    /// Lists the catalog's folder in order, and learns from it whether the node was found slow.
    pub fn list_catalog(&self) -> io::Result<Vec<Listed>> {
        let mut files = self.io.list(Area::Catalog)?;
        files.sort_unstable();
        self.slow_note.learn(&files);
        Ok(files)
    }

    /// Queues a read of about `bytes`, and counts it towards the node's load.
    pub fn submit_read<T>(
        self: &Arc<Self>,
        bytes: usize,
        read: impl FnOnce(&Node) -> io::Result<T> + Send + 'static,
        deliver: impl FnOnce(io::Result<T>) + Send + 'static,
    ) -> io::Result<Heartbeat> {
        if self.is_serial {
            // Timings would steer later reads, and a seed would not replay.
            let node = self.clone();
            return self.queue(Queue::Read).submit(move || deliver(read(&node)));
        }
        let (node, booking) = (self.clone(), self.load.book(bytes));
        let job = move || deliver(node.load.run(booking, || catch_panic(|| read(&node))));
        self.queue(Queue::Read).submit(job).inspect_err(|_| self.load.cancel(booking))
    }

    /// Fills `out` if that needs no waiting. Any thread may call it.
    pub fn read_cached(&self, file: FileName, offset: u64, out: &mut [u8]) -> bool {
        let is_read = self.io.read_cached(file, offset, out);
        if is_read {
            self.count_read(out.len());
        }
        is_read
    }

    /// Like `read_cached`, for `bytes` that are added to the end of `out`.
    pub fn read_cached_onto(
        &self,
        file: FileName,
        offset: u64,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        let is_read = self.io.read_cached_onto(file, offset, bytes, out);
        if is_read {
            self.count_read(bytes);
        }
        is_read
    }

    /// Reads until `out` is full or the file ends, and returns how much was read.
    pub fn read_up_to(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < out.len() {
            match self.io.read_at(file, offset + filled as u64, &mut out[filled..]) {
                Ok(0) => break,
                Ok(bytes) => {
                    filled += bytes;
                    note_progress();
                    if self.io.reads_fully() {
                        break;
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    if is_fault_of_disk(&error) {
                        self.error_log.add(DiskErrors { reads: 1, ..DiskErrors::default() });
                        metric::count_on(&self.location, "duplet_read_errors_total");
                    }
                    return Err(error);
                }
            }
        }
        self.count_read(filled);
        Ok(filled)
    }

    /// See [`NodeIo::read_direct`]. Runs on the node's queue.
    pub fn read_direct(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let filled = self.io.read_direct(file, offset, out)?;
        note_progress();
        self.count_read(filled);
        Ok(filled)
    }

    fn count_read(&self, bytes: usize) {
        self.counters.reads.fetch_add(1, Relaxed);
        self.counters.bytes_read.fetch_add(bytes as u64, Relaxed);
    }

    pub fn count_error(&self) {
        self.counters.errors.fetch_add(1, Relaxed);
    }

    /// Like [`Self::count_error`], for a write.
    pub fn count_write_error(&self, error: &io::Error) {
        self.count_error();
        if is_fault_of_disk(error) {
            self.error_log.add(DiskErrors { writes: 1, ..DiskErrors::default() });
            metric::count_on(&self.location, "duplet_write_errors_total");
        }
    }

    /// Like [`Self::count_error`], for bytes that are not those which were written.
    pub fn count_damage(&self) {
        self.count_error();
        self.error_log.add(DiskErrors { checksums: 1, ..DiskErrors::default() });
        metric::count_on(&self.location, "duplet_checksum_errors_total");
    }

    pub fn count_hedge(&self) {
        self.counters.hedges.fetch_add(1, Relaxed);
        metric::count_on(&self.location, "duplet_hedges_total");
    }

    pub fn sync(&self, sink: &mut dyn Sink) -> io::Result<()> {
        self.count_sync();
        sink.sync()
    }

    pub fn sync_area(&self, area: Area) -> io::Result<()> {
        self.count_sync();
        self.io.sync_area(area)
    }

    fn count_sync(&self) {
        self.counters.syncs.fetch_add(1, Relaxed);
        metric::count_on(&self.location, "duplet_syncs_total");
    }

    /// Counts a request that is given up on, and gives its error.
    pub fn time_out(&self) -> io::Error {
        self.counters.timeouts.fetch_add(1, Relaxed);
        hung()
    }

    pub fn write(&self, sink: &mut dyn Sink, slices: &[&[u8]]) -> io::Result<()> {
        sink.write(slices)?;
        note_progress();
        let bytes: usize = slices.iter().map(|slice| slice.len()).sum();
        self.counters.bytes_written.fetch_add(bytes as u64, Relaxed);
        Ok(())
    }

    /// Makes a new file durable under its name.
    pub fn finish(&self, file: FileName, mut sink: Box<dyn Sink>) -> io::Result<()> {
        // The bytes go first, or a crash could leave the name on a file with holes in it.
        self.sync(&mut *sink)?;
        sink.publish()?;
        self.io.forget(file);
        match file.area() {
            Area::Shards if !self.is_serial => {
                self.shards_sync.run(|| self.sync_area(Area::Shards))
            }
            area => self.sync_area(area),
        }
    }

    /// Writes a whole file, atomically and durably.
    pub fn put(&self, file: FileName, owner: Session, slices: &[&[u8]]) -> io::Result<()> {
        let mut sink = self.io.create(file, owner)?;
        self.write(&mut *sink, slices)?;
        self.finish(file, sink)
    }
}

/// Whether an error belongs in a disk's history. A disk that is away, busy, full or closed to this
/// user is not failing, and a file may be missing because another process has removed it.
fn is_fault_of_disk(error: &io::Error) -> bool {
    use io::ErrorKind::{HostUnreachable, NotConnected, NotFound, PermissionDenied};
    !(matches!(error.kind(), HostUnreachable | NotConnected | NotFound | PermissionDenied)
        || is_full(error)
        || is_local_fault(error))
}
