//! Removes the shards that no record names.
//!
//! Invariant: such a shard goes only after a commit has voided the session that wrote it, and has
//! shown it to be still unnamed. From then on no record can name it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::operation::Operation;
use super::plan::strays::{self, Strays};
use crate::Result;
use crate::catalog::Needs;
use crate::cluster::{ClusterView, Marker};
use crate::format::{FileName, SeatId};
use crate::health::Windows;
use crate::log::Freshness;
use crate::node::{Listed, Node, Queue, ask};
use crate::objects::{Objects, held_shards, list_unnamed};
use crate::runtime::{Wait, note_progress};

pub(super) fn sweep(operation: &mut Operation<'_>) -> Result<()> {
    let (objects, view) = (operation.objects, operation.current_view()?);
    let strays = find_strays(objects, &view)?;
    let (dead, alive): (Vec<_>, Vec<_>) =
        strays.shards.into_iter().partition(|(session, _)| objects.sessions.is_dead(*session));
    // A note is only a hint, so it needs none of the care that a shard does.
    let mut garbage = strays.notes;
    if !dead.is_empty() {
        let spare_from = alive.first().map_or(u64::MAX, |(session, _)| session.begun);
        let (unnamed, _) = objects.catalog.commit(Needs::default(), move |draft| {
            draft.void(dead.iter().map(|(session, _)| *session), spare_from);
            let mut unnamed = Vec::new();
            for (seat, listed) in dead.into_iter().flat_map(|(_, shards)| shards) {
                if listed.unfinished.is_some() || !draft.names_shard(seat, listed.file)? {
                    unnamed.push((seat, listed));
                }
            }
            Ok(unnamed)
        })?;
        let held = held_shards(&objects.catalog);
        garbage.extend(unnamed.into_iter().filter(|(_, listed)| !held.contains(&listed.file)));
    }
    operation.ledger.count_freed(remove(objects, &view, &garbage));
    objects.space.forget();
    Ok(())
}

fn find_strays(objects: &Objects, view: &Arc<ClusterView>) -> Result<Strays> {
    let catalog = &objects.catalog;
    let unnamed = list_unnamed(catalog, view.holders().map(|(_, found)| found))?;
    catalog.refresh(Freshness::Commits)?;
    let mut files = Vec::new();
    for (seat, found) in view.holders() {
        let listing = unnamed.iter().filter(|listing| listing.node.id == found.node.id);
        files.extend(listing.flat_map(|it| &it.files).map(|&listed| (seat, listed)));
    }
    let mut windows = Windows::new(objects, view.clone(), &[]);
    let unread = objects.packs.learn_former_names(&unnamed)?;
    // Only its header tells an old copy of a moved shard from garbage, and it may be the last copy.
    if !unread.is_empty() && is_short_of_a_moved_shard(&mut windows)? {
        files.retain(|(_, listed)| !unread.contains(&listed.file));
    }
    // The packs that any of these files may belong to.
    let mut packs = BTreeSet::from_iter(objects.packs.with_former_names());
    for (_, listed) in &files {
        if let FileName::Shard(id, _) | FileName::Note(id, _) = listed.file {
            packs.extend(catalog.pack_filed_under(id)?);
        }
    }
    let inventory = windows.only(&packs)?;
    let former_names = |id, column| inventory.former_names_of(id, column).collect();
    Ok(strays::find(files.into_iter(), &inventory.packs, &inventory.unsettled, former_names))
}

fn is_short_of_a_moved_shard(windows: &mut Windows<'_>) -> Result<bool> {
    let mut is_short = false;
    windows.for_each(|window| {
        is_short |= !window.unsettled.is_empty()
            || window.packs.iter().any(|(&id, pack)| pack.wants_former_names(id));
        Ok(())
    })?;
    Ok(is_short)
}

/// Removes files from the disks on which they were listed, and returns the bytes freed.
fn remove(objects: &Objects, view: &ClusterView, garbage: &[(SeatId, Listed)]) -> u64 {
    let mut freed_bytes = 0;
    for (seat, found) in view.holders() {
        let files: Vec<Listed> = garbage.iter().filter(|it| it.0 == seat).map(|it| it.1).collect();
        if files.is_empty() {
            continue;
        }
        let disk = found.disk().map(|disk| disk.id);
        let remove = move |node: &Node| {
            // What is a stray on one disk may be in its place on another.
            if Marker::read(node)?.map(|marker| marker.disk) != disk {
                return Ok(0);
            }
            let mut freed_bytes = 0;
            for listed in files {
                if node.io.remove(listed.file, listed.unfinished).is_ok() {
                    freed_bytes += listed.bytes;
                }
                note_progress();
            }
            Ok(freed_bytes)
        };
        let timeout = objects.catalog.cluster.config.timeouts(Wait::All);
        freed_bytes += ask(&found.node, Queue::Write, timeout, remove).unwrap_or(0);
    }
    freed_bytes
}
