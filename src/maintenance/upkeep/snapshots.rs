//! Deletes the snapshots that have expired or must give way, and releases what deleted ones retained.

use std::sync::Arc;

use super::full_disk::shorten_journal_if_full;
use crate::catalog::{Catalog, HasIndex, Scan};
use crate::format::Entry;
use crate::index::{SnapshotRef, lifetime};
use crate::maintenance::operation::Operation;
use crate::maintenance::options::Maintenance;
use crate::maintenance::tidy::tidy_catalog;
use crate::objects::Objects;
use crate::snapshots::{delete_where, release_some};
use crate::{Error, Result};

/// It does no I/O.
pub(in crate::maintenance) fn is_due(catalog: &Catalog) -> bool {
    catalog.state().retention.release.is_some() || has_expired(catalog, catalog.now_nanos())
}

fn has_expired(catalog: &Catalog, now_nanos: u64) -> bool {
    catalog.state().snapshots.first_expiry_nanos().is_some_and(|expiry| expiry <= now_nanos)
}

pub(super) fn take_step(operation: &mut Operation<'_>) -> Result<()> {
    let (objects, now) = (operation.objects, operation.objects.catalog.now_nanos());
    if has_expired(&objects.catalog, now) {
        let is_over = move |it: &SnapshotRef| it.record.has_expired_by(now);
        for snapshot in delete_where(&objects.catalog, is_over)? {
            tracing::info!(target: "duplet", "the snapshot {:?} has expired", snapshot.record.name);
        }
    } else {
        operation.ledger.report.bytes_freed += release_some(objects)?;
    }
    operation.ledger.has_changed = true;
    shorten_journal_if_full(objects);
    tidy_catalog(&objects.catalog, &operation.budget);
    Ok(())
}

/// Takes all the steps that are due, for as long as there is time.
pub(in crate::maintenance) fn take_all_steps(operation: &mut Operation<'_>) -> Result<()> {
    while is_due(&operation.objects.catalog) && operation.budget.may_go_on()? {
        take_step(operation)?;
        operation.budget.advance();
    }
    Ok(())
}

/// Frees what the snapshots that were just deleted held. They are gone whatever comes of it.
pub(crate) fn release_now(objects: &Arc<Objects>) {
    if let Err(error) = take_all_steps(&mut Operation::new(objects, &Maintenance::new())) {
        let error = Error::of_one_step(error);
        tracing::warn!(target: "duplet", "a deleted snapshot's space must wait for upkeep: {error}");
    }
}

/// Deletes the oldest snapshot that is in the way of a write and may give way. Says whether there was one.
pub(in crate::maintenance) fn give_way(catalog: &Catalog) -> Result<bool> {
    let Some(oldest) = oldest_in_the_way(catalog)? else { return Ok(false) };
    for SnapshotRef { record, .. } in delete_where(catalog, move |it| *it == oldest)? {
        tracing::warn!(
            target: "duplet",
            "the store is full, so the snapshot {:?} has been deleted to make room for a write",
            record.name
        );
    }
    Ok(true)
}

/// The oldest snapshot that sees bytes which no object holds, and no snapshot that must stay sees.
fn oldest_in_the_way(catalog: &Catalog) -> Result<Option<SnapshotRef>> {
    let snapshots = catalog.state().snapshots.clone();
    let Some(oldest_of_all) = snapshots.iter().find(|it| it.record.gives_way) else {
        return Ok(None);
    };
    let (mut retained, mut oldest) = (Scan::of_retained(""), None::<SnapshotRef>);
    while oldest.as_ref() != Some(&oldest_of_all)
        && let Some((row, entry)) = retained.next(catalog)?
    {
        let lifetime = lifetime(&row, &entry)?;
        if let Some(first) = snapshots.seeing(lifetime.clone()).next()
            && oldest.as_ref().is_none_or(|oldest| first.generation < oldest.generation)
            && snapshots.seeing(lifetime).all(|it| it.record.gives_way)
            && takes_space(catalog, &entry)?
        {
            oldest = Some(first);
        }
    }
    Ok(oldest)
}

/// Whether a retained entry has bytes that no object shares.
fn takes_space(catalog: &Catalog, entry: &Entry) -> Result<bool> {
    for extent in entry.body.extents() {
        if catalog.lookup().read(|index| index.is_only_retained(extent))? {
            return Ok(true);
        }
    }
    Ok(entry.body.inline_bytes() > 0)
}
