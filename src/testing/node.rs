//! The controls of a simulated node. How it answers a store is in `port.rs`.
//!
//! Invariant: a node does nothing by chance. Each fault follows from a call made here and from
//! the order of the requests, so a test that fixes both replays exactly.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::disk::{Disk, Flaw, Loss, Name};
use super::port::Process;
use super::speed::{Flushes, Speed};
use crate::format::{Area, FileName};
use crate::node::{Capabilities, Location};
use crate::runtime::{Condvar, Instant, Mutex, MutexGuard};

/// A node in memory, whose faults a test controls. Clones share the node.
#[derive(Clone)]
pub struct SimNode(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub name: String,
    pub capabilities: Capabilities,
    pub state: Mutex<State>,
    pub resumed: Condvar,
    /// The one behind locations made with `From`.
    pub process: Mutex<Weak<Process>>,
}

#[derive(Default)]
pub(super) struct State {
    pub disk: Disk,
    /// Rises when the disk is taken from under its users, whose open files and locks die with it.
    pub generation: u64,
    pub faults: Faults,
    pub speed: Option<Speed>,
    pub flushes: Option<Flushes>,
    pub counts: IoCounts,
    pub is_uncached: bool,
    pub is_lockless: bool,
    pub stalled_requests: usize,
}

#[derive(Clone, Default)]
pub(super) struct Faults {
    pub is_disconnected: bool,
    pub is_read_only: bool,
    pub is_stalled: bool,
    pub capacity_bytes: Option<u64>,
    pub capacity_files: Option<usize>,
    pub longest_read_bytes: Option<usize>,
    pub failing_syncs: u32,
    pub misdirected_reads: u32,
    pub lost_replies: u32,
    /// Each request waits this long, and also until `hangs_until`, before it reaches the disk.
    pub delay: Duration,
    pub hangs_until: Option<Instant>,
}

/// The I/O that a [`SimNode`] has served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoCounts {
    /// Requests of every kind.
    pub requests: u64,
    /// Requests to read.
    pub reads: u64,
    /// Requests to make bytes or names durable.
    pub syncs: u64,
    /// Bytes read, the catalog's included.
    pub bytes_read: u64,
    /// Bytes read from shards, which hold the objects.
    pub shard_bytes_read: u64,
    /// Bytes written, the catalog's included.
    pub bytes_written: u64,
}

/// The contents of a [`SimNode`] at one moment.
#[derive(Clone)]
pub struct Snapshot(Disk);

impl SimNode {
    /// An empty, healthy node. Messages and status call it `name`, which must differ from the
    /// names of the store's other nodes.
    pub fn new(name: impl Into<String>) -> Self {
        Self::with_capabilities(name.into(), Capabilities::DIRECTORY)
    }

    /// `count` empty nodes, named `disk-0` and on.
    pub fn many(count: usize) -> Vec<Self> {
        (0..count).map(|index| Self::new(format!("disk-{index}"))).collect()
    }

    /// The name that the node was given.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Fails every request until [`heal`](Self::heal). The contents stay.
    pub fn disconnect(&self) {
        self.state().faults.is_disconnected = true;
    }

    /// Makes every request wait until [`heal`](Self::heal), as a hung disk does.
    pub fn stall(&self) {
        self.state().faults.is_stalled = true;
    }

    /// Refuses every change until [`heal`](Self::heal).
    pub fn make_read_only(&self) {
        self.state().faults.is_read_only = true;
    }

    /// Refuses to hold more than `bytes` in all, until [`heal`](Self::heal).
    pub fn limit_bytes(&self, bytes: u64) {
        self.state().faults.capacity_bytes = Some(bytes);
    }

    /// Refuses to hold more than `files` files, until [`heal`](Self::heal).
    pub fn limit_files(&self, files: usize) {
        self.state().faults.capacity_files = Some(files);
    }

    /// Answers each read with at most `bytes` (and at least one), until [`heal`](Self::heal).
    pub fn shorten_reads(&self, bytes: usize) {
        self.state().faults.longest_read_bytes = Some(bytes.max(1));
    }

    /// Answers the next `count` reads with bytes from the wrong place, and reports no error.
    pub fn misdirect_reads(&self, count: u32) {
        self.state().faults.misdirected_reads = count;
    }

    /// Fails the next `count` syncs. A retry succeeds, yet the next power cut loses the bytes.
    pub fn fail_syncs(&self, count: u32) {
        self.state().faults.failing_syncs = count;
    }

    /// Carries out the next `count` requests that end a write or remove a file, and then reports
    /// that they failed. On enough nodes, that makes a commit's outcome
    /// [unknown](crate::ErrorKind::OutcomeUnknown).
    pub fn lose_replies(&self, count: u32) {
        self.state().faults.lost_replies = count;
    }

    /// Makes each request wait for `delay` before it has any effect, until [`heal`](Self::heal).
    pub fn delay_requests(&self, delay: Duration) {
        self.state().faults.delay = delay;
    }

    /// Holds every request back until `time` has passed, and then carries them out after all.
    pub fn hang_for(&self, time: Duration) {
        self.state().faults.hangs_until = Some(Instant::now() + time);
    }

    /// Ends every fault above. Bytes that were lost or changed stay so.
    pub fn heal(&self) {
        self.state().faults = Faults::default();
        self.0.resumed.notify_all();
    }

    /// Makes the node a disk that serves one read, write or sync at a time, each taking `latency`
    /// plus the time of its bytes. Nothing is cached. Waiting takes no CPU, and in a
    /// [simulation](super::simulate) no real time.
    pub fn limit_speed(&self, latency: Duration, bytes_per_second: u64) {
        self.state().speed = Some(Speed::new(latency, bytes_per_second));
    }

    /// Undoes [`limit_speed`](Self::limit_speed).
    pub fn unlimit_speed(&self) {
        self.state().speed = None;
    }

    /// Loses everything, as if a new disk had been put in.
    pub fn wipe(&self) {
        self.state().change_disk(Disk::default());
    }

    /// Loses every write that was not synced, directory entries included.
    pub fn cut_power(&self) {
        self.cut_power_with(Loss::Total);
    }

    /// A power cut that keeps, tears or loses each unsynced write as `seed` decides.
    pub fn cut_power_and_tear(&self, seed: u64) {
        self.cut_power_with(Loss::Random(seed));
    }

    /// Flips one bit in the middle of each shard, and returns how many shards there are. A second
    /// call leaves those bits wrong.
    ///
    /// Small objects may have no shards yet, so check for zero, of which it also warns.
    /// [`Harm`](super::Harm) finds an object wherever it lies.
    pub fn corrupt_shards(&self) -> usize {
        let shards = self.files_in(Area::Shards);
        for &shard in &shards {
            self.corrupt_middle(shard);
        }
        if shards.is_empty() {
            tracing::warn!(target: "duplet", "nothing was corrupted: {} has no shard", self.name());
        }
        shards.len()
    }

    /// Flips one bit in each file of the node's copy of the catalog. False if it has none.
    #[must_use = "a blank node has nothing to corrupt"]
    pub fn corrupt_catalog(&self) -> bool {
        /// Within a journal's checkpoint. Damage to its last record would pass for a torn write.
        const CHECKPOINT_OFFSET: usize = 48;
        let mut has_hit = false;
        for file in self.files_in(Area::Catalog) {
            has_hit |= match file {
                FileName::Journal(..) => self.damage(file, CHECKPOINT_OFFSET, Flaw::FlippedBit),
                FileName::Run(..) => self.corrupt_middle(file),
                _ => false,
            };
        }
        has_hit
    }

    /// Flips one bit of the marker by which the node is known. False if it has none.
    #[must_use = "a blank node has nothing to corrupt"]
    pub fn corrupt_marker(&self) -> bool {
        self.corrupt_middle(FileName::Marker)
    }

    /// The node's contents now. This is cheap: bytes are copied only when they change.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot(self.state().disk.clone())
    }

    /// Puts back a snapshot: its own to come back stale, or another node's to be its clone.
    pub fn restore(&self, snapshot: &Snapshot) {
        self.state().change_disk(snapshot.0.clone());
    }

    /// The bytes that the node holds.
    pub fn used_bytes(&self) -> u64 {
        self.state().disk.used_bytes()
    }

    /// The I/O served since the last call, or since the node was made.
    pub fn take_counts(&self) -> IoCounts {
        std::mem::take(&mut self.state().counts)
    }

    /// Says whether the node has that byte.
    pub(super) fn damage(&self, file: FileName, offset: usize, flaw: Flaw) -> bool {
        self.state().disk.files.get_mut(&(file, None)).is_some_and(|it| it.damage(offset, flaw))
    }

    fn corrupt_middle(&self, file: FileName) -> bool {
        let mut state = self.state();
        let held = state.disk.files.get_mut(&(file, None));
        held.is_some_and(|it| it.damage(it.bytes.len() / 2, Flaw::FlippedBit))
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }
}

/// Controls that need the crate's own types, or that only its own tests want.
#[cfg_attr(not(test), allow(dead_code))]
impl SimNode {
    /// A bucket shows each write whole and durable when it is published, and none before.
    pub(crate) fn with_capabilities(name: String, capabilities: Capabilities) -> Self {
        let (state, resumed, process) = Default::default();
        Self(Arc::new(Shared { name, capabilities, state, resumed, process }))
    }

    pub(crate) fn cut_power_with(&self, loss: Loss) {
        let mut state = self.state();
        let mut disk = std::mem::take(&mut state.disk);
        disk.cut_power(loss);
        state.change_disk(disk);
    }

    /// Grants every lock to all who ask, as leases may when clocks disagree.
    pub(crate) fn make_lockless(&self) {
        self.state().is_lockless = true;
    }

    /// Sends every read the way of one that misses the page cache.
    pub(crate) fn make_uncached(&self) {
        self.state().is_uncached = true;
    }

    /// How many requests are waiting on a stall.
    pub(crate) fn stalled_requests(&self) -> usize {
        self.state().stalled_requests
    }

    /// The published files of `area`, in order.
    pub(crate) fn files_in(&self, area: Area) -> Vec<FileName> {
        let listing = self.state().disk.list(area).into_iter();
        listing.filter(|listed| listed.unfinished.is_none()).map(|listed| listed.file).collect()
    }

    /// Makes every read of a file's first byte fail.
    #[cfg(test)]
    pub(crate) fn spoil_first_sector(&self, file: FileName) {
        assert!(self.damage(file, 0, Flaw::BadSector));
    }

    /// The files of `area` that have been begun and not published.
    #[cfg(test)]
    pub(crate) fn unfinished_in(&self, area: Area) -> Vec<FileName> {
        let listing = self.state().disk.list(area).into_iter();
        listing.filter(|listed| listed.unfinished.is_some()).map(|listed| listed.file).collect()
    }

    /// How many files there are, unfinished ones included.
    pub(crate) fn used_files(&self) -> usize {
        self.state().disk.files.len()
    }

    pub(crate) fn file_bytes(&self, file: FileName) -> Option<Vec<u8>> {
        self.state().disk.files.get(&(file, None)).map(|held| held.bytes.to_vec())
    }

    /// Changes a file durably, creating it if need be.
    pub(crate) fn edit_file(&self, file: FileName, change: impl FnOnce(&mut Vec<u8>)) {
        let (disk, name): (_, Name) = (&mut self.state().disk, (file, None));
        if !disk.files.contains_key(&name) {
            disk.create(name);
            disk.sync_name(name);
        }
        disk.files.entry(name).and_modify(|held| held.edit(change));
    }

    /// Removes a file durably.
    pub(crate) fn remove_file(&self, file: FileName) {
        let disk = &mut self.state().disk;
        disk.link((file, None), None);
        disk.sync_name((file, None));
    }
}

impl Faults {
    /// How long a request that is made now is held back.
    pub fn lag(&self) -> Duration {
        self.delay + self.hangs_until.map_or(Duration::ZERO, |end| end - Instant::now())
    }
}

impl State {
    fn change_disk(&mut self, disk: Disk) {
        self.disk = disk;
        self.disk.locks.clear();
        self.generation += 1;
    }
}

/// Lets a simulated node stand wherever a directory may.
impl From<&SimNode> for Location {
    fn from(node: &SimNode) -> Self {
        Location::custom(node.name(), node.io())
    }
}

impl fmt::Debug for SimNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SimNode").field(&self.0.name).finish()
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("used_bytes", &self.0.used_bytes()).finish()
    }
}
