//! Repair: mends what is known to be wrong, and then searches for more.
//!
//! Invariant: the shards of a pack with lost blocks are left as they are. What can still be read of
//! such a pack gets its redundancy back by moving to a new pack.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::operation::Operation;
use super::plan::checks;
use super::plan::rewrites::{self, Candidate};
use super::scrub::{recheck_catalogs, run_from_cursor, verify_catalogs};
use super::scrub_log::now_nanos;
use super::tasks::{Check, CheckInput, Inline, Reading};
use super::tidy::tidy_catalog;
use crate::catalog::Catalog;
use crate::cluster::NodeState;
use crate::format::{Area, SeatId};
use crate::health::{Holes, Inventory};
use crate::node::{Node, Queue, ask_all};
use crate::objects::Purpose;
use crate::runtime::{Wait, most_answered};
use crate::{ErrorKind, Result};

pub(crate) fn repair(operation: &mut Operation<'_>) -> Result<()> {
    let (catalog, options) = (&operation.objects.catalog, operation.options);
    let view = verify_catalogs(operation, operation.current_view()?)?;
    let inventory = Arc::new(Inventory::take(operation.objects, view, &[])?);
    if inventory.view.holders().any(|(_, found)| found.state != NodeState::Online) {
        if let Err(error) = catalog.mend() {
            operation.ledger.pass_over(error);
        }
        tidy_catalog(catalog, &operation.budget);
        recheck_catalogs(operation)?;
    }

    let known = plan_known(&inventory, |_| true);
    let mut search = Vec::new();
    if !options.known_only {
        let read_anyway: BTreeSet<_> =
            known.iter().filter(|it| it.reading == Reading::Whole).map(|it| it.pack).collect();
        for check in checks::scrub(&inventory.packs, options, now_nanos(catalog)) {
            if !read_anyway.contains(&check.pack) {
                search.push(Check { mends: true, ..check });
            }
        }
        operation.budget.expect(checks::expected_bytes(&search, &inventory.packs));
    }
    mend(operation, &inventory, known)?;
    search.retain(|check| !operation.ledger.checked.contains(&check.pack));
    run_from_cursor(operation, &inventory, search)?;
    salvage(operation)
}

/// The checks that mend what `inventory` shows on the seats that are `wanted`.
pub(super) fn plan_known(inventory: &Inventory, is_wanted: impl Fn(SeatId) -> bool) -> Vec<Check> {
    let holes = Holes::of(inventory);
    checks::mend_known(&inventory.packs, is_wanted, |pack| !holes.ranges(pack).is_empty())
}

/// Runs the checks of [`plan_known`], and salvages the packs that they cannot mend.
pub(super) fn mend(
    operation: &mut Operation<'_>,
    inventory: &Arc<Inventory>,
    plan: Vec<Check>,
) -> Result<()> {
    prepare_nodes(&operation.objects.catalog, inventory);
    operation.budget.expect(checks::expected_bytes(&plan, &inventory.packs));
    let input = CheckInput::new(inventory, &plan);
    operation.execute(plan, input)?;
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
