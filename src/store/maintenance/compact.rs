//! Compact: which packs are worth rewriting.

use std::collections::BTreeMap;

use super::job::Job;
use super::{Maintenance, Report};
use crate::format::PackId;
use crate::store::Store;
use crate::store::placement::Room;
use crate::{Layout, Result};

/// Rewriting a pack for less garbage than this share of it is not worth the wear.
const LEAST_GARBAGE_SHARE: u64 = 50;

impl Store {
    /// Gives back the space of deleted and overwritten objects, and of writes whose process has
    /// died. It also merges small packs, and moves small objects from the catalog into packs.
    ///
    /// A pack that is under 2% garbage is left as it is, so this is no way to erase a secret.
    /// Commits do this by themselves once garbage nears the size of the live data. On full disks
    /// it works in the space that each node holds back for that.
    ///
    /// # Errors
    /// As for [`Store::commit`], and [`Cancelled`](crate::ErrorKind::Cancelled). Data moves only to whole
    /// packs, so too few nodes with room for one is a [failure](Report::failures).
    pub fn compact(&self, options: &Maintenance) -> Result<Report> {
        Job::run(self, options, "compact", |job| {
            job.sweep()?;
            self.with_room_to_work(|| self.compact_in(job))?;
            self.0.catalog.trim_workspace();
            Ok(())
        })
    }

    /// Runs `work`, on the nodes' working space if their disks are too full without it.
    pub(super) fn with_room_to_work<T>(&self, work: impl FnOnce() -> T) -> T {
        let (inner, fixed_bytes) = (&*self.0, self.0.options.tuning.reserve_bytes as u64);
        let is_tight = |room: &Room| {
            let workspace_bytes = room.reserved_bytes.saturating_sub(fixed_bytes);
            room.site.free_bytes.is_some_and(|free| free < 2 * workspace_bytes)
        };
        inner.space.forget();
        if !inner.rooms(&inner.catalog.view()).iter().any(is_tight) {
            return work();
        }
        let outcome = inner.catalog.with_workspace(|| {
            inner.space.forget();
            work()
        });
        inner.space.forget();
        outcome
    }

    fn compact_in(&self, job: &Job<'_>) -> Result<()> {
        let live = job.live_bytes()?;
        let packs = self.0.catalog.state().packs.clone();
        let has_garbage = |id: &PackId| {
            let bytes = packs[id].geometry.user_bytes;
            live.get(id)
                .is_some_and(|&live| bytes.saturating_sub(live) > bytes / LEAST_GARBAGE_SHARE)
        };
        let has_inline =
            self.0.catalog.state().summary.inline_bytes > self.0.options.tuning.inline_bytes as u64;
        let chosen =
            packs.keys().copied().filter(has_garbage).chain(job.mergeable_packs()).collect();
        job.pass_over_too_few(job.rewrite_packs(&chosen, has_inline))?;
        self.0.catalog.relax_k()?;
        // This writes the whole catalog, which a run that is out of time leaves to the next.
        if !job.pace.has_stopped() {
            self.0.catalog.checkpoint_fully().unwrap_or_else(|error| job.pass_over(error));
        }
        Ok(())
    }
}

impl Job<'_> {
    /// The small packs that have others of their layout to merge with.
    pub fn mergeable_packs(&self) -> Vec<PackId> {
        let state = self.store.0.catalog.state();
        let small =
            || state.packs.iter().filter(|(_, pack)| pack.is_small() && pack.lost.is_empty());
        let has_company =
            |layout: &&Layout| small().filter(|(_, pack)| pack.layout == **layout).nth(1).is_some();
        let layouts: Vec<_> = state.layouts.values().filter(has_company).collect();
        small().filter(|(_, pack)| layouts.contains(&&pack.layout)).map(|(&id, _)| id).collect()
    }

    /// The bytes of each pack that some object names. The catalog's own count takes copies twice.
    fn live_bytes(&self) -> Result<BTreeMap<PackId, u64>> {
        let mut spans: BTreeMap<PackId, Vec<(u64, u64)>> = BTreeMap::new();
        self.scan("", |_, entry| {
            entry.body.extents().iter().for_each(|it| {
                spans.entry(it.pack).or_default().push((it.span.offset, it.span.bytes))
            });
            Ok(())
        })?;
        let distinct = |(id, mut spans): (PackId, Vec<(u64, u64)>)| {
            spans.sort_unstable();
            spans.dedup();
            (id, spans.iter().map(|span| span.1).sum())
        };
        Ok(spans.into_iter().map(distinct).collect())
    }
}
