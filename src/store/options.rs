//! The settings of one handle.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::cluster::Config;
use crate::format::Format;
use crate::maintenance::{Upkeep, UpkeepLimits};
use crate::node::Location;
use crate::objects::PackSettings;
use crate::runtime::{Environment, System, TimeoutPolicy};

/// Longer waits than this mean "for ever", and would overflow a clock.
const LONGEST_WAIT: Duration = Duration::from_secs(1 << 32);

/// How to create or open a store. Only the nodes are stored; the rest holds for one handle.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let (disks, home) = ([0, 1, 2, 3].map(|n| dir.path().join(n.to_string())), dir.path().join("store"));
/// let store = duplet::Options::new().nodes(&disks).create(&home, &"fvy".parse()?)?;
/// assert_eq!(store.status()?.survives, 2);
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone)]
pub struct Options {
    pub(crate) nodes: Vec<Location>,
    pub(crate) is_private: bool,
    /// The format of a store that is created.
    pub(crate) format: Format,
    pub(crate) lock_wait: Duration,
    pub(crate) policy: TimeoutPolicy,
    pub(crate) stale_ok: bool,
    pub(crate) memory_map: bool,
    pub(crate) pack_bytes: u64,
    pub(crate) cell_bytes: Option<usize>,
    pub(crate) upkeep: Upkeep,
    pub(crate) environment: Arc<dyn Environment>,
    pub(crate) tuning: Tuning,
}

/// Thresholds that tests shrink, so that rare work becomes frequent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// An object up to this size may ride in its record.
    pub inline_bytes: usize,
    /// An object under this size waits in memory for its commit, and shares a pack.
    pub staged_bytes: usize,
    /// The length of a journal's records at which a checkpoint is due.
    pub journal_bytes: u64,
    /// The space that each node holds back for deletes.
    pub reserve_bytes: usize,
    /// The garbage that each node may hold beyond the size of its live data.
    pub garbage_bytes: u64,
    /// The number of small packs at which they are merged.
    pub small_packs: u64,
    /// How many packs maintenance and `status` hold in memory at a time.
    pub window_packs: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            inline_bytes: 32 << 10,
            staged_bytes: 1 << 20,
            journal_bytes: 4 << 20,
            reserve_bytes: 256 << 10,
            garbage_bytes: 16 << 20,
            small_packs: 256,
            window_packs: 4096,
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            is_private: false,
            format: Format::Two,
            lock_wait: Duration::from_secs(60),
            policy: TimeoutPolicy::default(),
            stale_ok: false,
            memory_map: false,
            pack_bytes: 256 << 20,
            cell_bytes: None,
            upkeep: Upkeep::default(),
            environment: Arc::new(System::new()),
            tuning: Tuning::default(),
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The nodes to create or attach the store on, or for [`open_on_nodes`](Self::open_on_nodes);
    /// [`open`](Self::open) refuses them. Relative paths are taken from the current directory.
    #[must_use]
    pub fn nodes(mut self, nodes: impl IntoIterator<Item: Into<Location>>) -> Self {
        self.nodes = nodes.into_iter().map(Into::into).collect();
        self
    }

    /// Makes [`create`](Self::create) leave each node's directory for its owner alone to read, and
    /// fail where that cannot be had. Nodes that join the store later become private too. A bucket
    /// keeps its own rules of access.
    #[must_use]
    pub fn private(mut self, private: bool) -> Self {
        self.is_private = private;
        self
    }

    /// How long a commit waits for another process's turn to end. The default is 60 seconds.
    #[must_use]
    pub fn lock_wait(mut self, wait: Duration) -> Self {
        self.lock_wait = wait.min(LONGEST_WAIT);
        self
    }

    /// How long a node that an operation cannot do without may make no progress. The default is 60
    /// seconds. A node that it can do without is left behind much sooner.
    #[must_use]
    pub fn io_timeout(mut self, timeout: Duration) -> Self {
        self.policy.io_timeout = timeout.min(LONGEST_WAIT);
        self
    }

    /// How long a silent disk may take to wake, where going on without it would leave a pack short
    /// of a shard, or make maintenance or [`status`](crate::Store::status) call it hung. The default is
    /// 15 seconds, and a hung disk costs a handle that much once. Reads and commits do not wait for it.
    #[must_use]
    pub fn wake_time(mut self, time: Duration) -> Self {
        self.policy.wake_time = time.min(LONGEST_WAIT);
        self
    }

    /// Opens the store even from too few nodes to be sure of its latest state, to save what can
    /// be read. The bytes are still verified, but may be of an older version. Writes still need
    /// their quorum.
    #[must_use]
    pub fn stale_ok(mut self, stale_ok: bool) -> Self {
        self.stale_ok = stale_ok;
        self
    }

    /// Reads shards through memory maps instead of `pread`, which is faster for small cached
    /// reads. The price: a bad sector, or a shard that another program truncates, kills the
    /// process with `SIGBUS`, and a hung disk hangs the reader.
    #[must_use]
    pub fn memory_map(mut self, memory_map: bool) -> Self {
        self.memory_map = memory_map;
        self
    }

    /// The most user bytes of a new pack, rounded up to whole stripes. The default is 256 MiB.
    #[must_use]
    pub fn pack_bytes(mut self, bytes: u64) -> Self {
        self.pack_bytes = bytes;
        self
    }

    /// The cell size of new packs, a multiple of 4,096. By default it is up to 512 KiB, and
    /// follows from the layout. Larger cells take more memory.
    #[must_use]
    pub fn cell_bytes(mut self, bytes: usize) -> Self {
        self.cell_bytes = Some(bytes);
        self
    }

    /// Who does this handle's upkeep. The default is [`Upkeep::Background`].
    ///
    /// ```
    /// use duplet::{Maintenance, Options, Upkeep};
    /// # let dir = tempfile::tempdir()?;
    /// let store = Options::new().upkeep(Upkeep::Manual).create(dir.path(), &"simplex:2".parse()?)?;
    /// store.put("key", b"bytes")?;
    /// assert!(store.run_upkeep(&Maintenance::new())?.finished);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    #[must_use]
    pub fn upkeep(mut self, upkeep: Upkeep) -> Self {
        self.upkeep = upkeep;
        self
    }

    #[cfg(any(test, feature = "_internals"))]
    pub(crate) fn environment(mut self, environment: Arc<dyn Environment>) -> Self {
        self.environment = environment;
        self
    }

    #[cfg(any(test, feature = "_internals"))]
    pub(crate) fn format(mut self, format: Format) -> Self {
        self.format = format;
        self
    }

    #[cfg(any(test, feature = "_internals"))]
    pub(crate) fn tuning(mut self, tuning: Tuning) -> Self {
        self.tuning = tuning;
        self
    }

    pub(super) fn pack_settings(&self) -> PackSettings {
        let Tuning { inline_bytes, staged_bytes, .. } = self.tuning;
        PackSettings {
            pack_bytes: self.pack_bytes,
            cell_bytes: self.cell_bytes,
            inline_bytes,
            staged_bytes,
        }
    }

    pub(super) fn upkeep_limits(&self) -> UpkeepLimits {
        let Tuning { garbage_bytes, small_packs, inline_bytes, .. } = self.tuning;
        // A larger step would keep the disks from the syncs of writers for longer, and a smaller one
        // would make more packs.
        let step_bytes = 2 * garbage_bytes;
        UpkeepLimits {
            garbage_bytes,
            small_packs,
            step_bytes,
            least_packed_bytes: 2 * inline_bytes as u64,
        }
    }

    pub(crate) fn catalog_config(&self) -> Config {
        Config {
            environment: self.environment.clone(),
            lock_wait: self.lock_wait,
            policy: self.policy,
            stale_ok: self.stale_ok,
            journal_bytes: self.tuning.journal_bytes,
            reserve_bytes: self.tuning.reserve_bytes,
            window_packs: self.tuning.window_packs,
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("nodes", &self.nodes).finish_non_exhaustive()
    }
}
