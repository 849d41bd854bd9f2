//! Lists the shards that are on the nodes.

use std::io;
use std::sync::Arc;

use crate::Result;
use crate::cluster::Config;
use crate::format::{Area, FileName, Geometry, PackId};
use crate::node::{Listed, Node, Queue, ShardListing, ask_all, is_local_fault};
use crate::runtime::{Wait, local_fault, most_answered};

/// What one node has.
pub(crate) struct Listing {
    pub node: Arc<Node>,
    /// Its shards and notes, in the order of [`sort_key`].
    pub files: Vec<Listed>,
    /// The shards that this process may not open, sorted.
    denied: Vec<FileName>,
}

impl Listing {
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

/// Lists the nodes side by side, and gives `None` for a node that does not answer.
pub(crate) fn list_shards(config: &Config, nodes: &[Arc<Node>]) -> Result<Vec<Option<Listing>>> {
    let list = |_, node: &Node| -> io::Result<ShardListing> {
        let mut listing = node.io.list_shards()?;
        listing.files.extend(node.io.list(Area::Notes)?);
        listing.files.sort_unstable_by_key(|listed| sort_key(listed.file));
        listing.denied.sort_unstable();
        Ok(listing)
    };
    let timeouts = config.timeouts(Wait::Maintenance);
    let mut listings = Vec::new();
    for (node, answer) in
        nodes.iter().zip(ask_all(nodes, Queue::Read, timeouts, most_answered, list))
    {
        listings.push(match answer {
            Ok(ShardListing { files, denied }) => {
                Some(Listing { node: node.clone(), files, denied })
            }
            Err(error) if is_local_fault(&error) => return Err(local_fault(&error)),
            Err(_) => {
                node.count_error();
                None
            }
        });
    }
    Ok(listings)
}
