//! Replace: gives a seat to a new disk, and rebuilds it.
//!
//! Invariant: the new disk is a *replacement* until a commit seats it. An old disk that answers keeps its
//! seat until a listing, made under the write locks, shows that its replacement has every shard that it
//! has. Nothing on it is ever removed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::job::Job;
use super::replace_plan::ReplacePlan;
use super::scrub::Scrubber;
use super::{Maintenance, Replacement, Report};
use crate::catalog::{ClusterView, PackRecord, ProbedNode, SeatId};
use crate::format::PackId;
use crate::layout::Column;
use crate::node::Node;
use crate::pack::{Fault, Rebuilt, Target, Unmetered};
use crate::store::Store;
use crate::store::health::{Inventory, Listing};
use crate::store::packs::node_of;
use crate::{Error, ErrorKind, Result};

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

impl Store {
    /// Gives each lost or failing node's seat to an empty directory or bucket, and rebuilds its
    /// shards there from the fewest reads. An old disk that still answers keeps its seat until
    /// the new one has every shard that it has; if that cannot be, the report has a
    /// [failure](Report::failures). Afterwards the old disk is never written again, but if it is
    /// listed it still lends its shards where no others will do.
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
        Job::run(self, options, "replace", |job| {
            let plans = self.plan_replacements(&*job.current_view()?, replacements)?;
            let new: Vec<_> = plans.iter().map(|plan| plan.new.clone()).collect();
            self.list_nodes(&new)?;
            job.note_change();
            for plan in plans.iter().filter(|plan| plan.needs_marker) {
                self.0.catalog.mark_replacement(&plan.new, &plan.seat, plan.seen)?;
            }
            // Another command may have unlisted a location before it got its new marker.
            self.list_nodes(&new)?;
            let outcome = job.hand_over(&plans, &new);
            // A new disk is not damaged by being empty.
            let missing = Fault::Missing.to_string();
            job.report.borrow_mut().damage.retain(|damage| {
                let is_new = plans.iter().any(|plan| plan.seat.id.to_string() == damage.node);
                !(is_new && damage.what.ends_with(&missing))
            });
            outcome
        })
    }
}

/// Whether the plan's new disk holds its seat.
fn is_seated(view: &ClusterView, plan: &ReplacePlan) -> bool {
    let disk = view.at(&plan.new).and_then(ProbedNode::disk);
    disk.zip(view.roster.seat(plan.seat.id)).is_some_and(|(disk, seat)| disk.id == seat.disk)
}

impl Job<'_> {
    /// Fills the `new` disks, seats them, and unlists the old ones.
    fn hand_over(&self, plans: &[ReplacePlan], new: &[Arc<Node>]) -> Result<()> {
        let inner = &*self.store.0;
        let lacks = RefCell::new(BTreeMap::new());
        for pass in 0..PASSES {
            let inventory = inner.inventory(self.current_view()?, new)?;
            self.pace.until_time_is_up(self.fill(&inventory, plans))?;
            lacks.borrow_mut().clear();
            let is_whole = |view: &ClusterView, replacement: &ProbedNode| {
                let plan = plans.iter().find(|plan| Arc::ptr_eq(&plan.new, &replacement.node));
                let Some(plan) = plan.filter(|_| !self.pace.has_stopped()) else { return false };
                let lack = self.complete(view, plan, &inventory, LAST_COPY_BYTES << pass).err();
                lacks.borrow_mut().insert(plan.seat.id, lack);
                lack.is_none()
            };
            inner.catalog.seat_whole_replacements(&is_whole)?;
            if self.pace.has_stopped() {
                return Ok(());
            }
            let view = inner.catalog.view();
            let may_yet_be_seated = |plan: &ReplacePlan| match lacks.borrow().get(&plan.seat.id) {
                Some(lack) => *lack == Some(Lack::Arrivals),
                // It was not asked, as when the old disk was itself only just being seated.
                None => pass == 0 && !is_seated(&view, plan),
            };
            if !plans.iter().any(may_yet_be_seated) {
                break;
            }
        }

        let view = self.current_view()?;
        for plan in plans.iter().filter(|plan| !is_seated(&view, plan)) {
            self.pass_over(not_seated(plan, lacks.borrow().get(&plan.seat.id).copied().flatten()));
        }
        // A put that could not see a replacement has left its seat without a shard.
        let mut inventory = inner.inventory(view, &[])?;
        if self.failures() == 0 && !plans.iter().all(|plan| inventory.is_whole(plan.seat.id)) {
            self.fill(&inventory, plans)?;
            inventory = inner.inventory(self.current_view()?, &[])?;
        }
        let done = plans
            .iter()
            .filter(|it| is_seated(&inventory.view, it) && inventory.is_whole(it.seat.id));
        let old = done.flat_map(|plan| {
            let retired = inventory.view.predecessors(plan.seat.id).map(|found| found.node.clone());
            retired.chain(plan.old.iter().cloned())
        });
        self.store.unlist_nodes(&old.collect::<Vec<_>>())
    }

    /// Rebuilds what the inventory shows the plans' seats to lack.
    fn fill(&self, inventory: &Inventory, plans: &[ReplacePlan]) -> Result<()> {
        let is_ours = |seat: SeatId| {
            let listing = inventory.listings.get(&seat);
            plans.iter().any(|it| {
                it.seat.id == seat
                    && listing.is_some_and(|listing| Arc::ptr_eq(&listing.node, &it.new))
            })
        };
        let mut scrubber = Scrubber::new(self, inventory);
        let outcome = scrubber.mend_known(is_ours);
        scrubber.remember();
        outcome?;
        self.salvage()
    }

    /// Looks whether a replacement has all that the old disk has, and copies up to `most_bytes` of shards
    /// that were committed since `inventory`. It runs under the write locks, so no more can be.
    fn complete(
        &self,
        view: &ClusterView,
        plan: &ReplacePlan,
        inventory: &Inventory,
        most_bytes: u64,
    ) -> Result<(), Lack> {
        let (inner, seat) = (&*self.store.0, plan.seat.id);
        let list =
            |node: Option<Arc<Node>>| -> Option<Listing> { inner.list_all(&[node?]).ok()?.pop()? };
        if self.unsound_replacements.borrow().contains(&seat) {
            return Err(Lack::Soundness);
        }
        let replacement = list(Some(plan.new.clone())).ok_or(Lack::Listing)?;
        let mut lacking = Vec::new();
        for (&id, pack) in &inner.catalog.state().packs {
            if let Some((column, (_, file))) = (0..).zip(pack.files()).find(|(_, it)| it.0 == seat)
                && !replacement.has_whole(file, pack.geometry.shard_bytes())
            {
                lacking.push((id, pack.clone(), Column(column), file));
            }
        }
        if lacking.is_empty() {
            return Ok(());
        }
        // Retiring the old disk costs nothing of a shard that it does not have either.
        let old = list(node_of(view, seat)).ok_or(Lack::Listing)?;
        lacking.retain(|&(.., file)| old.length_of(file).is_some());
        let was_tried = |id: &PackId, pack: &PackRecord| {
            inventory.replacements.contains_key(&seat)
                && inventory.packs.get(id).is_some_and(|then| then.shards == pack.shards)
        };
        let failed = lacking.iter().filter(|(id, pack, ..)| was_tried(id, pack)).count();
        if failed > 0 {
            return Err(Lack::Shards(failed));
        }
        if lacking.iter().map(|(_, pack, ..)| pack.geometry.shard_bytes()).sum::<u64>() > most_bytes
        {
            return Err(Lack::Arrivals);
        }
        for (id, record, column, file) in lacking {
            let node_of = |it| if it == seat { Some(plan.new.clone()) } else { node_of(view, it) };
            let pack = inner.assemble(id, &record, node_of);
            let target = Target { column, node: plan.new.clone(), file, copies_old: false };
            let (owner, columns) = (self.session().id, [column]);
            let outcomes = pack.rebuild_and_check(
                &[target],
                &columns,
                &columns,
                owner,
                &inner.runners,
                &Unmetered,
            );
            match outcomes.as_deref() {
                Ok([Rebuilt::Whole]) => {}
                Ok([Rebuilt::Untrue]) => return Err(Lack::Soundness),
                // The next pass tries it again, and reports what goes wrong.
                _ => return Err(Lack::Arrivals),
            }
            let mut report = self.report.borrow_mut();
            report.shards_rebuilt += 1;
            report.bytes_written += record.geometry.shard_bytes();
        }
        Ok(())
    }
}

fn not_seated(plan: &ReplacePlan, lack: Option<Lack>) -> Error {
    let why = match lack {
        Some(Lack::Shards(shards)) => format!(
            "{shards} of the old disk's shards could not be rebuilt on it; run this again once \
             `duplet status` lists no unreadable object and the new disk has room, or, if the old \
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
        None => "it could not be written, or another command gave the seat to another disk; see \
             `duplet status`"
            .to_owned(),
    };
    let (seat, location) = (plan.seat.id, &plan.new.location);
    let message =
        format!("{location:?} has not taken the seat of {seat}, so keep the old disk: {why}");
    Error::new(ErrorKind::Unavailable, message).with_nodes(vec![seat.to_string()])
}
