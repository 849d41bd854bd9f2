//! Commits new packs, and frees the packs that the commit left unused.
//!
//! Invariant: the new packs are durable before this is called. Their shards are removed again only
//! if the commit surely failed, and the shards of old packs only once it has surely succeeded.

use std::sync::Arc;

use super::new_pack::NewPack;
use crate::catalog::{Catalog, Draft, Needs};
use crate::index::Packs;
use crate::objects::holds::free;
use crate::objects::parts::Objects;
use crate::runtime::Mutex;
use crate::{ErrorKind, Layout, Result};

/// How often a commit is tried while the disks of its new packs keep being replaced.
const ATTEMPTS: usize = 4;

/// Commits `transaction` together with new packs for it to name. Also returns the bytes freed.
pub(crate) fn commit_packs<T: Send + 'static>(
    objects: &Objects,
    packs: &mut [NewPack],
    growth_bytes: u64,
    transaction: impl FnOnce(&mut Draft<'_>) -> Result<T> + Send + 'static,
) -> Result<(T, u64)> {
    let catalog = &objects.catalog;
    let k = packs.iter().map(|pack| catalog.state().k_for(&pack.record.layout)).max().unwrap_or(0);
    let k_before = catalog.state().roster.k;
    let weakest = packs.iter().map(|pack| &pack.record.layout).min_by_key(|it| it.survives());
    let weakening = weakest.and_then(|layout| weakening_by(catalog, layout));

    let outcome = commit_following_seats(objects, packs, Needs { k, growth_bytes }, transaction);
    let has_surely_failed =
        outcome.as_ref().is_err_and(|it| it.kind() != ErrorKind::OutcomeUnknown);
    for pack in packs {
        pack.is_kept = !has_surely_failed;
    }
    // The quorum was raised for these packs before the transaction ran.
    if has_surely_failed && k > k_before && catalog.state().roster.k > k_before {
        let _ = catalog.relax_k();
    }
    let (value, dropped) = outcome?;
    if let Some(warning) = weakening {
        tracing::warn!(target: "duplet", "{warning}");
    }
    Ok((value, free(objects, dropped)))
}

/// Commits. If that is refused because a disk has lost its seat since it took a shard, writes the
/// shard again and retries.
fn commit_following_seats<T: Send + 'static>(
    objects: &Objects,
    packs: &mut [NewPack],
    needs: Needs,
    transaction: impl FnOnce(&mut Draft<'_>) -> Result<T> + Send + 'static,
) -> Result<(T, Packs)> {
    // The transaction runs only once its packs are admitted, so a refusal leaves it here.
    let transaction = Arc::new(Mutex::new(Some(transaction)));
    let mut attempts = 0;
    loop {
        attempts += 1;
        let new: Vec<_> =
            packs.iter().map(|it| (it.id, it.record.clone(), it.disks.clone())).collect();
        let theirs = transaction.clone();
        let outcome = objects.catalog.commit(needs, move |draft| {
            for (id, record, disks) in new {
                draft.add_pack(id, record, &disks)?;
            }
            let transaction = theirs.lock().take().expect("no attempt follows one that ran it");
            transaction(draft)
        });
        let is_busy = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy);
        if !is_busy || transaction.lock().is_none() || attempts == ATTEMPTS {
            return outcome;
        }
        let mut has_followed = false;
        for pack in packs.iter_mut() {
            has_followed |= pack.follow_seats(objects)?;
        }
        if !has_followed {
            return outcome;
        }
    }
}

/// The warning that is due if data in `layout` makes the store survive fewer losses.
pub(crate) fn weakening_by(catalog: &Catalog, layout: &Layout) -> Option<String> {
    let (state, survives) = (catalog.state(), layout.survives());
    if state.layouts_in_use().any(|used| used.survives() <= survives) {
        return None;
    }
    let now = state.layouts_in_use().map(Layout::survives).min()?;
    Some(format!(
        "the store is now weaker: with data in {layout}, the number of nodes that it can lose \
         falls from {now} to {survives}"
    ))
}
