//! The files that wait for the end of the walk, because their bytes may be in the store already.

use std::collections::HashSet;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::file::{Item, Opened};
use super::run::Run;
use crate::Info;
use crate::tree::metadata::{Metadata, Stamp};

/// What a rename leaves as it was: a regular file's size and modification time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Shape(u64, SystemTime);

impl Shape {
    /// An empty file has no bytes to share.
    pub fn of_file(stat: &fs::Metadata) -> Option<Self> {
        Self::new(stat.len(), Stamp::new(stat))
    }

    pub fn of_object(info: &Info) -> Option<Self> {
        Self::new(info.size(), Stamp::of(info)?)
    }

    fn new(size: u64, stamp: Stamp) -> Option<Self> {
        (size > 0 && stamp.is_regular()).then(|| Self(size, stamp.modified()))
    }

    fn fingerprint(self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }
}

/// A file that may have been renamed, or has taken the name of one that may have been.
pub struct WaitingFile {
    pub item: Item,
    pub shape: Option<Shape>,
    pub inode: u64,
}

/// A name of a hard-linked file, other than its first.
pub struct LaterName {
    pub item: Item,
    /// Whether what is stored under it has its size and time.
    pub seems_unchanged: bool,
}

#[derive(Default)]
pub struct Waiting {
    /// Of the shapes of all objects under the prefix. It is made at the first file that differs.
    fingerprints: OnceLock<HashSet<u64>>,
    files: Mutex<Vec<WaitingFile>>,
    later_names: Mutex<Vec<LaterName>>,
}

impl Waiting {
    pub fn add_later_name(&self, item: Item, seems_unchanged: bool) {
        self.later_names.lock().push(LaterName { item, seems_unchanged });
    }

    /// Takes a file that differs from `old`, which is under its key, or else gives it back to be
    /// stored at once.
    pub fn offer(&self, run: &Run, opened: Opened, old: Option<&Info>) -> Option<Opened> {
        if opened.item.earlier_name().is_some() {
            self.add_later_name(opened.item, false);
            return None;
        }
        let (shape, inode) = (Shape::of_file(&opened.stat), opened.stat.ino());
        // As when logs are rotated: the old object must last until its new key has a copy.
        let displaces = old
            .and_then(Metadata::of)
            .is_some_and(|old| old.inode.is_none_or(|stored| stored.number != inode));
        let is_known = |shape: Shape| self.fingerprints(run).contains(&shape.fingerprint());
        if run.save.force || !(displaces || shape.is_some_and(is_known)) {
            return Some(opened);
        }
        self.files.lock().push(WaitingFile { item: opened.item, shape, inode });
        None
    }

    pub fn into_files(self) -> (Vec<WaitingFile>, Vec<LaterName>) {
        (self.files.into_inner(), self.later_names.into_inner())
    }

    /// A listing that fails here also fails the walk, which reports it.
    fn fingerprints(&self, run: &Run) -> &HashSet<u64> {
        self.fingerprints.get_or_init(|| {
            let objects = run.store.list(run.scope.prefix.folder(), None).map_while(Result::ok);
            objects.filter_map(|info| Shape::of_object(&info)).map(Shape::fingerprint).collect()
        })
    }
}
