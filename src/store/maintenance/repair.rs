//! Repair: rebuilds missing and damaged shards in their places.
//!
//! Invariant: a shard is rebuilt under its own name, with its own bytes, in one atomic step. That
//! needs no commit, so it cannot undo a newer write, and works without a write quorum.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::job::Job;
use super::scrub::Scrubber;
use super::{Damage, Maintenance, Report};
use crate::catalog::{Extent, NodeState, PackRecord, SeatId, cannot};
use crate::format::{Area, PackId};
use crate::layout::Column;
use crate::node::{Node, Queue, ask_all, is_local_fault, most_answered};
use crate::pack::{Fault, Pack, Rebuilt, Target};
use crate::runtime::{Wait, local_fault};
use crate::sabotage::{Defence, Kind};
use crate::store::Store;
use crate::store::health::{Holes, Inventory, Presence, Verified};
use crate::{ErrorKind, Result};

impl Store {
    /// Finds what [`Store::scrub`] would, or with [`Maintenance::known_only`] takes only what is
    /// known, and mends it on the nodes that are there. The most endangered packs go first, and
    /// an object that is beyond repair is reported, and its shards are left as they are. Blocks that
    /// the nodes cannot give are taken from any replaced or drained disk that is listed.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// store.put("big", &vec![7; 100_000])?;
    /// std::fs::remove_dir_all(dir.path().join("node-1/shards"))?;
    /// let report = store.repair(&duplet::Maintenance::new().known_only(true))?;
    /// assert_eq!((report.shards_rebuilt, report.healthy), (1, true));
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`NoQuorum`](crate::ErrorKind::NoQuorum) if too few nodes are sound to know the latest
    /// state; [`Cancelled`](crate::ErrorKind::Cancelled).
    pub fn repair(&self, options: &Maintenance) -> Result<Report> {
        Job::run(self, options, "repair", |job| {
            let inventory = job.survey_for_damage(job.current_view()?)?;
            if inventory.view.holders().any(|(_, found)| found.state != NodeState::Online) {
                self.0.catalog.mend().unwrap_or_else(|error| job.pass_over(error));
                self.checkpoint_quietly();
                job.recheck_catalogs()?;
            }
            let mut scrubber = Scrubber::new(job, &inventory);
            let mut due = if options.known_only { Vec::new() } else { scrubber.due_packs() };
            let outcome = scrubber.mend_known(|_| true).and_then(|verified| {
                // What is known to be short comes before the search for more.
                job.salvage()?;
                due.retain(|id| !verified.contains(id));
                scrubber.go_through(due, Scrubber::scrub_and_mend)
            });
            scrubber.remember();
            outcome?;
            job.salvage()
        })
    }
}

impl Scrubber<'_> {
    /// Mends what the inventory shows on the seats that are `wanted`. Returns the packs verified.
    pub fn mend_known(&mut self, is_wanted: impl Fn(SeatId) -> bool) -> Result<BTreeSet<PackId>> {
        let (job, inventory) = (self.job, self.inventory);
        job.prepare_nodes(inventory);
        let holes = Holes::of(inventory);
        let mut short = Vec::new();
        for (&id, pack) in &inventory.packs {
            let (mut missing, mut needs_reading) = (Vec::new(), false);
            for ((column, shard), presence) in (0..).zip(&pack.shards).zip(inventory.presence(pack))
            {
                if is_wanted(shard.seat) {
                    if matches!(presence, Presence::Missing | Presence::Denied) {
                        missing.push(Column(column));
                    }
                    // Only reading all of a pack shows which of its blocks are bad, or good again.
                    needs_reading |= presence == Presence::Damaged || !pack.lost.is_empty();
                }
            }
            if needs_reading || !missing.is_empty() {
                job.pace.expect(pack.geometry.shard_bytes() * missing.len() as u64);
                // A pack that may stay short goes last, or it could use up the time of every run.
                let has_holes = !holes.ranges(id).is_empty();
                short.push(((has_holes, inventory.margin(pack), id), missing, needs_reading));
            }
        }
        short.sort_by_key(|(order, ..)| *order);
        let mut verified = BTreeSet::new();
        for ((.., id), missing, needs_reading) in short {
            if !job.pace.may_go_on()? {
                break;
            }
            if !self.restore_missing(id, &missing)? || needs_reading {
                if job.options.known_only {
                    job.pace.expect(inventory.packs[&id].stored_bytes());
                }
                self.scrub_and_mend(id)?;
                verified.insert(id);
            }
            job.pace.advance();
        }
        Ok(verified)
    }

    /// Rebuilds shards from the fewest reads, and says whether that met no other damage.
    fn restore_missing(&self, id: PackId, missing: &[Column]) -> Result<bool> {
        let (job, inventory, inner) = (self.job, self.inventory, &*self.job.store.0);
        let record = &inventory.packs[&id];
        let is_same =
            inner.catalog.state().packs.get(&id).is_some_and(|now| now.shards == record.shards);
        if missing.is_empty() || !is_same {
            return Ok(true);
        }
        let pack =
            inner.assemble(id, record, |seat| Some(inventory.listings.get(&seat)?.node.clone()));
        let presence = inventory.presence(record);
        let is_nowhere =
            |it: &Column| matches!(presence[it.index()], Presence::Missing | Presence::Denied);
        let barred: Vec<_> = pack.columns().filter(is_nowhere).collect();
        let target = |&column: &Column| {
            let shard = pack.shard(column);
            Some(Target { column, node: shard.node.clone()?, file: shard.file, copies_old: false })
        };
        let failures = job.failures();
        let whole = job.rebuild(
            &pack,
            record,
            missing.iter().filter_map(target).collect(),
            &barred,
            inventory,
        )?;
        let has_holes = whole.len() + (job.failures() - failures) < missing.len();
        for &column in missing.iter().filter(|column| !has_holes || whole.contains(column)) {
            let shard = pack.shard(column);
            let how = match presence[column.index()] {
                Presence::Denied => "may not be opened".to_owned(),
                _ => Fault::Missing.to_string(),
            };
            let (node, what) = (shard.seat.clone(), format!("{} {how}", shard.file));
            let damage = Damage { node, mended: whole.contains(&column), what, pack: Some(id) };
            job.report.borrow_mut().damage.push(damage);
        }
        let is_damaged =
            |column: Column| matches!(pack.shard(column).fault(), Some(Fault::Damaged(_)));
        Ok(!has_holes
            && !pack.columns().any(|column| !missing.contains(&column) && is_damaged(column)))
    }

    /// Reads all of a pack, and rebuilds each shard that has a fault.
    pub fn scrub_and_mend(&mut self, id: PackId) -> Result<()> {
        let job = self.job;
        let Some(Verified { pack, untrue, finding }) = self.scrub(id)? else { return Ok(()) };
        let (mut targets, mut barred) = (Vec::new(), untrue);
        for (column, shard) in pack.columns().zip(&pack.shards) {
            let (fault, file) = (shard.fault(), shard.file);
            let is_damaged = matches!(fault, Some(Fault::Damaged(_)));
            if let (Some(Fault::Missing | Fault::Damaged(_)), Some(node)) =
                (&fault, shard.node.clone())
            {
                targets.push(Target { column, node, file, copies_old: is_damaged });
            }
            barred.extend((fault.is_some() && !is_damaged).then_some(column));
        }
        job.pace.expect(pack.geometry.shard_bytes() * targets.len() as u64);
        // Leaving off now would waste the reading, which the next run would have to repeat.
        let whole = job
            .pace
            .to_the_end(|| job.rebuild(&pack, &finding.record, targets, &barred, self.inventory))?;
        job.note_faults(&pack, |column| whole.contains(&column));
        Ok(())
    }
}

impl Job<'_> {
    /// The damaged shards of a pack with lost blocks are left as they are. What can still be read
    /// of such a pack gets its redundancy back by moving to a new one.
    pub fn salvage(&self) -> Result<()> {
        let (mut holes, beyond_mending) = (Holes::default(), self.beyond_mending.take());
        for found in self.findings.borrow().iter() {
            holes.set(found.pack, found.unreadable.clone(), found.is_unavailable);
        }
        let mut layouts = Vec::new();
        for layout in beyond_mending.values() {
            if !layouts.contains(&layout) {
                layouts.push(layout);
            }
        }
        for layout in layouts {
            let is_readable = |extent: &Extent| {
                beyond_mending.get(&extent.pack) == Some(layout) && holes.hit_by(extent).is_none()
            };
            match self.rewrite(layout, "", false, is_readable) {
                Err(error) if error.kind() != ErrorKind::Cancelled => self.pass_over(error),
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Makes the folders that may have been removed, and syncs what a killed run left unsynced.
    fn prepare_nodes(&self, inventory: &Inventory) {
        let nodes: Vec<_> =
            inventory.listings.values().map(|listing| listing.node.clone()).collect();
        let timeouts = self.store.0.catalog.config.timeouts(Wait::Maintenance);
        let prepare = |_, node: &Node| {
            node.io.prepare()?;
            Defence::InheritedName(Kind::Marker).run(|| node.io.sync_area(Area::Root))?;
            Defence::InheritedName(Kind::Shard).run(|| node.io.sync_area(Area::Shards))
        };
        ask_all(&nodes, Queue::Write, timeouts, most_answered, prepare);
    }

    /// Rebuilds shards in place, and returns the columns that are now whole.
    fn rebuild(
        &self,
        pack: &Arc<Pack>,
        record: &PackRecord,
        targets: Vec<Target>,
        barred: &[Column],
        inventory: &Inventory,
    ) -> Result<Vec<Column>> {
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        let inner = &*self.store.0;
        // An old disk will be retired, or taken off the list, on the strength of these shards.
        let seat_of = |column: Column| record.shards[column.index()].seat;
        let has_old_disk = |&column: &Column| {
            inventory.replacements.contains_key(&seat_of(column))
                || inventory.view.predecessors(seat_of(column)).next().is_some()
        };
        let checked: Vec<_> = targets.iter().map(|it| it.column).filter(has_old_disk).collect();
        let owner = self.session().id;
        let outcomes =
            pack.rebuild_and_check(&targets, &checked, barred, owner, &inner.runners, self)?;
        inner.close_pack(pack.identity.pack);
        let mut whole = Vec::new();
        for (target, outcome) in targets.iter().zip(outcomes) {
            let seat = seat_of(target.column);
            let cause = match outcome {
                Rebuilt::Whole => {
                    whole.push(target.column);
                    continue;
                }
                Rebuilt::Withheld => {
                    if !pack.has_unreachable() {
                        self.beyond_mending
                            .borrow_mut()
                            .insert(pack.identity.pack, pack.layout.clone());
                    }
                    continue;
                }
                Rebuilt::Untrue => {
                    self.unsound_replacements.borrow_mut().insert(seat);
                    io::Error::other("it does not read back as it was written")
                }
                Rebuilt::Failed(cause) if is_local_fault(&cause) => {
                    return Err(local_fault(&cause));
                }
                Rebuilt::Failed(cause) => cause,
            };
            let action = format!("rebuild {} on {seat} at", target.file);
            self.pass_over(cannot(&action, &target.node, cause).with_nodes(vec![seat.to_string()]));
        }
        self.report.borrow_mut().shards_rebuilt += whole.len() as u64;
        let is_noted = |column: &&Column| {
            inventory.is_noted(pack.shard(**column).file) || pack.shard(**column).is_suspect()
        };
        self.clear_notes(whole.iter().filter(is_noted).map(|&column| pack.shard(column).file));
        Ok(whole)
    }
}
