//! Moves shards between nodes, for drain and rebalance.
//!
//! Invariant: the copy gets a name of its own, and is read back before a commit names it. Only
//! then is the old one removed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::job::Job;
use super::{Maintenance, Report};
use crate::catalog::{Needs, PackRecord, Placement, SeatId, cannot};
use crate::layout::Column;
use crate::node::{FileName, Ticket};
use crate::pack::{Rebuilt, Target};
use crate::store::Store;
use crate::store::packs::node_of;
use crate::store::placement::{Room, best};
use crate::{Error, ErrorKind, Result};

/// Nodes whose fills differ by less than this share count as even.
const EVEN_ENOUGH: f64 = 0.02;

pub(super) struct Move {
    pack: Ticket,
    column: Column,
    from: Placement,
    to: SeatId,
    bytes: u64,
}

/// The packs and the nodes as they will be after the moves so far.
struct Plan {
    packs: BTreeMap<Ticket, Arc<PackRecord>>,
    rooms: BTreeMap<SeatId, Room>,
    moves: Vec<Move>,
}

impl Store {
    /// Moves shards from the fullest nodes to the emptiest, until each holds about its share for
    /// its size. No shard moves twice, and none to where more of its pack would fail together.
    ///
    /// # Errors
    /// As for [`Store::commit`], and [`Cancelled`](ErrorKind::Cancelled).
    pub fn rebalance(&self, options: &Maintenance) -> Result<Report> {
        let job = Job::new(self, options);
        let mut plan = job.empty_plan()?;
        plan.even_out();
        job.carry_out(plan.moves)?;
        job.finish("rebalance")
    }
}

impl Plan {
    fn shards_on(&self, seat: SeatId) -> Vec<(Ticket, Column)> {
        let column = |pack: &PackRecord| pack.shards.iter().position(|shard| shard.seat == seat);
        let mut shards: Vec<_> = self
            .packs
            .iter()
            .filter_map(|(&id, pack)| Some((id, Column(column(pack)? as u16))))
            .collect();
        // Large shards first, so that the small ones can fill what is left.
        shards.sort_by_key(|(id, _)| std::cmp::Reverse(self.packs[id].geometry.shard_bytes()));
        shards
    }

    /// The rooms of a pack's other shards.
    fn beside(&self, (id, column): (Ticket, Column)) -> Vec<&Room> {
        let others =
            self.packs[&id].shards.iter().enumerate().filter(|(at, _)| *at != column.index());
        others.filter_map(|(_, shard)| self.rooms.get(&shard.seat)).collect()
    }

    fn push(&mut self, (id, column): (Ticket, Column), to: SeatId) {
        let Some(pack) = self.packs.get_mut(&id).map(Arc::make_mut) else { return };
        let (from, bytes) = (pack.shards[column.index()], pack.geometry.shard_bytes());
        pack.shards[column.index()].seat = to;
        for (seat, change) in [(from.seat, -(bytes as i64)), (to, bytes as i64)] {
            self.rooms.entry(seat).and_modify(|room| room.book(change));
        }
        self.moves.push(Move { pack: id, column, from, to, bytes });
    }

    fn even_out(&mut self) {
        let seats: Vec<SeatId> = self.rooms.keys().copied().collect();
        let shards: BTreeMap<_, _> =
            seats.iter().map(|&seat| (seat, self.shards_on(seat))).collect();
        // For each pair of nodes, how many of the first one's shards have been considered.
        let pairs = seats.iter().flat_map(|&from| seats.iter().map(move |&to| ((from, to), 0)));
        let mut pairs: BTreeMap<(SeatId, SeatId), usize> =
            pairs.filter(|((_, to), _)| !self.rooms[to].is_draining).collect();
        let mut moved = BTreeSet::new();
        loop {
            let fill = |seat: &SeatId| self.rooms[seat].fill(0.0);
            let uneven =
                pairs.keys().filter(|(from, to)| fill(to) < fill(from) * (1.0 - EVEN_ENOUGH));
            let widest = uneven.max_by(|one, two| {
                (fill(&one.0) - fill(&one.1)).total_cmp(&(fill(&two.0) - fill(&two.1)))
            });
            let Some(&(from, to)) = widest else { return };
            let helps = |shard: &(Ticket, Column)| {
                let (source, target, others) =
                    (&self.rooms[&from], &self.rooms[&to], self.beside(*shard));
                let bytes = self.packs[&shard.0].geometry.shard_bytes();
                !moved.contains(shard)
                    && others.iter().all(|other| other.seat != to)
                    && target.free() >= bytes + target.headroom_bytes
                    && target.fill(bytes as f64 / 2.0) < source.fill(bytes as f64 / -2.0)
                    && target.crowding(others.iter().copied())
                        <= source.crowding(others.iter().copied())
            };
            let start = pairs[&(from, to)];
            match shards[&from][start..].iter().position(helps) {
                Some(at) => {
                    pairs.insert((from, to), start + at + 1);
                    moved.insert(shards[&from][start + at]);
                    self.push(shards[&from][start + at], to);
                }
                None => drop(pairs.remove(&(from, to))),
            }
        }
    }
}

impl Job<'_> {
    fn empty_plan(&self) -> Result<Plan> {
        let (inner, view) = (&*self.store.0, self.current_view()?);
        inner.space.forget();
        let rooms = inner.rooms(&view).into_iter().map(|room| (room.seat, room)).collect();
        Ok(Plan { packs: inner.catalog.state().packs.clone(), rooms, moves: Vec::new() })
    }

    /// A new place for each shard of a seat, or the reason that there is none.
    pub fn plan_drain(&self, seat: SeatId) -> Result<Vec<Move>> {
        let mut plan = self.empty_plan()?;
        for shard in plan.shards_on(seat) {
            let bytes = plan.packs[&shard.0].geometry.shard_bytes();
            let fit = plan
                .rooms
                .values()
                .filter(|room| room.seat != seat && !room.is_draining && room.free() >= bytes);
            let to = best(fit, &plan.beside(shard)).map(|room| room.seat).ok_or_else(|| {
                Error::invalid(format!(
                    "cannot drain {seat}: its {} bytes do not fit on the other nodes that are \
                     there, one shard of a pack to each; add a node or free space first",
                    self.store.0.catalog.state().usage.on(seat)
                ))
            })?;
            plan.push(shard, to);
        }
        Ok(plan.moves)
    }

    pub fn carry_out(&self, moves: Vec<Move>) -> Result<()> {
        self.expect(moves.iter().map(|step| step.bytes).sum());
        for step in moves {
            if !self.may_go_on()? {
                break;
            }
            self.move_shard(&step)?;
        }
        Ok(())
    }

    fn move_shard(&self, step: &Move) -> Result<()> {
        let (inner, &Move { pack: id, column, from, to, bytes }) = (&*self.store.0, step);
        let is_still_wanted = move |pack: &PackRecord| {
            pack.shards[column.index()] == from && pack.shards.iter().all(|it| it.seat != to)
        };
        let current =
            || inner.catalog.state().packs.get(&id).filter(|pack| is_still_wanted(pack)).cloned();
        let Some(record) = current() else { return Ok(()) };
        let ticket = self.session().ticket();
        let (placement, new_file) =
            (Placement { seat: to, ticket }, FileName::Shard(ticket, column.0));
        if let Some(failure) = self.copy_shard(id, &record, column, placement)? {
            inner.remove_files([(to, new_file)]);
            // A pack that was deleted or moved meanwhile could not be read, and need not be.
            inner.catalog.catch_up()?;
            current().into_iter().for_each(|_| self.pass_over(failure.clone()));
            return Ok(());
        }
        let committed = inner.catalog.commit(Needs::default(), move |draft| {
            draft.admit(ticket, to)?;
            let is_wanted = draft.pack(id).is_some_and(|pack| is_still_wanted(pack));
            draft
                .pack_mut(id)
                .filter(|_| is_wanted)
                .into_iter()
                .for_each(|pack| pack.shards[column.index()] = placement);
            Ok(is_wanted)
        });
        match committed {
            Ok((true, _)) => {
                inner.close_outdated_packs();
                inner.remove_files([(from.seat, FileName::Shard(from.ticket, column.0))]);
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
        id: Ticket,
        record: &PackRecord,
        column: Column,
        to: Placement,
    ) -> Result<Option<Error>> {
        let (inner, file) = (&*self.store.0, FileName::Shard(to.ticket, column.0));
        let view = inner.catalog.view();
        let Some(node) = node_of(&view, to.seat) else {
            return Ok(Some(Error::new(
                ErrorKind::Unavailable,
                format!("cannot move a shard to {}, which is away", to.seat),
            )));
        };
        let pack = inner.assemble(id, record, |seat| node_of(&view, seat));
        let target = Target { column, node: node.clone(), file, copies_old: true, supplants: true };
        let outcome =
            pack.rebuild(&[target], &[], to.ticket.session, &inner.runners, self)?.swap_remove(0);
        let mut moved = record.clone();
        moved.shards[column.index()] = to;
        let cause = match outcome {
            Rebuilt::Whole
                if inner
                    .assemble(id, &moved, |seat| node_of(&view, seat))
                    .reads_back(column, self)? =>
            {
                return Ok(None);
            }
            // It has every block that the old one had, and its note.
            Rebuilt::Partial if !pack.has_unreachable() => return Ok(None),
            Rebuilt::Partial | Rebuilt::Withheld => {
                return Ok(Some(pack.unreadable().within(format_args!("cannot move pack {id}"))));
            }
            Rebuilt::Whole => std::io::Error::other("it does not read back as it was written"),
            Rebuilt::Failed(cause) => cause,
        };
        Ok(Some(
            cannot(&format!("move a shard to {} at", to.seat), &node, cause)
                .with_nodes(vec![to.seat.to_string()]),
        ))
    }
}
