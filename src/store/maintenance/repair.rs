//! Repair: rebuilds missing and damaged shards in their places.
//!
//! Invariant: a shard is rebuilt under its own name, with its own bytes, in one atomic step. That
//! needs no commit, so it cannot undo a newer write, and works without a write quorum.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::job::Job;
use super::scrub::{Scrubbed, Scrubber};
use super::{Damage, Maintenance, Report};
use crate::catalog::{Extent, NodeState, PackRecord, SeatId, cannot};
use crate::layout::Column;
use crate::node::{Area, Node, Queue, Ticket, ask_all, is_local_fault, local_fault, successes};
use crate::pack::{Fault, Pack, Rebuilt, Target};
use crate::sabotage::{Defence, Kind};
use crate::store::Store;
use crate::store::health::{Census, Presence};
use crate::{ErrorKind, Result};

impl Store {
    /// Finds what [`Store::scrub`] would, or with [`Maintenance::known_only`] takes only what is
    /// known, and mends it on the nodes that are there. The most endangered packs go first, and
    /// an object that is beyond repair is reported, and its shards are left as they are.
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
        let job = Job::new(self, options);
        let census = job.survey_for_damage(job.current_view()?)?;
        if census.view.holders().any(|(_, found)| found.state != NodeState::Online) {
            self.0.catalog.mend().unwrap_or_else(|error| job.pass_over(error));
            job.recheck_catalogs(&census)?;
        }
        let mut scrubber = Scrubber::new(&job, &census);
        let due = if options.known_only { Vec::new() } else { scrubber.due_packs() };
        let outcome = scrubber.mend_known(|_| true).and_then(|verified| {
            due.into_iter()
                .filter(|id| !verified.contains(id))
                .try_for_each(|id| scrubber.scrub_and_mend(id))
        });
        scrubber.remember();
        outcome?;
        job.salvage()?;
        job.finish("repair")
    }
}

impl Scrubber<'_> {
    /// Mends what the census shows on the seats that are `wanted`. Returns the packs verified.
    pub fn mend_known(&mut self, is_wanted: impl Fn(SeatId) -> bool) -> Result<BTreeSet<Ticket>> {
        let (job, census) = (self.job, self.census);
        job.prepare_nodes(census);
        let mut short = Vec::new();
        for (&id, pack) in &census.packs {
            let presence = census.presence(pack);
            let columns = |wanted: Presence| {
                let is_it = |&column: &u16| {
                    presence[usize::from(column)] == wanted
                        && is_wanted(pack.shards[usize::from(column)].seat)
                };
                (0..presence.len() as u16).filter(is_it).map(Column).collect::<Vec<_>>()
            };
            let (missing, has_damage) =
                (columns(Presence::Missing), !columns(Presence::Damaged).is_empty());
            if has_damage || !missing.is_empty() {
                job.expect(pack.geometry.shard_bytes() * missing.len() as u64);
                short.push((census.margin(pack), id, missing, has_damage));
            }
        }
        short.sort_by_key(|&(margin, id, ..)| (margin, id));
        let mut verified = BTreeSet::new();
        for (_, id, missing, has_damage) in short {
            if !job.may_go_on()? {
                break;
            }
            // Only reading all of a pack shows which of its blocks are bad, or merely untrue.
            if !self.restore_missing(id, &missing)? || has_damage {
                if job.options.known_only {
                    job.expect(census.packs[&id].stored_bytes());
                }
                self.scrub_and_mend(id)?;
                verified.insert(id);
            }
        }
        Ok(verified)
    }

    /// Rebuilds shards from the fewest reads, and says whether that met no other damage.
    fn restore_missing(&self, id: Ticket, missing: &[Column]) -> Result<bool> {
        let (job, census, inner) = (self.job, self.census, &*self.job.store.0);
        let record = &census.packs[&id];
        let is_same =
            inner.catalog.state().packs.get(&id).is_some_and(|now| now.shards == record.shards);
        if missing.is_empty() || !is_same {
            return Ok(true);
        }
        // A disk that is being replaced may still hold blocks that no other node does.
        let presence = census.presence(record);
        let sources = record.shards.iter().zip(&presence).filter_map(|(shard, presence)| {
            let listed = &census.listings.get(&shard.seat)?.node;
            let old_disks = census
                .view
                .holder(shard.seat)
                .into_iter()
                .chain(census.view.predecessors(shard.seat));
            let mut old_disks =
                old_disks.map(|found| &found.node).filter(|node| !Arc::ptr_eq(node, listed));
            let old_disk = old_disks.next().filter(|_| *presence == Presence::Missing);
            Some((shard.seat, (old_disk.unwrap_or(listed).clone(), old_disk.is_some())))
        });
        let sources: BTreeMap<SeatId, (Arc<Node>, bool)> = sources.collect();
        let has_old_disk = |column: Column| {
            sources.get(&record.shards[column.index()].seat).is_some_and(|it| it.1)
        };
        let pack = inner.assemble(id, record, |seat| sources.get(&seat).map(|it| it.0.clone()));
        let is_nowhere = |column: &Column| {
            presence[column.index()] == Presence::Missing && !has_old_disk(*column)
        };
        let barred: Vec<_> = pack.columns().filter(is_nowhere).collect();
        let target = |&column: &Column| {
            let (node, file) = (
                census.listings[&record.shards[column.index()].seat].node.clone(),
                pack.shard(column).file,
            );
            Target { column, node, file, copies_old: false, supplants: false }
        };
        let failures = job.failures();
        let whole =
            job.rebuild(&pack, record, missing.iter().map(target).collect(), &barred, census)?;
        let has_holes = whole.len() + (job.failures() - failures) < missing.len();
        for &column in missing.iter().filter(|column| !has_holes || whole.contains(column)) {
            let shard = pack.shard(column);
            let (node, what) = (shard.seat.clone(), format!("{} {}", shard.file, Fault::Missing));
            job.report.borrow_mut().damage.push(Damage {
                node,
                mended: whole.contains(&column),
                what,
                pack: Some(id),
            });
        }
        let is_damaged =
            |column: Column| matches!(pack.shard(column).fault(), Some(Fault::Damaged(_)));
        Ok(!has_holes
            && !pack.columns().any(|column| !missing.contains(&column) && is_damaged(column)))
    }

    /// Reads all of a pack, and rebuilds each shard that has a fault.
    pub fn scrub_and_mend(&mut self, id: Ticket) -> Result<()> {
        let job = self.job;
        let scrubbed = if job.may_go_on()? { self.scrub(id)? } else { None };
        let Some(Scrubbed { pack, record, untrue }) = scrubbed else { return Ok(()) };
        let (mut targets, mut barred) = (Vec::new(), untrue);
        for (column, shard) in pack.columns().zip(&pack.shards) {
            let (fault, file) = (shard.fault(), shard.file);
            let is_damaged = matches!(fault, Some(Fault::Damaged(_)));
            if let (Some(Fault::Missing | Fault::Damaged(_)), Some(node)) =
                (&fault, shard.node.clone())
            {
                targets.push(Target {
                    column,
                    node,
                    file,
                    copies_old: is_damaged,
                    supplants: is_damaged,
                });
            }
            barred.extend((fault.is_some() && !is_damaged).then_some(column));
        }
        job.expect(pack.geometry.shard_bytes() * targets.len() as u64);
        let whole = job.rebuild(&pack, &record, targets, &barred, self.census)?;
        job.note_faults(&pack, |column| whole.contains(&column));
        Ok(())
    }
}

impl Job<'_> {
    /// The damaged shards of a pack with lost blocks are left as they are. What can still be read
    /// of such a pack gets its redundancy back by moving to a new one.
    fn salvage(&self) -> Result<()> {
        let (holes, beyond_mending) = (self.holes.borrow(), self.beyond_mending.take());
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
        // A pack that everything has left is gone, and its damage with it.
        let is_gone = |id| !self.store.0.catalog.state().packs.contains_key(&id);
        for damage in &mut self.report.borrow_mut().damage {
            damage.mended |= damage.pack.is_some_and(is_gone);
        }
        Ok(())
    }

    /// Makes the folders that may have been removed, and syncs what a killed run left unsynced.
    fn prepare_nodes(&self, census: &Census) {
        let nodes: Vec<_> = census.listings.values().map(|listing| listing.node.clone()).collect();
        let patience = self.store.0.catalog.config.patience(std::time::Duration::from_secs(2));
        let prepare = |_, node: &Node| {
            node.io.prepare()?;
            Defence::InheritedName(Kind::Marker).run(|| node.io.sync_area(Area::Root))?;
            Defence::InheritedName(Kind::Shard).run(|| node.io.sync_area(Area::Shards))
        };
        ask_all(
            &nodes,
            Queue::Write,
            patience,
            |answers| successes(answers).next().is_some(),
            prepare,
        );
    }

    /// Rebuilds shards in place, and returns the columns that are now whole.
    fn rebuild(
        &self,
        pack: &Arc<Pack>,
        record: &PackRecord,
        targets: Vec<Target>,
        barred: &[Column],
        census: &Census,
    ) -> Result<Vec<Column>> {
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        let inner = &*self.store.0;
        let outcomes = pack.rebuild(&targets, barred, self.session().id, &inner.runners, self)?;
        inner.close_pack(pack.identity.pack);
        let mut whole = Vec::new();
        for (target, outcome) in targets.iter().zip(outcomes) {
            match outcome {
                Rebuilt::Whole => whole.push(target.column),
                Rebuilt::Partial | Rebuilt::Withheld if pack.has_unreachable() => {}
                Rebuilt::Partial | Rebuilt::Withheld => {
                    self.beyond_mending
                        .borrow_mut()
                        .insert(pack.identity.pack, pack.layout.clone());
                }
                Rebuilt::Failed(error) if is_local_fault(&error) => {
                    return Err(local_fault(&error));
                }
                Rebuilt::Failed(error) => {
                    let seat = record.shards[target.column.index()].seat.to_string();
                    self.pass_over(
                        cannot(
                            &format!("rebuild {} on {seat} at", target.file),
                            &target.node,
                            error,
                        )
                        .with_nodes(vec![seat]),
                    );
                }
            }
        }
        self.report.borrow_mut().shards_rebuilt += whole.len() as u64;
        let is_noted = |column: &&Column| {
            census.is_noted(pack.shard(**column).file) || pack.shard(**column).is_suspect()
        };
        self.clear_notes(whole.iter().filter(is_noted).map(|&column| pack.shard(column).file));
        Ok(whole)
    }
}
