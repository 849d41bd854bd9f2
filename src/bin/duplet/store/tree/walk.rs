//! Walks a source tree.
//!
//! Invariant: entries come in the byte order of their keys, so that one pass beside the store's
//! listing finds what is new, changed and gone. No link is followed, but for the root itself.

use std::cmp::Ordering;
use std::fs::FileType;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use duplet::Store;
use walkdir::{DirEntry, WalkDir};

use super::names::escape;
use crate::failure::{Failure, Outcome};

pub struct Found {
    pub key: String,
    pub path: PathBuf,
    pub kind: FileType,
}

pub struct Walk {
    entries: walkdir::IntoIter,
    /// The key of the folder at each depth, down to the last one found.
    folders: Vec<String>,
}

impl Walk {
    /// Walks what is below `root`, whose own key is `folder`.
    pub fn new(root: &Path, folder: &str) -> Self {
        let entries = WalkDir::new(root).min_depth(1).sort_by(by_key).into_iter();
        Self { entries, folders: vec![folder.to_owned()] }
    }

    /// Passes over the contents of the folder that was just found.
    pub fn skip_folder(&mut self) {
        self.entries.skip_current_dir();
    }
}

impl Iterator for Walk {
    /// An error comes with the key of the folder that could not be read in full.
    type Item = Result<Found, (String, Failure)>;

    fn next(&mut self) -> Option<Self::Item> {
        let entry = match self.entries.next()? {
            Ok(entry) => entry,
            Err(error) => {
                let action = format!("read {:?}", error.path().unwrap_or(Path::new("a folder")));
                let cause = error.into_io_error().unwrap_or(rustix::io::Errno::LOOP.into());
                let folder = self.folders.last().cloned().unwrap_or_default();
                return Some(Err((folder, Failure::io(action, cause))));
            }
        };
        self.folders.truncate(entry.depth());
        let mut key = [&self.folders[entry.depth() - 1], &*escape(entry.file_name())].concat();
        let kind = entry.file_type();
        if kind.is_dir() {
            key.push('/');
            self.folders.push(key.clone());
        }
        Some(Ok(Found { key, path: entry.into_path(), kind }))
    }
}

/// A folder sorts as its name and a slash: after `a.txt`, though `a` would come before it.
fn by_key(a: &DirEntry, b: &DirEntry) -> Ordering {
    let slash = |entry: &DirEntry| entry.file_type().is_dir().then_some(b'/');
    let (first, second) = (escape(a.file_name()), escape(b.file_name()));
    first.bytes().chain(slash(a)).cmp(second.bytes().chain(slash(b)))
}

/// Whether the folder is one of the store's own nodes, which would grow as it was read.
pub fn is_node_of(store: &Store, folder: &Path) -> Outcome<bool> {
    if !folder.join("duplet.node").exists() {
        return Ok(false);
    }
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let ours = identity(folder);
    Ok(store.status()?.nodes.iter().any(|node| identity(node.location.as_ref()) == ours))
}
