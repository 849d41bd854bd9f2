//! The list of a store's locations, in memory and in `duplet.toml`.
//!
//! Invariant: a location whose disk is in use stays listed. Whoever marks a disk lists it again
//! afterwards, and whoever unlists one looks at its marker under the list's lock, so of two commands
//! that cross, one sees what the other did.

use std::sync::Arc;

use crate::catalog::Catalog;
use crate::cluster::{ClusterView, NodeState, ProbedNode, marker_of};
use crate::format::{Seat, SeatId};
use crate::log::Freshness;
use crate::node::{Location, Node, Site};
use crate::{Error, Remedy, Result};

/// Where a store's list of locations is kept between runs, and what a location means.
pub(crate) trait Locations {
    /// A new node at a location that a caller gave.
    fn open(&self, location: &Location) -> Result<Arc<Node>>;

    /// Whether `name`, as a user typed it, means this node's location.
    fn is_location_of(&self, name: &str, node: &Node) -> bool;

    /// Refuses a new node that is, holds or lies in another, and returns the new nodes' sites. When
    /// they are marked, the new nodes will take the owner and permissions of the `old`.
    fn check_apart(&self, new: &[Arc<Node>], old: &[(Arc<Node>, Site)]) -> Result<Vec<Site>>;

    /// Lists those of `nodes` that are not listed.
    fn add(&self, nodes: &[Arc<Node>]) -> Result<()>;

    /// Unlists the nodes that `choose` gives, and returns them. Nobody edits the list meanwhile.
    fn remove(&self, choose: &dyn Fn() -> Result<Vec<Arc<Node>>>) -> Result<Vec<Arc<Node>>>;
}

/// Keeps the catalog's nodes and the stored list of locations in step.
#[derive(Clone, Copy)]
pub(crate) struct NodeList<'a> {
    pub catalog: &'a Catalog,
    pub locations: &'a dyn Locations,
}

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

impl NodeList<'_> {
    /// The seat with this name, or whose node is at this location.
    pub(super) fn seat_named(&self, view: &ClusterView, name: &str) -> Result<Seat> {
        let by_name = view.roster.seats.iter().find(|seat| seat.id.to_string() == name);
        let by_location = || {
            let found =
                view.found.iter().find(|found| self.locations.is_location_of(name, &found.node))?;
            view.roster.seat(found.seat?)
        };
        by_name.or_else(by_location).cloned().ok_or_else(|| {
            Error::invalid(format!(
                "the store has no node {name:?}; give a name such as node-0, or that node's location"
            ))
            .with_remedy(Remedy::CheckStatus)
        })
    }

    /// The listed node at a location, or else a new one.
    pub(super) fn node_at(&self, location: &Location) -> Result<Arc<Node>> {
        let new = self.locations.open(location)?;
        let is_same = |node: &Arc<Node>| {
            node.location.text == new.location.text
                && (location.io.is_none() || Arc::ptr_eq(&node.io, &new.io))
        };
        Ok(self.catalog.cluster.nodes().into_iter().find(is_same).unwrap_or(new))
    }

    pub(super) fn list(&self, nodes: &[Arc<Node>]) -> Result<()> {
        let is_listed = |listed: &[Arc<Node>], node: &Arc<Node>| {
            listed.iter().any(|other| {
                other.location.text == node.location.text
                    && (node.location.io.is_none() || other.id == node.id)
            })
        };
        let new: Vec<_> = nodes
            .iter()
            .filter(|node| !is_listed(&self.catalog.cluster.nodes(), node))
            .cloned()
            .collect();
        // Memory first, so that a probe which rereads the file finds these very nodes.
        self.catalog.cluster.edit_nodes(|listed| listed.extend(new.iter().cloned()));
        self.locations.add(nodes).inspect_err(|_| self.forget(&new))
    }

    /// Unlists those of `nodes` whose locations hold no disk that the store counts on.
    pub(super) fn unlist(&self, nodes: &[Arc<Node>]) -> Result<()> {
        if nodes.is_empty() {
            return Ok(());
        }
        let catalog = self.catalog;
        let counted_on = |nodes: &[Arc<Node>]| -> Result<(Vec<_>, Vec<_>)> {
            let view = catalog.view();
            let is_there =
                |node: &Arc<Node>| view.at(node).is_none_or(|it| it.state != NodeState::Hung);
            let markers: Vec<_> = nodes
                .iter()
                .map(|it| {
                    is_there(it).then(|| marker_of(&catalog.cluster.config, it).ok()?).flatten()
                })
                .collect();
            catalog.refresh(Freshness::Nodes)?;
            let (mut counted, mut idle) = (Vec::new(), Vec::new());
            for (node, marker) in nodes.iter().zip(markers) {
                let is_counted = marker.is_some_and(|marker| catalog.cluster.counts_on(&marker));
                if is_counted { counted.push(node.clone()) } else { idle.push(node.clone()) }
            }
            Ok((counted, idle))
        };
        let idle = self.locations.remove(&|| Ok(counted_on(nodes)?.1))?;
        self.forget(&idle);
        // The lock does not cover the list in memory, which another thread may have relied on.
        let (taken_meanwhile, _) = counted_on(&idle)?;
        if taken_meanwhile.is_empty() { Ok(()) } else { self.list(&taken_meanwhile) }
    }

    fn forget(&self, nodes: &[Arc<Node>]) {
        self.catalog
            .cluster
            .edit_nodes(|listed| listed.retain(|node| nodes.iter().all(|gone| gone.id != node.id)));
    }
}
