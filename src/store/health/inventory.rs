//! Compares the shards that the nodes list with those that the catalog names.
//!
//! Invariant: a shard counts as missing only if the catalog named it, and the same disk held its
//! seat, both before and after the listing. So the work of other writers is never taken for damage.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use crate::Result;
use crate::catalog::{ClusterView, PackRecord, ProbedNode, SeatId};
use crate::format::{Area, FileName, PackId};
use crate::layout::{Cell, Column, Part, Symbol};
use crate::node::{Listed, Node, Queue, ShardListing, ask_all, is_local_fault, most_answered};
use crate::runtime::{Wait, local_fault};
use crate::store::Inner;

/// How often the nodes are listed while disks keep changing seats.
const ATTEMPTS: usize = 3;

pub(crate) struct Inventory {
    pub view: Arc<ClusterView>,
    pub packs: BTreeMap<PackId, Arc<PackRecord>>,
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

pub(crate) struct Listing {
    pub node: Arc<Node>,
    /// Its shards and notes, sorted.
    pub files: Vec<Listed>,
    /// The shards that this process may not open, sorted.
    denied: Vec<FileName>,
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

impl Listing {
    /// Runs on the node's queue.
    fn read(node: &Node) -> io::Result<(Vec<Listed>, Vec<FileName>)> {
        let ShardListing { mut files, mut denied } = node.io.list_shards()?;
        files.extend(node.io.list(Area::Notes)?);
        files.sort_unstable();
        denied.sort_unstable();
        Ok((files, denied))
    }

    /// The length of a finished file, if it is there.
    pub fn length_of(&self, file: FileName) -> Option<u64> {
        let from_here = &self.files[self.files.partition_point(|it| it.file < file)..];
        let mut named = from_here.iter().take_while(|it| it.file == file);
        named.find(|listed| listed.unfinished.is_none()).map(|listed| listed.bytes)
    }

    fn is_denied(&self, file: FileName) -> bool {
        self.denied.binary_search(&file).is_ok()
    }

    /// Whether it has the shard at its full length, and no note of its own against it.
    pub fn has_whole(&self, shard: FileName, shard_bytes: u64) -> bool {
        self.length_of(shard) == Some(shard_bytes)
            && !self.is_denied(shard)
            && shard.note().is_none_or(|note| self.length_of(note).is_none())
    }
}

impl Inner {
    /// Lists the nodes side by side, and gives `None` for one that does not answer.
    pub(in crate::store) fn list_all(&self, nodes: &[Arc<Node>]) -> Result<Vec<Option<Listing>>> {
        let timeouts = self.catalog.config.timeouts(Wait::Maintenance);
        let answers =
            ask_all(nodes, Queue::Read, timeouts, most_answered, |_, it| Listing::read(it));
        let listing = |(node, answer): (&Arc<Node>, io::Result<_>)| match answer {
            Ok((files, denied)) => Ok(Some(Listing { node: node.clone(), files, denied })),
            Err(error) if is_local_fault(&error) => Err(local_fault(&error)),
            Err(_) => {
                node.count_error();
                Ok(None)
            }
        };
        nodes.iter().zip(answers).map(listing).collect()
    }

    /// Each of `replacements` that is still waiting for its seat is listed in the place of the old disk.
    pub(in crate::store) fn inventory(
        &self,
        mut view: Arc<ClusterView>,
        replacements: &[Arc<Node>],
    ) -> Result<Inventory> {
        for _ in 1..ATTEMPTS {
            let inventory = self.inventory_by(view, replacements)?;
            view = self.catalog.view();
            if view.has_same_holders(&inventory.view) {
                return Ok(inventory);
            }
        }
        self.inventory_by(view, replacements)
    }

    fn inventory_by(
        &self,
        view: Arc<ClusterView>,
        replacements: &[Arc<Node>],
    ) -> Result<Inventory> {
        let mut packs: BTreeMap<_, _> = self.catalog.packs(None).collect::<Result<_>>()?;
        let (mut seated, mut listed_replacements) = (Vec::new(), BTreeMap::new());
        for (seat, holder) in view.holders() {
            let is_asked_for = |it: &&ProbedNode| {
                replacements.iter().any(|replacement| Arc::ptr_eq(replacement, &it.node))
            };
            let found = view.replacements(seat).find(is_asked_for).unwrap_or(holder);
            if !Arc::ptr_eq(&found.node, &holder.node) {
                listed_replacements.insert(seat, found.node.clone());
            }
            seated.push((seat, found.node.clone()));
        }
        let nodes: Vec<_> = view.disks().map(|found| found.node.clone()).collect();
        let (mut listings, mut others) = (BTreeMap::new(), Vec::new());
        for listing in self.list_all(&nodes)?.into_iter().flatten() {
            match seated.iter().find(|(_, node)| Arc::ptr_eq(node, &listing.node)) {
                Some(&(seat, _)) => drop(listings.insert(seat, listing)),
                None => others.push(listing),
            }
        }
        self.catalog.catch_up()?;
        let state = self.catalog.state();
        packs.retain(|id, pack| state.packs.get(id).is_some_and(|now| now.shards == pack.shards));
        let files = listings.values().flat_map(|listing: &Listing| &listing.files);
        let noted = files.filter_map(|listed| match listed.file {
            // No repair clears an unfinished note, so one must not count.
            FileName::Note(ticket, column) if listed.unfinished.is_none() => {
                Some(FileName::Shard(ticket, column))
            }
            _ => None,
        });
        drop(state);
        let (noted, former_names) = (noted.collect(), BTreeMap::new());
        let mut inventory = Inventory {
            noted,
            former_names,
            view,
            packs,
            listings,
            others,
            replacements: listed_replacements,
        };
        let is_short = |pack: &PackRecord| {
            !pack.lost.is_empty()
                || inventory.presence(pack).iter().any(|&it| it != Presence::Whole)
        };
        let short: Vec<_> = inventory
            .packs
            .iter()
            .filter(|(id, pack)| pack.has_moved(**id) && is_short(pack))
            .collect();
        if !short.is_empty() {
            self.learn_former_names(
                &inventory.listings.values().chain(&inventory.others).collect::<Vec<_>>(),
            );
        }
        let names = short.into_iter().map(|(&id, pack)| (id, self.former_names.of(id, pack)));
        inventory.former_names = names.collect();
        Ok(inventory)
    }
}

impl Inventory {
    /// By column.
    pub fn presence(&self, pack: &PackRecord) -> Vec<Presence> {
        let shard_bytes = pack.geometry.shard_bytes();
        let presence = |(seat, file): (SeatId, FileName)| {
            let Some(listing) = self.listings.get(&seat) else { return Presence::Away };
            match listing.length_of(file) {
                None => Presence::Missing,
                Some(_) if listing.is_denied(file) => Presence::Denied,
                Some(bytes) if bytes != shard_bytes || self.is_noted(file) => Presence::Damaged,
                Some(_) => Presence::Whole,
            }
        };
        pack.files().map(presence).collect()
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
    pub fn has_absent(&self, pack: &PackRecord) -> bool {
        self.presence(pack).contains(&Presence::Away) || self.view.awaits_old_disk()
    }

    /// Whether too few of the pack's shards are at hand to rebuild the others. Its objects may be
    /// readable all the same, since a rebuild needs the padding too.
    pub fn is_past_rebuilding(&self, id: PackId, pack: &PackRecord) -> bool {
        if self.margin(pack) >= 0 {
            return false;
        }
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

    /// How many more of a pack's nodes can surely be lost; negative if that promise is past.
    pub fn margin(&self, pack: &PackRecord) -> isize {
        let short = self.presence(pack).into_iter().filter(|&it| it != Presence::Whole).count();
        pack.layout.survives() as isize - short as isize
    }

    /// Whether every shard that belongs on the seat is there, with no known damage.
    pub fn is_whole(&self, seat: SeatId) -> bool {
        self.packs.values().all(|pack| {
            let mut shards = pack.shards.iter().zip(self.presence(pack));
            shards.all(|(shard, presence)| shard.seat != seat || presence == Presence::Whole)
        })
    }
}
