//! The list of a store's locations, in memory and in `duplet.toml`.
//!
//! Invariant: a location whose disk is in use stays listed. Whoever marks a disk lists it again
//! afterwards, and whoever unlists one looks at its marker again afterwards, so of two commands
//! that cross, one sees what the other did.

use std::sync::Arc;

use crate::catalog::{ClusterView, NodeState, ProbedNode, Seat, SeatId};
use crate::node::{Location, Node};
use crate::store::Store;
use crate::{Error, Result};

/// The listed locations that are surely those of a seat's disks, past or present.
pub(super) fn locations_of(view: &ClusterView, seat: SeatId) -> Vec<Arc<Node>> {
    // A location without a disk is paired with a seat by guessing, unless only one is empty.
    let is_only_one_empty = view.holders().count() + 1 >= view.roster.seats.len();
    let is_sure = |found: &&ProbedNode| {
        let is_home = |it: &Seat| it.location == found.node.location.label();
        found.state.is_in_use() || is_only_one_empty || view.roster.seat(seat).is_some_and(is_home)
    };
    let paired = view.found.iter().filter(|found| found.seat == Some(seat)).filter(is_sure);
    paired.chain(view.predecessors(seat)).map(|found| found.node.clone()).collect()
}

impl Store {
    /// The seat with this name, or whose node is at this location.
    pub(super) fn seat_named(&self, view: &ClusterView, name: &str) -> Result<Seat> {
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
        // Memory first, so that a survey which rereads the file finds these very nodes.
        self.0.catalog.edit_nodes(|listed| listed.extend(new.iter().cloned()));
        self.0.home.edit(nodes, &[]).inspect_err(|_| self.forget_nodes(&new))
    }

    /// Unlists those of `nodes` whose locations hold no disk that the store counts on.
    pub(super) fn unlist_nodes(&self, nodes: &[Arc<Node>]) -> Result<()> {
        if nodes.is_empty() {
            return Ok(());
        }
        let catalog = &self.0.catalog;
        let counted_on = |nodes: &[Arc<Node>]| -> Result<(Vec<_>, Vec<_>)> {
            let view = catalog.view();
            let is_there =
                |node: &Arc<Node>| view.at(node).is_none_or(|it| it.state != NodeState::Hung);
            let markers: Vec<_> = nodes
                .iter()
                .map(|it| is_there(it).then(|| catalog.marker_of(it).ok()?).flatten())
                .collect();
            catalog.refresh()?;
            let (mut counted, mut idle) = (Vec::new(), Vec::new());
            for (node, marker) in nodes.iter().zip(markers) {
                let is_counted = marker.is_some_and(|marker| catalog.counts_on(&marker));
                if is_counted { counted.push(node.clone()) } else { idle.push(node.clone()) }
            }
            Ok((counted, idle))
        };
        let (_, idle) = counted_on(nodes)?;
        self.0.home.edit(&[], &idle)?;
        self.forget_nodes(&idle);
        let (taken_meanwhile, _) = counted_on(&idle)?;
        if taken_meanwhile.is_empty() { Ok(()) } else { self.list_nodes(&taken_meanwhile) }
    }

    fn forget_nodes(&self, nodes: &[Arc<Node>]) {
        self.0.catalog.edit_nodes(|listed| {
            listed.retain(|node| nodes.iter().all(|gone| !Arc::ptr_eq(gone, node)))
        });
    }
}
