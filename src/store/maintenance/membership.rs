//! Adding and draining nodes, and keeping the list of them.

use std::sync::Arc;

use super::job::Job;
use super::{Maintenance, Report};
use crate::catalog::{MAX_SEATS, Role, Roster, Seat, SeatId, State, Vacancy, View, vacancy};
use crate::node::{Location, Node};
use crate::store::Store;
use crate::{Error, Result};

impl Store {
    /// Gives each location a new seat, and returns the seats' names. New packs use them at once;
    /// [`Store::rebalance`] moves old shards there. A node that is in the store already keeps its
    /// seat, and stops draining if it was.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput), with nothing changed, if a location holds
    /// another store or overlaps a node, or the store would pass 256 nodes. Otherwise as for
    /// [`Store::commit`]; a rerun finishes.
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
            self.0.rooms(&view).into_iter().map(|room| (room.node, room.site)).collect();
        self.0.home.check_apart(&new, &in_use)?;
        let store = catalog.state().store;
        for node in &new {
            let why = match vacancy(node, self.0.options.io_timeout)? {
                Vacancy::Empty => continue,
                Vacancy::Founded(marker) if marker.store == store => continue,
                Vacancy::Taken(Some(owner)) if owner == store && catalog.is_unseated(node)? => {
                    continue;
                }
                Vacancy::Taken(Some(owner)) if owner == store => {
                    "a node that has a seat in this store already; use `duplet attach`"
                }
                _ => {
                    "a foreign node, of another store; empty it yourself if that is no longer wanted"
                }
            };
            return Err(Error::invalid(format!("{:?} holds {why}", node.location)));
        }
        // With too few nodes to commit, not even the list of nodes is touched.
        catalog.edit_roster(|_| Ok(None))?;
        let add = |node: &Arc<Node>| {
            self.list_nodes(std::slice::from_ref(node))?;
            let seat = catalog.add_seat(node)?;
            catalog.edit_roster(|state| Ok(with_role(&state.roster, seat, Role::Member)))?;
            Ok(seat.to_string())
        };
        nodes.iter().map(add).collect()
    }

    /// Moves a node's shards to the others, and then takes it out of the store. `node` is a seat's
    /// name or a location. If it is away, its shards are rebuilt instead.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput), with nothing changed, if there is no such
    /// node, a layout in use needs it, or its shards do not fit elsewhere. Otherwise as for
    /// [`Store::commit`]. A shard that cannot be moved is a [failure](Report::failures), and the
    /// node then stays.
    pub fn drain(&self, node: &str, options: &Maintenance) -> Result<Report> {
        let (job, catalog) = (Job::new(self, options), &self.0.catalog);
        let view = job.current_view()?;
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
        let listed = view
            .found
            .iter()
            .filter(|found| found.seat == Some(seat))
            .chain(view.predecessors(seat));
        let listed: Vec<_> = listed.map(|found| found.node.clone()).collect();
        if view.roster.seat(seat).is_some() {
            check_spare(&catalog.state(), seat)?;
            job.plan_drain(seat)?;
        }
        catalog.edit_roster(|state| Ok(with_role(&state.roster, seat, Role::Draining)))?;
        // A put that began before the mark may still bring a shard.
        while catalog.state().roster.seat(seat).is_some() {
            job.carry_out(job.plan_drain(seat)?)?;
            if job.failures() > 0 || !job.report.borrow().finished {
                return job.finish("drain");
            }
            catalog.relax_k()?;
            catalog.edit_roster(|state| {
                check_spare(state, seat)?;
                let joint = state.roster.joint(state.roster.k);
                Ok(with_role(&joint, seat, Role::Leaving).filter(|_| state.usage.on(seat) == 0))
            })?;
        }
        self.unlist_nodes(&listed)?;
        job.finish("drain")
    }

    /// The seat with this name, or whose node is at this location.
    pub(super) fn seat_named(&self, view: &View, name: &str) -> Result<Seat> {
        let by_name = view.roster.seats.iter().find(|seat| seat.id.to_string() == name);
        let by_location = || {
            let found =
                view.found.iter().find(|found| self.0.home.is_location_of(name, &found.node))?;
            view.roster.seat(found.seat?)
        };
        by_name.or_else(by_location).cloned().ok_or_else(|| {
            Error::invalid(format!(
                "the store has no node {name:?}; `duplet status` shows their names and locations"
            ))
        })
    }

    /// The listed node at a location, or else a new one.
    pub(super) fn node_at(&self, location: &Location) -> Result<Arc<Node>> {
        let home = &self.0.home;
        let new =
            home.given_nodes(&home.settings()?, std::slice::from_ref(location))?.swap_remove(0);
        let is_same = |node: &Arc<Node>| {
            node.location.text == new.location.text
                && (location.io.is_none() || Arc::ptr_eq(&node.io, &new.io))
        };
        Ok(self.0.catalog.nodes().into_iter().find(is_same).unwrap_or(new))
    }

    pub(super) fn list_nodes(&self, nodes: &[Arc<Node>]) -> Result<()> {
        let is_listed = |listed: &[Arc<Node>], node: &Arc<Node>| {
            listed.iter().any(|other| {
                other.location.text == node.location.text
                    && (node.location.io.is_none() || Arc::ptr_eq(other, node))
            })
        };
        let new: Vec<_> = nodes
            .iter()
            .filter(|node| !is_listed(&self.0.catalog.nodes(), node))
            .cloned()
            .collect();
        if !new.is_empty() {
            // Memory first, so that a survey which rereads the file finds these very nodes.
            self.0.catalog.edit_nodes(|listed| listed.extend(new.iter().cloned()));
            self.0.home.edit(&new, &[]).inspect_err(|_| self.forget_nodes(&new))?;
        }
        Ok(())
    }

    pub(super) fn unlist_nodes(&self, nodes: &[Arc<Node>]) -> Result<()> {
        if !nodes.is_empty() {
            self.0.home.edit(&[], nodes)?;
            self.forget_nodes(nodes);
        }
        Ok(())
    }

    fn forget_nodes(&self, nodes: &[Arc<Node>]) {
        self.0.catalog.edit_nodes(|listed| {
            listed.retain(|node| nodes.iter().all(|gone| !Arc::ptr_eq(gone, node)))
        });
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
