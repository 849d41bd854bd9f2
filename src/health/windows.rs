//! Takes the inventory of a store a window of packs at a time, so that memory does not grow with it.
//!
//! Invariant: a store that fits one window is listed once, however often it is gone through.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::inventory::Inventory;
use crate::Result;
use crate::cluster::ClusterView;
use crate::format::PackId;
use crate::index::Packs;
use crate::node::{Node, NodeId};
use crate::objects::{Objects, list_unnamed};

/// How often a window is listed while disks keep changing seats.
const ATTEMPTS: usize = 3;

pub(crate) struct Windows<'a> {
    objects: &'a Objects,
    view: Arc<ClusterView>,
    replacements: &'a [Arc<Node>],
    /// The most packs of a window.
    pub packs: usize,
    /// Whether the store had no more packs than that when this was made.
    is_small: bool,
    /// The inventory of all of a small store, once it has been taken.
    whole: Option<Arc<Inventory>>,
    /// The nodes that have failed to give a listing. They count as away from then on, or each window
    /// would wait for them again.
    silent: Vec<NodeId>,
    has_former_names: bool,
}

impl<'a> Windows<'a> {
    /// Each of `replacements` that is still waiting for its seat is listed in the place of the old disk.
    pub fn new(
        objects: &'a Objects,
        view: Arc<ClusterView>,
        replacements: &'a [Arc<Node>],
    ) -> Self {
        let packs = objects.catalog.window_packs();
        let is_small = objects.catalog.state().usage.packs() <= packs as u64;
        let (whole, silent, has_former_names) = Default::default();
        Self { objects, view, replacements, packs, is_small, whole, silent, has_former_names }
    }

    /// Visits at least one window, and in those each pack that is there throughout, once.
    pub fn for_each(&mut self, mut visit: impl FnMut(&Inventory) -> Result<()>) -> Result<()> {
        if self.is_small {
            return visit(&*self.whole()?);
        }
        let (catalog, most, mut after) = (&self.objects.catalog, self.packs, None);
        loop {
            let mut last = None;
            let inventory = self.take(&mut || {
                let records: Packs = catalog.packs(after).take(most).collect::<Result<_>>()?;
                last = records.get(most - 1).map(|&(id, _)| id);
                Ok(records)
            })?;
            visit(&inventory)?;
            if last.is_none() {
                return Ok(());
            }
            after = last;
        }
    }

    /// An inventory that has these packs, and perhaps others. It has the notes even with no pack.
    pub fn with(&mut self, packs: &BTreeSet<PackId>) -> Result<Arc<Inventory>> {
        if self.is_small { self.whole() } else { self.only(packs).map(Arc::new) }
    }

    /// A fresh inventory of these packs.
    pub fn only(&mut self, packs: &BTreeSet<PackId>) -> Result<Inventory> {
        let catalog = &self.objects.catalog;
        let record = |&id: &PackId| Some(catalog.pack(id).transpose()?.map(|record| (id, record)));
        self.take(&mut || packs.iter().filter_map(record).collect())
    }

    fn whole(&mut self) -> Result<Arc<Inventory>> {
        let catalog = &self.objects.catalog;
        let whole = match self.whole.take() {
            Some(whole) => whole,
            None => Arc::new(self.take(&mut || catalog.packs(None).collect())?),
        };
        Ok(self.whole.insert(whole).clone())
    }

    fn take(&mut self, records: &mut dyn FnMut() -> Result<Packs>) -> Result<Inventory> {
        let (objects, mut attempts) = (self.objects, 0);
        let mut inventory = loop {
            attempts += 1;
            let inventory = Inventory::take(
                objects,
                self.view.clone(),
                self.replacements,
                &self.silent,
                records,
            )?;
            let now = objects.catalog.view();
            if now.has_same_holders(&self.view) || attempts == ATTEMPTS {
                break inventory;
            }
            (self.view, self.silent, self.has_former_names) = (now, Vec::new(), false);
        };
        self.silent.clone_from(&inventory.silent);
        if !self.has_former_names
            && inventory.packs.iter().any(|(&id, it)| it.wants_former_names(id))
        {
            let disks = self.view.disks().filter(|found| !self.silent.contains(&found.node.id));
            objects.packs.learn_former_names(&list_unnamed(&objects.catalog, disks)?)?;
            self.has_former_names = true;
        }
        inventory.find_copies(objects)?;
        Ok(inventory)
    }
}
