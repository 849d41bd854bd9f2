//! Joins the catalog's record of a pack to the nodes at hand.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use rustc_hash::FxHashMap;

use super::Inner;
use crate::catalog::{ClusterView, PackRecord, SeatId};
use crate::format::{FileName, PackId};
use crate::layout::Column;
use crate::node::Node;
use crate::pack::{Elsewhere, Identity, Pack, Shard};
use crate::runtime::RwLock;

/// Bounds the memory of [`OpenPacks`], whatever the layout.
const MAX_OPEN_SHARDS: usize = 32_768;

/// The packs that reads have used, with what those reads learnt of their shards.
#[derive(Default)]
pub(super) struct OpenPacks(RwLock<Table>);

#[derive(Default)]
struct Table {
    generation: u64,
    packs: FxHashMap<PackId, Arc<Pack>>,
}

pub(super) fn node_of(view: &ClusterView, seat: SeatId) -> Option<Arc<Node>> {
    view.holder(seat).map(|found| found.node.clone())
}

impl Inner {
    /// The pack for reading, unless it has been dropped. It is the same `Arc` for as long as its
    /// shards and their nodes are the same.
    pub fn pack(&self, id: PackId) -> Option<Arc<Pack>> {
        {
            let table = self.packs.0.read();
            if table.generation == self.catalog.generation.load(Acquire)
                && let Some(pack) = table.packs.get(&id)
            {
                return Some(pack.clone());
            }
        }
        self.close_outdated_packs();
        let mut table = self.packs.0.write();
        let (record, view) = (self.catalog.state().packs.get(&id)?.clone(), self.catalog.view());
        if table.packs.len() * record.shards.len() >= MAX_OPEN_SHARDS {
            table.packs.retain(|_, pack| Arc::strong_count(pack) > 1);
        }
        let assemble = || self.assemble(id, &record, |seat| node_of(&view, seat));
        Some(table.packs.entry(id).or_insert_with(assemble).clone())
    }

    /// Closes the packs whose shards have moved or gone, so that their space is given back.
    pub fn close_outdated_packs(&self) {
        if self.packs.0.read().generation == self.catalog.generation.load(Acquire) {
            return;
        }
        let mut table = self.packs.0.write();
        let generation = self.catalog.generation.load(Acquire);
        if std::mem::replace(&mut table.generation, generation) == generation {
            return;
        }
        let (state, view) = (self.catalog.state(), self.catalog.view());
        let is_same = |((seat, file), shard): ((SeatId, FileName), &Shard)| {
            let address = |node: Option<&Arc<Node>>| node.map(Arc::as_ptr);
            file == shard.file
                && address(view.holder(seat).map(|it| &it.node)) == address(shard.node.as_ref())
        };
        let is_outdated = |id: &PackId, pack: &mut Arc<Pack>| {
            !state.packs.get(id).is_some_and(|record| record.files().zip(&pack.shards).all(is_same))
                || !pack.looks_on(view.disks().map(|found| &found.node))
        };
        let outdated: Vec<_> = table.packs.extract_if(is_outdated).collect();
        drop((state, table));
        drop(outdated);
    }

    /// Makes later reads of the pack forget the faults that earlier ones met.
    pub fn close_pack(&self, id: PackId) {
        let closed = self.packs.0.write().packs.remove(&id);
        drop(closed);
    }

    /// A pack that knows of no faults yet.
    pub fn assemble(
        &self,
        id: PackId,
        record: &PackRecord,
        node_of: impl Fn(SeatId) -> Option<Arc<Node>>,
    ) -> Arc<Pack> {
        let identity = Identity { store: self.catalog.state().store, pack: id };
        let shards = record.shards.iter().zip(0..).map(|(placement, column)| {
            let seat = placement.seat;
            Shard::new(&identity, Column(column), placement.ticket, seat.to_string(), node_of(seat))
        });
        let (layout, geometry) = (record.layout.clone(), record.geometry);
        let disks = self.catalog.view().disks().map(|found| found.node.clone()).collect();
        let elsewhere = Elsewhere { disks, former_names: self.former_names.of(id, record) };
        let timeout = self.options.io_timeout;
        Arc::new(Pack::new(identity, layout, geometry, shards.collect(), elsewhere, timeout))
    }

    /// Warns of the shards that reads of `pack` have missed, unless a commit explains their absence.
    pub fn warn_of_missing(&self, pack: &Arc<Pack>) {
        let missing = pack.take_missing();
        if missing.is_empty() || self.catalog.catch_up().is_err() {
            return;
        }
        if self.pack(pack.identity.pack).is_some_and(|now| Arc::ptr_eq(&now, pack)) {
            for Shard { file, seat, .. } in missing {
                tracing::warn!(target: "duplet", node = seat, "{file} on {seat} is missing");
            }
        }
    }
}
