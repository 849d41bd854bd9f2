//! Replace: gives a seat to a new disk, and rebuilds it.
//!
//! Invariant: the new disk is only a *replacement* until a commit seats it. An old disk that answers
//! keeps its seat until a listing, made under the write locks, shows that its replacement has every
//! shard that it has. Nothing on the old disk is ever removed.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::check_queue::CheckQueue;
use super::executor::Context;
use super::ledger::Outcome;
use super::node_list::NodeList;
use super::operation::Operation;
use super::repair::{mend, plan_known};
use super::replace_checks::{ReplacePlan, Replacement, check_replacements};
use crate::cluster::{ClusterView, ProbedNode};
use crate::format::{FileName, PackId, PackRecord, SeatId};
use crate::health::{ListedPack, Presence, Windows};
use crate::layout::Column;
use crate::node::Node;
use crate::objects::{Listing, find_shards, node_of};
use crate::pack::{Barred, Fault, Rebuilt, Target, Unmetered};
use crate::{Error, ErrorKind, Remedy, Result};

/// How often the replacements are filled while writers keep adding shards to the old disks.
const PASSES: u32 = 8;
/// Writers wait while the shards that came during a pass are copied, if those are no more than
/// this. It doubles with each pass, so that no rate of writing keeps a replacement waiting for ever.
const LAST_COPY_BYTES: u64 = 32 << 20;

/// Why a replacement has not been seated.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lack {
    /// So many shards that the old disk has, and that the pass could not rebuild.
    Shards(usize),
    /// Too many shards that were committed during the pass.
    Arrivals,
    /// A shard that it took did not read back.
    Soundness,
    /// It, or the old disk, could not be listed.
    Listing,
}

/// For each seat whose replacement was looked at, whether that was complete.
type Verdicts = BTreeMap<SeatId, Result<(), Lack>>;

/// For each seat whose replacement lacked a shard that a pass came to, the pack as it was then.
type Tried = BTreeMap<(SeatId, PackId), Arc<PackRecord>>;

/// A shard that the old disk may have, and its replacement does not.
struct Lacking {
    id: PackId,
    record: Arc<PackRecord>,
    column: Column,
    file: FileName,
}

pub(crate) fn replace(
    operation: &mut Operation<'_>,
    list: NodeList<'_>,
    replacements: &[Replacement],
) -> Result<()> {
    let plans =
        check_replacements(operation.objects, list, &*operation.current_view()?, replacements)?;
    let new: Vec<_> = plans.iter().map(|plan| plan.new.clone()).collect();
    list.list(&new)?;
    operation.ledger.has_changed = true;
    for plan in plans.iter().filter(|plan| plan.needs_marker) {
        list.catalog.mark_replacement(&plan.new, &plan.seat, plan.seen)?;
    }
    // Another command may have unlisted a location before it got its new marker.
    list.list(&new)?;

    let result = hand_over(operation, list, &plans, &new);
    // A new disk is not damaged by being empty.
    let missing = Fault::Missing.to_string();
    operation.ledger.report.damage.retain(|damage| {
        let is_new = plans.iter().any(|plan| plan.seat.id.to_string() == damage.node);
        !(is_new && damage.what.ends_with(&missing))
    });
    result
}

/// Whether the plan's new disk holds its seat.
fn is_seated(view: &ClusterView, plan: &ReplacePlan) -> bool {
    let disk = view.at(&plan.new).and_then(ProbedNode::disk);
    disk.zip(view.roster.seat(plan.seat.id)).is_some_and(|(disk, seat)| disk.id == seat.disk)
}

/// Any commit gives an empty seat to the first disk that was marked for it, even to one that the
/// operator has since given up on. The plan's disk then becomes the replacement of that one.
fn mark_again_if_overtaken(
    list: NodeList<'_>,
    plan: &ReplacePlan,
    before: &ClusterView,
    now: &ClusterView,
) -> Result<()> {
    let (Some(seat), Some(found)) = (now.roster.seat(plan.seat.id), now.at(&plan.new)) else {
        return Ok(());
    };
    let has_won = |rival: &ProbedNode| {
        rival.node.id != plan.new.id && rival.marker.is_some_and(|it| it.disk == seat.disk)
    };
    let is_stale = found.marker.is_some_and(|it| it.replaces == Some(plan.seat.disk));
    if is_stale && !is_seated(now, plan) && before.replacements(seat.id).any(has_won) {
        list.catalog.mark_replacement(&plan.new, seat, found.marker)?;
        // The rival's replace may have unlisted the plan's disk, as one that had lost.
        list.list(std::slice::from_ref(&plan.new))?;
    }
    Ok(())
}

/// Fills the `new` disks, seats them, and unlists the old ones.
fn hand_over(
    operation: &mut Operation<'_>,
    list: NodeList<'_>,
    plans: &[ReplacePlan],
    new: &[Arc<Node>],
) -> Result<()> {
    let objects = operation.objects;
    let (mut verdicts, first_view) = (Verdicts::new(), operation.current_view()?);
    for pass in 0..PASSES {
        let view = if pass == 0 { first_view.clone() } else { operation.current_view()? };
        let mut windows = Windows::new(objects, view, new);
        let tried = fill(operation, &mut windows, plans)?;
        verdicts = seat_the_complete(operation, plans, &tried, LAST_COPY_BYTES << pass)?;
        if operation.budget.has_stopped() {
            return Ok(());
        }
        let view = objects.catalog.view();
        if pass == 0 {
            plans
                .iter()
                .try_for_each(|plan| mark_again_if_overtaken(list, plan, &first_view, &view))?;
        }
        let may_yet_be_seated = |plan: &ReplacePlan| match verdicts.get(&plan.seat.id) {
            Some(verdict) => *verdict == Err(Lack::Arrivals),
            // It was not looked at, as when the old disk was itself only just being seated.
            None => pass == 0 && !is_seated(&view, plan),
        };
        if !plans.iter().any(may_yet_be_seated) {
            break;
        }
    }
    let view = operation.current_view()?;
    for plan in plans.iter().filter(|plan| !is_seated(&view, plan)) {
        let lack = verdicts.get(&plan.seat.id).and_then(|verdict| verdict.err());
        operation.ledger.pass_over(not_seated(plan, lack));
    }

    // A put that could not see a replacement has left its seat without a shard.
    let mut windows = Windows::new(objects, view, &[]);
    let (mut view, mut short) = short_seats(&mut windows)?;
    if !operation.ledger.has_failures() && plans.iter().any(|plan| short.contains(&plan.seat.id)) {
        fill(operation, &mut windows, plans)?;
        (view, short) = short_seats(&mut Windows::new(objects, operation.current_view()?, &[]))?;
    }
    let mut old = Vec::new();
    for plan in plans.iter().filter(|it| is_seated(&view, it) && !short.contains(&it.seat.id)) {
        old.extend(view.predecessors(plan.seat.id).map(|found| found.node.clone()));
        old.extend(plan.old.iter().cloned());
    }
    list.unlist(&old)
}

/// The seats that have not been seen to have all of their shards whole, and the view that they are of.
fn short_seats(windows: &mut Windows<'_>) -> Result<(Arc<ClusterView>, BTreeSet<SeatId>)> {
    let (mut first_view, mut short) = (None, BTreeSet::new());
    windows.for_each(|window| {
        let view = first_view.get_or_insert_with(|| window.view.clone());
        for (seat, presence) in window.packs.values().flat_map(ListedPack::shards) {
            let disk = |view: &ClusterView| view.holder(seat).map(|found| found.marker);
            if presence != Presence::Whole || disk(view) != disk(&window.view) {
                short.insert(seat);
            }
        }
        Ok(())
    })?;
    Ok((first_view.expect("there is always a window"), short))
}

/// Rebuilds what the plans' new disks lack.
fn fill(
    operation: &mut Operation<'_>,
    windows: &mut Windows<'_>,
    plans: &[ReplacePlan],
) -> Result<Tried> {
    let queue = CheckQueue::new(windows, &operation.budget, |inventory| {
        plan_known(inventory, |seat| {
            let listed = inventory.listings.get(&seat).map(|listing| listing.node.id);
            plans.iter().any(|plan| plan.seat.id == seat && listed == Some(plan.new.id))
        })
    })?;
    let mut tried = Tried::new();
    mend(operation, windows, queue, |window| {
        for (&id, pack) in &window.packs {
            for (seat, presence) in pack.shards() {
                if presence != Presence::Whole && window.replacements.contains_key(&seat) {
                    tried.insert((seat, id), pack.record.clone());
                }
            }
        }
    })?;
    Ok(tried)
}

/// Opens an epoch that seats each replacement which can be completed with `most_bytes` of copying.
fn seat_the_complete(
    operation: &mut Operation<'_>,
    plans: &[ReplacePlan],
    tried: &Tried,
    most_bytes: u64,
) -> Result<Verdicts> {
    // The catalog asks through a shared reference, once it has the write locks.
    let found = RefCell::new((Verdicts::new(), Vec::new()));
    let is_whole = |view: &ClusterView, replacement: &ProbedNode| {
        let Some(plan) = plans.iter().find(|plan| plan.new.id == replacement.node.id) else {
            return false;
        };
        if operation.budget.has_stopped() {
            return false;
        }
        let (outcomes, verdict) = if operation.ledger.unsound.contains(&plan.seat.id) {
            (Vec::new(), Err(Lack::Soundness))
        } else {
            operation.executor.run_here(|context| complete(context, view, plan, tried, most_bytes))
        };
        let (verdicts, all_outcomes) = &mut *found.borrow_mut();
        verdicts.insert(plan.seat.id, verdict);
        all_outcomes.extend(outcomes);
        verdict.is_ok()
    };
    let seated = operation.objects.catalog.seat_whole_replacements(&is_whole);
    let (verdicts, outcomes) = found.into_inner();
    for outcome in outcomes {
        operation.ledger.record(outcome);
    }
    seated.map(|()| verdicts)
}

/// Looks whether a replacement has all that the old disk has, and copies up to `most_bytes` of shards
/// that have not been `tried`. It runs under the write locks, so no more can be.
fn complete(
    context: &mut Context<'_>,
    view: &ClusterView,
    plan: &ReplacePlan,
    tried: &Tried,
    most_bytes: u64,
) -> Result<(), Lack> {
    let (catalog, seat) = (&context.objects.catalog, plan.seat.id);
    let list = |node: Option<Arc<Node>>, shards: &[Lacking]| -> Option<Listing> {
        let files = shards.iter().map(|shard| shard.file).collect();
        find_shards(&catalog.cluster.config, &[node?], vec![files]).ok()?.pop()?
    };
    let mut lacking = Vec::new();
    for pack in catalog.packs(None) {
        let (id, record) = pack.map_err(|_| Lack::Listing)?;
        let on_seat = (0..).zip(record.files()).find(|(_, it)| it.0 == seat);
        if let Some((column, (_, file))) = on_seat {
            lacking.push(Lacking { id, record, column: Column(column), file });
        }
    }
    let new = list(Some(plan.new.clone()), &lacking).ok_or(Lack::Listing)?;
    lacking.retain(|shard| !new.has_whole(shard.file, &shard.record.geometry));
    if lacking.is_empty() {
        return Ok(());
    }
    // Retiring the old disk costs nothing of a shard that it does not have either.
    let old = list(node_of(view, seat), &lacking).ok_or(Lack::Listing)?;
    lacking.retain(|shard| old.length_of(shard.file).is_some());
    let was_tried = |shard: &&Lacking| {
        tried.get(&(seat, shard.id)).is_some_and(|then| then.has_shards_of(&shard.record))
    };
    let failed = lacking.iter().filter(was_tried).count();
    if failed > 0 {
        return Err(Lack::Shards(failed));
    }
    if lacking.iter().map(|shard| shard.record.geometry.shard_bytes()).sum::<u64>() > most_bytes {
        return Err(Lack::Arrivals);
    }
    lacking.into_iter().try_for_each(|shard| copy_arrival(context, view, plan, shard))
}

/// Rebuilds one shard on the replacement. Writers are waiting, so no limit on the rate applies.
fn copy_arrival(
    context: &mut Context<'_>,
    view: &ClusterView,
    plan: &ReplacePlan,
    shard: Lacking,
) -> Result<(), Lack> {
    let (objects, Lacking { id, record, column, file }) = (context.objects, shard);
    let node_of =
        |seat| if seat == plan.seat.id { Some(plan.new.clone()) } else { node_of(view, seat) };
    let pack = objects.packs.assemble(id, &record, node_of);
    let target = Target { column, node: plan.new.clone(), file, copies_old: false };
    let (session, columns) = (context.session(), [column]);
    let rebuilt = pack.rebuild_and_check(
        &[target],
        &columns,
        &Barred { absent: columns.to_vec(), untrue: Vec::new() },
        session.id,
        &objects.stripe_workers,
        &Unmetered,
    );
    match rebuilt.as_ref().map(|(outcomes, _)| &outcomes[..]) {
        Ok([Rebuilt::Whole]) => {}
        Ok([Rebuilt::Untrue]) => return Err(Lack::Soundness),
        // The next pass tries it again, and reports what goes wrong.
        _ => return Err(Lack::Arrivals),
    }
    context.budget.spend(0, record.geometry.shard_bytes(), 0);
    context.outcomes.push(Outcome::Rebuilt);
    Ok(())
}

fn not_seated(plan: &ReplacePlan, lack: Option<Lack>) -> Error {
    let why = match lack {
        Some(Lack::Shards(shards)) => format!(
            "{shards} of the old disk's shards could not be rebuilt on it; run this again once \
             no object is unreadable and the new disk has room, or, if the old \
             disk must go first, disconnect it without erasing it and run this again"
        ),
        Some(Lack::Soundness) => {
            "it does not give back what is written to it; use another".to_owned()
        }
        Some(Lack::Arrivals) => {
            "shards were written faster than it could take them; run this again \
             with a higher rate, or at a quieter time"
                .to_owned()
        }
        Some(Lack::Listing) => "it or the old disk cannot be listed; if the old disk has failed, \
             disconnect it and run this again"
            .to_owned(),
        None => {
            "it could not be written, or another command gave the seat to another disk".to_owned()
        }
    };
    let (seat, location) = (plan.seat.id, &plan.new.location);
    let message =
        format!("{location:?} has not taken the seat of {seat}, so keep the old disk: {why}");
    Error::new(ErrorKind::Unavailable, message)
        .with_remedy(Remedy::CheckStatus)
        .with_nodes(vec![seat.to_string()])
}
