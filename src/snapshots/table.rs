//! Adds snapshots to the catalog's table of them, and removes them. Each change is one commit.

use std::sync::Arc;
use std::time::Duration;

use super::release::request_release;
use super::snapshot::{Snapshot, SnapshotOptions};
use crate::catalog::{Catalog, Draft, Needs};
use crate::format::{Format, SnapshotRecord, fault_in_name};
use crate::index::{SnapshotRef, SnapshotTable};
use crate::{Error, ErrorKind, Remedy, Result};

/// Every checkpoint lists them all, and every process reads that when it opens the store.
const MOST_SNAPSHOTS: usize = 10_000;

/// About what a snapshot takes in a record, besides its name.
const RECORD_BYTES: u64 = 128;

pub(crate) fn create(catalog: &Catalog, name: &str, options: SnapshotOptions) -> Result<Snapshot> {
    if let Some(fault) = fault_in_name(name) {
        let start = &name[..name.floor_char_boundary(40)];
        let more = if start.len() < name.len() { "..." } else { "" };
        return Err(Error::invalid(format!("a snapshot's name {fault}, unlike {start:?}{more}")));
    }
    let needs = Needs { k: 0, growth_bytes: RECORD_BYTES + name.len() as u64 };
    let (name, now) = (name.to_owned(), catalog.now_nanos());
    let transaction = move |draft: &mut Draft<'_>| {
        check_format(draft.format())?;
        // A name that is used in rotation is free again as soon as its last snapshot has expired.
        let expired = draft.snapshots().named(&name).filter(|it| it.record.has_expired_by(now));
        remove(draft, expired.as_slice());
        check_is_free(&draft.snapshots(), &name)?;
        let created_nanos = draft.new_version(None).nanos;
        let expires_nanos = options.lifetime.map(|it| created_nanos.saturating_add(nanos(it)));
        let gives_way = options.gives_way;
        let record = Arc::new(SnapshotRecord { name, created_nanos, expires_nanos, gives_way });
        draft.add_snapshot(record.clone());
        Ok(Snapshot(record))
    };
    Ok(catalog.commit(needs, transaction)?.0)
}

/// Deletes all of these snapshots, or none.
pub(crate) fn delete(catalog: &Catalog, names: Vec<String>) -> Result<()> {
    let transaction = move |draft: &mut Draft<'_>| {
        let (format, table) = (draft.format(), draft.snapshots());
        let found = names.iter().map(|name| find(format, &table, name));
        remove(draft, &found.collect::<Result<Vec<_>>>()?);
        Ok(())
    };
    catalog.commit(Needs::default(), transaction).map(drop)
}

/// Deletes the snapshots for which `is_doomed` holds, and returns them.
pub(crate) fn delete_where(
    catalog: &Catalog,
    is_doomed: impl Fn(&SnapshotRef) -> bool + Send + 'static,
) -> Result<Vec<SnapshotRef>> {
    let transaction = move |draft: &mut Draft<'_>| {
        let doomed: Vec<_> = draft.snapshots().iter().filter(is_doomed).collect();
        remove(draft, &doomed);
        Ok(doomed)
    };
    Ok(catalog.commit(Needs::default(), transaction)?.0)
}

/// Makes sure that a snapshot does not expire before `until_nanos`.
pub(super) fn put_off_expiry(draft: &mut Draft<'_>, name: &str, until_nanos: u64) {
    let due = draft.snapshots().named(name).filter(|it| it.record.has_expired_by(until_nanos));
    if let Some(SnapshotRef { generation, record }) = due {
        let record = SnapshotRecord { expires_nanos: Some(until_nanos), ..(*record).clone() };
        draft.amend_snapshot(generation, record);
    }
}

pub(crate) fn find(format: Format, table: &SnapshotTable, name: &str) -> Result<SnapshotRef> {
    check_format(format)?;
    table.named(name).ok_or_else(|| {
        Error::new(ErrorKind::NotFound, format!("no snapshot has the name {name:?}"))
            .with_remedy(Remedy::ListSnapshots)
    })
}

fn remove(draft: &mut Draft<'_>, snapshots: &[SnapshotRef]) {
    for snapshot in snapshots {
        draft.remove_snapshot(snapshot.generation);
    }
    if !snapshots.is_empty() {
        request_release(draft);
    }
}

fn check_format(format: Format) -> Result<()> {
    if format == Format::Two {
        return Ok(());
    }
    let message = "snapshots need format 2, and this store is in format 1; upgrade it, once no \
                   program of release 1 uses it";
    Err(Error::new(ErrorKind::Unsupported, message).with_remedy(Remedy::Upgrade))
}

fn check_is_free(table: &SnapshotTable, name: &str) -> Result<()> {
    if table.named(name).is_some() {
        let message = format!("there is a snapshot named {name:?} already; choose another name");
        return Err(Error::new(ErrorKind::Conflict, message).with_remedy(Remedy::ListSnapshots));
    }
    if table.count() >= MOST_SNAPSHOTS {
        let message = format!("the store has {MOST_SNAPSHOTS} snapshots, which is the limit");
        return Err(Error::invalid(message).with_remedy(Remedy::DeleteSnapshot));
    }
    Ok(())
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
