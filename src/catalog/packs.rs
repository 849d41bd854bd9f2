//! Finds packs, and the objects in them.

#![allow(dead_code)]

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use super::{Catalog, Entry, PackRecord, Scan, SeatId};
use crate::Result;
use crate::format::{FileName, PackId};

type Packs = Vec<(PackId, Arc<PackRecord>)>;

impl Catalog {
    pub fn pack(&self, id: PackId) -> Result<Option<Arc<PackRecord>>> {
        Ok(self.state().packs.get(&id).cloned())
    }

    /// The packs in order of id. One that is there throughout is met once.
    pub fn packs(
        &self,
        mut after: Option<PackId>,
    ) -> impl Iterator<Item = Result<(PackId, Arc<PackRecord>)>> + '_ {
        std::iter::from_fn(move || {
            let start = after.map_or(Bound::Unbounded, Bound::Excluded);
            let state = self.state();
            let (&id, pack) = state.packs.range((start, Bound::Unbounded)).next()?;
            after = Some(id);
            Some(Ok((id, pack.clone())))
        })
    }

    /// Up to `limit` packs with garbage, the greatest share first.
    pub fn emptiest_packs(&self, limit: usize) -> Result<Packs> {
        let mut packs: Packs = self.packs(None).collect::<Result<_>>()?;
        let share = |pack: &PackRecord| pack.dead_bytes() as f64 / pack.geometry.user_bytes as f64;
        packs.retain(|(_, pack)| pack.dead_bytes() > 0);
        packs.sort_by(|one, two| share(&two.1).total_cmp(&share(&one.1)));
        packs.truncate(limit);
        Ok(packs)
    }

    /// Up to `limit` packs that are worth merging with others.
    pub fn small_packs(&self, limit: usize) -> Result<Packs> {
        let small =
            self.packs(None).filter(|it| it.as_ref().map_or(true, |(_, pack)| pack.is_small()));
        small.take(limit).collect()
    }

    /// Whether [`Self::entries_in`] reads only what concerns the packs that it is given.
    pub fn has_pack_index(&self) -> bool {
        false
    }

    /// The objects that have an extent in one of `packs`.
    pub fn entries_in<'a>(
        &'a self,
        packs: &'a BTreeSet<PackId>,
    ) -> impl Iterator<Item = Result<(String, Entry)>> + 'a {
        let mut scan = Scan::new("", "");
        let is_in = |entry: &Entry| entry.body.extents().iter().any(|it| packs.contains(&it.pack));
        std::iter::from_fn(move || scan.next(self).transpose())
            .filter(move |it| it.as_ref().map_or(true, |(_, entry)| is_in(entry)))
    }

    /// Whether some pack has its shard in this file on this seat.
    pub fn names_shard(&self, seat: SeatId, file: FileName) -> Result<bool> {
        Ok(self.state().packs.values().any(|pack| pack.files().any(|it| it == (seat, file))))
    }

    /// The size of the merge of runs that is due, if one is.
    pub fn due_merge_bytes(&self) -> Option<u64> {
        None
    }

    /// Makes the merge that is due, outside the commit lock. Checkpoints still do all merging.
    pub fn merge_runs(&self, _keep_going: &dyn Fn() -> bool) -> Result<()> {
        Ok(())
    }
}
