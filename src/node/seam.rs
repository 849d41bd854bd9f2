//! The I/O seam: what a directory, a bucket and a simulated disk have in common.
//!
//! Invariant: nothing is durable until the caller has asked for it. Every sync is made above
//! this seam, so a simulated disk that drops unsynced writes tests the real order of them.

use std::io;
use std::path::PathBuf;

use rustc_hash::FxHashSet;

use super::Capabilities;
use super::access::Access;
use crate::format::{Area, FileName, Session};

/// Storage for one node. Any call may block for ever, except where it says otherwise.
pub(crate) trait NodeIo: Send + Sync + 'static {
    /// What the node can do. Does no I/O.
    fn capabilities(&self) -> Capabilities;

    /// Whether [`Lock::Write`] is known to shut out every other writer, on any machine. If not, it
    /// is only a lease, and the catalog checks its claim after each write. The answer holds from
    /// the time that lock is taken, but may turn false with any write that is published, so ask
    /// after the write. Does no I/O.
    fn locks_exclude(&self) -> bool {
        self.capabilities().has_locks
    }

    /// Where the node is, and how much room it has.
    fn site(&self) -> io::Result<Site>;

    /// Says that the node is about to be marked for a store whose nodes in use are `others`, so that
    /// the next `prepare` gives it their owner and permissions. Does no I/O.
    fn expect_to_join(&self, _others: &[&Site]) {}

    /// Says that the next `prepare` must leave the node for its owner alone to read. Does no I/O.
    fn expect_to_be_private(&self) {}

    /// Creates the node's root and folders where they are missing, durably. No other call does,
    /// so nothing is written to the empty mount point of a disk that has gone. This one may refuse
    /// a node that has lost its marker, until `expect_to_join`.
    fn prepare(&self) -> io::Result<()>;

    /// Duplet's own files in `area`, in any order. A folder that is missing is empty.
    fn list(&self, area: Area) -> io::Result<Vec<Listed>>;

    /// Lists the files of [`Area::Shards`] that `is_wanted`, which is also told the owner of one that
    /// is unfinished.
    fn list_shards(&self, is_wanted: ShardFilter<'_>) -> io::Result<ShardListing> {
        let mut files = self.list(Area::Shards)?;
        files.retain(|listed| is_wanted(listed.file, listed.unfinished));
        Ok(ShardListing { files, denied: Vec::new() })
    }

    /// Lists those of `shards` that are there, and finished.
    fn find_shards(&self, shards: &[FileName]) -> io::Result<ShardListing> {
        if shards.is_empty() {
            return Ok(ShardListing::default());
        }
        let shards: FxHashSet<_> = shards.iter().collect();
        self.list_shards(&|file, unfinished| unfinished.is_none() && shards.contains(&file))
    }

    /// Reads at most `out.len()` bytes. It may read fewer; 0 means the end of the file.
    /// Not for journals.
    fn read_at(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize>;

    /// Whether a read is short only at the end of the file, so that none need follow to find out.
    fn reads_fully(&self) -> bool {
        false
    }

    /// Whether [`NodeIo::read_direct`] is worth trying. Does no I/O.
    fn can_read_direct(&self) -> bool {
        false
    }

    /// Like `read_at`, from the device into `out` with no cache between. The offset, and the address
    /// and length of `out`, must be whole pages. An error says nothing of what `read_at` would do.
    fn read_direct(&self, _file: FileName, _offset: u64, _out: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Fills `out` if that takes no waiting on the device. Never blocks.
    fn read_cached(&self, _file: FileName, _offset: u64, _out: &mut [u8]) -> bool {
        false
    }

    /// Like `read_cached`, for `bytes` that are added to the end of `out`. A node that can spares
    /// them being zeroed first. After a failure `out` is as it was.
    fn read_cached_onto(
        &self,
        file: FileName,
        offset: u64,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        let start = out.len();
        out.resize(start + bytes, 0);
        let is_read = self.read_cached(file, offset, &mut out[start..]);
        if !is_read {
            out.truncate(start);
        }
        is_read
    }

    /// The file's length, if that is known without waiting. `None` means "go and look".
    fn cached_length(&self, _file: FileName) -> Option<u64> {
        None
    }

    /// Drops any handle kept on the file, so that the next read opens it afresh. Never blocks.
    fn forget(&self, _file: FileName) {}

    /// Like `forget`, and asks that the next read come from the device and not from a cache.
    fn drop_cache(&self, file: FileName) {
        self.forget(file);
    }

    /// Reads a journal from `offset` to its end, or fails if that is more than `limit_bytes`.
    /// `offset` is 0 or a length that the journal has had.
    fn read_journal(&self, file: FileName, offset: u64, limit_bytes: u64) -> io::Result<Vec<u8>>;

    /// Like `read_journal`, but it may stop at `listed_bytes`, a length that a listing has given.
    fn read_listed_journal(
        &self,
        file: FileName,
        offset: u64,
        _listed_bytes: u64,
        limit_bytes: u64,
    ) -> io::Result<Vec<u8>> {
        self.read_journal(file, offset, limit_bytes)
    }

    /// Starts a file, which appears whole at [`Sink::publish`] in place of any of that name
    /// (but never of a journal that has been appended to).
    /// The name is durable after [`NodeIo::sync_area`]. Until it is published the file is
    /// *unfinished*, and `owner` tells it from other attempts at the same name.
    fn create(&self, file: FileName, owner: Session) -> io::Result<Box<dyn Sink>>;

    /// Starts one append to a journal that is `offset` bytes long; any other length may be
    /// refused. Readers and crashes may see any prefix of the bytes before they are published.
    /// A node that [can append](Capabilities::can_append) takes it for a shard too, and does refuse.
    fn append(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>>;

    /// Starts writing a journal's last bytes, from `offset`, over themselves, so that the next sync
    /// takes them to the device whatever became of earlier ones. Dropping the sink changes nothing.
    /// Only a node whose locks exclude other writers is asked for it.
    fn rewrite(&self, _file: FileName, _offset: u64) -> io::Result<Box<dyn Sink>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes durable the names published in, and removed from, `area`.
    fn sync_area(&self, area: Area) -> io::Result<()>;

    /// Removes a file, or with `unfinished` that owner's attempt at it. A missing one is no error.
    fn remove(&self, file: FileName, unfinished: Option<Session>) -> io::Result<()>;

    /// Takes a lock, or gives `None` if it is held, by this process too. It is given up when the
    /// guard is dropped or the process dies.
    fn try_lock(&self, lock: Lock) -> io::Result<Option<LockGuard>>;
}

/// A write under way: `write` any number of times, then `sync`, then `publish`. Dropping it
/// before that takes the bytes back, as far as the device allows.
pub(crate) trait Sink: Send {
    /// Writes all of the slices, in order.
    fn write(&mut self, slices: &[&[u8]]) -> io::Result<()>;

    /// Makes the bytes durable. After a failure they may be lost even if a retry succeeds.
    fn sync(&mut self) -> io::Result<()>;

    /// Ends the write, and shows it under its name.
    fn publish(self: Box<Self>) -> io::Result<()>;
}

/// Where a node is, and how much room it has.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Site {
    /// Equal for nodes that fail together: a disk, or a bucket's host.
    pub device: String,
    /// Equal for nodes that draw on the same free space.
    pub volume: String,
    /// The free bytes of the volume, where it has a limit.
    pub free_bytes: Option<u64>,
    /// Whether the volume is known to refuse every change.
    pub is_read_only: bool,
    /// Whether owners and permissions keep this process from writing shards or commits there.
    pub is_denied: bool,
    /// The owner and permissions that new files take, for a directory that exists.
    pub access: Option<Access>,
    /// The location with links resolved.
    pub real_path: PathBuf,
    /// Other paths to the same place, which no mount disguises: from an inode, or from the top of a
    /// file system.
    pub aliases: Vec<PathBuf>,
    /// How many folders above the node a file system other than the root one is mounted.
    pub mount_depth: Option<u8>,
    /// Like `mount_depth`, with a btrfs subvolume taken for a mount, as release 1 recorded it.
    pub subvolume_depth: Option<u8>,
}

impl Site {
    /// Whether this is `other`, or lies inside it, by whatever paths the two were reached.
    pub fn is_within(&self, other: &Self) -> bool {
        self.paths().any(|ours| other.paths().any(|theirs| ours.starts_with(theirs)))
    }

    fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.aliases.iter().chain([&self.real_path])
    }
}

/// One file of a listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Listed {
    pub file: FileName,
    pub bytes: u64,
    /// The owner, if the file was never published.
    pub unfinished: Option<Session>,
}

pub(crate) type ShardFilter<'a> = &'a dyn Fn(FileName, Option<Session>) -> bool;

/// Some shards of a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShardListing {
    pub files: Vec<Listed>,
    /// Those of `files` that permissions keep this process from reading.
    pub denied: Vec<FileName>,
}

/// The locks of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Lock {
    /// Held while committing.
    Write,
    /// Held by the writer whose turn is next, which tells the present one to give way.
    Next,
    /// Held while the session has shards that no record names yet.
    Session(Session),
}

/// Holds a lock until it is dropped.
pub(crate) type LockGuard = Box<dyn Send + Sync>;
