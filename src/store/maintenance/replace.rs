//! Replace: gives a seat to a new disk, and rebuilds it.
//!
//! Invariant: the new disk is an *heir* until a commit seats it. An old disk that is still there
//! keeps its seat until its heir has every shard, and nothing on it is ever removed.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::job::Job;
use super::scrub::Scrubber;
use super::{Maintenance, Report};
use crate::catalog::{NodeState, Seat, SeatId, Vacancy, View, vacancy};
use crate::node::{Location, Node};
use crate::store::Store;
use crate::{Error, Result};

/// One node to [replace](Store::replace).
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
struct Succession {
    seat: Seat,
    new: Arc<Node>,
    /// The listed locations that it makes useless.
    old: Vec<Arc<Node>>,
    needs_marker: bool,
    /// Whether the new disk holds files already, which must be verified before they are trusted.
    is_used: bool,
}

impl Store {
    /// Gives each lost or failing node's seat to an empty directory or bucket, and rebuilds its
    /// shards there from the fewest reads. The old disk is refused if it ever returns.
    ///
    /// It needs only enough nodes to read the store. With too few to write, the new nodes are
    /// rebuilt but not yet seated; replace the others, and the store is whole.
    ///
    /// ```
    /// use duplet::{Maintenance, Replacement};
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// store.put("big", &vec![7; 100_000])?;
    /// std::fs::remove_dir_all(dir.path().join("node-1"))?;
    /// assert!(store.replace(&[Replacement::new("node-1")], &Maintenance::new())?.healthy);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput), with nothing changed, if there is no such
    /// node, or the new location is in use, is another store's, is too small, or was a mount point
    /// and no longer is. Otherwise as for [`Store::repair`].
    pub fn replace(&self, replacements: &[Replacement], options: &Maintenance) -> Result<Report> {
        let (job, inner) = (Job::new(self, options), &*self.0);
        let view = job.current_view()?;
        let plans: Vec<_> =
            replacements.iter().map(|it| self.plan_succession(&view, it)).collect::<Result<_>>()?;
        self.check_places(&view, replacements, &plans)?;

        self.list_nodes(&plans.iter().map(|plan| plan.new.clone()).collect::<Vec<_>>())?;
        for plan in plans.iter().filter(|plan| plan.needs_marker) {
            inner.catalog.mark_heir(&plan.new, &plan.seat)?;
        }
        let is_replaced = |seat: SeatId| plans.iter().any(|plan| plan.seat.id == seat);
        let rebuild = |verifies_used: bool| {
            let census = inner.census(job.current_view()?, true)?;
            let mut scrubber = Scrubber::new(&job, &census);
            let outcome = scrubber.mend_known(is_replaced).and_then(|verified| {
                let used: Vec<_> = plans
                    .iter()
                    .filter(|plan| verifies_used && plan.is_used)
                    .map(|plan| plan.seat.id)
                    .collect();
                let packs = census.packs.iter().filter(|(id, pack)| {
                    !verified.contains(id) && pack.shards.iter().any(|it| used.contains(&it.seat))
                });
                packs.map(|(&id, _)| id).try_for_each(|id| scrubber.scrub_and_mend(id))
            });
            scrubber.remember();
            outcome.map(|()| job.failures() == 0 && job.report.borrow().finished)
        };
        let is_rebuilt = rebuild(false)?;
        let has_old_disk = |plan: &Succession| {
            view.holder(plan.seat.id).is_some_and(|it| {
                it.state != NodeState::Replacing && !Arc::ptr_eq(&it.node, &plan.new)
            })
        };
        if is_rebuilt || !plans.iter().any(has_old_disk) {
            match inner.catalog.seat_all_heirs() {
                Err(error) => job.pass_over(error),
                // Packs that were put meanwhile may have gone to the old disk, or to none.
                Ok(()) if is_rebuilt && rebuild(true)? => {
                    let view = inner.catalog.view();
                    let is_seated = |plan: &&Succession| {
                        view.heir(plan.seat.id).is_none()
                            && view
                                .holder(plan.seat.id)
                                .is_some_and(|it| Arc::ptr_eq(&it.node, &plan.new))
                    };
                    self.unlist_nodes(
                        &plans
                            .iter()
                            .filter(is_seated)
                            .flat_map(|plan| plan.old.clone())
                            .collect::<Vec<_>>(),
                    )?;
                }
                Ok(()) => {}
            }
        }
        job.finish("replace")
    }

    fn plan_succession(&self, view: &View, replacement: &Replacement) -> Result<Succession> {
        let given = replacement.with.as_ref().map(|location| self.node_at(location)).transpose()?;
        let found_at =
            |node: &Arc<Node>| view.found.iter().find(|found| Arc::ptr_eq(&found.node, node));
        let seat = self.seat_named(view, &replacement.node).or_else(|error| {
            // A rerun finds the old location gone from the list, and the new one in its seat.
            let found = given.as_ref().and_then(found_at).filter(|found| found.is_heir_in_use());
            found.and_then(|found| view.roster.seat(found.seat?)).cloned().ok_or(error)
        })?;
        let standing = view.heir(seat.id).or_else(|| view.standing_for(seat.id));
        let new = given.or_else(|| standing.map(|found| found.node.clone())).ok_or_else(|| {
            Error::invalid(format!(
                "no location is listed for {}, last seen at {:?}; say where its new disk is with --with",
                seat.id, seat.location
            ))
        })?;
        let old = view
            .found
            .iter()
            .filter(|found| found.seat == Some(seat.id))
            .chain(view.predecessors(seat.id));
        let old =
            old.map(|found| found.node.clone()).filter(|node| !Arc::ptr_eq(node, &new)).collect();
        let location = &new.location;
        if let Some(found) = found_at(&new).filter(|found| found.state.is_in_use()) {
            if let Some(other) = found.seat.filter(|&other| other != seat.id) {
                return Err(Error::invalid(format!(
                    "{location:?} is in use as {other}; choose an empty directory"
                )));
            }
            return Ok(Succession { seat, new, old, needs_marker: false, is_used: false });
        }
        let store = self.0.catalog.state().store;
        let is_used = match vacancy(&new, self.0.options.io_timeout)? {
            Vacancy::Empty => false,
            Vacancy::Taken(Some(owner)) if owner == store => true,
            Vacancy::Founded(marker) if marker.store == store => false,
            // Nothing says whose these files are, but they are where this seat's disk was.
            Vacancy::Taken(None)
                if found_at(&new).is_some_and(|found| found.seat == Some(seat.id)) =>
            {
                true
            }
            _ => {
                return Err(Error::invalid(format!(
                    "{location:?} holds a foreign node, of another store; empty it yourself if that \
                     is no longer wanted, or choose another directory with --with"
                )));
            }
        };
        Ok(Succession { seat, new, old, needs_marker: true, is_used })
    }

    /// Checks that the new disks are distinct, mounted and large enough.
    fn check_places(
        &self,
        view: &View,
        replacements: &[Replacement],
        plans: &[Succession],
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
            self.0.rooms(view).into_iter().map(|room| (room.node, room.site)).collect();
        let sites = self.0.home.check_apart(
            &fresh.iter().map(|(plan, _)| plan.new.clone()).collect::<Vec<_>>(),
            &in_use,
        )?;
        let mut wanted: BTreeMap<&str, u64> = BTreeMap::new();
        for ((Succession { seat, new, is_used, .. }, replacement), site) in
            fresh.into_iter().zip(&sites)
        {
            let location = &new.location;
            if replacement.with.is_none() && is_unmounted(seat, &location.label(), site.mount_depth)
            {
                return Err(Error::invalid(format!(
                    "{location:?} was on a mount point of its own, and no longer is; mount the new \
                     disk there, or name the place with --with to use it as it is"
                )));
            }
            let bytes = self.0.catalog.state().usage.on(seat.id);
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
}

/// Whether the file system that the seat's disk was has gone from the location that `label` names.
fn is_unmounted(seat: &Seat, label: &str, mount_depth: Option<u8>) -> bool {
    // Above a relative location lies the store's own directory, which may be moved anywhere.
    let was = Path::new(&seat.location);
    let is_its_own =
        |&depth: &u8| was.is_absolute() || usize::from(depth) < was.components().count();
    seat.mount_depth
        .filter(is_its_own)
        .is_some_and(|then| mount_depth.is_none_or(|now| now > then && label == seat.location))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::{DiskId, Role};

    #[test]
    fn a_location_is_unmounted_when_its_own_file_system_has_gone() {
        let cases = [
            ("/mnt/a/vault", Some(1), "/mnt/a/vault", Some(1), false),
            ("/mnt/a/vault", Some(1), "/mnt/a/vault", None, true),
            ("/mnt/a/vault", Some(1), "/mnt/a/vault", Some(2), true),
            ("/mnt/a/vault", Some(1), "/media/b/x/vault", Some(2), false),
            ("/mnt/a/vault", Some(1), "/media/b/vault", None, true),
            ("/srv/vault", None, "/srv/vault", None, false),
            ("node-0", Some(0), "node-0", Some(2), true),
            ("node-0", Some(2), "node-0", None, false),
        ];
        for (was, then, label, now, expected) in cases {
            let (id, disk, location) = (SeatId(0), DiskId(0), was.to_owned());
            let seat = Seat { id, disk, role: Role::Member, location, mount_depth: then };
            assert_eq!(is_unmounted(&seat, label, now), expected, "{was} {then:?} {label} {now:?}");
        }
    }
}
