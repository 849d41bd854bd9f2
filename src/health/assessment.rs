//! Works out a store's [`Status`]: first what can be read, then how each node stands.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::counters::disk_errors;
use super::finding::Finding;
use super::holes::{Holes, Losses};
use super::inventory::Inventory;
use super::problems::{
    Outlook, ShardFaults, is_unfit, join_replacements, nearly_full, node_problem, overall_problems,
    read_only, shard_problem, shared_disks, shows_a_disk, unused_location, weaker_catalog,
    weaker_data,
};
use super::status::{NodeStatus, Problem, Status};
use super::survival::Survival;
use super::totals::Totals;
use super::verification::settle_doubts;
use super::windows::Windows;
use super::writability::{site_of, writability};
use crate::cluster::{ClusterView, NodeState, ProbedNode};
use crate::format::{PackId, PackRecord, Role, Seat};
use crate::log::Freshness;
use crate::node::{NodeId, Queue, find_hung};
use crate::objects::{Objects, Room};
use crate::runtime::Wait;
use crate::{Layout, Result};

/// The most that a status reads of packs that are in doubt.
pub(crate) const DOUBT_BUDGET_BYTES: u64 = 1 << 30;

/// What the packs show.
struct PackHealth {
    /// Of the packs that may have holes, at least.
    inventory: Arc<Inventory>,
    /// Those packs. They are not yet among the totals.
    endangered: BTreeSet<PackId>,
    totals: Totals,
    survival: Survival,
    rooms: Vec<Room>,
}

/// The status, and its unreadable keys by cause. It takes the word of `findings` for the packs
/// that have not changed since, and reads up to `budget_bytes` of other packs that are in doubt.
/// `on_listed` is told the stored bytes of the packs whose shards have been looked for so far.
pub(crate) fn assess(
    objects: &Objects,
    findings: &[Finding],
    budget_bytes: u64,
    on_listed: &dyn Fn(u64),
) -> Result<(Status, Losses)> {
    let catalog = &objects.catalog;
    let packs = list_packs(objects, findings.iter().map(|it| it.pack).collect(), on_listed)?;
    let mut holes = Holes::of(&packs.inventory);
    for finding in findings {
        if finding.still_holds(catalog)? {
            holes.learn(finding);
        }
    }
    settle_doubts(objects, &packs.inventory, &mut holes, budget_bytes)?;
    let losses = holes.losses(catalog)?;
    Ok((status(objects, packs, &holes, &losses), losses))
}

/// Goes through all packs, and keeps only those that may have holes, which adds to `endangered`.
fn list_packs(
    objects: &Objects,
    mut endangered: BTreeSet<PackId>,
    on_listed: &dyn Fn(u64),
) -> Result<PackHealth> {
    let mut windows = Windows::new(objects, objects.catalog.refresh(Freshness::Damage)?, &[]);
    let (mut totals, mut survival) = (Totals::default(), Survival::OF_NOTHING);
    let (mut rooms, mut listed_bytes) = (None, 0u64);
    windows.for_each(|window| {
        for (&id, pack) in &window.packs {
            if pack.may_have_holes() || endangered.contains(&id) {
                endangered.insert(id);
            } else {
                totals.add(pack, false);
            }
            let PackRecord { layout, geometry, .. } = &*pack.record;
            listed_bytes = listed_bytes.saturating_add(layout.coded_bytes(geometry.user_bytes));
        }
        let rooms = rooms.get_or_insert_with(|| objects.space.fresh_rooms(&window.view));
        survival.add_packs(window.packs.values(), rooms);
        on_listed(listed_bytes);
        Ok(())
    })?;
    let (inventory, rooms) = (windows.with(&endangered)?, rooms.unwrap_or_default());
    Ok(PackHealth { inventory, endangered, totals, survival, rooms })
}

fn status(objects: &Objects, packs: PackHealth, holes: &Holes, losses: &Losses) -> Status {
    let PackHealth { inventory, endangered, mut totals, mut survival, rooms } = packs;
    let (inventory, doubtful_packs) = (&*inventory, holes.unjudged_packs());
    let (view, layout) = (&*inventory.view, objects.default_layout());
    let hung = hung_nodes(objects, view);
    let is_in_use = |room: &&Room| {
        view.standing_for(room.seat).is_some_and(|it| state_of(it, inventory, &hung).is_in_use())
    };
    let well: Vec<_> = rooms.iter().filter(is_in_use).cloned().collect();
    let writability = writability(objects, view, &well);
    let can_put = writability.obstacle.is_none();
    objects.activity.set_writable(&objects.catalog, can_put);
    let outlook = Outlook {
        is_current: view.is_current,
        can_commit: writability.can_commit,
        is_being_seated: false,
        is_location_unfit: false,
        has_blank_disk: false,
        needs_absent: !losses.unavailable.is_empty()
            || !losses.unavailable_in_snapshots.paths.is_empty()
            || doubtful_packs > 0,
    };

    for (id, pack) in inventory.packs.iter().filter(|(id, _)| endangered.contains(id)) {
        let can_salvage = can_put && !pack.record.geometry.is_pinned && !inventory.has_absent(pack);
        let is_stuck = losses.beyond_repair.contains(id)
            || (losses.to_salvage.contains(id) && !can_put)
            || (holes.has_gaps(*id) && !can_salvage);
        totals.add(pack, is_stuck);
    }
    let (mut nodes, mut seat_problems) = (Vec::new(), Vec::new());
    for seat in &view.roster.seats {
        let faults = totals.faults.get(&seat.id).copied().unwrap_or_default();
        let (node, problems) =
            seat_status(objects, inventory, &hung, seat, &rooms, faults, outlook);
        nodes.push(node);
        seat_problems.extend(problems);
    }
    join_replacements(&mut seat_problems);
    let mut problems = overall_problems(view, losses, doubtful_packs);
    let healthy = problems.is_empty() && seat_problems.is_empty();
    problems.extend(writability.obstacle);
    problems.extend(seat_problems);

    let mut warnings = shared_disks(&rooms);
    warnings.extend(nearly_full(&nodes));
    warnings.extend(read_only(&rooms));
    for name in nodes.iter().filter(|node| node.slow).filter_map(|node| node.name.as_ref()) {
        warnings.push(format!(
            "{name} is slow: it has taken several times as long as the other nodes over the same \
         writes, which now go around it where they can; check its disk and cable"
        ));
    }
    warnings.extend(weaker_data(&objects.catalog.state()));
    warnings.extend(weaker_catalog(&objects.catalog.state()));
    for seat in view.roster.seats.iter().filter(|seat| seat.role == Role::Draining) {
        warnings.push(format!(
            "{} is part-way drained; `duplet drain` of it finishes that, and `duplet add` of it \
             calls that off",
            seat.id
        ));
    }
    for found in &view.found {
        let standing = found.seat.and_then(|seat| view.standing_for(seat));
        if standing.is_none_or(|it| it.node.id != found.node.id) {
            warnings.push(unused_location(found, healthy));
            nodes.push(without_seat(found));
        }
    }

    let mut unreadable = [&losses.unavailable[..], &losses.lost].concat();
    unreadable.sort_unstable();
    let mut unreadable_in_snapshots =
        [&losses.unavailable_in_snapshots.paths[..], &losses.lost_in_snapshots.paths].concat();
    unreadable_in_snapshots.sort_unstable();
    survival.add_catalog(view, &layout, &rooms);
    let (survives, survives_domains) =
        if unreadable.is_empty() && unreadable_in_snapshots.is_empty() {
            (survival.nodes, survival.domains)
        } else {
            (0, 0)
        };
    let Totals { mut layouts, unscrubbed_packs, oldest_scrub_nanos, .. } = totals;
    layouts.sort_by_key(|&(_, bytes)| Reverse(bytes));
    let oldest_scrub =
        oldest_scrub_nanos.filter(|_| unscrubbed_packs == 0).map(Duration::from_nanos);
    let state = objects.catalog.state();
    Status {
        format: state.format as u32,
        free_bytes: free_bytes(&layout, &well, can_put),
        layout,
        layouts,
        objects: state.summary.objects,
        bytes: state.summary.bytes,
        garbage_bytes: state.usage.garbage_bytes,
        snapshots: state.snapshots.count() as u64,
        snapshot_bytes: state.retention.stored_bytes(state.roster.seats.len()),
        survives,
        survives_domains,
        healthy,
        writable: view.is_current && can_put,
        unreadable,
        unreadable_in_snapshots,
        doubtful_packs,
        nodes,
        problems,
        warnings,
        oldest_scrub: oldest_scrub.map(|since_1970| SystemTime::UNIX_EPOCH + since_1970),
        unscrubbed_packs,
    }
}

/// The data that fits in `layout` on those of `rooms` that take new shards, unless it has no limit.
fn free_bytes(layout: &Layout, rooms: &[Room], can_put: bool) -> Option<u64> {
    let open = || rooms.iter().filter(|room| room.is_writable() && !room.is_draining);
    let mut node_bytes: Vec<u64> = open().map(|room| room.free() - room.headroom_bytes).collect();
    // Puts that go on with too few nodes leave out the shards that have no place, so those need no room.
    let left_out = if can_put { layout.nodes().saturating_sub(node_bytes.len()) } else { 0 };
    node_bytes.resize(node_bytes.len() + left_out, u64::MAX);
    let unlimited = left_out + open().filter(|room| room.free_bytes.is_none()).count();
    (unlimited < layout.nodes()).then(|| layout.usable_bytes(&node_bytes))
}

/// How one seat stands, and what is wrong with its node and its shards.
fn seat_status(
    objects: &Objects,
    inventory: &Inventory,
    hung: &[NodeId],
    seat: &Seat,
    rooms: &[Room],
    faults: ShardFaults,
    outlook: Outlook,
) -> (NodeStatus, Vec<Problem>) {
    let found = inventory.view.standing_for(seat.id);
    let room = rooms.iter().find(|room| room.seat == seat.id);
    let declared_domain = || found?.node.location.domain.clone();
    let errors = disk_errors(&inventory.view, &objects.catalog.state(), seat);
    let node = NodeStatus {
        name: Some(seat.id.to_string()),
        slow: found.is_some_and(|it| it.state.is_in_use() && it.node.pace().is_slow()),
        location: found.map_or_else(|| seat.location.clone(), |it| it.node.location.to_string()),
        state: found.map_or(NodeState::Absent, |found| state_of(found, inventory, hung)),
        domain: room.map(|room| room.domain.clone()).or_else(declared_domain),
        used_bytes: objects.catalog.state().usage.on(seat.id),
        free_bytes: room.and_then(|room| room.free_bytes),
        missing_shards: faults.missing,
        damaged_shards: faults.damaged + faults.denied,
        read_errors: errors.reads,
        write_errors: errors.writes,
        checksum_errors: errors.checksums,
    };
    let (mut is_location_unfit, mut has_blank_disk) = (false, false);
    if let Some(found) = found.filter(|it| it.is_blank() || it.state == NodeState::Unmarked)
        && let Some(site) = site_of(objects, found)
    {
        is_location_unfit = is_unfit(&site, if found.is_blank() { node.used_bytes } else { 0 });
        has_blank_disk = found.is_blank() && shows_a_disk(seat, &found.node.location, &site, rooms);
    }
    let is_being_seated = inventory.view.stand_in(seat.id).is_some();
    let outlook = Outlook { is_being_seated, is_location_unfit, has_blank_disk, ..outlook };
    let problems = [
        node_problem(seat.id, &node, found, room, outlook),
        shard_problem(seat.id, faults, room, outlook),
    ];
    (node, problems.into_iter().flatten().collect())
}

fn without_seat(found: &ProbedNode) -> NodeStatus {
    NodeStatus {
        name: None,
        slow: false,
        location: found.node.location.to_string(),
        state: found.state,
        domain: None,
        used_bytes: 0,
        free_bytes: None,
        missing_shards: 0,
        damaged_shards: 0,
        read_errors: 0,
        write_errors: 0,
        checksum_errors: 0,
    }
}

/// The nodes in use on which a read, or the listing, has stayed silent for the time to wake.
fn hung_nodes(objects: &Objects, view: &ClusterView) -> Vec<NodeId> {
    let nodes: Vec<_> = view.holders().map(|(_, found)| found.node.clone()).collect();
    let are_hung =
        find_hung(&nodes, Queue::Read, objects.catalog.cluster.config.timeouts(Wait::Maintenance));
    nodes.iter().zip(are_hung).filter(|&(_, is_hung)| is_hung).map(|(node, _)| node.id).collect()
}

fn state_of(found: &ProbedNode, inventory: &Inventory, hung: &[NodeId]) -> NodeState {
    let is_listed = found.seat.is_some_and(|seat| inventory.listings.contains_key(&seat));
    match found.state {
        state if !state.is_in_use() => state,
        _ if hung.contains(&found.node.id) => NodeState::Hung,
        _ if !is_listed => NodeState::Absent,
        state => state,
    }
}
