//! Finds the files that shards had before they were moved.
//!
//! Each move gives a shard a new name, and the catalog keeps only the last. A disk that was away at
//! the time still has the shard under the name that it had then, and may be all that does. Only the
//! header of such a file says whose it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Acquire;

use super::listing::{Listing, list_unnamed};
use crate::Result;
use crate::catalog::Catalog;
use crate::format::{FileName, PackId, PackRecord};
use crate::node::{Node, Queue, ask_all};
use crate::pack::Identity;
use crate::runtime::{Mutex, Wait, most_answered, note_progress};

/// The former names that this handle has found on the disks.
#[derive(Default)]
pub(super) struct FormerNames {
    by_pack: Mutex<BTreeMap<PackId, BTreeSet<FileName>>>,
    /// The catalog's generation when a read last searched for them.
    searched: Mutex<Option<u64>>,
}

/// What came of reading the headers of some files.
pub(super) struct Learned {
    /// The packs that gained a name.
    pub gainers: Vec<PackId>,
    /// The files whose headers could not be read, and which may so be any pack's.
    pub unread: BTreeSet<FileName>,
}

impl FormerNames {
    /// The former names of one pack's shards, their first names included.
    pub fn of(&self, id: PackId, pack: &PackRecord) -> Vec<FileName> {
        let moved = (0..).zip(&pack.shards).filter(|(_, shard)| shard.ticket != id);
        let mut names: Vec<_> = moved.map(|(column, _)| FileName::Shard(id, column)).collect();
        if !names.is_empty() {
            let found = self.by_pack.lock().get(&id).cloned().unwrap_or_default();
            names.extend(found.into_iter().filter(|&name| pack.files().all(|it| it.1 != name)));
        }
        names
    }

    /// Lists the disks and learns from them, unless that has been done since a shard last moved.
    /// Returns the packs that gained a name.
    pub fn search(&self, catalog: &Catalog) -> Result<Vec<PackId>> {
        let mut searched = self.searched.lock();
        let generation = Some(catalog.cluster.generation.load(Acquire));
        if std::mem::replace(&mut *searched, generation) == generation {
            return Ok(Vec::new());
        }
        Ok(self.learn(catalog, &list_unnamed(catalog, catalog.view().disks())?)?.gainers)
    }

    /// The packs for which a former name has been found.
    pub fn packs(&self) -> Vec<PackId> {
        self.by_pack.lock().keys().copied().collect()
    }

    /// Reads the header of each listed shard under whose id no pack files one.
    pub fn learn(&self, catalog: &Catalog, listings: &[Listing]) -> Result<Learned> {
        let (mut nodes, mut candidates) = (Vec::new(), Vec::new());
        for listing in listings {
            let mut files = Vec::new();
            for listed in listing.files.iter().filter(|it| it.unfinished.is_none()) {
                if let FileName::Shard(id, _) = listed.file
                    && catalog.pack_filed_under(id)?.is_none()
                {
                    files.push(listed.file);
                }
            }
            if !files.is_empty() {
                nodes.push(listing.node.clone());
                candidates.push(files);
            }
        }
        let store = catalog.state().store;
        let theirs = candidates.clone();
        let read_headers = move |index: usize, node: &Node| {
            let read = |&file: &FileName| {
                note_progress();
                Identity::in_header(node, file)
            };
            Ok(theirs[index].iter().map(read).collect::<Vec<_>>())
        };
        let timeouts = catalog.cluster.config.timeouts(Wait::Maintenance);
        let answers = ask_all(&nodes, Queue::Read, timeouts, most_answered, read_headers);
        let (mut found, mut gainers, mut unread) = (Vec::new(), Vec::new(), BTreeSet::new());
        for (files, answer) in candidates.into_iter().zip(answers) {
            let mut headers = answer.unwrap_or_default().into_iter();
            for file in files {
                match headers.next() {
                    Some(Ok(Some(it))) if it.store == store => found.push((it.pack, file)),
                    Some(Ok(_)) => {}
                    Some(Err(_)) | None => _ = unread.insert(file),
                }
            }
        }
        for (pack, file) in found {
            // A pack that was committed since the listing has its own id, which is no former name.
            if !matches!(file, FileName::Shard(id, _) if id == pack)
                && catalog.pack(pack)?.is_some()
                && self.by_pack.lock().entry(pack).or_default().insert(file)
            {
                gainers.push(pack);
            }
        }
        Ok(Learned { gainers, unread })
    }
}
