//! Adding and draining nodes, and evening out their shards.

use std::sync::Arc;

use super::node_list::{NodeList, locations_of};
use super::operation::Operation;
use super::plan::moves;
use super::tasks::Move;
use super::tidy::tidy_catalog;
use crate::catalog::Catalog;
use crate::cluster::{ClusterView, Marker, Vacancy, marker_of, vacancy};
use crate::format::{MAX_SEATS, Role, Roster, Seat, SeatId};
use crate::index::State;
use crate::log::Freshness;
use crate::node::{Location, Node};
use crate::runtime::Wait;
use crate::{Error, ErrorKind, Remedy, Result};

const FOREIGN: &str =
    "a foreign node, of another store; empty it yourself if that is no longer wanted";

/// Returns the names of the locations' seats.
pub(crate) fn add(
    operation: &Operation<'_>,
    list: NodeList<'_>,
    locations: &[Location],
) -> Result<Vec<String>> {
    let (catalog, view) = (list.catalog, operation.current_view()?);
    let nodes = locations.iter().map(|it| node_to_add(list, &view, it));
    let nodes: Vec<_> = nodes.collect::<Result<_>>()?;
    let is_new = |node: &&Arc<Node>| view.holders().all(|(_, found)| found.node.id != node.id);
    let new: Vec<_> = nodes.iter().filter(is_new).cloned().collect();
    if view.roster.seats.len() + new.len() > MAX_SEATS {
        return Err(Error::invalid(format!(
            "a store has at most {MAX_SEATS} nodes; drain some first"
        )));
    }
    let in_use: Vec<_> = operation
        .objects
        .space
        .rooms(&view)
        .into_iter()
        .map(|room| (room.disk.node, room.site))
        .collect();
    list.locations.check_apart(&new, &in_use)?;
    let mut markers = Vec::new();
    for node in &nodes {
        markers.push(if is_new(&node) {
            vacant_marker(catalog, node)?
        } else {
            marker_of(&catalog.cluster.config, node)?
        });
    }
    // With too few nodes to commit, not even the list of nodes is touched.
    catalog.edit_roster(|_| Ok(None))?;
    let mut names: Vec<String> = Vec::new();
    for (node, seen) in nodes.iter().zip(markers) {
        let was_listed = view.at(node).is_some();
        match seat_node(list, node, seen) {
            Ok(seat) => names.push(seat.to_string()),
            Err(error) if !error.is_refusal() => return Err(error),
            Err(error) => {
                if !was_listed {
                    let _ = list.unlist(std::slice::from_ref(node));
                }
                if names.is_empty() {
                    return Err(error);
                }
                let context = format!("added {}, but not {:?}", names.join(", "), node.location);
                return Err(error
                    .of_one_step()
                    .within(context)
                    .with_kind(ErrorKind::OutcomeUnknown));
            }
        }
    }
    tidy_catalog(catalog, &operation.budget);
    Ok(names)
}

/// The name of a seat that is being drained stands for its node, and any other text for a place.
fn node_to_add(list: NodeList<'_>, view: &ClusterView, location: &Location) -> Result<Arc<Node>> {
    let is_named =
        |seat: &&Seat| seat.role == Role::Draining && seat.id.to_string() == location.label();
    let Some(seat) = view.roster.seats.iter().find(is_named) else { return list.node_at(location) };
    let holder = view.holders().find(|(id, _)| *id == seat.id);
    holder.map(|(_, found)| found.node.clone()).ok_or_else(|| {
        Error::invalid(format!("{} is away; reconnect it before calling its drain off", seat.id))
    })
}

/// The marker that a location has, unless it holds a disk that is not to be added.
fn vacant_marker(catalog: &Catalog, node: &Arc<Node>) -> Result<Option<Marker>> {
    let vacancy = vacancy(node, catalog.cluster.config.timeouts(Wait::All))?;
    // Each of these looks is after the last, so what another command has done to the location
    // meanwhile shows in all that follow.
    let marker = marker_of(&catalog.cluster.config, node)?;
    catalog.refresh(Freshness::Nodes)?;
    let (store, view) = (catalog.state().store, catalog.view());
    let is_holder = view.holders().any(|(_, found)| found.node.id == node.id);
    let (why, remedy) = match vacancy {
        _ if is_holder => return Ok(marker),
        _ if marker.is_some_and(|it| it.store != store) => (FOREIGN, None),
        _ if marker.is_some_and(|it| catalog.cluster.counts_on(&it)) => {
            let why = "a node that has a seat in this store already, or is about to; attach it";
            (why, Some(Remedy::Attach))
        }
        Vacancy::Empty => return Ok(marker),
        Vacancy::Founded(found) if found.store == store => return Ok(marker),
        Vacancy::Taken(Some(owner)) if owner == store && marker.is_some() => return Ok(marker),
        Vacancy::Taken(Some(owner)) if owner == store => {
            let why = "a node of this store without its duplet.node; a replace of that node takes it back";
            (why, Some(Remedy::CheckStatus))
        }
        _ => (FOREIGN, None),
    };
    Err(Error::invalid(format!("{:?} holds {why}", node.location)).with_remedy(remedy))
}

/// Gives a node a seat, or ends the drain of the seat that it has.
fn seat_node(list: NodeList<'_>, node: &Arc<Node>, seen: Option<Marker>) -> Result<SeatId> {
    let (catalog, listed) = (list.catalog, std::slice::from_ref(node));
    list.list(listed)?;
    let seat = catalog.add_seat(node, seen)?;
    // Another command may have unlisted the location before it got its seat.
    list.list(listed)?;
    if with_role(&catalog.state().roster, seat, Role::Member).is_some() {
        catalog.edit_roster(|state| Ok(with_role(&state.roster, seat, Role::Member)))?;
    }
    Ok(seat)
}

pub(crate) fn drain(operation: &mut Operation<'_>, list: NodeList<'_>, node: &str) -> Result<()> {
    let (catalog, view) = (list.catalog, operation.current_view()?);
    let seat = match list.seat_named(&view, node) {
        Ok(seat) => seat.id,
        // A rerun finds the seat gone, and perhaps its location still listed.
        Err(error) => former_seat_named(list, &view, node).ok_or(error)?,
    };
    let mut listed = locations_of(&view, seat);
    if view.roster.seat(seat).is_some() {
        check_spare(&catalog.state(), seat)?;
        plan_drain(operation, seat)?;
    }
    catalog.edit_roster(|state| {
        let draining = with_role(&state.roster, seat, Role::Draining);
        // Again, since another drain may have begun meanwhile.
        draining.map(|roster| check_spare(state, seat).map(|()| roster)).transpose()
    })?;
    operation.ledger.has_changed = true;
    // A put that began before the mark may still bring a shard.
    while catalog.state().roster.seat(seat).is_some() {
        carry_out(operation, plan_drain(operation, seat)?)?;
        if operation.is_cut_short() {
            return Ok(());
        }
        catalog.relax_k()?;
        catalog.edit_roster(|state| {
            if state.roster.seat(seat).is_none() {
                return Ok(None);
            }
            check_spare(state, seat)?;
            let joint = state.roster.joint(state.roster.k);
            Ok(with_role(&joint, seat, Role::Leaving).filter(|_| state.usage.on(seat) == 0))
        })?;
    }
    // The seat may have got another disk meanwhile.
    listed.extend(locations_of(&*operation.current_view()?, seat));
    list.unlist(&listed)
}

pub(crate) fn rebalance(operation: &mut Operation<'_>) -> Result<()> {
    let (objects, view) = (operation.objects, operation.current_view()?);
    let (rooms, packs) =
        (objects.space.fresh_rooms(&view), objects.catalog.packs(None).collect::<Result<_>>()?);
    let plan = moves::rebalance(packs, rooms, || operation.budget.is_late());
    carry_out(operation, plan.moves)?;
    if !plan.is_complete {
        operation.budget.stop();
    }
    Ok(())
}

fn plan_drain(operation: &Operation<'_>, seat: SeatId) -> Result<Vec<Move>> {
    let (objects, view) = (operation.objects, operation.current_view()?);
    let (rooms, packs) =
        (objects.space.fresh_rooms(&view), objects.catalog.packs(None).collect::<Result<_>>()?);
    moves::drain(packs, rooms, seat).ok_or_else(|| {
        Error::invalid(format!(
            "cannot drain {seat}: its {} bytes do not fit on the other nodes that are there, one \
             shard of a pack to each; add a node or free space first",
            objects.catalog.state().usage.on(seat)
        ))
    })
}

fn carry_out(operation: &mut Operation<'_>, moves: Vec<Move>) -> Result<()> {
    operation.budget.expect(moves.iter().map(|it| it.bytes).sum());
    operation.execute(moves, ())
}

/// The seat that has left the store, and had this name or location.
fn former_seat_named(list: NodeList<'_>, view: &ClusterView, name: &str) -> Option<SeatId> {
    let mut former =
        (0..view.roster.next_seat).map(SeatId).filter(|&seat| view.roster.seat(seat).is_none());
    former.find(|seat| {
        seat.to_string() == name
            || view.predecessors(*seat).any(|it| list.locations.is_location_of(name, &it.node))
    })
}

/// The roster with the seat in this role, unless it is so already or there is no such seat.
fn with_role(roster: &Roster, seat: SeatId, role: Role) -> Option<Roster> {
    let mut roster = roster.clone();
    roster.seats.iter_mut().find(|it| it.id == seat && it.role != role)?.role = role;
    Some(roster)
}

fn check_spare(state: &State, seat: SeatId) -> Result<()> {
    let others =
        state.roster.seats.iter().filter(|it| it.id != seat && it.role != Role::Draining).count();
    match state.layouts_in_use().find(|layout| layout.nodes() > others) {
        None => Ok(()),
        Some(layout) => Err(Error::invalid(format!(
            "cannot drain {seat}: the layout {layout} needs {} nodes, and {others} would be left; \
             add a node, or convert the data to a narrower layout first",
            layout.nodes()
        ))
        .with_remedy(Remedy::Convert)),
    }
}
