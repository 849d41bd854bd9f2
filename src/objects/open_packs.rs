//! Joins the catalog's record of a pack to the nodes at hand, and caches the result for reads.
//!
//! Invariant: a cached pack is handed out only after it has been compared with its record at the
//! catalog's present generation. It may lack the segments that have been added since.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Relaxed};
use std::time::Duration;

use super::former_names::FormerNames;
use super::listing::Listing;
use crate::Result;
use crate::catalog::Catalog;
use crate::cluster::ClusterView;
use crate::format::{Extent, FileName, PackId, PackRecord, SeatId};
use crate::layout::Column;
use crate::log::Freshness;
use crate::node::Node;
use crate::pack::{Elsewhere, Identity, Pack, Shard};
use crate::runtime::{Cache, Mutex};

/// Bounds the memory of the cache, whatever the layout.
const MAX_OPEN_SHARDS: u64 = 32_768;

/// Looking every open pack up is dear, so reads do it at most this often.
const CLOSE_OUTDATED_EVERY: Duration = Duration::from_secs(1);

/// The packs that reads have used, with what those reads learnt of their shards.
pub(crate) struct OpenPacks {
    catalog: Arc<Catalog>,
    /// Each pack, and the generation at which it last matched its record.
    cache: Cache<PackId, (Arc<Pack>, u64)>,
    former_names: FormerNames,
    /// When a read next closes outdated packs. Whoever inserts a pack holds this lock.
    next_closing: Mutex<Duration>,
    /// The generation at which outdated packs were last closed.
    closed_at: AtomicU64,
}

/// The node that holds a seat's shards, unless it is away.
pub(crate) fn node_of(view: &ClusterView, seat: SeatId) -> Option<Arc<Node>> {
    view.holder(seat).map(|found| found.node.clone())
}

impl OpenPacks {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let (former_names, next_closing, closed_at) = Default::default();
        Self { catalog, cache: Cache::new(MAX_OPEN_SHARDS), former_names, next_closing, closed_at }
    }

    /// The pack for reading, unless it has been dropped. While it stays cached, it is the same
    /// `Arc` for as long as its shards and their nodes are the same.
    pub fn open(&self, id: PackId) -> Result<Option<Arc<Pack>>> {
        match self.cache.get(&id) {
            Some((pack, checked_at))
                if checked_at == self.catalog.cluster.generation.load(Acquire) =>
            {
                Ok(Some(pack))
            }
            _ => self.look_up(id),
        }
    }

    fn look_up(&self, id: PackId) -> Result<Option<Arc<Pack>>> {
        let generation = self.catalog.cluster.generation.load(Acquire);
        let Some(record) = self.catalog.pack(id)?.or_else(|| self.catalog.holds().dropped_pack(id))
        else {
            self.close(id);
            return Ok(None);
        };
        let view = self.catalog.view();
        let mut next_closing = self.next_closing.lock();
        let pack = match self.cache.get(&id) {
            Some((pack, _)) if is_current(&pack, &record, &view) => pack,
            _ => self.assemble(id, &record, |seat| node_of(&view, seat)),
        };
        self.cache.insert(id, (pack.clone(), generation), record.shards.len() as u64);
        let now = self.catalog.cluster.config.environment.elapsed();
        if now >= *next_closing {
            *next_closing = now + CLOSE_OUTDATED_EVERY;
            drop(next_closing);
            self.close_outdated();
        }
        Ok(Some(pack))
    }

    /// Like [`Self::open`], for a pack that must hold `extent`. A cached one may have grown since.
    pub fn open_holding(&self, extent: &Extent) -> Result<Option<Arc<Pack>>> {
        let holds = |pack: &Arc<Pack>| extent.span.range().end <= pack.geometry.user_bytes;
        match self.open(extent.pack)? {
            Some(pack) if !holds(&pack) && pack.geometry.is_shared() => {
                Ok(self.look_up(extent.pack)?.filter(holds))
            }
            pack => Ok(pack.filter(holds)),
        }
    }

    /// Closes the packs whose shards another process has moved or removed. An open file would keep
    /// their space in use.
    pub fn close_outdated(&self) {
        let generation = self.catalog.cluster.generation.load(Acquire);
        if self.closed_at.swap(generation, Relaxed) == generation {
            return;
        }
        // A lookup may do I/O, so none is made under the cache's locks.
        let unchecked = Mutex::new(Vec::new());
        self.cache.retain(|&id, (pack, checked_at)| {
            if *checked_at != generation {
                unchecked.lock().push((id, pack.clone()));
            }
            true
        });
        let view = self.catalog.view();
        let mut unchecked = unchecked.into_inner();
        unchecked.sort_unstable_by_key(|(id, _)| *id);
        for (id, pack) in unchecked {
            if !matches!(self.catalog.pack(id), Ok(Some(record)) if is_current(&pack, &record, &view))
            {
                self.close(id);
            }
        }
    }

    /// Makes later reads of the pack forget the faults that earlier reads met.
    pub fn close(&self, id: PackId) {
        self.cache.remove(&id);
    }

    /// A pack on the nodes that `node_of` gives, which is not cached and knows of no faults yet.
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
        let (layout, geometry) = (record.layout.clone(), record.geometry.clone());
        let disks = self.catalog.view().disks().map(|found| found.node.clone()).collect();
        let elsewhere = Elsewhere { disks, former_names: self.former_names(id, record) };
        let policy = self.catalog.cluster.config.policy;
        Arc::new(Pack::new(identity, layout, geometry, shards.collect(), elsewhere, policy))
    }

    /// Warns of the shards that reads of `pack` have missed, unless a commit explains their absence.
    pub fn warn_of_missing(&self, pack: &Arc<Pack>) {
        let missing = pack.take_missing();
        if missing.is_empty() || self.catalog.refresh(Freshness::Commits).is_err() {
            return;
        }
        if matches!(self.open(pack.identity.pack), Ok(Some(now)) if Arc::ptr_eq(&now, pack)) {
            for Shard { file, seat, .. } in missing {
                tracing::warn!(target: "duplet", node = seat, "{file} on {seat} is missing");
            }
        }
    }

    /// The names that the pack's shards are known to have had before they were moved.
    pub fn former_names(&self, id: PackId, record: &PackRecord) -> Vec<FileName> {
        self.former_names.of(id, record)
    }

    /// After a read of a pack has failed, looks on the disks for its shards' former names.
    pub fn search_for_former_names(&self, id: PackId) -> Result<()> {
        let Some(record) = self.catalog.pack(id)? else { return Ok(()) };
        if !self.former_names(id, &record).is_empty() {
            for gainer in self.former_names.search(&self.catalog)? {
                self.close(gainer);
            }
        }
        Ok(())
    }

    /// Looks for former names among `unnamed` files, and returns those that could not be read.
    pub fn learn_former_names(&self, unnamed: &[Listing]) -> Result<BTreeSet<FileName>> {
        let learned = self.former_names.learn(&self.catalog, unnamed)?;
        for gainer in learned.gainers {
            self.close(gainer);
        }
        Ok(learned.unread)
    }

    /// The packs for which a former name has been found.
    pub fn with_former_names(&self) -> Vec<PackId> {
        self.former_names.packs()
    }
}

/// Whether `pack` has the files and the segments of `record`, on the nodes of `view`.
fn is_current(pack: &Pack, record: &PackRecord, view: &ClusterView) -> bool {
    let is_same = |((seat, file), shard): ((SeatId, FileName), &Shard)| {
        let holder = view.holder(seat).map(|it| it.node.id);
        file == shard.file && holder == shard.node.as_ref().map(|node| node.id)
    };
    record.files().zip(&pack.shards).all(is_same)
        && record.geometry.user_bytes <= pack.geometry.user_bytes
        && pack.looks_on(view.disks().map(|found| &found.node))
}
