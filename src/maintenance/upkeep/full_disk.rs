//! Keeps room for deletes on full disks.

use crate::maintenance::tidy::warn_if_failed;
use crate::objects::{Objects, Room};

/// On a full disk, a journal that has grown by this share of the catalog is checkpointed.
const FULL_JOURNAL_SHARE: u64 = 8;
const LEAST_FULL_JOURNAL_BYTES: u64 = 64 << 10;

/// On full disks, deletes lengthen the journal at the cost of the reserve. A checkpoint gives most of
/// that back, so one is made while the working space still has room for it.
pub(super) fn shorten_journal_if_full(objects: &Objects) {
    let catalog = &objects.catalog;
    let (records_bytes, recent_bytes, run_bytes) = {
        let state = catalog.state();
        (state.journal_bytes - state.checkpoint_bytes, state.recent_bytes(), state.run_bytes())
    };
    if records_bytes < LEAST_FULL_JOURNAL_BYTES.max(run_bytes / FULL_JOURNAL_SHARE) {
        return;
    }
    let (rooms, fixed_bytes) =
        (objects.space.rooms(&catalog.view()), catalog.cluster.config.reserve_bytes as u64);
    let is_full =
        |room: &&Room| room.site.free_bytes.is_some_and(|free| free < records_bytes + fixed_bytes);
    let usable = |room: &Room| {
        room.site.free_bytes.unwrap_or(0) + room.reserved_bytes.saturating_sub(fixed_bytes)
    };
    let Some(room_bytes) = rooms.iter().filter(is_full).map(usable).min() else { return };
    if room_bytes > recent_bytes.saturating_add(run_bytes) {
        warn_if_failed(catalog.workspace().lend(|| catalog.checkpoint_fully()));
    } else if room_bytes > recent_bytes {
        warn_if_failed(catalog.workspace().lend(|| catalog.checkpoint_frugally()));
    }
}
