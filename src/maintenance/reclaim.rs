//! Makes room for a write that has found the store full, out of what snapshots may give up.

use std::sync::Arc;

use super::compact::{rewrite_in_rounds, with_room_to_work};
use super::operation::Operation;
use super::options::Maintenance;
use super::plan::rewrites::Candidate;
use super::tasks::Inline;
use super::upkeep::snapshots;
use crate::objects::Objects;
use crate::{Error, Result};

/// The writer waits for the rewriting of at most this many packs, each over a quarter garbage.
const MOST_PACKS: usize = 256;
const LEAST_GARBAGE_SHARE: u64 = 4;

/// Says whether the write is worth trying again. It is not if no snapshot has gone.
pub(crate) fn reclaim_space(objects: &Arc<Objects>) -> bool {
    let options = Maintenance::new();
    let outcome = reclaim(&mut Operation::new(objects, &options));
    objects.space.forget();
    outcome.map_err(Error::of_one_step).unwrap_or_else(|error| {
        tracing::warn!(target: "duplet", "cannot free the space of snapshots: {error}");
        false
    })
}

fn reclaim(operation: &mut Operation<'_>) -> Result<bool> {
    let (objects, catalog) = (operation.objects, &operation.objects.catalog);
    // Those that have expired or been deleted go first, since nobody wants them.
    if !snapshots::is_due(catalog) && !snapshots::give_way(catalog)? {
        return Ok(false);
    }
    snapshots::take_all_steps(operation)?;
    // Small objects share their packs, so their space comes back only with a rewrite.
    let emptiest = catalog.emptiest_packs(MOST_PACKS)?;
    let mut packs: Vec<_> = emptiest.iter().map(|(id, pack)| Candidate::of(*id, pack)).collect();
    packs.retain(|pack| pack.has_garbage_over_one_in(LEAST_GARBAGE_SHARE));
    if !packs.is_empty() {
        // The packs that were freed whole may be room enough.
        let _ = with_room_to_work(objects, || rewrite_in_rounds(operation, &packs, Inline::None));
    }
    Ok(true)
}
