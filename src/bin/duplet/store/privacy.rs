//! Warns when a put lets more users read a file than could before.
//!
//! Nodes are not encrypted, so whoever can get into a node's directory can read what it holds. Only
//! permission bits are looked at; access control lists and buckets' policies are not.

use std::fmt::Display;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use duplet::Store;
use parking_lot::Mutex;

use crate::console::Console;

const READ: u32 = 0o4;
const SEARCH: u32 = 0o1;
/// How long a node may take to show its permissions.
const PATIENCE: Duration = Duration::from_secs(2);

/// Who gets past some permission bits, besides the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Audience {
    Everyone,
    Group(u32),
    Nobody,
}

impl Audience {
    /// Who can get through all the directories above `path`.
    fn above(path: &Path) -> Self {
        let Ok(path) = fs::canonicalize(path) else { return Self::Everyone };
        let directories = path.ancestors().skip(1).filter_map(|above| above.metadata().ok());
        directories.fold(Self::Everyone, |reach, directory| reach.entering(&directory))
    }

    /// Those of this audience who can get into `directory`.
    fn entering(self, directory: &Metadata) -> Self {
        self.with_right(SEARCH, directory)
    }

    /// Those of this audience who can read `file`.
    fn reading(self, file: &Metadata) -> Self {
        self.with_right(READ, file)
    }

    fn with_right(self, right: u32, metadata: &Metadata) -> Self {
        // Many systems give each user a group of their own, with the user's number.
        let (mode, group) = (metadata.mode(), metadata.gid());
        let group_has_right = (mode >> 3) & right != 0 && group != metadata.uid();
        if mode & right != 0 {
            self
        } else if group_has_right && self.includes(Self::Group(group)) {
            Self::Group(group)
        } else {
            Self::Nobody
        }
    }

    fn includes(self, other: Self) -> bool {
        self == Self::Everyone || other == Self::Nobody || self == other
    }
}

pub struct Privacy<'a> {
    store: &'a Store,
    console: &'a Console,
    /// Each directory node and who can get into it, found at the first private file.
    nodes: OnceLock<Vec<(PathBuf, Audience)>>,
    /// The folder of the last file that was checked, and who can get into it.
    folder: Mutex<Option<(PathBuf, Audience)>>,
    has_warned: AtomicBool,
}

impl<'a> Privacy<'a> {
    pub fn new(store: &'a Store, console: &'a Console) -> Self {
        Self {
            store,
            console,
            nodes: OnceLock::new(),
            folder: Mutex::default(),
            has_warned: AtomicBool::new(false),
        }
    }

    /// Checks the regular file at `path`.
    pub fn check_file(&self, path: &Path, file: &Metadata) {
        let (folder, mut last) = (path.parent().unwrap_or(path), self.folder.lock());
        let reach = match &*last {
            Some((known, reach)) if known.as_os_str() == folder.as_os_str() => *reach,
            _ => last.insert((folder.to_owned(), Audience::above(path))).1,
        };
        drop(last);
        self.check(format_args!("{path:?}"), reach.reading(file));
    }

    /// Checks a regular file that came already open, and so has no known folder.
    pub fn check_open_file(&self, name: &str, file: &Metadata) {
        self.check(name, Audience::Everyone.reading(file));
    }

    /// Warns, once, if the store lets in anyone but `readers`, who can read the file `name`.
    fn check(&self, name: impl Display, readers: Audience) {
        if readers == Audience::Everyone {
            return;
        }
        let nodes = self.nodes.get_or_init(|| look_at_nodes(self.store));
        if let Some((node, _)) = nodes.iter().find(|(_, reach)| !readers.includes(*reach))
            && !self.has_warned.swap(true, Relaxed)
        {
            self.console.warn(format_args!(
                "{name} is private, but other users can read its copy through the node {node:?}; \
                 `chmod go=` on each node's directory shuts them out"
            ));
        }
    }
}

/// Who can get into each directory node. A disk that hangs must not hold up the put, so the look is
/// taken on a thread that can be left behind.
fn look_at_nodes(store: &Store) -> Vec<(PathBuf, Audience)> {
    let (counters, (sender, answers)) = (store.counters(), channel());
    let _ = thread::Builder::new().spawn(move || {
        for node in counters.into_iter().map(|node| PathBuf::from(node.location)) {
            if let Ok(directory) = node.metadata() {
                let reach = Audience::above(&node).entering(&directory);
                let _ = sender.send((node, reach));
            }
        }
    });
    std::iter::from_fn(|| answers.recv_timeout(PATIENCE).ok()).collect()
}
