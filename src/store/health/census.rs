//! Compares the shards that the nodes list with those that the catalog names.
//!
//! Invariant: a shard counts as missing only if the catalog named it both before and after the
//! listing, so the work of other writers is never taken for damage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::Result;
use crate::catalog::{Found, PackRecord, SeatId, View};
use crate::node::{
    Area, FileName, Listed, Node, Queue, Ticket, ask_all, is_local_fault, local_fault, successes,
};
use crate::store::Inner;

const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct Census {
    pub view: Arc<View>,
    pub packs: BTreeMap<Ticket, Arc<PackRecord>>,
    /// Of each node that answered.
    pub listings: BTreeMap<SeatId, Listing>,
    /// The shards that some node has a note of.
    noted: BTreeSet<FileName>,
}

pub(crate) struct Listing {
    pub node: Arc<Node>,
    /// Its shards and notes, sorted.
    pub files: Vec<Listed>,
}

/// How a shard stands, as far as a listing shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Whole,
    /// Its node is away, which says nothing of the shard.
    Away,
    Missing,
    /// It has a note, or the wrong length.
    Damaged,
}

impl Inner {
    /// With `of_heirs`, a seat's heir is listed even while its old disk is there.
    pub(in crate::store) fn census(&self, view: Arc<View>, of_heirs: bool) -> Result<Census> {
        let mut packs = self.catalog.state().packs.clone();
        let listed = |(seat, holder): (SeatId, &Found)| {
            (seat, view.heir(seat).filter(|_| of_heirs).unwrap_or(holder).node.clone())
        };
        let (seats, nodes): (Vec<_>, Vec<_>) = view.holders().map(listed).unzip();
        let list = |_, node: &Node| {
            let mut files = [node.io.list(Area::Shards)?, node.io.list(Area::Notes)?].concat();
            files.sort_unstable();
            Ok(files)
        };
        let patience = self.catalog.config.patience(GRACE);
        let answers =
            ask_all(&nodes, Queue::Read, patience, |it| successes(it).next().is_some(), list);
        let mut listings = BTreeMap::new();
        for ((seat, node), answer) in seats.into_iter().zip(nodes).zip(answers) {
            match answer {
                Ok(files) => drop(listings.insert(seat, Listing { node, files })),
                Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
                Err(_) => node.count_error(),
            }
        }
        self.catalog.catch_up()?;
        let state = self.catalog.state();
        packs.retain(|id, pack| state.packs.get(id).is_some_and(|now| now.shards == pack.shards));
        let noted =
            listings.values().flat_map(|listing| &listing.files).filter_map(|listed| match listed
                .file
            {
                // No repair clears an unfinished note, so one must not count.
                FileName::Note(ticket, column) if listed.unfinished.is_none() => {
                    Some(FileName::Shard(ticket, column))
                }
                _ => None,
            });
        Ok(Census { noted: noted.collect(), view, packs, listings })
    }
}

impl Census {
    /// By column.
    pub fn presence(&self, pack: &PackRecord) -> Vec<Presence> {
        let shard_bytes = pack.geometry.shard_bytes();
        let presence = |(seat, file): (SeatId, FileName)| {
            let Some(Listing { files, .. }) = self.listings.get(&seat) else {
                return Presence::Away;
            };
            let mut named = files[files.partition_point(|it| it.file < file)..]
                .iter()
                .take_while(|it| it.file == file);
            match named.find(|listed| listed.unfinished.is_none()) {
                None => Presence::Missing,
                Some(listed) if listed.bytes != shard_bytes || self.is_noted(file) => {
                    Presence::Damaged
                }
                Some(_) => Presence::Whole,
            }
        };
        pack.files().map(presence).collect()
    }

    pub fn is_noted(&self, shard: FileName) -> bool {
        self.noted.contains(&shard)
    }

    /// How many more of a pack's nodes can surely be lost; negative if that promise is past.
    pub fn margin(&self, pack: &PackRecord) -> isize {
        let short = self.presence(pack).into_iter().filter(|&it| it != Presence::Whole).count();
        pack.layout.survives() as isize - short as isize
    }
}
