//! Rebuilds missing and damaged shards in their places.
//!
//! Invariant: a shard is rebuilt under its own name, with its own bytes, in one atomic step. That
//! needs no commit, so it cannot undo a newer write, and works without a write quorum. A pack that is
//! still growing is sealed first, or a commit could name a segment that the rebuilt shard lacks.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use crate::catalog::{Catalog, displaced};
use crate::cluster::cannot;
use crate::format::{FileName, PackId, PackRecord};
use crate::health::{Inventory, Presence, Verified};
use crate::layout::Column;
use crate::log::Freshness;
use crate::maintenance::executor::Context;
use crate::maintenance::ledger::Outcome;
use crate::maintenance::report::Damage;
use crate::node::{Node, Queue, ask_all, is_local_fault};
use crate::objects::{Objects, seal_packs};
use crate::pack::{Barred, Fault, Faults, Pack, Rebuilt, Target};
use crate::runtime::{Wait, local_fault, most_answered};
use crate::{ErrorKind, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Restored {
    Cleanly,
    /// Other shards turned out to be damaged, so all of the pack must be read.
    MeetingDamage,
}

/// What came of rebuilding some shards of a pack.
#[derive(Default)]
struct Rebuilding {
    whole: Vec<Column>,
    /// Whether a shard was not written because some of its blocks could not be had.
    has_holes: bool,
    faults: Faults,
}

/// The shards to write, and the columns that must not be read for them.
struct Order<'a> {
    pack: &'a Arc<Pack>,
    record: &'a PackRecord,
    targets: Vec<Target>,
    barred: Barred,
    /// Those that an earlier reading of the pack has met.
    faults: Faults,
}

/// Rebuilds the shards that a listing showed to be `missing`, from the fewest reads.
pub(super) fn restore(
    context: &mut Context<'_>,
    inventory: &Inventory,
    id: PackId,
    missing: &[Column],
) -> Result<Restored> {
    let (objects, listed) = (context.objects, &inventory.packs[&id]);
    let record = &listed.record;
    if missing.is_empty() || objects.catalog.pack(id)?.is_none_or(|now| now.shards != record.shards)
    {
        return Ok(Restored::Cleanly);
    }
    let node_of = |seat| Some(inventory.listings.get(&seat)?.node.clone());
    let pack = objects.packs.assemble(id, record, node_of);
    let presence = |column: Column| listed.presence[column.index()];
    let target = |&column: &Column| {
        let shard = pack.shard(column);
        Some(Target { column, node: shard.node.clone()?, file: shard.file, copies_old: false })
    };
    let barred =
        pack.columns().filter(|&it| matches!(presence(it), Presence::Missing | Presence::Denied));
    let targets = missing.iter().filter_map(target).collect();
    let barred = Barred { absent: barred.collect(), untrue: Vec::new() };
    let order = Order { pack: &pack, record, targets, barred, faults: Faults::default() };
    let written = order.write(context, inventory)?;
    let Rebuilding { whole, has_holes, faults } = order.settle(context, inventory, written)?;

    // After holes all of the pack is read, and that reports the shards which are still missing.
    for &column in missing.iter().filter(|column| !has_holes || whole.contains(column)) {
        let how: &dyn Display = if presence(column) == Presence::Denied {
            &"may not be opened"
        } else {
            &Fault::Missing
        };
        context.outcomes.push(damage_of(&pack, column, how, whole.contains(&column)));
    }
    let is_damaged = |column: Column| {
        !missing.contains(&column) && faults.get(column).is_some_and(Fault::is_damage)
    };
    Ok(if has_holes || pack.columns().any(is_damaged) {
        Restored::MeetingDamage
    } else {
        Restored::Cleanly
    })
}

/// Rebuilds each shard in which a reading found a fault, and returns the columns that are now whole.
pub(super) fn mend_faults(
    context: &mut Context<'_>,
    inventory: &Inventory,
    verified: &Verified,
) -> Result<Vec<Column>> {
    let Verified { pack, faults, untrue, finding } = verified;
    let barred = Barred { absent: Vec::new(), untrue: untrue.clone() };
    let mut order = Order {
        pack,
        record: &finding.record,
        targets: Vec::new(),
        barred,
        faults: faults.clone(),
    };
    for (column, fault) in faults.iter() {
        let (shard, is_damaged) = (pack.shard(column), fault.is_damage());
        if !is_damaged {
            order.barred.absent.push(column);
        }
        if let Some(node) = shard.node.clone()
            && (is_damaged || *fault == Fault::Missing)
        {
            order.targets.push(Target { column, node, file: shard.file, copies_old: is_damaged });
        }
    }
    if order.targets.is_empty() {
        return Ok(Vec::new());
    }
    context.budget.expect(pack.geometry.shard_bytes() * order.targets.len() as u64);
    // Leaving off now would waste the reading, which the next run would have to repeat.
    let written = context.meter.to_the_end(|| order.write(context, inventory))?;
    Ok(order.settle(context, inventory, written)?.whole)
}

impl Order<'_> {
    fn write(
        &self,
        context: &Context<'_>,
        inventory: &Inventory,
    ) -> Result<(Vec<Rebuilt>, Faults)> {
        // An old disk will be retired, or taken off the list, on the strength of these shards.
        let has_old_disk = |column: &Column| {
            let seat = self.record.shards[column.index()].seat;
            inventory.replacements.contains_key(&seat)
                || inventory.view.predecessors(seat).next().is_some()
        };
        let read_back: Vec<_> =
            self.targets.iter().map(|it| it.column).filter(has_old_disk).collect();
        let (session, objects) = (context.session(), context.objects);
        let pack = self.sealed_pack(objects)?;
        let write_as = |owner| {
            let (workers, meter) = (&objects.stripe_workers, &context.meter);
            pack.rebuild_and_check(&self.targets, &read_back, &self.barred, owner, workers, meter)
        };
        let mut written = write_as(session.id)?;
        // A sweep that misses the session's lock removes its unfinished files.
        let has_vanished = |it: &Rebuilt| matches!(it, Rebuilt::Failed(cause) if cause.kind() == io::ErrorKind::NotFound);
        if written.0.iter().any(has_vanished) && objects.sessions.was_swept(session.id) {
            written = write_as(context.session().id)?;
        }
        objects.packs.close(self.pack.identity.pack);
        Ok(written)
    }

    /// The pack, with all the segments that it will ever have.
    fn sealed_pack(&self, objects: &Objects) -> Result<Arc<Pack>> {
        let id = self.pack.identity.pack;
        if !self.record.is_growing {
            return Ok(self.pack.clone());
        }
        match seal_packs(&objects.catalog, [id]) {
            // Nor can its writer commit, unless that sees nodes which this process does not.
            Err(error) if error.kind() == ErrorKind::NoQuorum => {}
            outcome => outcome?,
        }
        let Some(now) = objects.catalog.pack(id)? else { return Ok(self.pack.clone()) };
        let record = PackRecord { geometry: now.geometry.clone(), ..self.record.clone() };
        let node_of = |seat| {
            let column = record.shards.iter().position(|shard| shard.seat == seat)?;
            self.pack.shards[column].node.clone()
        };
        Ok(objects.packs.assemble(id, &record, node_of))
    }

    /// Hands on what became of each target, and removes the notes of those that are whole.
    fn settle(
        &self,
        context: &mut Context<'_>,
        inventory: &Inventory,
        (written, met): (Vec<Rebuilt>, Faults),
    ) -> Result<Rebuilding> {
        let (pack, mut rebuilding) = (self.pack, Rebuilding::default());
        rebuilding.faults = self.faults.clone();
        rebuilding.faults.merge(met);
        for (target, rebuilt) in self.targets.iter().zip(written) {
            let seat = self.record.shards[target.column.index()].seat;
            let failure = |cause| {
                let action = format!("rebuild {} on {seat} at", target.file);
                Outcome::Failed(
                    cannot(&action, &target.node, cause).with_nodes(vec![seat.to_string()]),
                )
            };
            match rebuilt {
                Rebuilt::Whole => {
                    rebuilding.whole.push(target.column);
                    context.outcomes.push(Outcome::Rebuilt);
                }
                Rebuilt::Withheld => rebuilding.has_holes = true,
                Rebuilt::Failed(cause) if is_local_fault(&cause) => {
                    return Err(local_fault(&cause));
                }
                _ if was_released(&context.objects.catalog, inventory, &target.node) => {
                    context.outcomes.push(Outcome::Failed(displaced(seat)));
                }
                Rebuilt::Untrue => {
                    let cause = io::Error::other("it does not read back as it was written");
                    context.outcomes.extend([Outcome::Unsound(seat), failure(cause)]);
                }
                Rebuilt::Failed(cause) => context.outcomes.push(failure(cause)),
            }
        }
        if rebuilding.has_holes && !rebuilding.faults.has_unreachable() {
            context.outcomes.push(Outcome::BeyondMending(pack.identity.pack));
        }
        let may_be_noted = |column: &&Column| {
            inventory.is_noted(pack.shard(**column).file)
                || rebuilding.faults.get(**column).is_some()
        };
        let noted = rebuilding.whole.iter().filter(may_be_noted);
        clear_notes(&context.objects.catalog, noted.map(|&column| pack.shard(column).file));
        Ok(rebuilding)
    }
}

/// Whether the disk that `inventory` found at `node` has since been replaced or drained. It may then
/// have been taken out, and the seat's new disk is not to blame for that.
fn was_released(catalog: &Catalog, inventory: &Inventory, node: &Arc<Node>) -> bool {
    inventory.view.at(node).and_then(|found| found.marker).is_some_and(|marker| {
        catalog.refresh(Freshness::Nodes).is_ok() && !catalog.cluster.counts_on(&marker)
    })
}

/// `how` follows the name of the shard's file.
pub(super) fn damage_of(pack: &Pack, column: Column, how: impl Display, mended: bool) -> Outcome {
    let shard = pack.shard(column);
    let (node, what) = (shard.seat.clone(), format!("{} {how}", shard.file));
    Outcome::Damaged(Damage { node, mended, what, pack: Some(pack.identity.pack) })
}

/// Removes the notes of shards that are now known to be good.
pub(super) fn clear_notes(catalog: &Catalog, shards: impl Iterator<Item = FileName>) {
    let notes: Vec<_> = shards.filter_map(FileName::note).collect();
    if notes.is_empty() {
        return;
    }
    let view = catalog.view();
    let in_use = view.found.iter().filter(|found| found.state.is_in_use());
    let nodes: Vec<_> = in_use.map(|found| found.node.clone()).collect();
    let remove = move |_, node: &Node| notes.iter().try_for_each(|&it| node.io.remove(it, None));
    ask_all(
        &nodes,
        Queue::Write,
        catalog.cluster.config.timeouts(Wait::BestEffort),
        most_answered,
        remove,
    );
}
