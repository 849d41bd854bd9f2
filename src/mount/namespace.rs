//! Which file or folder a name stands for, by the rules of a restore.

use std::ffi::{OsStr, OsString};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::SystemTime;

use crate::tree::Source;
use crate::tree::names::{file_name, key_segment};
use crate::tree::namesakes::replaces;
use crate::{ErrorKind, Info, Object, Result, Snapshot, Store, View};

/// The folder of snapshots. It hides any key of the store's own by that name.
pub const SNAPSHOTS: &str = ".snapshots";
pub const MAX_NAME_BYTES: usize = 255;

/// One set of keys.
pub enum Tree {
    Live(Store),
    Snapshot(Snapshot, View),
}

impl Tree {
    pub fn source(&self) -> &dyn Source {
        match self {
            Self::Live(store) => store,
            Self::Snapshot(_, view) => view,
        }
    }

    pub fn info(&self, key: &str) -> Result<Option<Info>> {
        if_present(self.source().info(key))
    }

    pub fn object(&self, key: &str) -> Result<Option<Object>> {
        if_present(match self {
            // Through a view, the bytes outlast what the program that mounts the store deletes.
            Self::Live(store) => match store.view().object(key) {
                Err(error) if error.kind() == ErrorKind::Changed => store.object(key),
                object => object,
            },
            Self::Snapshot(_, view) => view.object(key),
        })
    }

    /// A snapshot's name and time. The name alone may be used again.
    pub fn identity(&self) -> Option<(&str, SystemTime)> {
        match self {
            Self::Live(_) => None,
            Self::Snapshot(snapshot, _) => Some((snapshot.name(), snapshot.created())),
        }
    }
}

impl PartialEq for Tree {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Tree {}

impl Hash for Tree {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

/// A key that breaks the rules, such as one that is too long, has no object either.
fn if_present<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

/// The keys of a tree that start with a prefix, which is empty or ends with a slash.
#[derive(PartialEq, Eq, Hash)]
pub struct Folder {
    pub tree: Arc<Tree>,
    pub prefix: String,
}

/// What a name stands for.
#[derive(Clone)]
pub enum Entry {
    Snapshots,
    /// With the object that has its metadata, if there is one.
    Folder(Arc<Folder>, Option<Info>),
    /// A file or symbolic link, and the folder that it is in.
    File(Arc<Folder>, Info),
}

impl Folder {
    pub fn top_of(tree: Tree) -> Arc<Self> {
        Arc::new(Self { tree: Arc::new(tree), prefix: String::new() })
    }

    pub fn is_root(&self) -> bool {
        self.prefix.is_empty() && self.tree.identity().is_none()
    }

    /// The folder's own entry. One whose keys are all gone is just empty.
    pub fn entry(self: &Arc<Self>) -> Result<Entry> {
        Ok(Entry::Folder(self.clone(), self.tree.info(&self.prefix)?))
    }

    /// The root is its own parent.
    pub fn parent(self: &Arc<Self>) -> Entry {
        let Some(path) = self.prefix.strip_suffix('/') else {
            return if self.is_root() {
                Entry::Folder(self.clone(), None)
            } else {
                Entry::Snapshots
            };
        };
        let prefix = path[..path.rfind('/').map_or(0, |slash| slash + 1)].to_owned();
        Entry::Folder(Arc::new(Self { tree: self.tree.clone(), prefix }), None)
    }

    pub fn look_up(self: &Arc<Self>, name: &OsStr) -> Result<Option<Entry>> {
        if self.is_root() && name == SNAPSHOTS {
            return Ok(Some(Entry::Snapshots));
        }
        self.resolve(&key_segment(name))
    }

    /// A file `x` hides the keys under `x/`, unless that folder was stored in its place.
    pub fn resolve(self: &Arc<Self>, segment: &str) -> Result<Option<Entry>> {
        let prefix = format!("{}{segment}/", self.prefix);
        let file = self.tree.info(&prefix[..prefix.len() - 1])?;
        let own = self.tree.info(&prefix)?;
        if let Some(file) = file.filter(|file| !own.as_ref().is_some_and(|it| replaces(it, file))) {
            return Ok(Some(Entry::File(self.clone(), file)));
        }
        let exists =
            own.is_some() || self.tree.source().list(&prefix, None).next().transpose()?.is_some();
        Ok(exists.then(|| Entry::Folder(Arc::new(Self { tree: self.tree.clone(), prefix }), own)))
    }

    /// The name under which [`Self::look_up`] finds a segment, if there is one.
    pub fn name_of(&self, segment: &str) -> Option<OsString> {
        let is_hidden = self.is_root() && segment == SNAPSHOTS;
        file_name(segment).filter(|name| {
            !is_hidden && name.len() <= MAX_NAME_BYTES && key_segment(name) == segment
        })
    }
}

/// The top folder of a snapshot, unless that has just been deleted.
pub fn snapshot_entry(store: &Store, snapshot: Snapshot) -> Result<Option<Entry>> {
    let view = if_present(store.snapshots().view(snapshot.name()))?;
    Ok(view.map(|view| Entry::Folder(Folder::top_of(Tree::Snapshot(snapshot, view)), None)))
}
