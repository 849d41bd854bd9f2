//! The store: the public API, and maintenance.
//!
//! Invariant: a pack's shards are durable before any record names the pack, and are removed only
//! after a commit shows that nothing can name them again. A crash can leave shards without a key,
//! but never a key without its bytes.

mod former_names;
mod health;
mod info;
mod key;
mod maintenance;
mod open;
mod packs;
#[cfg(feature = "pir")]
mod pinned;
mod placement;
mod read;
mod removal;
mod write;

use std::fmt;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

pub use self::health::{NodeCounters, NodeStatus, Problem, Status};
pub use self::info::Info;
pub use self::maintenance::{Damage, Maintenance, Progress, Replacement, Report};
pub use self::open::Options;
#[cfg(feature = "_internals")]
pub(crate) use self::open::Settings;
#[cfg(any(test, feature = "_internals"))]
pub(crate) use self::open::Tuning;
pub use self::read::{List, Object, Reader};
pub use self::write::{Batch, Condition, PutOptions, Staged, Writer};
#[cfg(feature = "pir")]
pub(crate) use self::{key::MAX_KEY_BYTES, pinned::MappedShard};
use crate::catalog::Catalog;
use crate::runtime::Workers;
use crate::{ErrorKind, Layout, Result};

/// How often a `get` starts again because the object was overwritten under it.
const GET_ATTEMPTS: usize = 16;

/// A handle on a store. Clones are cheap and share it, and any number of threads may use them.
///
/// Several processes may have a store open at once. A handle sees its own commits at once, and
/// those of others after [`Store::refresh`] or its own next commit.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let store = duplet::Store::create(dir.path(), &"simplex:3".parse()?)?;
/// store.put("greeting", b"hello")?;
/// assert_eq!(store.get("greeting")?, b"hello");
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    catalog: Catalog,
    options: Options,
    home: open::Home,
    packs: packs::OpenPacks,
    former_names: former_names::FormerNames,
    space: placement::Space,
    sessions: write::Sessions,
    housekeeper: maintenance::Housekeeper,
    /// Runs the reads that streams and maintenance start ahead of their use.
    runners: Workers,
}

impl Store {
    /// Creates a store whose nodes are `node-0` and on, inside `directory`. They share a disk, so
    /// this is for trying things out; [`Options::nodes`] puts them on disks of their own.
    ///
    /// # Errors
    /// As for [`Options::create`].
    pub fn create(directory: impl AsRef<Path>, layout: &Layout) -> Result<Self> {
        Options::new().create(directory, layout)
    }

    /// Opens the store that `directory` lists the nodes of. Opening writes nothing.
    ///
    /// # Errors
    /// As for [`Options::open`].
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(directory)
    }

    /// Stores `bytes` under `key`, in place of any object there. It is atomic, and durable when
    /// it returns.
    ///
    /// # Errors
    /// As for [`Store::commit`].
    pub fn put(&self, key: &str, bytes: &[u8]) -> Result<Info> {
        Self::check_key(key)?;
        let mut writer = self.writer(PutOptions::new())?;
        writer.write_all(bytes)?;
        let mut batch = Batch::new();
        batch.put(key, writer.finish()?, Condition::Always);
        Ok(self.commit(batch)?.swap_remove(0))
    }

    /// Reads a whole object into memory, verified. [`Store::object`] reads ranges and streams.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound), or as for [`Object::read_exact_at`].
    pub fn get(&self, key: &str) -> Result<Vec<u8>> {
        for _ in 1..GET_ATTEMPTS {
            match self.read_whole(key) {
                Err(error) if error.kind() == ErrorKind::Changed => {}
                outcome => return outcome,
            }
        }
        self.read_whole(key)
    }

    /// What the catalog says of an object. It reads none of the object's bytes.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound); [`InvalidInput`](ErrorKind::InvalidInput) for a bad key;
    /// [`Unavailable`](ErrorKind::Unavailable) or [`Corrupt`](ErrorKind::Corrupt) if no node at
    /// hand can give that part of the catalog; [`Io`](ErrorKind::Io) if the process is out of
    /// descriptors or threads.
    pub fn info(&self, key: &str) -> Result<Info> {
        Ok(Info::of(key.to_owned(), self.entry(key)?).0)
    }

    /// Deletes an object, durably, and frees the packs that nothing else uses. A missing key is an
    /// error here, unlike in [`Batch::delete`].
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound), or as for [`Store::commit`].
    pub fn delete(&self, key: &str) -> Result<()> {
        self.commit(Batch::of_strict_delete(key)).map(drop)
    }

    /// Takes on all that other processes have committed. With nothing new, it costs a few system
    /// calls a node.
    ///
    /// # Errors
    /// [`NoQuorum`](ErrorKind::NoQuorum) if too few nodes are sound to be sure of that.
    pub fn refresh(&self) -> Result<()> {
        self.0.catalog.catch_up()?;
        self.0.close_outdated_packs();
        Ok(())
    }

    /// Makes final whether a commit that ended in [`OutcomeUnknown`](ErrorKind::OutcomeUnknown)
    /// has taken effect, so that reading afterwards tells which. Any write that succeeds does the
    /// same, and this changes nothing else.
    ///
    /// # Errors
    /// As for [`Store::commit`]. The outcome is then still open, so call it again later.
    pub fn settle(&self) -> Result<()> {
        self.0.catalog.settle()?;
        self.0.close_outdated_packs();
        self.checkpoint_quietly();
        Ok(())
    }

    /// The layout of puts that name none.
    pub fn layout(&self) -> Layout {
        self.0.catalog.state().default_layout().clone()
    }

    /// Whether the last look at the nodes found enough of them to show every commit. It is false
    /// when [`Options::stale_ok`] was needed to open the store.
    pub fn is_current(&self) -> bool {
        self.0.catalog.view().is_current
    }

    fn entry(&self, key: &str) -> Result<crate::catalog::Entry> {
        Self::check_key(key)?;
        self.0.catalog.get(key)?.ok_or_else(|| key::not_found(key))
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> =
            self.0.catalog.nodes().iter().map(|node| node.location.clone()).collect();
        f.debug_struct("Store").field("layout", &self.layout()).field("nodes", &nodes).finish()
    }
}
