//! The result of reading all of a pack.

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::catalog::Catalog;
use crate::cluster::ClusterView;
use crate::format::{PackId, PackRecord};

/// What can be read of a pack, for as long as it has these shards on these disks.
#[derive(Clone)]
pub(crate) struct Finding {
    pub pack: PackId,
    pub record: Arc<PackRecord>,
    pub view: Arc<ClusterView>,
    /// The user bytes of the extents that cannot be read.
    pub unreadable: Vec<Range<u64>>,
    /// Whether a node that could not be read may hold them.
    pub is_unavailable: bool,
    /// Whether some block cannot be had. A rebuild needs garbage and padding too, so this can stop
    /// it although every object is readable.
    pub has_gaps: bool,
}

impl Finding {
    /// Whether the pack still has the same shards, on the same disks.
    pub fn still_holds(&self, catalog: &Catalog) -> Result<bool> {
        let is_same = catalog.pack(self.pack)?.is_some_and(|now| now.has_shards_of(&self.record));
        Ok(is_same && catalog.view().has_same_holders(&self.view))
    }
}
