//! Compares the shards that the nodes list with those that the catalog names.
//!
//! Invariant: a shard counts as missing only if the catalog named it, and the same disk held its
//! seat, both before and after the listing. So the work of other writers is never taken for damage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::Result;
use crate::cluster::ClusterView;
use crate::format::{FileName, PackId, PackRecord, SeatId};
use crate::index::Packs;
use crate::log::Freshness;
use crate::node::{Listed, Node, NodeId};
use crate::objects::{Listing, Objects, find_shards};

/// How the shards of some packs stand.
pub(crate) struct Inventory {
    pub view: Arc<ClusterView>,
    /// The packs that had the same shards before and after the listing.
    pub packs: BTreeMap<PackId, ListedPack>,
    /// The packs that had a shard moved during the listing.
    pub unsettled: BTreeMap<PackId, Arc<PackRecord>>,
    /// Of each seat whose node answered.
    pub listings: BTreeMap<SeatId, Listing>,
    /// The nodes that did not.
    pub(super) silent: Vec<NodeId>,
    /// The replacements that were listed in the place of their seats' holders.
    pub replacements: BTreeMap<SeatId, Arc<Node>>,
    /// The shards that some node has a note of.
    noted: BTreeSet<FileName>,
    /// The names that the shards of packs which are not whole have had before.
    former_names: BTreeMap<PackId, Vec<FileName>>,
    /// What any listed disk, such as a retired one, has of the packs that may have holes.
    copies: Vec<Listing>,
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

    /// Whether some of its bytes may be unreadable.
    pub fn may_have_holes(&self) -> bool {
        self.margin() < 0 || !self.record.lost.is_empty()
    }

    /// Whether it is short of a shard, and a disk may have one of its shards under a former name.
    pub fn wants_former_names(&self, id: PackId) -> bool {
        self.record.moved_ids(id).next().is_some() && (self.is_suspect() || self.has_node_away())
    }
}

impl Inventory {
    /// Looks on the nodes of `view` for the shards of the packs that `records` gives. Each of `wanted`
    /// that is still waiting for its seat is listed in the place of the old disk, and the `silent`
    /// nodes are not asked.
    pub(super) fn take(
        objects: &Objects,
        view: Arc<ClusterView>,
        wanted: &[Arc<Node>],
        silent: &[NodeId],
        records: &mut dyn FnMut() -> Result<Packs>,
    ) -> Result<Self> {
        let (catalog, mut nodes, mut replacements) =
            (&objects.catalog, Vec::new(), BTreeMap::new());
        let (rank_before, records) = (catalog.state().rank, records()?);
        for (seat, holder) in view.holders() {
            let replacement = view
                .replacements(seat)
                .find(|found| wanted.iter().any(|it| it.id == found.node.id));
            let node = &replacement.unwrap_or(holder).node;
            if node.id != holder.node.id {
                replacements.insert(seat, node.clone());
            }
            if !silent.contains(&node.id) {
                nodes.push((seat, node.clone()));
            }
        }
        let (packs, unsettled, listings, noted, former_names, copies) = Default::default();
        let silent = silent.to_vec();
        let mut inventory = Self {
            view,
            packs,
            unsettled,
            listings,
            silent,
            replacements,
            noted,
            former_names,
            copies,
        };
        inventory.list(objects, nodes, &records)?;

        catalog.refresh(Freshness::Commits)?;
        let has_changed = catalog.state().rank != rank_before;
        for (id, record) in records {
            let now = if has_changed { catalog.pack(id)? } else { Some(record.clone()) };
            match now {
                Some(now) if now.shards == record.shards => {
                    let presence = inventory.presence(&record);
                    inventory.packs.insert(id, ListedPack { record, presence });
                }
                now => inventory.unsettled.extend(now.map(|now| (id, now))),
            }
        }
        Ok(inventory)
    }

    /// Asks each seat's node for its shards of `records`, and for its notes.
    fn list(
        &mut self,
        objects: &Objects,
        nodes: Vec<(SeatId, Arc<Node>)>,
        records: &Packs,
    ) -> Result<()> {
        let (seats, nodes): (Vec<_>, Vec<_>) = nodes.into_iter().unzip();
        let mut shards = vec![Vec::new(); seats.len()];
        for (seat, file) in records.iter().flat_map(|(_, record)| record.files()) {
            if let Ok(index) = seats.binary_search(&seat) {
                shards[index].push(file);
            }
        }
        let listings = find_shards(&objects.catalog.cluster.config, &nodes, shards)?;
        for ((seat, node), listing) in seats.into_iter().zip(nodes).zip(listings) {
            let Some(listing) = listing else {
                self.silent.push(node.id);
                continue;
            };
            for listed in &listing.files {
                // No repair clears an unfinished note, so such a note must not count.
                if let (FileName::Note(id, column), None) = (listed.file, listed.unfinished) {
                    self.noted.insert(FileName::Shard(id, column));
                }
            }
            self.listings.insert(seat, listing);
        }
        Ok(())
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

    /// Looks on every listed disk for the shards of the packs that may have holes, under all the names
    /// that they are known to have had.
    pub(super) fn find_copies(&mut self, objects: &Objects) -> Result<()> {
        let mut names = Vec::new();
        for (&id, pack) in &self.packs {
            if pack.wants_former_names(id) {
                self.former_names.insert(id, objects.packs.former_names(id, &pack.record));
            }
            if pack.may_have_holes() {
                names.extend(pack.record.files().map(|(_, file)| file));
                names.extend(self.former_names.get(&id).into_iter().flatten());
            }
        }
        if !names.is_empty() {
            let disks = self.view.disks().map(|found| found.node.clone());
            let nodes: Vec<_> = disks.filter(|node| !self.silent.contains(&node.id)).collect();
            let listings =
                find_shards(&objects.catalog.cluster.config, &nodes, vec![names; nodes.len()])?;
            self.copies = listings.into_iter().flatten().collect();
        }
        Ok(())
    }

    /// Every note on the seats' nodes, and the shards that were found there.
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
            let listings = self.listings.values().chain(&self.copies);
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
        let is_unseated =
            |it: &&Listing| self.listings.values().all(|seated| seated.node.id != it.node.id);
        names.any(|file| {
            self.copies.iter().filter(is_unseated).any(|it| it.length_of(file).is_some())
        })
    }

    /// Whether a node that is away, or an old disk, may have shards of the pack.
    pub fn has_absent(&self, pack: &ListedPack) -> bool {
        pack.has_node_away() || self.view.awaits_old_disk()
    }

    pub fn is_noted(&self, shard: FileName) -> bool {
        self.noted.contains(&shard)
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
