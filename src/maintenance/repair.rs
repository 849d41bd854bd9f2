//! Repair: mends what is known to be wrong, and then searches for more.
//!
//! Invariant: the shards of a pack with lost blocks are left as they are. What can still be read of
//! such a pack gets its redundancy back by moving to a new pack.

use std::collections::BTreeSet;

use super::check_queue::CheckQueue;
use super::operation::Operation;
use super::plan::checks;
use super::plan::rewrites::{self, Candidate};
use super::scrub::{plan_scrub, recheck_catalogs, run_scrub, verify_catalogs};
use super::tasks::{Check, CheckInput, Inline, Reading};
use super::tidy::tidy_catalog;
use crate::catalog::Catalog;
use crate::cluster::NodeState;
use crate::format::{Area, SeatId};
use crate::health::{Holes, Inventory, Windows};
use crate::node::{Node, Queue, ask_all};
use crate::objects::Purpose;
use crate::runtime::{Wait, most_answered};
use crate::{ErrorKind, Result};

pub(crate) fn repair(operation: &mut Operation<'_>) -> Result<()> {
    let (catalog, options) = (&operation.objects.catalog, operation.options);
    let view = verify_catalogs(operation, operation.current_view()?)?;
    let mut windows = Windows::new(operation.objects, view, &[]);
    let known = CheckQueue::new(&mut windows, &operation.budget, |it| plan_known(it, |_| true))?;
    let inventory = windows.with(&BTreeSet::new())?;
    if inventory.view.holders().any(|(_, found)| found.state != NodeState::Online) {
        if let Err(error) = catalog.mend() {
            operation.ledger.pass_over(error);
        }
        tidy_catalog(catalog, &operation.budget);
        recheck_catalogs(operation)?;
    }

    if options.known_only {
        return mend(operation, &mut windows, known, |_| ());
    }
    let scrub = plan_scrub(operation, &mut windows)?;
    let search = CheckQueue::new(&mut windows, &operation.budget, |inventory| {
        let known = checks::mend_known(&inventory.packs, |_| true, |_| false);
        let read_anyway: BTreeSet<_> =
            known.iter().filter(|it| it.reading == Reading::Whole).map(|it| it.pack).collect();
        let others =
            scrub.checks(&inventory.packs).into_iter().filter(|it| !read_anyway.contains(&it.pack));
        others.map(|check| Check { mends: true, ..check }).collect()
    })?;
    mend(operation, &mut windows, known, |_| ())?;
    run_scrub(operation, &mut windows, search)?;
    salvage(operation)
}

/// The checks that mend what `inventory` shows on the seats that are `wanted`.
pub(super) fn plan_known(inventory: &Inventory, is_wanted: impl Fn(SeatId) -> bool) -> Vec<Check> {
    let holes = Holes::of(inventory);
    checks::mend_known(&inventory.packs, is_wanted, |pack| !holes.ranges(pack).is_empty())
}

/// Runs the checks of [`plan_known`], and salvages the packs that they cannot mend. `on_window` is
/// shown each inventory that checks are run from.
pub(super) fn mend(
    operation: &mut Operation<'_>,
    windows: &mut Windows<'_>,
    mut queue: CheckQueue<'_>,
    mut on_window: impl FnMut(&Inventory),
) -> Result<()> {
    prepare_nodes(&operation.objects.catalog, &*windows.with(&BTreeSet::new())?);
    while !operation.budget.has_stopped()
        && let Some((inventory, plan)) = queue.next(windows, &operation.budget)?
    {
        on_window(&inventory);
        let input = CheckInput::new(&inventory, &plan);
        operation.execute(plan, input)?;
    }
    salvage(operation)
}

/// Makes the folders that may have been removed, and syncs what a killed run left unsynced.
fn prepare_nodes(catalog: &Catalog, inventory: &Inventory) {
    let nodes: Vec<_> = inventory.listings.values().map(|listing| listing.node.clone()).collect();
    let prepare = |_, node: &Node| {
        node.io.prepare()?;
        node.sync_area(Area::Root)?;
        node.sync_area(Area::Shards)
    };
    ask_all(
        &nodes,
        Queue::Write,
        catalog.cluster.config.timeouts(Wait::Maintenance),
        most_answered,
        prepare,
    );
}

/// Moves what can be read out of the packs that the checks so far found beyond mending.
fn salvage(operation: &mut Operation<'_>) -> Result<()> {
    let objects = operation.objects;
    let mut candidates = Vec::new();
    for id in std::mem::take(&mut operation.ledger.beyond_mending) {
        if let Some(pack) = objects.catalog.pack(id)? {
            candidates.push(Candidate::of(id, &pack));
        }
    }
    let like = rewrites::of_inline(Inline::None, objects.default_layout(), Purpose::Rewrite);
    for task in rewrites::tasks(&candidates, &like) {
        let mut holes = Holes::default();
        for found in operation.ledger.findings.iter().filter(|it| task.packs.contains(&it.pack)) {
            holes.learn(found);
        }
        match operation.execute(vec![task], holes) {
            Err(error) if error.kind() != ErrorKind::Cancelled => operation.ledger.pass_over(error),
            result => result?,
        }
    }
    Ok(())
}
