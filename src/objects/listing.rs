//! Looks on the nodes for the shards that the catalog names, and for the files that it does not.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::sync::Arc;

use crate::Result;
use crate::catalog::Catalog;
use crate::cluster::{Config, ProbedNode};
use crate::format::{Area, FileName, Geometry, PackId, SeatId, Session};
use crate::node::{Listed, Node, Queue, ShardListing, ask_all, is_local_fault};
use crate::runtime::{Wait, local_fault, most_answered};

/// The fingerprints of this many shards take about as much memory as one pack of a window.
const FINGERPRINTS_PER_PACK: u64 = 512;

/// A damaged count of packs must not keep a listing going for ever.
const MOST_PASSES: u64 = 256;

/// Some of a node's shards, and all of its notes.
pub(crate) struct Listing {
    pub node: Arc<Node>,
    /// In the order of [`sort_key`].
    pub files: Vec<Listed>,
    /// The shards that this process may not open, sorted.
    denied: Vec<FileName>,
}

impl Listing {
    fn new(node: Arc<Node>, mut files: Vec<Listed>, mut denied: Vec<FileName>) -> Self {
        files.sort_unstable_by_key(|listed| sort_key(listed.file));
        denied.sort_unstable();
        Self { node, files, denied }
    }

    /// This listing, with the shards of an `earlier` one.
    fn joined(mut self, earlier: Self) -> Self {
        self.files.extend(earlier.files.into_iter().filter(|it| it.file.area() == Area::Shards));
        self.denied.extend(earlier.denied);
        Self::new(self.node, self.files, self.denied)
    }

    /// The length of a finished file, if it is there.
    pub fn length_of(&self, file: FileName) -> Option<u64> {
        let key = sort_key(file);
        let from_here = &self.files[self.files.partition_point(|it| sort_key(it.file) < key)..];
        let mut alike = from_here.iter().take_while(|it| sort_key(it.file) == key);
        alike.find(|it| it.file == file && it.unfinished.is_none()).map(|listed| listed.bytes)
    }

    pub fn is_denied(&self, file: FileName) -> bool {
        self.denied.binary_search(&file).is_ok()
    }

    /// Whether the node has the shard at its full length, and no note of its own against it.
    pub fn has_whole(&self, shard: FileName, geometry: &Geometry) -> bool {
        self.length_of(shard).is_some_and(|bytes| geometry.is_whole_at(bytes))
            && !self.is_denied(shard)
            && shard.note().is_none_or(|note| self.length_of(note).is_none())
    }
}

/// Puts a shard next to its note. Comparing whole names took a tenth of the time of a status.
#[inline]
fn sort_key(file: FileName) -> Option<(PackId, u16)> {
    match file {
        FileName::Shard(id, column) | FileName::Note(id, column) => Some((id, column)),
        _ => None,
    }
}

/// Looks for `shards[i]` on `nodes[i]`, and gives `None` for a node that does not answer.
pub(crate) fn find_shards(
    config: &Config,
    nodes: &[Arc<Node>],
    shards: Vec<Vec<FileName>>,
) -> Result<Vec<Option<Listing>>> {
    list_each(config, nodes, move |index, node| node.io.find_shards(&shards[index]))
}

/// Of each of `disks` that answers, the files that the catalog does not name for its seat, and the
/// unfinished ones. A file that is committed meanwhile may be among them.
///
/// The catalog's names are held as 64-bit fingerprints, and a store with too many for that is gone
/// through in several passes. Two names with one fingerprint could only hide a file from this list.
pub(crate) fn list_unnamed<'a>(
    catalog: &Catalog,
    disks: impl Iterator<Item = &'a ProbedNode>,
) -> Result<Vec<Listing>> {
    let fingerprint = |seat: Option<SeatId>, file: FileName| {
        BuildHasherDefault::<DefaultHasher>::new().hash_one((seat.map(|it| it.0), file))
    };
    let (nodes, seats): (Vec<_>, Vec<_>) =
        disks.map(|it| (it.node.clone(), it.seat.or(it.marker.map(|it| it.seat)))).unzip();
    let state = catalog.state();
    let widest = state.layouts_in_use().map(|layout| layout.nodes() as u64).max().unwrap_or(1);
    let most_shards = (catalog.window_packs() as u64).saturating_mul(FINGERPRINTS_PER_PACK);
    let passes =
        state.usage.packs().saturating_mul(widest).div_ceil(most_shards).clamp(1, MOST_PASSES);

    let mut all = Vec::<Option<Listing>>::new();
    for pass in 0..passes {
        let mut named = Vec::new();
        for pack in catalog.packs(None) {
            let (_, pack) = pack?;
            let fingerprints = pack.files().map(|(seat, file)| fingerprint(Some(seat), file));
            named.extend(fingerprints.filter(|it| it % passes == pass));
        }
        named.sort_unstable();
        let seats = seats.clone();
        let list = move |index: usize, node: &Node| {
            node.io.list_shards(&|file, unfinished: Option<Session>| {
                let it = fingerprint(seats[index], file);
                it % passes == pass && (unfinished.is_some() || named.binary_search(&it).is_err())
            })
        };
        let mut listings = list_each(&catalog.cluster.config, &nodes, list)?;
        for (listing, earlier) in listings.iter_mut().zip(all) {
            *listing =
                listing.take().zip(earlier).map(|(listing, earlier)| listing.joined(earlier));
        }
        all = listings;
    }
    Ok(all.into_iter().flatten().collect())
}

/// Lists the nodes side by side: the shards that `list` gives, and the notes.
fn list_each(
    config: &Config,
    nodes: &[Arc<Node>],
    list: impl Fn(usize, &Node) -> io::Result<ShardListing> + Send + Sync + 'static,
) -> Result<Vec<Option<Listing>>> {
    let with_notes = move |index, node: &Node| {
        let mut listing = list(index, node)?;
        listing.files.extend(node.io.list(Area::Notes)?);
        Ok(listing)
    };
    let timeouts = config.timeouts(Wait::Maintenance);
    let answers = ask_all(nodes, Queue::Read, timeouts, most_answered, with_notes);
    let mut listings = Vec::new();
    for (node, answer) in nodes.iter().zip(answers) {
        listings.push(match answer {
            Ok(ShardListing { files, denied }) => Some(Listing::new(node.clone(), files, denied)),
            Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
            Err(_) => {
                node.count_error();
                None
            }
        });
    }
    Ok(listings)
}
