//! An open folder, which the kernel reads a few names at a time.
//!
//! Invariant: a listing that fails says so. It never ends early, which would look like deleted files.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::iter::{self, Peekable};
use std::sync::Arc;

use super::namespace::{Entry, Folder, SNAPSHOTS, Tree, snapshot_entry};
use crate::{ListFolder, Listed, Result, Store};

/// About as many names as one reply takes.
const WINDOW_NAMES: usize = 512;

pub type Named = (OsString, Entry);
type Names = Box<dyn Iterator<Item = Result<Named>> + Send>;

pub struct Listing {
    store: Store,
    /// `None` for the folder of snapshots.
    folder: Option<Arc<Folder>>,
    /// The names after `window`, or `None` if the listing must start again.
    rest: Option<Names>,
    /// The kernel asks again for the names that it had no room for.
    window: VecDeque<Named>,
    /// How many names come before `window`.
    passed: u64,
}

impl Listing {
    pub fn new(store: &Store, folder: Option<Arc<Folder>>) -> Self {
        Self { store: store.clone(), folder, rest: None, window: VecDeque::new(), passed: 0 }
    }

    /// Some names after the first `offset`, each with the offset that follows it. None is the end.
    pub fn after(&mut self, offset: u64) -> Result<impl Iterator<Item = (u64, &Named)>> {
        let mut rest = match self.rest.take() {
            Some(rest) if offset >= self.passed.max(1) => rest,
            _ => {
                (self.window, self.passed) = (VecDeque::new(), 0);
                self.start()
            }
        };
        loop {
            while self.passed < offset && self.window.pop_front().is_some() {
                self.passed += 1;
            }
            if self.window.len() == WINDOW_NAMES {
                break;
            }
            let Some(named) = rest.next() else { break };
            self.window.push_back(named?);
        }
        self.rest = Some(rest);
        Ok((self.passed + 1..).zip(&self.window))
    }

    fn start(&self) -> Names {
        let store = self.store.clone();
        let dots = |own, parent| [Ok((".".into(), own)), Ok(("..".into(), parent))].into_iter();
        let Some(folder) = self.folder.clone() else {
            let root = Entry::Folder(Folder::top_of(Tree::Live(store.clone())), None);
            let snapshots = store.snapshots().list().into_iter().filter_map(move |snapshot| {
                let name = OsString::from(snapshot.name());
                Some(snapshot_entry(&store, snapshot).transpose()?.map(|entry| (name, entry)))
            });
            return Box::new(dots(Entry::Snapshots, root).chain(snapshots));
        };
        let has_snapshots = folder.is_root() && !store.snapshots().list().is_empty();
        let snapshots = has_snapshots.then(|| Ok((SNAPSHOTS.into(), Entry::Snapshots)));
        let first = dots(Entry::Folder(folder.clone(), None), folder.parent()).chain(snapshots);
        let mut items = folder.tree.source().list_folder(&folder.prefix, None).peekable();
        Box::new(first.chain(iter::from_fn(move || next_name(&folder, &mut items).transpose())))
    }
}

fn next_name(folder: &Arc<Folder>, items: &mut Peekable<ListFolder>) -> Result<Option<Named>> {
    while let Some(item) = items.next().transpose()? {
        let path = &item.name()[folder.prefix.len()..];
        let segment = path.strip_suffix('/').unwrap_or(path);
        let Some(name) = folder.name_of(segment) else { continue };
        // A folder with a file's name would follow it closely, which spares most files a look-up.
        let may_clash =
            matches!(items.peek(), Some(Ok(next)) if next.name().starts_with(item.name()));
        let entry = match item {
            Listed::Object(info) if !may_clash => Some(Entry::File(folder.clone(), info)),
            Listed::Object(_) => {
                folder.resolve(segment)?.filter(|it| matches!(it, Entry::File(..)))
            }
            Listed::Folder(_) => {
                folder.resolve(segment)?.filter(|it| matches!(it, Entry::Folder(..)))
            }
        };
        if let Some(entry) = entry {
            return Ok(Some((name, entry)));
        }
    }
    Ok(None)
}
