//! Reads of one moment.

use std::fmt;
use std::sync::Arc;

use super::list::List;
use super::list_folder::ListFolder;
use super::object::Object;
use super::usage::{Usage, usage};
use crate::Result;
use crate::catalog::HasIndex;
use crate::format::Entry;
use crate::index::SnapshotRef;
use crate::objects::holds::HeldState;
use crate::objects::info::Info;
use crate::objects::key::{check_key, not_found};
use crate::objects::parts::Objects;

/// The store as one handle saw it at one moment. Clones are cheap, and many threads may share it.
///
/// A view keeps its bytes for as long as it lives, whatever that handle and its clones write,
/// delete or compact. Another process, or a handle that was opened apart, knows nothing of it: a
/// read then gives the view's own version or [`Changed`](crate::ErrorKind::Changed).
///
/// What is deleted meanwhile [takes space](crate::Health::held_bytes) until the view is dropped,
/// and is no longer repaired or moved. So keep a view for a request or a backup, and not for weeks.
/// The drop removes those shards, and may wait for the nodes.
///
/// The [view of a named snapshot](crate::Snapshots::view) is the exception to all of this. It holds
/// nothing back itself, and gives its bytes whatever any process does, until the snapshot is deleted.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// store.put("report", &[1; 100_000])?;
/// let view = store.view();
/// store.delete("report")?;
/// assert_eq!(view.get("report")?, [1; 100_000]);
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone)]
pub struct View(Moment);

#[derive(Clone)]
enum Moment {
    Held(Arc<HeldState>),
    /// It is read from the latest state, which has all that it sees.
    Snapshot(Arc<Objects>, SnapshotRef),
}

impl View {
    pub(crate) fn new(objects: &Arc<Objects>) -> Self {
        Self(Moment::Held(Arc::new(HeldState::new(objects))))
    }

    pub(crate) fn of_snapshot(objects: &Arc<Objects>, snapshot: SnapshotRef) -> Self {
        Self(Moment::Snapshot(objects.clone(), snapshot))
    }

    /// Reads a whole object into memory, verified.
    ///
    /// # Errors
    /// As for [`View::info`] and [`Object::read_exact_at`].
    pub fn get(&self, key: &str) -> Result<Vec<u8>> {
        self.object(key)?.read_to_vec()
    }

    /// What the catalog said of an object.
    ///
    /// # Errors
    /// As for [`Store::info`](crate::Store::info), and [`Changed`](crate::ErrorKind::Changed).
    pub fn info(&self, key: &str) -> Result<Info> {
        Ok(Info::of(key.to_owned(), self.entry(key)?).0)
    }

    /// Opens an object. It and its readers keep their own bytes as the view does, also after the
    /// view is dropped. So `store.view().object(key)` suits a download: no overwrite breaks it, and
    /// it holds no other object's packs back.
    ///
    /// # Errors
    /// As for [`View::info`].
    pub fn object(&self, key: &str) -> Result<Object> {
        let entry = self.entry(key)?;
        Ok(match &self.0 {
            Moment::Held(state) => {
                let held = state.hold_packs_of(&entry);
                Object::new(&state.objects, key, entry).holding(held)
            }
            Moment::Snapshot(objects, _) => Object::new(objects, key, entry),
        })
    }

    /// As [`Store::list`](crate::Store::list). The listing keeps the view alive.
    pub fn list(&self, prefix: &str, after: Option<&str>) -> List {
        match &self.0 {
            Moment::Held(state) => List::new(state.clone(), prefix, after),
            Moment::Snapshot(objects, snapshot) => {
                List::new(objects.catalog.clone(), prefix, after).in_snapshot(snapshot.clone())
            }
        }
    }

    /// As [`Store::list_folder`](crate::Store::list_folder). The listing keeps the view alive.
    pub fn list_folder(&self, prefix: &str, after: Option<&str>) -> ListFolder {
        ListFolder::new(self.list(prefix, after), prefix, after)
    }

    /// The space that `prefix` takes, and then that of each folder down to `depth` levels below it, in
    /// byte order. The prefix matches whole path segments. It reads only the catalog, and its memory
    /// grows by about 50 bytes an object.
    ///
    /// # Errors
    /// As for [`View::list`].
    pub fn usage(&self, prefix: &str, depth: usize) -> Result<Vec<Usage>> {
        usage(|start| self.list(start, None), prefix, depth)
    }

    fn entry(&self, key: &str) -> Result<Entry> {
        check_key(key)?;
        let entry = match &self.0 {
            Moment::Held(state) => state.get(key)?,
            Moment::Snapshot(objects, snapshot) => {
                objects.catalog.lookup().read(|index| snapshot.entry(index, key))?
            }
        };
        entry.ok_or_else(|| not_found(key))
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").finish_non_exhaustive()
    }
}
