//! Scrub: reads everything, and remembers what it found.
//!
//! Invariant: packs are taken longest unverified first, and each one's time is committed as the
//! scrub goes. A scrub that stops leaves a cursor on the nodes as well, for the middle of a pack
//! and for the packs that get no time because a node is away. So it resumes by being run again.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::check_queue::CheckQueue;
use super::operation::Operation;
use super::plan::checks::Scrub;
use super::report::Damage;
use super::tasks::{CheckInput, Reading};
use crate::Result;
use crate::catalog::Catalog;
use crate::cluster::{ClusterView, NodeState};
use crate::format::{FileName, ScrubCursor};
use crate::health::{Inventory, Windows};
use crate::log::Freshness;
use crate::node::{Listed, Node, Queue, ask_all};
use crate::pack::Meter;
use crate::runtime::{Wait, most_answered};

pub(crate) fn scrub(operation: &mut Operation<'_>) -> Result<()> {
    let catalog = &operation.objects.catalog;
    let view = verify_catalogs(operation, catalog.refresh(Freshness::Damage)?)?;
    let mut windows = Windows::new(operation.objects, view, &[]);
    let scrub = plan_scrub(operation, &mut windows)?;
    let queue = CheckQueue::new(&mut windows, &operation.budget, |it| scrub.checks(&it.packs))?;
    run_scrub(operation, &mut windows, queue)?;
    recheck_catalogs(operation)
}

/// Verifies each node's catalog, reports those that are damaged, and gives the view after that.
pub(super) fn verify_catalogs(
    operation: &mut Operation<'_>,
    mut view: Arc<ClusterView>,
) -> Result<Arc<ClusterView>> {
    let (catalog, mut with_rotten_run) = (&operation.objects.catalog, Vec::new());
    if !operation.options.known_only && !operation.options.trusts_catalog {
        let runs = catalog.verify_runs()?;
        operation.ledger.has_unverified |= runs.has_unread;
        with_rotten_run = runs.damaged;
        operation.executor.run_here(|context| context.meter.count(runs.read_bytes, 0, 0)).1?;
        view = catalog.refresh(Freshness::Damage)?;
    }
    for (seat, found) in view.holders() {
        let what = if found.state == NodeState::Damaged {
            found.remark.clone().unwrap_or_default()
        } else if with_rotten_run.contains(&seat) {
            // A node that cannot be written has no note of its damage, so nothing will mend it.
            operation.ledger.has_unverified = true;
            "a run of its catalog is damaged".to_owned()
        } else {
            continue;
        };
        let damage = Damage { node: seat.to_string(), mended: false, what, pack: None };
        operation.ledger.report.damage.push(damage);
    }
    Ok(view)
}

/// Any commit mends the catalogs, so the damage first reported may be gone by now.
pub(super) fn recheck_catalogs(operation: &mut Operation<'_>) -> Result<()> {
    let (catalog, ledger) = (&operation.objects.catalog, &mut operation.ledger);
    for damage in ledger.report.damage.iter_mut().filter(|damage| damage.pack.is_none()) {
        catalog.refresh(Freshness::Nodes)?;
        let view = catalog.view();
        let holder = view.holders().find(|(seat, _)| seat.to_string() == damage.node);
        damage.mended =
            !ledger.has_unverified && holder.is_some_and(|(_, it)| it.state == NodeState::Online);
    }
    Ok(())
}

/// The scrub that goes on from where the last one stopped.
pub(super) fn plan_scrub<'a>(
    operation: &Operation<'a>,
    windows: &mut Windows<'_>,
) -> Result<Scrub<'a>> {
    let (catalog, inventory) = (&operation.objects.catalog, windows.with(&BTreeSet::new())?);
    let mut scrub = Scrub::new(operation.options, catalog.now_nanos());
    if let Some(cursor) = inventory.files().filter_map(|(_, listed)| as_cursor(&listed)).max()
        && let Some(record) = catalog.pack(cursor.pack)?
    {
        scrub = scrub.resumed(cursor, &record);
    }
    Ok(scrub)
}

/// Runs a scrub's checks but for those of packs that the operation has read already, and leaves a
/// cursor if it stops.
pub(super) fn run_scrub(
    operation: &mut Operation<'_>,
    windows: &mut Windows<'_>,
    mut queue: CheckQueue<'_>,
) -> Result<()> {
    let (catalog, read_before) =
        (&operation.objects.catalog, std::mem::take(&mut operation.ledger.checked));
    let (mut latest, mut stop, mut has_untimed, mut result) = (None, None, false, Ok(()));
    while stop.is_none()
        && result.is_ok()
        && let Some((inventory, mut plan)) = queue.next(windows, &operation.budget)?
    {
        plan.retain(|check| !read_before.contains(&check.pack));
        if plan.is_empty() {
            continue;
        }
        let order: Vec<_> = plan.iter().map(|check| (check.pack, check.reading)).collect();
        has_untimed |= order.iter().any(|(pack, _)| inventory.packs[pack].has_node_away());
        let input = CheckInput::new(&inventory, &plan);
        result = operation.execute(plan, input);

        let checked = std::mem::take(&mut operation.ledger.checked);
        stop = order.into_iter().find(|(pack, _)| !checked.contains(pack)).map(
            |(pack, reading)| match (operation.ledger.paused.get(&pack), reading) {
                (Some(&cursor), _) | (None, Reading::Resumable(Some(cursor))) => cursor,
                _ => ScrubCursor { begun_nanos: catalog.now_nanos(), pack, stripe: 0, crc: 0 },
            },
        );
        latest = Some(inventory);
    }
    if let Some(inventory) = latest.filter(|_| !operation.options.known_only) {
        // Between two packs, the times in the catalog say where to go on, if every pack got one.
        leave_cursor(catalog, &inventory, stop.filter(|it| it.stripe > 0 || has_untimed));
    }
    result
}

fn as_cursor(listed: &Listed) -> Option<ScrubCursor> {
    match listed.file {
        FileName::ScrubCursor(cursor) => Some(cursor),
        _ => None,
    }
}

/// Puts `stop` in the place of the cursors that there are. A cursor is only a hint, so a node that
/// does not take it is passed over.
fn leave_cursor(catalog: &Catalog, inventory: &Inventory, stop: Option<ScrubCursor>) {
    let old: Vec<_> = inventory.files().filter(|(_, listed)| as_cursor(listed).is_some()).collect();
    if old.is_empty() && stop.is_none() {
        return;
    }
    let (seats, nodes): (Vec<_>, Vec<_>) =
        inventory.listings.iter().map(|(&seat, it)| (seat, it.node.clone())).unzip();
    let replace = move |index: usize, node: &Node| {
        for (_, listed) in old.iter().filter(|(seat, _)| *seat == seats[index]) {
            node.io.remove(listed.file, listed.unfinished)?;
        }
        match stop {
            Some(stop) => node.put(FileName::ScrubCursor(stop), stop.pack.session, &[]),
            None => Ok(()),
        }
    };
    ask_all(
        &nodes,
        Queue::Write,
        catalog.cluster.config.timeouts(Wait::BestEffort),
        most_answered,
        replace,
    );
}
