//! Tells whether a write is too large for the space that snapshots would give up for it.
//!
//! Invariant: the space is never underestimated, so no write that would have fitted is refused. It is
//! summed over the nodes, so on very unequal ones a snapshot may still give way in vain.

use crate::catalog::{Catalog, HasIndex, Scan};
use crate::index::{SnapshotRef, lifetime};
use crate::objects::parts::Objects;
use crate::{Layout, Result};

/// Whether some snapshot would give way to `bytes` in `layout`, and they would not fit even then. A pack
/// may leave out the shards of `spare` nodes that are away.
pub(super) fn would_waste_snapshots(
    objects: &Objects,
    layout: &Layout,
    spare: usize,
    bytes: u64,
) -> Result<bool> {
    let (catalog, state) = (&objects.catalog, objects.catalog.state());
    if bytes == 0 || !state.snapshots.iter().any(|it| it.record.gives_way) {
        return Ok(false);
    }
    let mut rooms = objects.space.rooms(&catalog.view());
    rooms.retain(|room| room.is_writable());
    let seats = state.roster.seats.len();
    let shards = layout.nodes() - spare.min(seats.saturating_sub(rooms.len()));
    let needed_bytes = bytes as f64 * layout.overhead() * shards as f64 / layout.nodes() as f64;
    let free_bytes: f64 = rooms.iter().map(|it| (it.free() - it.headroom_bytes) as f64).sum();
    let lacking_bytes = needed_bytes - free_bytes - state.usage.garbage_bytes as f64;
    Ok(lacking_bytes > state.retention.stored_bytes(seats) as f64
        || !can_give_up(catalog, lacking_bytes)?)
}

/// Whether that much space on all nodes is held only by snapshots that give way or have expired.
fn can_give_up(catalog: &Catalog, mut bytes: f64) -> Result<bool> {
    let (state, now_nanos) = (catalog.state(), catalog.now_nanos());
    let may_go = |it: SnapshotRef| it.record.gives_way || it.record.has_expired_by(now_nanos);
    let mut retained = Scan::of_retained("");
    while bytes > 0.0 {
        let Some((row, entry)) = retained.next(catalog)? else { return Ok(false) };
        if !state.snapshots.seeing(lifetime(&row, &entry)?).all(may_go) {
            continue;
        }
        bytes -= entry.body.inline_bytes() as f64 * state.roster.seats.len() as f64;
        for extent in entry.body.extents() {
            if catalog.lookup().read(|index| index.is_only_retained(extent))?
                && let Some(pack) = catalog.pack(extent.pack)?
            {
                bytes -= extent.span.bytes as f64 * pack.layout.overhead();
            }
        }
    }
    Ok(true)
}
