//! Adding and draining nodes.

use std::sync::Arc;

use super::job::Job;
use super::node_list::locations_of;
use super::{Maintenance, Report};
use crate::catalog::{MAX_SEATS, Marker, Role, Roster, SeatId, State, Vacancy, vacancy};
use crate::node::{Location, Node};
use crate::store::Store;
use crate::{Error, ErrorKind, Result};

const FOREIGN: &str =
    "a foreign node, of another store; empty it yourself if that is no longer wanted";

impl Store {
    /// Gives each location a new seat, and returns the seats' names. New packs use them at once;
    /// [`Store::rebalance`] moves old shards there. A node that is in the store already keeps its
    /// seat, and stops draining if it was.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput), with nothing changed, if a location holds
    /// another store or overlaps a node, or the store would pass 256 nodes. Otherwise as for
    /// [`Store::commit`], but that any failure after the first seat was given is
    /// [`OutcomeUnknown`](ErrorKind::OutcomeUnknown). A rerun finishes.
    pub fn add(&self, locations: impl IntoIterator<Item: Into<Location>>) -> Result<Vec<String>> {
        let (options, catalog) = (Maintenance::new(), &self.0.catalog);
        let view = Job::new(self, &options).current_view()?;
        let nodes: Vec<_> =
            locations.into_iter().map(|it| self.node_at(&it.into())).collect::<Result<_>>()?;
        let is_new =
            |node: &&Arc<Node>| view.holders().all(|(_, found)| !Arc::ptr_eq(&found.node, node));
        let new: Vec<_> = nodes.iter().filter(is_new).cloned().collect();
        if view.roster.seats.len() + new.len() > MAX_SEATS {
            return Err(Error::invalid(format!(
                "a store has at most {MAX_SEATS} nodes; drain some first"
            )));
        }
        let in_use: Vec<_> =
            self.0.rooms(&view).into_iter().map(|room| (room.disk.node, room.site)).collect();
        self.0.home.check_apart(&new, &in_use)?;
        let mut markers = Vec::new();
        for node in &nodes {
            markers.push(if is_new(&node) {
                self.vacant_marker(node)?
            } else {
                catalog.marker_of(node)?
            });
        }
        // With too few nodes to commit, not even the list of nodes is touched.
        catalog.edit_roster(|_| Ok(None))?;
        let mut names: Vec<String> = Vec::new();
        for (node, seen) in nodes.iter().zip(markers) {
            let was_listed = view.at(node).is_some();
            match self.seat_node(node, seen) {
                Ok(seat) => names.push(seat.to_string()),
                Err(error) if !error.is_refusal() => return Err(error),
                Err(error) => {
                    if !was_listed {
                        let _ = self.unlist_nodes(std::slice::from_ref(node));
                    }
                    if names.is_empty() {
                        return Err(error);
                    }
                    let context =
                        format!("added {}, but not {:?}", names.join(", "), node.location);
                    return Err(error
                        .of_one_step()
                        .within(context)
                        .with_kind(ErrorKind::OutcomeUnknown));
                }
            }
        }
        self.checkpoint_quietly();
        Ok(names)
    }

    /// The marker that a location has, unless it holds a disk that is not to be added.
    fn vacant_marker(&self, node: &Arc<Node>) -> Result<Option<Marker>> {
        let catalog = &self.0.catalog;
        let vacancy = vacancy(node, self.0.options.io_timeout)?;
        // Each of these looks is after the last, so what another command has done to the location
        // meanwhile shows in all that follow.
        let marker = catalog.marker_of(node)?;
        catalog.refresh()?;
        let (store, view) = (catalog.state().store, catalog.view());
        let is_holder = view.holders().any(|(_, found)| Arc::ptr_eq(&found.node, node));
        let why = match vacancy {
            _ if is_holder => return Ok(marker),
            _ if marker.is_some_and(|it| it.store != store) => FOREIGN,
            _ if marker.is_some_and(|it| catalog.counts_on(&it)) => {
                "a node that has a seat in this store already, or is about to; use `duplet attach`"
            }
            Vacancy::Empty => return Ok(marker),
            Vacancy::Founded(found) if found.store == store => return Ok(marker),
            Vacancy::Taken(Some(owner)) if owner == store && marker.is_some() => return Ok(marker),
            Vacancy::Taken(Some(owner)) if owner == store => {
                "a node of this store without its marker; use `duplet replace`"
            }
            _ => FOREIGN,
        };
        Err(Error::invalid(format!("{:?} holds {why}", node.location)))
    }

    /// Gives a node a seat, or ends the drain of the seat that it has.
    fn seat_node(&self, node: &Arc<Node>, seen: Option<Marker>) -> Result<SeatId> {
        let (catalog, listed) = (&self.0.catalog, std::slice::from_ref(node));
        self.list_nodes(listed)?;
        let seat = catalog.add_seat(node, seen)?;
        // Another command may have unlisted the location before it got its seat.
        self.list_nodes(listed)?;
        if with_role(&catalog.state().roster, seat, Role::Member).is_some() {
            catalog.edit_roster(|state| Ok(with_role(&state.roster, seat, Role::Member)))?;
        }
        Ok(seat)
    }

    /// Moves a node's shards to the others, and then takes it out of the store. `node` is a seat's
    /// name or a location. If it is away, its shards are rebuilt instead.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput), with nothing changed, if there is no such
    /// node, a layout in use needs it, or its shards do not fit elsewhere. Otherwise as for
    /// [`Store::commit`]. A shard that cannot be moved is a [failure](Report::failures), and the
    /// node then stays.
    pub fn drain(&self, node: &str, options: &Maintenance) -> Result<Report> {
        Job::run(self, options, "drain", |job| self.drain_in(job, node))
    }

    fn drain_in(&self, job: &Job<'_>, node: &str) -> Result<()> {
        let (catalog, view) = (&self.0.catalog, job.current_view()?);
        let seat = match self.seat_named(&view, node) {
            Ok(seat) => seat.id,
            // A rerun finds the seat gone, and perhaps its location still listed.
            Err(error) => {
                let is_named = |seat: &SeatId| {
                    seat.to_string() == node
                        || view
                            .predecessors(*seat)
                            .any(|it| self.0.home.is_location_of(node, &it.node))
                };
                let mut former = (0..view.roster.next_seat)
                    .map(SeatId)
                    .filter(|&seat| view.roster.seat(seat).is_none());
                former.find(is_named).ok_or(error)?
            }
        };
        let mut listed = locations_of(&view, seat);
        if view.roster.seat(seat).is_some() {
            check_spare(&catalog.state(), seat)?;
            job.plan_drain(seat)?;
        }
        catalog.edit_roster(|state| {
            let draining = with_role(&state.roster, seat, Role::Draining);
            // Again, since another drain may have begun meanwhile.
            draining.map(|roster| check_spare(state, seat).map(|()| roster)).transpose()
        })?;
        job.note_change();
        // A put that began before the mark may still bring a shard.
        while catalog.state().roster.seat(seat).is_some() {
            job.carry_out(job.plan_drain(seat)?)?;
            if job.failures() > 0 || job.pace.has_stopped() {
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
        listed.extend(locations_of(&*job.current_view()?, seat));
        self.unlist_nodes(&listed)
    }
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
             add a node, or `duplet convert` to a narrower layout first",
            layout.nodes()
        ))),
    }
}
