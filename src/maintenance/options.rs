//! How maintenance is to be run.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::report::Progress;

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
    /// Whether a search leaves the runs of the catalog out.
    pub(super) trusts_catalog: bool,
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

    /// Stops soon after this long, and reports as not [finished](crate::Report::finished). The next
    /// run carries on. So that each run gets further, one that has not yet finished a single shard
    /// or extent finishes that one, without its limit on the rate.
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
