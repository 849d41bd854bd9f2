//! Moves one shard to another node, for drain and rebalance.
//!
//! Invariant: the copy gets a name of its own, and is read back before a commit names it. That
//! commit checks that the disk which took the copy still holds its seat. Only then is the old shard
//! removed.

use std::sync::Arc;

use crate::catalog::{Needs, swept};
use crate::cluster::{Disk, ProbedNode, cannot};
use crate::format::{FileName, PackId, PackRecord, Placement, SeatId};
use crate::layout::Column;
use crate::log::Freshness;
use crate::maintenance::executor::{Context, Footprint, Task};
use crate::maintenance::ledger::Outcome;
use crate::maintenance::tidy::tidy_catalog;
use crate::objects::{node_of, remove_files, seal_packs};
use crate::pack::{Barred, Rebuilt, Target};
use crate::{Error, ErrorKind, Result};

/// How often a move is tried while disks keep being replaced.
const ATTEMPTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::maintenance) struct Move {
    pub pack: PackId,
    pub stored_bytes: u64,
    pub column: Column,
    pub from: SeatId,
    pub to: SeatId,
    /// The length of the shard.
    pub bytes: u64,
}

/// What came of trying a move, or its copy, if that does not end the whole operation.
enum Attempt {
    Done,
    Failed(Error),
}

impl Task for Move {
    type Input = ();

    fn footprint(&self) -> Footprint {
        Footprint::Pack { id: self.pack, stored_bytes: self.stored_bytes }
    }

    fn run(self, _: &(), context: &mut Context<'_>) -> Result<()> {
        let catalog = &context.objects.catalog;
        for attempt in 1.. {
            let view = catalog.view();
            let disk = view.holder(self.to).and_then(ProbedNode::disk);
            let may_retry = attempt < ATTEMPTS;
            let was_displaced = || !catalog.cluster.is_seated(self.to, disk.as_ref());
            match self.attempt(context, disk.clone()) {
                Ok(Attempt::Done) => break,
                // A disk that was replaced meanwhile may have been taken out, which is no failure.
                Ok(Attempt::Failed(_)) if may_retry && !catalog.view().has_same_holders(&view) => {}
                Ok(Attempt::Failed(failure)) => {
                    context.outcomes.push(Outcome::Failed(failure));
                    break;
                }
                Err(error) if may_retry && error.kind() == ErrorKind::Busy && was_displaced() => {
                    catalog.refresh(Freshness::Nodes)?;
                }
                Err(error) => return Err(error),
            }
        }
        context.budget.advance();
        Ok(())
    }
}

impl Move {
    fn applies_to(self, pack: &PackRecord) -> bool {
        pack.shards[self.column.index()].seat == self.from
            && pack.shards.iter().all(|it| it.seat != self.to)
    }

    /// The pack's record, unless another process has deleted or moved the pack, or drained the seat
    /// that the shard goes to.
    fn record_if_due(self, context: &Context<'_>) -> Result<Option<Arc<PackRecord>>> {
        let catalog = &context.objects.catalog;
        Ok(catalog
            .pack(self.pack)?
            .filter(|it| self.applies_to(it) && catalog.cluster.is_seated(self.to, None)))
    }

    /// `disk` is the holder of the seat that the shard goes to. A failure refreshes the view.
    fn attempt(self, context: &mut Context<'_>, disk: Option<Disk>) -> Result<Attempt> {
        let (objects, catalog) = (context.objects, &context.objects.catalog);
        let Self { pack: id, column, from, to, bytes, .. } = self;
        seal_packs(catalog, [id])?;
        let Some(record) = self.record_if_due(context)? else { return Ok(Attempt::Done) };
        let Some(disk) = disk else {
            catalog.refresh(Freshness::Commits)?;
            let message = format!("cannot move a shard to {to}, which is away");
            return Ok(Attempt::Failed(Error::new(ErrorKind::Unavailable, message)));
        };
        let session = context.session();
        let (old, new) =
            (record.shards[column.index()], Placement { seat: to, ticket: session.new_id() });
        let remove_new = || remove_files(catalog, [(to, FileName::Shard(new.ticket, column.0))]);

        if let Attempt::Failed(failure) =
            self.copy(context, &record, new, &disk).inspect_err(|_| remove_new())?
        {
            remove_new();
            catalog.refresh(Freshness::Nodes)?;
            if self.record_if_due(context)?.is_none() {
                return Ok(Attempt::Done);
            }
            // If a sweep has removed the copy, its node is not to blame.
            if objects.sessions.is_void(session.id) {
                return Err(swept());
            }
            return Ok(Attempt::Failed(failure));
        }

        let copied_bytes = record.geometry.user_bytes;
        let committed = catalog.commit(Needs::default(), move |draft| {
            let is_wanted = draft.pack(id)?.is_some_and(|it| {
                self.applies_to(&it)
                    && it.shards[column.index()] == old
                    && it.geometry.user_bytes == copied_bytes
            });
            if !is_wanted {
                return Ok(false);
            }
            draft.admit(new.ticket, to, Some(&disk))?;
            if let Some(pack) = draft.pack_mut(id)? {
                pack.shards[column.index()] = new;
            }
            Ok(true)
        });
        match &committed {
            Ok((true, _)) => {
                objects.packs.close(id);
                remove_files(catalog, [(from, FileName::Shard(old.ticket, column.0))]);
                context.outcomes.push(Outcome::Moved { bytes });
            }
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {}
            _ => remove_new(),
        }
        committed?;
        tidy_catalog(catalog, context.budget);
        Ok(Attempt::Done)
    }

    /// Writes the shard at its new place, and reads it back.
    fn copy(
        self,
        context: &Context<'_>,
        record: &PackRecord,
        to: Placement,
        disk: &Disk,
    ) -> Result<Attempt> {
        let (objects, meter, id, column) =
            (context.objects, &context.meter, self.pack, self.column);
        let view = objects.catalog.view();
        let pack = objects.packs.assemble(id, record, |seat| node_of(&view, seat));
        let file = FileName::Shard(to.ticket, column.0);
        let target = Target { column, node: disk.node.clone(), file, copies_old: true };
        let (owner, workers) = (to.ticket.session, &objects.stripe_workers);
        let (mut rebuilt, faults) =
            pack.rebuild(&[target], &Barred::default(), owner, workers, meter)?;

        let mut moved = record.clone();
        moved.shards[column.index()] = to;
        let moved =
            objects.packs.assemble(id, &moved, |seat| (seat == to.seat).then(|| disk.node.clone()));
        let cause = match rebuilt.swap_remove(0) {
            Rebuilt::Whole if moved.reads_back(column, meter)? => return Ok(Attempt::Done),
            Rebuilt::Whole | Rebuilt::Untrue => {
                std::io::Error::other("it does not read back as it was written")
            }
            Rebuilt::Withheld => {
                return Ok(Attempt::Failed(
                    pack.unreadable(&faults).within(format_args!("cannot move pack {id}")),
                ));
            }
            Rebuilt::Failed(cause) => cause,
        };
        let action = format!("move a shard to {} at", to.seat);
        Ok(Attempt::Failed(
            cannot(&action, &disk.node, cause).with_nodes(vec![to.seat.to_string()]),
        ))
    }
}
