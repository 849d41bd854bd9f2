//! What maintenance is told, and what it tells.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::Error;
use crate::node::Ticket;

type OnProgress = Arc<dyn Fn(&Progress) + Send + Sync>;

/// How to run a maintenance operation.
///
/// Every such operation runs beside other threads and processes that read and write. Stopped at
/// any point, it loses nothing, and a rerun finishes it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// let gently = duplet::Maintenance::new()
///     .bytes_per_second(50_000_000)
///     .on_progress(|now| eprintln!("{} of {}", now.done_bytes(), now.total_bytes()));
/// assert!(store.scrub(&gently)?.healthy);
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Maintenance {
    pub(super) on_progress: Option<OnProgress>,
    pub(super) cancel: Option<Arc<AtomicBool>>,
    pub(super) bytes_per_second: Option<u64>,
    pub(super) max_time: Option<Duration>,
    pub(super) older_than: Option<Duration>,
    pub(super) known_only: bool,
    pub(super) whole_segments: bool,
}

impl Maintenance {
    /// At full speed, to the end.
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `report` after each stripe, on the thread that runs the operation.
    #[must_use]
    pub fn on_progress(mut self, report: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        self.on_progress = Some(Arc::new(report));
        self
    }

    /// Stops soon after the flag is set, with [`Cancelled`](crate::ErrorKind::Cancelled).
    #[must_use]
    pub fn cancel_when(mut self, flag: Arc<AtomicBool>) -> Self {
        self.cancel = Some(flag);
        self
    }

    /// Limits the bytes read and written together. Zero means no limit.
    #[must_use]
    pub fn bytes_per_second(mut self, bytes: u64) -> Self {
        self.bytes_per_second = Some(bytes).filter(|&bytes| bytes > 0);
        self
    }

    /// Starts no further pack after this long, and reports as not [finished](Report::finished).
    #[must_use]
    pub fn max_time(mut self, time: Duration) -> Self {
        self.max_time = Some(time);
        self
    }

    /// Makes scrub and repair pass over the packs that were verified more recently than this.
    #[must_use]
    pub fn older_than(mut self, age: Duration) -> Self {
        self.older_than = Some(age);
        self
    }

    /// Makes scrub and repair take only the packs with shards known to be missing or damaged.
    #[must_use]
    pub fn known_only(mut self, known_only: bool) -> Self {
        self.known_only = known_only;
        self
    }

    /// Makes the prefix of a conversion match whole path segments: `photos` then covers the key
    /// `photos` and all of `photos/`, but not `photos-2019/a`.
    #[must_use]
    pub fn whole_segments(mut self, whole_segments: bool) -> Self {
        self.whole_segments = whole_segments;
        self
    }
}

impl fmt::Debug for Maintenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Maintenance")
            .field("bytes_per_second", &self.bytes_per_second)
            .field("max_time", &self.max_time)
            .field("older_than", &self.older_than)
            .field("known_only", &self.known_only)
            .finish_non_exhaustive()
    }
}

/// How far an operation has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub(super) done_bytes: u64,
    pub(super) total_bytes: u64,
}

impl Progress {
    /// The work done so far. It never falls.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes
    }

    /// The work known of so far. It grows when an operation finds more to do.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.max(self.done_bytes)
    }
}

/// What a maintenance operation found and did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Bytes read from the nodes.
    pub bytes_read: u64,
    /// Bytes of shards written to them.
    pub bytes_written: u64,
    /// Bytes of shards removed from them.
    pub bytes_freed: u64,
    /// Packs that were read in full and checked.
    pub packs_verified: u64,
    /// Shards that were rebuilt or moved.
    pub shards_rebuilt: u64,
    /// The damage that was found, mended or not.
    pub damage: Vec<Damage>,
    /// Keys that cannot be read until absent nodes come back.
    pub unavailable: Vec<String>,
    /// Keys that no node can give back. They are left in place.
    pub lost: Vec<String>,
    /// Steps that failed and were passed over. A rerun tries them again.
    pub failures: Vec<Error>,
    /// False if [`Maintenance::max_time`] ran out.
    pub finished: bool,
    /// Whether the store was [healthy](crate::Status::healthy) at the end.
    pub healthy: bool,
}

/// One damaged or missing shard, or one node's damaged catalog. `Display` says which, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The seat's name, such as `node-0`.
    pub node: String,
    /// Whether the operation mended it.
    pub mended: bool,
    pub(super) what: String,
    pub(super) pack: Option<Ticket>,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.node, self.what)
    }
}
