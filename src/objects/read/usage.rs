//! Adds up the space that the objects under a prefix take.

use std::collections::{BTreeMap, HashSet};

use super::list::List;
use crate::format::{Entry, PackId};
use crate::{Layout, Result};

/// The space that a folder takes, with all that is below it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// What its keys start with. It is empty for the whole store.
    pub folder: String,
    /// How many objects it has.
    pub objects: u64,
    /// The sum of their sizes.
    pub bytes: u64,
    /// What their data takes on all nodes together, parity included. Data that copies share counts
    /// for the first key that has it. Checksums, padding, garbage and the catalog do not count.
    pub disk_bytes: u64,
    /// How many of `bytes` are in each layout, most first. Objects that still ride in the catalog
    /// count as they will once they are packed, in the default layout.
    pub layouts: Vec<(Layout, u64)>,
}

/// `list` lists the keys that start with some text.
pub(super) fn usage(list: impl Fn(&str) -> List, prefix: &str, depth: usize) -> Result<Vec<Usage>> {
    let stem = prefix.strip_suffix('/').unwrap_or(prefix);
    let folder = if stem.is_empty() { String::new() } else { format!("{stem}/") };
    let mut counter = Counter::default();
    counter.folders.push(Usage { folder: folder.clone(), ..Usage::default() });
    counter.open.push(0);

    // If the stem is a key, it sorts before all else that starts with it.
    let mut keys = list(stem);
    if let Some((_, entry)) = keys.next_entry()?.filter(|(key, _)| key == stem) {
        counter.add(&entry, &keys)?;
    }
    let mut keys = list(&folder);
    while let Some((key, entry)) = keys.next_entry()? {
        let ends = key[folder.len()..].match_indices('/').map(|(at, _)| folder.len() + at);
        counter.enter(ends.take(depth).map(|end| &key[..=end]));
        counter.add(&entry, &keys)?;
    }
    for usage in &mut counter.folders {
        usage.layouts.sort_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
    }
    Ok(counter.folders)
}

#[derive(Default)]
struct Counter {
    folders: Vec<Usage>,
    /// The numbers of the folders that hold the current key, from the top down.
    open: Vec<usize>,
    /// The pack and offset of each extent so far.
    counted: HashSet<(PackId, u64)>,
    /// By pack, with `None` for the catalog.
    layouts: BTreeMap<Option<PackId>, Layout>,
}

impl Counter {
    /// `path` is the folders of the next key, below the top one.
    fn enter<'a>(&mut self, path: impl Iterator<Item = &'a str>) {
        let mut level = 1;
        for folder in path {
            if self.open.get(level).is_none_or(|&open| self.folders[open].folder != folder) {
                self.open.truncate(level);
                self.open.push(self.folders.len());
                self.folders.push(Usage { folder: folder.to_owned(), ..Usage::default() });
            }
            level += 1;
        }
        self.open.truncate(level);
    }

    fn add(&mut self, entry: &Entry, keys: &List) -> Result<()> {
        for &open in &self.open {
            self.folders[open].objects += 1;
        }
        if entry.body.inline_bytes() > 0 {
            self.add_bytes(None, entry.body.inline_bytes(), true, keys)?;
        }
        for extent in entry.body.extents() {
            let is_new = self.counted.insert((extent.pack, extent.span.offset));
            self.add_bytes(Some(extent.pack), extent.span.bytes, is_new, keys)?;
        }
        Ok(())
    }

    fn add_bytes(
        &mut self,
        pack: Option<PackId>,
        bytes: u64,
        is_new: bool,
        keys: &List,
    ) -> Result<()> {
        use std::collections::btree_map::Entry::{Occupied, Vacant};
        let layout = match self.layouts.entry(pack) {
            Occupied(known) => &*known.into_mut(),
            Vacant(unknown) => unknown.insert(keys.layout_of(pack)?),
        };
        for &open in &self.open {
            let usage = &mut self.folders[open];
            usage.bytes += bytes;
            usage.disk_bytes += if is_new { layout.coded_bytes(bytes) } else { 0 };
            match usage.layouts.iter_mut().find(|(known, _)| known == layout) {
                Some((_, total)) => *total += bytes,
                None => usage.layouts.push((layout.clone(), bytes)),
            }
        }
        Ok(())
    }
}
