//! Moves shards between nodes, for drain and rebalance.
//!
//! Invariant: the copy gets a name of its own, and is read back before a commit names it. That
//! commit checks that the disk which took the copy still holds its seat. Only then is the old shard
//! removed.

use super::balance::{Move, Plan};
use super::job::Job;
use super::{Maintenance, Report};
use crate::catalog::{Disk, Needs, PackRecord, Placement, ProbedNode, SeatId, cannot};
use crate::format::{FileName, PackId};
use crate::layout::Column;
use crate::pack::{Rebuilt, Target};
use crate::store::Store;
use crate::store::packs::node_of;
use crate::{Error, ErrorKind, Result};

/// How often a move is tried while the disk that it goes to keeps being replaced.
const ATTEMPTS: usize = 3;

impl Store {
    /// Moves shards from the fullest nodes to the emptiest, until each holds about its share for
    /// its size. No shard moves to where more of its pack would fail together, and a second run
    /// moves none.
    ///
    /// # Errors
    /// As for [`Store::commit`], and [`Cancelled`](ErrorKind::Cancelled).
    pub fn rebalance(&self, options: &Maintenance) -> Result<Report> {
        Job::run(self, options, "rebalance", |job| {
            let mut plan = job.empty_plan()?;
            let is_complete = plan.even_out(|| job.pace.is_late());
            job.carry_out(plan.moves)?;
            if !is_complete {
                job.pace.stop();
            }
            Ok(())
        })
    }
}

impl Job<'_> {
    fn empty_plan(&self) -> Result<Plan> {
        let (inner, view) = (&*self.store.0, self.current_view()?);
        inner.space.forget();
        let rooms = inner.rooms(&view);
        Ok(Plan::new(inner.catalog.packs(None).collect::<Result<_>>()?, rooms))
    }

    /// A new place for each shard of a seat, or the reason that there is none.
    pub fn plan_drain(&self, seat: SeatId) -> Result<Vec<Move>> {
        let mut plan = self.empty_plan()?;
        if !plan.empty(seat) {
            return Err(Error::invalid(format!(
                "cannot drain {seat}: its {} bytes do not fit on the other nodes that are \
                 there, one shard of a pack to each; add a node or free space first",
                self.store.0.catalog.state().usage.on(seat)
            )));
        }
        Ok(plan.moves)
    }

    pub fn carry_out(&self, moves: Vec<Move>) -> Result<()> {
        let catalog = &self.store.0.catalog;
        self.pace.expect(moves.iter().map(|step| step.bytes).sum());
        for step in moves {
            if !self.pace.may_go_on()? {
                break;
            }
            for attempt in 1..=ATTEMPTS {
                let disk = catalog.view().holder(step.to).and_then(ProbedNode::disk);
                let outcome = self.move_shard(&step, disk.clone());
                let is_displaced = || !catalog.is_seated(step.to, disk.as_ref());
                match outcome {
                    Err(error)
                        if error.kind() == ErrorKind::Busy
                            && attempt < ATTEMPTS
                            && is_displaced() =>
                    {
                        catalog.refresh()?;
                    }
                    outcome => {
                        outcome?;
                        break;
                    }
                }
            }
            self.pace.advance();
        }
        Ok(())
    }

    /// Moves a shard to `disk`, which is the holder of the seat that it goes to.
    fn move_shard(&self, step: &Move, disk: Option<Disk>) -> Result<()> {
        let (inner, &Move { pack: id, column, from, to, bytes }) = (&*self.store.0, step);
        let is_due = move |pack: &PackRecord| {
            pack.shards[column.index()].seat == from && pack.shards.iter().all(|it| it.seat != to)
        };
        // Another process may have deleted or moved the pack, or drained the seat that it goes to.
        let current = || {
            let record = inner.catalog.state().packs.get(&id).filter(|pack| is_due(pack)).cloned();
            record.filter(|_| inner.catalog.is_seated(to, None))
        };
        let Some(record) = current() else { return Ok(()) };
        let Some(disk) = disk else {
            let message = format!("cannot move a shard to {to}, which is away");
            self.pass_over(Error::new(ErrorKind::Unavailable, message));
            return Ok(());
        };
        let (old, ticket) = (record.shards[column.index()], self.session().ticket());
        let (new, new_file) = (Placement { seat: to, ticket }, FileName::Shard(ticket, column.0));
        let copied = self.copy_shard(id, &record, column, new, &disk);
        if !matches!(copied, Ok(None)) {
            inner.remove_files([(to, new_file)]);
        }
        if let Some(failure) = copied? {
            inner.catalog.catch_up()?;
            if current().is_some() {
                self.pass_over(failure);
            }
            return Ok(());
        }
        let committed = self.commit(Needs::default(), move |draft| {
            let is_wanted =
                draft.pack(id)?.is_some_and(|it| is_due(&it) && it.shards[column.index()] == old);
            if !is_wanted {
                return Ok(false);
            }
            draft.admit(ticket, to, Some(&disk))?;
            if let Some(pack) = draft.pack_mut(id)? {
                pack.shards[column.index()] = new;
            }
            Ok(true)
        });
        match committed {
            Ok(true) => {
                inner.close_outdated_packs();
                inner.remove_files([(from, FileName::Shard(old.ticket, column.0))]);
                let mut report = self.report.borrow_mut();
                report.shards_rebuilt += 1;
                report.bytes_freed += bytes;
            }
            Err(ref error) if error.kind() == ErrorKind::OutcomeUnknown => {}
            _ => inner.remove_files([(to, new_file)]),
        }
        committed.map(drop)
    }

    /// Writes a shard at its new place, and gives the reason if that copy will not do.
    fn copy_shard(
        &self,
        id: PackId,
        record: &PackRecord,
        column: Column,
        to: Placement,
        disk: &Disk,
    ) -> Result<Option<Error>> {
        let (inner, file) = (&*self.store.0, FileName::Shard(to.ticket, column.0));
        let view = inner.catalog.view();
        let pack = inner.assemble(id, record, |seat| node_of(&view, seat));
        let target = Target { column, node: disk.node.clone(), file, copies_old: true };
        let outcome =
            pack.rebuild(&[target], &[], to.ticket.session, &inner.runners, self)?.swap_remove(0);
        let mut moved = record.clone();
        moved.shards[column.index()] = to;
        let moved = inner.assemble(id, &moved, |seat| (seat == to.seat).then(|| disk.node.clone()));
        let cause = match outcome {
            Rebuilt::Whole if moved.reads_back(column, self)? => return Ok(None),
            Rebuilt::Whole | Rebuilt::Untrue => {
                std::io::Error::other("it does not read back as it was written")
            }
            Rebuilt::Withheld => {
                return Ok(Some(pack.unreadable().within(format_args!("cannot move pack {id}"))));
            }
            Rebuilt::Failed(cause) => cause,
        };
        let action = format!("move a shard to {} at", to.seat);
        Ok(Some(cannot(&action, &disk.node, cause).with_nodes(vec![to.seat.to_string()])))
    }
}
