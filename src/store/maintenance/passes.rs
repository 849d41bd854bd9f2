//! Passes over the catalog, which find the objects that a rewrite is to move.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::job::Job;
use super::rewrite::Rewriter;
use crate::catalog::{Entry, Extent, PackRecord, Scan};
use crate::format::PackId;
use crate::store::placement::Room;
use crate::{Layout, Result};

impl Job<'_> {
    /// Visits the objects under `prefix`, which matches whole path segments.
    pub fn scan(
        &self,
        prefix: &str,
        mut visit: impl FnMut(&str, &Entry) -> Result<()>,
    ) -> Result<()> {
        let stem = prefix.strip_suffix('/').unwrap_or(prefix);
        let mut scan = Scan::new(stem, "");
        while let Some((key, entry)) = scan.next(&self.store.0.catalog)?
            && self.pace.may_go_on()?
        {
            let next = key.as_bytes().get(stem.len());
            if stem.is_empty() || matches!(next, None | Some(b'/')) {
                visit(&key, &entry)?;
            }
        }
        Ok(())
    }

    pub fn rewrite(
        &self,
        layout: &Layout,
        prefix: &str,
        takes_inline: bool,
        takes: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let mut rewriter = Rewriter::new(self, layout);
        self.scan(prefix, |key, entry| {
            rewriter.add(key, entry, takes_inline, &takes)?;
            // Each move adds to the journal, which a long rewrite must not let grow for ever.
            if self.store.0.catalog.is_checkpoint_due() {
                self.store.checkpoint_quietly();
            }
            Ok(())
        })?;
        rewriter.commit()
    }

    /// Rewrites what is live in the chosen packs, each in its own layout.
    ///
    /// A pack is freed only once all of it has moved. So where the nodes lack the room for all at
    /// once, the packs go in rounds, the emptiest first, and each round makes room for the next.
    pub fn rewrite_packs(&self, chosen: &BTreeSet<PackId>, takes_inline: bool) -> Result<()> {
        let (mut left, inline_bytes) = {
            let state = self.store.0.catalog.state();
            let packs = chosen.iter().filter_map(|&id| Some((id, state.packs.get(&id)?.clone())));
            let packs: Vec<_> = packs.filter(|(_, pack)| !pack.geometry.is_pinned).collect();
            (packs, if takes_inline { state.summary.inline_bytes } else { 0 })
        };
        self.pace.expect(inline_bytes + left.iter().map(|(_, pack)| live_bytes(pack)).sum::<u64>());
        left.sort_by_key(|(_, pack)| new_shard_bytes(pack));
        loop {
            let widest = left.iter().map(|(_, pack)| pack.layout.nodes()).max();
            let mut room_bytes = widest.map_or(0, |nodes| self.room_on(nodes) / 2);
            let fits = |(_, pack): &&(PackId, Arc<PackRecord>)| {
                room_bytes
                    .checked_sub(new_shard_bytes(pack))
                    .map(|rest| room_bytes = rest)
                    .is_some()
            };
            let count = left.iter().take_while(fits).count().max(1).min(left.len());
            let round: Vec<_> = left.drain(..count).collect();
            self.rewrite_round(&round, takes_inline && left.is_empty())?;
            if left.is_empty() || !self.pace.may_go_on()? {
                return Ok(());
            }
        }
    }

    fn rewrite_round(&self, packs: &[(PackId, Arc<PackRecord>)], takes_inline: bool) -> Result<()> {
        let mut groups: Vec<(Layout, BTreeSet<PackId>)> = Vec::new();
        let default_layout = self.store.layout();
        if takes_inline {
            groups.push((default_layout.clone(), BTreeSet::new()));
        }
        for (id, pack) in packs {
            match groups.iter_mut().find(|(layout, _)| *layout == pack.layout) {
                Some((_, packs)) => drop(packs.insert(*id)),
                None => groups.push((pack.layout.clone(), [*id].into())),
            }
        }
        groups.iter().try_for_each(|(layout, packs)| {
            self.rewrite(layout, "", takes_inline && *layout == default_layout, |extent| {
                packs.contains(&extent.pack)
            })
        })
    }

    /// How many bytes each of the `nodes` roomiest nodes has free, at least.
    fn room_on(&self, nodes: usize) -> u64 {
        let inner = &*self.store.0;
        inner.space.forget();
        let mut free: Vec<_> = inner.rooms(&inner.catalog.view()).iter().map(Room::free).collect();
        free.sort_unstable_by(|one, two| two.cmp(one));
        free.get(nodes - 1).copied().unwrap_or(0)
    }
}

fn live_bytes(pack: &PackRecord) -> u64 {
    pack.live_bytes.min(pack.geometry.user_bytes)
}

/// About what a rewrite of the pack adds to each of its nodes.
fn new_shard_bytes(pack: &PackRecord) -> u64 {
    pack.layout.coded_bytes(live_bytes(pack)) / pack.layout.nodes() as u64
}
