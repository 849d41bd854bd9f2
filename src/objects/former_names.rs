//! Finds the files that shards had before they were moved.
//!
//! Each move gives a shard a new name, and the catalog keeps only the last. A disk that was away at
//! the time still has the shard under the name that it had then, and may be all that does. Only the
//! header of such a file says whose it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Acquire;

use super::listing::{Listing, list_shards};
use crate::Result;
use crate::catalog::Catalog;
use crate::format::{FileName, PackId, PackRecord};
use crate::node::{Listed, Node, Queue, ask_all};
use crate::pack::Identity;
use crate::runtime::{Mutex, Wait, most_answered, note_progress};

/// The former names that this handle has found on the disks.
#[derive(Default)]
pub(super) struct FormerNames {
    by_pack: Mutex<BTreeMap<PackId, BTreeSet<FileName>>>,
    /// The catalog's generation when a read last searched for them.
    searched: Mutex<Option<u64>>,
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
        let nodes: Vec<_> = catalog.view().disks().map(|it| it.node.clone()).collect();
        let listings = list_shards(&catalog.cluster.config, &nodes)?;
        self.learn(catalog, &listings.iter().flatten().collect::<Vec<_>>())
    }

    /// Reads the header of each listed file that no record accounts for, and that has the column
    /// and the length of a shard that was moved. Returns the packs that gained a name.
    pub fn learn(&self, catalog: &Catalog, listings: &[&Listing]) -> Result<Vec<PackId>> {
        let (mut shapes, mut known_ids) = (BTreeSet::new(), BTreeSet::new());
        // The file that a shard of a shared pack was copied from may be of any greater length.
        let mut least_shared_bytes = u64::MAX;
        for pack in catalog.packs(None) {
            let (id, pack) = pack?;
            known_ids.insert(id);
            for (column, shard) in (0..).zip(&pack.shards).filter(|(_, it)| it.ticket != id) {
                shapes.insert((column, pack.geometry.shard_bytes()));
                if pack.geometry.is_shared() {
                    least_shared_bytes = least_shared_bytes.min(pack.geometry.shard_bytes());
                }
                known_ids.insert(shard.ticket);
            }
        }
        let is_candidate = |listed: &&Listed| {
            matches!(listed.file, FileName::Shard(id, column) if listed.unfinished.is_none()
                && (shapes.contains(&(column, listed.bytes)) || listed.bytes > least_shared_bytes)
                && !known_ids.contains(&id))
        };
        let (mut nodes, mut candidates) = (Vec::new(), Vec::new());
        for listing in listings {
            let files: Vec<_> =
                listing.files.iter().filter(is_candidate).map(|it| it.file).collect();
            if !files.is_empty() {
                nodes.push(listing.node.clone());
                candidates.push(files);
            }
        }
        let store = catalog.state().store;
        let read_headers = move |index: usize, node: &Node| {
            let mut found = Vec::new();
            for &file in &candidates[index] {
                let identity = Identity::in_header(node, file).filter(|it| it.store == store);
                found.extend(identity.map(|it| (it.pack, file)));
                note_progress();
            }
            Ok(found)
        };
        let timeouts = catalog.cluster.config.timeouts(Wait::Maintenance);
        let answers = ask_all(&nodes, Queue::Read, timeouts, most_answered, read_headers);
        let mut gainers = Vec::new();
        for (pack, file) in answers.into_iter().flatten().flatten() {
            if known_ids.contains(&pack)
                && self.by_pack.lock().entry(pack).or_default().insert(file)
            {
                gainers.push(pack);
            }
        }
        Ok(gainers)
    }
}
