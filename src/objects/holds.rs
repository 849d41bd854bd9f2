//! Frees the packs that commits drop: at once, or when the last view that reads them has gone.
//!
//! Invariant: a hold only puts a removal off. What a process leaves behind when it dies with holds
//! is shards that no record names, which a sweep removes like any others.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::parts::Objects;
use super::removal::remove_files;
use crate::Result;
use crate::catalog::{Catalog, HasIndex, Lookup};
use crate::format::{Entry, FileName, PackId, Version};
use crate::index::{Packs, State, find_version};
use crate::runtime::Mutex;

/// Keeps all that one state of the catalog names.
pub(super) struct HeldState {
    pub objects: Arc<Objects>,
    state: Arc<State>,
}

/// Keeps the packs of one object.
pub(super) struct HeldPacks {
    objects: Arc<Objects>,
    packs: Mutex<BTreeSet<PackId>>,
}

impl HeldState {
    pub fn new(objects: &Arc<Objects>) -> Self {
        Self { objects: objects.clone(), state: objects.catalog.hold_state() }
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.lookup().read(|index| index.entry(key))
    }

    /// Holds the packs of one of this state's entries, for longer than the state may be held.
    pub fn hold_packs_of(&self, entry: &Entry) -> HeldPacks {
        let held = HeldPacks { objects: self.objects.clone(), packs: Mutex::default() };
        held.add(entry);
        held
    }
}

impl HasIndex for HeldState {
    fn lookup(&self) -> Lookup<'_> {
        self.objects.catalog.lookup().at(&self.state)
    }
}

impl Drop for HeldState {
    fn drop(&mut self) {
        remove_packs(&self.objects, &self.objects.catalog.holds().release_state(&self.state));
    }
}

impl HeldPacks {
    /// The latest entry for this version of the key, if it still has one. Its packs are then held too.
    pub fn follow(&self, key: &str, version: Version) -> Result<Option<Entry>> {
        let latest = HeldState::new(&self.objects);
        let entry = latest.lookup().read(|index| find_version(index, key, version))?;
        Ok(entry.inspect(|entry| self.add(entry)))
    }

    fn add(&self, entry: &Entry) {
        let mut held = self.packs.lock();
        let packs = entry.body.extents().iter().map(|extent| extent.pack);
        let new: Vec<_> = packs.filter(|&pack| held.insert(pack)).collect();
        self.objects.catalog.holds().hold_packs(&new);
    }
}

impl Drop for HeldPacks {
    fn drop(&mut self) {
        let packs: Vec<_> = self.packs.lock().iter().copied().collect();
        remove_packs(&self.objects, &self.objects.catalog.holds().release_packs(&packs));
    }
}

/// Removes the shards of packs that a commit has surely dropped, but for those that are held.
/// Returns the bytes that they took.
pub(super) fn free(objects: &Objects, dropped: Packs) -> u64 {
    if dropped.is_empty() {
        return 0;
    }
    let catalog = &objects.catalog;
    let unheld = catalog.holds().confirm_drop(dropped, |state, id| may_have(catalog, state, id));
    remove_packs(objects, &unheld);
    unheld.iter().map(|(_, pack)| pack.stored_bytes()).sum()
}

/// The shards that this handle's views still read, although no record may name them.
pub(crate) fn held_shards(catalog: &Catalog) -> BTreeSet<FileName> {
    let packs = catalog.holds().held_packs(|state, id| may_have(catalog, state, id));
    packs.iter().flat_map(|pack| pack.files()).map(|(_, file)| file).collect()
}

fn may_have(catalog: &Catalog, state: &Arc<State>, id: PackId) -> bool {
    !matches!(catalog.lookup().at(state).read(|index| index.pack(id)), Ok(None))
}

fn remove_packs(objects: &Objects, packs: &Packs) {
    if packs.is_empty() {
        return;
    }
    for (id, _) in packs {
        objects.packs.close(*id);
    }
    remove_files(&objects.catalog, packs.iter().flat_map(|(_, pack)| pack.files()));
}
