//! The inodes that the kernel knows.
//!
//! Invariant: while the kernel knows a number, it stands for one version of one key. The kernel caches
//! pages by inode, so two versions under one number would be mixed.
//!
//! A number is a hash of what it stands for, so a file has the same one after it is forgotten, and in
//! the next mount. The kernel may know millions, so they keep no more than it takes to find the key.

use std::collections::{BTreeMap, btree_map};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::Arc;

use fuser::{Errno, INodeNo};
use parking_lot::Mutex;

use super::namespace::{Entry, Folder};
use crate::Version;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Inode {
    Snapshots,
    Folder(Arc<Folder>),
    File { folder: Arc<Folder>, segment: Box<str>, version: Version },
}

impl Inode {
    fn of(entry: &Entry) -> Self {
        match entry {
            Entry::Snapshots => Self::Snapshots,
            Entry::Folder(folder, _) => Self::Folder(folder.clone()),
            Entry::File(folder, info) => Self::File {
                folder: folder.clone(),
                segment: info.key()[folder.prefix.len()..].into(),
                version: info.version(),
            },
        }
    }
}

struct Known {
    inode: Inode,
    /// How often the kernel has been given the number, less what it has forgotten.
    lookups: u64,
}

pub struct Inodes {
    root: Arc<Folder>,
    /// A hash table would need thrice its size while it grows, and would never shrink.
    known: Mutex<BTreeMap<u64, Known>>,
}

impl Inodes {
    pub fn new(root: Arc<Folder>) -> Self {
        Self { root, known: Mutex::default() }
    }

    pub fn get(&self, number: INodeNo) -> Result<Inode, Errno> {
        if number == INodeNo::ROOT {
            return Ok(Inode::Folder(self.root.clone()));
        }
        self.known.lock().get(&number.0).map(|known| known.inode.clone()).ok_or(Errno::ESTALE)
    }

    /// Counts one lookup. If another inode has the entry's usual number, it gets the next free one.
    pub fn remember(&self, entry: &Entry) -> INodeNo {
        let inode = Inode::of(entry);
        let (mut number, mut all) = (hashed(&inode).0, self.known.lock());
        loop {
            match all.entry(number) {
                btree_map::Entry::Vacant(free) => {
                    free.insert(Known { inode, lookups: 1 });
                    return INodeNo(number);
                }
                btree_map::Entry::Occupied(mut known) if known.get().inode == inode => {
                    known.get_mut().lookups += 1;
                    return INodeNo(number);
                }
                btree_map::Entry::Occupied(_) => number += 1,
            }
        }
    }

    pub fn forget(&self, number: INodeNo, lookups: u64) {
        if let btree_map::Entry::Occupied(mut known) = self.known.lock().entry(number.0) {
            match known.get().lookups.checked_sub(lookups) {
                Some(left @ 1..) => known.get_mut().lookups = left,
                _ => drop(known.remove()),
            }
        }
    }
}

/// The number to show in a listing that counts as no lookup.
pub fn usual_number(entry: &Entry) -> INodeNo {
    match entry {
        Entry::Folder(folder, _) if folder.is_root() => INodeNo::ROOT,
        _ => hashed(&Inode::of(entry)),
    }
}

/// Above the root's number, and positive for programs that take it as signed.
pub fn hashed(identity: &impl Hash) -> INodeNo {
    INodeNo((BuildHasherDefault::<DefaultHasher>::new().hash_one(identity) >> 2) + 2)
}

#[cfg(test)]
mod tests {
    use super::super::namespace::Tree;
    use super::*;
    use crate::Store;

    #[test]
    fn a_number_stands_for_one_version_until_every_lookup_is_forgotten() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::create(dir.path(), &"simplex:2".parse().unwrap()).unwrap();
        let root = Folder::top_of(Tree::Live(store.clone()));
        let [old, new] = [b"old", b"new"].map(|bytes| {
            store.put("key", bytes).unwrap();
            Entry::File(root.clone(), store.info("key").unwrap())
        });
        let inodes = Inodes::new(root);
        let number = inodes.remember(&old);
        assert_eq!([inodes.remember(&old), usual_number(&old)], [number; 2]);
        inodes.forget(number, 1);
        assert!(inodes.get(number) == Ok(Inode::of(&old)));
        inodes.forget(number, 1);
        assert!(inodes.known.lock().is_empty());

        // As if both versions had one hash.
        let taken = usual_number(&new);
        inodes.known.lock().insert(taken.0, Known { inode: Inode::of(&old), lookups: 1 });
        assert!(inodes.get(inodes.remember(&new)) == Ok(Inode::of(&new)));
        assert!(inodes.get(taken) == Ok(Inode::of(&old)));
    }
}
