//! Compares the shards that the nodes list with those that the catalog names.
//!
//! Invariant: a shard counts as missing only if the catalog named it, and the same disk held its
//! seat, both before and after the listing. So the work of other writers is never taken for damage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::Result;
use crate::cluster::ClusterView;
use crate::format::{FileName, PackId, PackRecord, SeatId};
use crate::layout::{Cell, Column, Part, Symbol};
use crate::log::Freshness;
use crate::node::{Listed, Node};
use crate::objects::{Listing, Objects, list_shards};

/// How often the nodes are listed while disks keep changing seats.
const ATTEMPTS: usize = 3;

pub(crate) struct Inventory {
    pub view: Arc<ClusterView>,
    /// The packs that had the same shards before and after the listing.
    pub packs: BTreeMap<PackId, ListedPack>,
    /// The packs that were committed, or had a shard moved, during the listing.
    pub unsettled: BTreeMap<PackId, Arc<PackRecord>>,
    /// Of each seat whose node answered.
    pub listings: BTreeMap<SeatId, Listing>,
    /// Of the other listed disks that answered, such as retired ones.
    others: Vec<Listing>,
    /// The replacements that were listed in the place of their seats' holders.
    pub replacements: BTreeMap<SeatId, Arc<Node>>,
    /// The shards that some node has a note of.
    noted: BTreeSet<FileName>,
    /// The names that the shards of packs which are not whole have had before.
    former_names: BTreeMap<PackId, Vec<FileName>>,
}

/// A pack, and what the listing showed of its shards.
#[derive(Clone, Debug)]
pub(crate) struct ListedPack {
    pub record: Arc<PackRecord>,
    /// By column.
    pub presence: Vec<Presence>,
}

/// How a shard stands, as far as a listing shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Whole,
    /// Its node is away, which says nothing of the shard.
    Away,
    /// It is there, but this process may not open it.
    Denied,
    Missing,
    /// It has a note, or the wrong length.
    Damaged,
}

impl Presence {
    /// Whether a repair would write the shard again.
    pub fn needs_mending(self) -> bool {
        matches!(self, Self::Denied | Self::Missing | Self::Damaged)
    }
}

impl ListedPack {
    /// The seat of each column, and how its shard stands.
    pub fn shards(&self) -> impl Iterator<Item = (SeatId, Presence)> {
        self.record.shards.iter().map(|shard| shard.seat).zip(self.presence.iter().copied())
    }

    /// How many more of the pack's nodes can surely be lost; negative if that promise is past.
    pub fn margin(&self) -> isize {
        let short = self.presence.iter().filter(|&&it| it != Presence::Whole).count();
        self.record.layout.survives() as isize - short as isize
    }

    pub fn has_node_away(&self) -> bool {
        self.presence.contains(&Presence::Away)
    }

    /// Whether a shard is known to be missing or damaged, or a scrub has found bytes lost.
    pub fn is_suspect(&self) -> bool {
        !self.record.lost.is_empty() || self.presence.iter().any(|it| it.needs_mending())
    }
}

impl Inventory {
    /// Lists the nodes of `view`. Each of `replacements` that is still waiting for its seat is
    /// listed in the place of the old disk.
    pub fn take(
        objects: &Objects,
        mut view: Arc<ClusterView>,
        replacements: &[Arc<Node>],
    ) -> Result<Self> {
        for _ in 1..ATTEMPTS {
            let inventory = Self::take_once(objects, view, replacements)?;
            view = objects.catalog.view();
            if view.has_same_holders(&inventory.view) {
                return Ok(inventory);
            }
        }
        Self::take_once(objects, view, replacements)
    }

    fn take_once(
        objects: &Objects,
        view: Arc<ClusterView>,
        replacements: &[Arc<Node>],
    ) -> Result<Self> {
        let catalog = &objects.catalog;
        let rank_before = catalog.state().rank;
        let mut records: BTreeMap<_, _> = catalog.packs(None).collect::<Result<_>>()?;
        let mut inventory = Self::list(objects, view, replacements)?;
        catalog.refresh(Freshness::Commits)?;
        if catalog.state().rank != rank_before {
            let before = std::mem::take(&mut records);
            for pack in catalog.packs(None) {
                let (id, now) = pack?;
                match before.get(&id) {
                    Some(then) if then.shards == now.shards => records.insert(id, then.clone()),
                    _ => inventory.unsettled.insert(id, now),
                };
            }
        }
        let listed = |(id, record): (PackId, Arc<PackRecord>)| {
            (id, ListedPack { presence: inventory.presence(&record), record })
        };
        inventory.packs = records.into_iter().map(listed).collect();
        inventory.former_names = inventory.find_former_names(objects)?;
        Ok(inventory)
    }

    /// An inventory that has its listings, and no packs yet.
    fn list(objects: &Objects, view: Arc<ClusterView>, wanted: &[Arc<Node>]) -> Result<Self> {
        let (mut seats, mut replacements) = (BTreeMap::new(), BTreeMap::new());
        for (seat, holder) in view.holders() {
            let replacement = view
                .replacements(seat)
                .find(|found| wanted.iter().any(|it| it.id == found.node.id));
            let node = &replacement.unwrap_or(holder).node;
            if node.id != holder.node.id {
                replacements.insert(seat, node.clone());
            }
            seats.insert(node.id, seat);
        }
        let nodes: Vec<_> = view.disks().map(|found| found.node.clone()).collect();
        let (mut listings, mut others, mut noted) = (BTreeMap::new(), Vec::new(), BTreeSet::new());
        for listing in list_shards(&objects.catalog.cluster.config, &nodes)?.into_iter().flatten() {
            let Some(&seat) = seats.get(&listing.node.id) else {
                others.push(listing);
                continue;
            };
            for listed in &listing.files {
                // No repair clears an unfinished note, so such a note must not count.
                if let (FileName::Note(id, column), None) = (listed.file, listed.unfinished) {
                    noted.insert(FileName::Shard(id, column));
                }
            }
            listings.insert(seat, listing);
        }
        let (packs, unsettled, former_names) = Default::default();
        Ok(Self { view, packs, unsettled, listings, others, replacements, noted, former_names })
    }

    fn presence(&self, pack: &PackRecord) -> Vec<Presence> {
        let presence = |(seat, file): (SeatId, FileName)| {
            let Some(listing) = self.listings.get(&seat) else { return Presence::Away };
            match listing.length_of(file) {
                None => Presence::Missing,
                Some(_) if listing.is_denied(file) => Presence::Denied,
                Some(bytes) if !pack.geometry.is_whole_at(bytes) || self.is_noted(file) => {
                    Presence::Damaged
                }
                Some(_) => Presence::Whole,
            }
        };
        pack.files().map(presence).collect()
    }

    fn find_former_names(&self, objects: &Objects) -> Result<BTreeMap<PackId, Vec<FileName>>> {
        let mut wanted = Vec::new();
        for (&id, pack) in &self.packs {
            let has_moved = pack.record.shards.iter().any(|shard| shard.ticket != id);
            if has_moved && (pack.is_suspect() || pack.has_node_away()) {
                wanted.push((id, &pack.record));
            }
        }
        if !wanted.is_empty() {
            let listings: Vec<_> = self.listings.values().chain(&self.others).collect();
            objects.packs.learn_former_names(&listings)?;
        }
        Ok(wanted.into_iter().map(|(id, it)| (id, objects.packs.former_names(id, it))).collect())
    }

    /// Every shard and note on the seats' nodes.
    pub fn files(&self) -> impl Iterator<Item = (SeatId, Listed)> {
        self.listings.iter().flat_map(|(&seat, it)| it.files.iter().map(move |&file| (seat, file)))
    }

    /// The names that a shard has had before, if its pack is not whole.
    pub fn former_names_of(&self, id: PackId, column: u16) -> impl Iterator<Item = FileName> {
        let all = self.former_names.get(&id).into_iter().flatten().copied();
        all.filter(move |file| matches!(file, FileName::Shard(_, of) if *of == column))
    }

    /// By column, the length of the longest file on any listed disk that could give its blocks.
    pub fn longest_copies(&self, id: PackId, pack: &PackRecord) -> Vec<u64> {
        let longest = |((_, file), column): ((SeatId, FileName), u16)| {
            let listings = self.listings.values().chain(&self.others);
            let names = || self.former_names_of(id, column).chain([file]);
            let files = listings.flat_map(|listing| names().map(move |file| (listing, file)));
            let readable = files.filter(|(listing, file)| !listing.is_denied(*file));
            readable.filter_map(|(listing, file)| listing.length_of(file)).max().unwrap_or(0)
        };
        pack.files().zip(0..).map(longest).collect()
    }

    /// Whether a listed disk without a seat has one of the pack's shards.
    pub fn has_unseated_copy(&self, id: PackId, pack: &PackRecord) -> bool {
        let former = self.former_names.get(&id).into_iter().flatten().copied();
        let mut names = pack.files().map(|(_, file)| file).chain(former);
        names.any(|file| self.others.iter().any(|listing| listing.length_of(file).is_some()))
    }

    /// Whether a node that is away, or an old disk, may have shards of the pack.
    pub fn has_absent(&self, pack: &ListedPack) -> bool {
        pack.has_node_away() || self.view.awaits_old_disk()
    }

    /// Whether too few of the pack's shards are at hand to rebuild the others. Its objects may be
    /// readable all the same, since a rebuild needs the padding too.
    pub fn is_past_rebuilding(&self, id: PackId, listed: &ListedPack) -> bool {
        if listed.margin() >= 0 {
            return false;
        }
        let pack = &listed.record;
        let (geometry, copies) = (&pack.geometry, self.longest_copies(id, pack));
        let at_hand = (0..).zip(copies).filter(|&(_, bytes)| bytes >= geometry.shard_bytes());
        let cells = at_hand.flat_map(|(column, _)| {
            (0..geometry.rows as u16).map(move |row| Cell { column: Column(column), row })
        });
        let parts: Vec<_> = (0..geometry.parts as u16).map(|it| Symbol::Part(Part(it))).collect();
        !pack.layout.solve(&parts, &cells.collect::<Vec<_>>()).is_complete()
    }

    pub fn is_noted(&self, shard: FileName) -> bool {
        self.noted.contains(&shard)
    }

    /// Whether every shard that belongs on the seat is there, with no known damage.
    pub fn is_whole(&self, seat: SeatId) -> bool {
        let mut shards = self.packs.values().flat_map(ListedPack::shards);
        shards.all(|(its_seat, presence)| its_seat != seat || presence == Presence::Whole)
    }
}

#[cfg(test)]
impl ListedPack {
    /// A pack of `user_bytes` in `layout`, all of it live, with column i whole on seat i.
    pub fn sample(serial: u32, layout: &str, user_bytes: u64) -> (PackId, Self) {
        let id = PackId { session: crate::format::Session { begun: 0, nonce: 0 }, serial };
        let layout: crate::Layout = layout.parse().unwrap();
        let seats = (0..layout.nodes() as u32).map(SeatId);
        let record = PackRecord {
            geometry: crate::format::Geometry::new(&layout, 4096, user_bytes, false),
            live_bytes: user_bytes,
            shards: seats.map(|seat| crate::format::Placement { seat, ticket: id }).collect(),
            verified_nanos: None,
            lost: Vec::new(),
            is_growing: false,
            layout,
        };
        (
            id,
            Self { presence: vec![Presence::Whole; record.shards.len()], record: Arc::new(record) },
        )
    }
}
