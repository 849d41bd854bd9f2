//! Checks a replacement before anything is changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::node_list::{NodeList, locations_of};
use crate::cluster::{ClusterView, Marker, ProbedNode, Vacancy, is_unmounted, marker_of, vacancy};
use crate::format::Seat;
use crate::log::Freshness;
use crate::node::{Location, Node};
use crate::objects::Objects;
use crate::runtime::Wait;
use crate::{Error, Remedy, Result};

/// One node to [replace](crate::Store::replace).
#[derive(Clone, Debug)]
pub struct Replacement {
    node: String,
    with: Option<Location>,
}

impl Replacement {
    /// Replaces the node with this seat name or location by a new disk at the same location.
    pub fn new(node: impl Into<String>) -> Self {
        Self { node: node.into(), with: None }
    }

    /// Puts the new disk at another location. Naming the same location overrides the check that
    /// a file system is still mounted there.
    #[must_use]
    pub fn with(mut self, location: impl Into<Location>) -> Self {
        self.with = Some(location.into());
        self
    }
}

/// A replacement that has passed its checks.
pub(super) struct ReplacePlan {
    pub seat: Seat,
    pub new: Arc<Node>,
    /// The locations that were listed for the seat, and are useless once the new disk is whole.
    pub old: Vec<Arc<Node>>,
    /// The marker that the new disk was found with.
    pub seen: Option<Marker>,
    pub needs_marker: bool,
    /// Whether the new disk holds shards already.
    is_used: bool,
}

/// Checks each replacement, and all of them together.
pub(super) fn check_replacements(
    objects: &Objects,
    list: NodeList<'_>,
    view: &ClusterView,
    replacements: &[Replacement],
) -> Result<Vec<ReplacePlan>> {
    let plans: Vec<_> =
        replacements.iter().map(|it| check_one(list, view, it)).collect::<Result<_>>()?;
    check_places(objects, list, view, replacements, &plans)?;
    Ok(plans)
}

fn check_one(
    list: NodeList<'_>,
    view: &ClusterView,
    replacement: &Replacement,
) -> Result<ReplacePlan> {
    let given = replacement.with.as_ref().map(|location| list.node_at(location)).transpose()?;
    let found_at = |node: &Arc<Node>| view.at(node);
    let seat = list.seat_named(view, &replacement.node).or_else(|error| {
        // A rerun finds the old location gone from the list, and the new one in its seat.
        let found = given.as_ref().and_then(found_at).filter(|found| found.is_replacement_in_use());
        found.and_then(|found| view.roster.seat(found.seat?)).cloned().ok_or(error)
    })?;
    let standing = view.replacements(seat.id).next().or_else(|| view.standing_for(seat.id));
    let new = given.or_else(|| standing.map(|found| found.node.clone())).ok_or_else(|| {
        Error::invalid(format!(
            "no location is listed for {}, last seen at {:?}; say where its new disk is",
            seat.id, seat.location
        ))
        .with_remedy(Remedy::ReplaceElsewhere(seat.id.to_string()))
    })?;
    let mut old = locations_of(view, seat.id);
    old.retain(|node| node.id != new.id);
    let (catalog, location) = (list.catalog, &new.location);
    // The marker comes before the roster, so a disk that another command seats is seen as seated.
    let seen = marker_of(&catalog.cluster.config, &new)?;
    catalog.refresh(Freshness::Nodes)?;
    let is_clone = |marker: &Marker| {
        let in_use =
            view.found.iter().filter(|it| it.state.is_in_use()).filter_map(ProbedNode::disk);
        in_use.filter(|disk| disk.node.id != new.id).any(|disk| disk.id == marker.disk)
    };
    if let Some(marker) = seen.filter(|it| catalog.cluster.counts_on(it) && !is_clone(it)) {
        if marker.seat != seat.id {
            return Err(Error::invalid(format!(
                "{location:?} is in use as {}; choose an empty directory",
                marker.seat
            )));
        }
        return Ok(ReplacePlan { seat, new, old, seen, needs_marker: false, is_used: false });
    }
    let store = list.catalog.state().store;
    let is_used = match vacancy(&new, catalog.cluster.config.timeouts(Wait::All))? {
        Vacancy::Empty => false,
        Vacancy::Taken(Some(owner)) if owner == store => true,
        Vacancy::Founded(marker) if marker.store == store => false,
        // Nothing says whose these files are, but they are where this seat's disk was.
        Vacancy::Taken(None) if found_at(&new).is_some_and(|found| found.seat == Some(seat.id)) => {
            true
        }
        _ => {
            return Err(Error::invalid(format!(
                "{location:?} holds a foreign node, of another store; empty it yourself if that \
                     is no longer wanted, or choose another directory"
            ))
            .with_remedy(Remedy::ReplaceElsewhere(seat.id.to_string())));
        }
    };
    Ok(ReplacePlan { seat, new, old, seen, needs_marker: true, is_used })
}

/// Checks that the new disks are distinct, mounted and large enough.
fn check_places(
    objects: &Objects,
    list: NodeList<'_>,
    view: &ClusterView,
    replacements: &[Replacement],
    plans: &[ReplacePlan],
) -> Result<()> {
    for (index, plan) in plans.iter().enumerate() {
        if plans[..index].iter().any(|other| other.seat.id == plan.seat.id) {
            return Err(Error::invalid(format!(
                "{} is named twice; name each node once",
                plan.seat.id
            )));
        }
    }
    let fresh: Vec<_> =
        plans.iter().zip(replacements).filter(|(plan, _)| plan.needs_marker).collect();
    let in_use: Vec<_> =
        objects.space.rooms(view).into_iter().map(|room| (room.disk.node, room.site)).collect();
    let sites = list.locations.check_apart(
        &fresh.iter().map(|(plan, _)| plan.new.clone()).collect::<Vec<_>>(),
        &in_use,
    )?;
    let mut wanted: BTreeMap<&str, u64> = BTreeMap::new();
    for ((ReplacePlan { seat, new, is_used, .. }, replacement), site) in
        fresh.into_iter().zip(&sites)
    {
        let location = &new.location;
        if replacement.with.is_none() && is_unmounted(seat, &location.label(), site) {
            return Err(Error::invalid(format!(
                "{location:?} was on a mount point of its own, and no longer is; mount the new \
                     disk there, or name it as the new location to use it as it is"
            ))
            .with_remedy(Remedy::ReplaceElsewhere(seat.id.to_string())));
        }
        let bytes = list.catalog.state().usage.on(seat.id);
        let on_volume = wanted.entry(&site.volume).or_default();
        *on_volume += if *is_used { 0 } else { bytes };
        let limits = [(site.free_bytes, *on_volume), (location.capacity_bytes, bytes)];
        if let Some((Some(free), needed)) =
            limits.into_iter().find(|(free, needed)| free.is_some_and(|free| free < *needed))
        {
            return Err(Error::invalid(format!(
                "{location:?} has room for {free} bytes, and the rebuild needs {needed}; use a larger disk"
            )));
        }
    }
    Ok(())
}
