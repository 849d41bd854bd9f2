//! Finds the files that shards had before they were moved.
//!
//! Each move gives a shard a new name, and the catalog keeps only the last. A disk that was away at
//! the time still has the shard under the name that it had then, and may be all that does. Only the
//! header of such a file says whose it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Acquire;

use super::Inner;
use super::health::Listing;
use crate::Result;
use crate::catalog::PackRecord;
use crate::format::{FileName, PackId};
use crate::node::{Listed, Node, Queue, ask_all, most_answered, note_progress};
use crate::pack::Identity;
use crate::runtime::{Mutex, Wait};

/// The former names that this handle has found on the disks.
#[derive(Default)]
pub(super) struct FormerNames {
    by_pack: Mutex<BTreeMap<PackId, BTreeSet<FileName>>>,
    /// The catalog's generation when a read last searched for them.
    searched: Mutex<Option<u64>>,
}

impl FormerNames {
    /// Those of one pack's shards, their first names included.
    pub fn of(&self, id: PackId, pack: &PackRecord) -> Vec<FileName> {
        let moved = (0..).zip(&pack.shards).filter(|(_, shard)| shard.ticket != id);
        let mut names: Vec<_> = moved.map(|(column, _)| FileName::Shard(id, column)).collect();
        if !names.is_empty() {
            let found = self.by_pack.lock().get(&id).cloned().unwrap_or_default();
            names.extend(found.into_iter().filter(|&name| pack.files().all(|it| it.1 != name)));
        }
        names
    }
}

impl PackRecord {
    pub(super) fn has_moved(&self, id: PackId) -> bool {
        self.shards.iter().any(|shard| shard.ticket != id)
    }
}

impl Inner {
    /// For a read that has failed in a pack. Searches the disks, unless that has been done since
    /// anything last moved.
    pub(super) fn search_for_former_names(&self, id: PackId) -> Result<()> {
        if !self.catalog.state().packs.get(&id).is_some_and(|pack| pack.has_moved(id)) {
            return Ok(());
        }
        let mut searched = self.former_names.searched.lock();
        let generation = Some(self.catalog.generation.load(Acquire));
        if std::mem::replace(&mut *searched, generation) != generation {
            let nodes: Vec<_> = self.catalog.view().disks().map(|it| it.node.clone()).collect();
            let listings = self.list_all(&nodes)?;
            self.learn_former_names(&listings.iter().flatten().collect::<Vec<_>>());
        }
        Ok(())
    }

    /// Reads the header of each listed file that no record accounts for, and that has the column
    /// and the length of a shard that was moved.
    pub(super) fn learn_former_names(&self, listings: &[&Listing]) {
        let state = self.catalog.state();
        let (mut shapes, mut current) = (BTreeSet::new(), BTreeSet::new());
        for (&id, pack) in &state.packs {
            for (column, shard) in (0..).zip(&pack.shards).filter(|(_, it)| it.ticket != id) {
                shapes.insert((column, pack.geometry.shard_bytes()));
                current.insert(shard.ticket);
            }
        }
        let is_candidate = |listed: &&Listed| {
            matches!(listed.file, FileName::Shard(ticket, column) if listed.unfinished.is_none()
                && shapes.contains(&(column, listed.bytes))
                && !current.contains(&ticket)
                && !state.packs.contains_key(&ticket))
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
        let store = state.store;
        drop(state);
        let read_headers = move |index: usize, node: &Node| {
            let mut found = Vec::new();
            for &file in &candidates[index] {
                let identity = Identity::in_header(node, file).filter(|it| it.store == store);
                found.extend(identity.map(|it| (it.pack, file)));
                note_progress();
            }
            Ok(found)
        };
        let timeouts = self.catalog.config.timeouts(Wait::Maintenance);
        let answers = ask_all(&nodes, Queue::Read, timeouts, most_answered, read_headers);
        for (pack, file) in answers.into_iter().flatten().flatten() {
            let is_live = self.catalog.state().packs.contains_key(&pack);
            if is_live && self.former_names.by_pack.lock().entry(pack).or_default().insert(file) {
                self.close_pack(pack);
            }
        }
    }
}
