//! Plans the moves of a drain or a rebalance. It does no I/O.
//!
//! Invariant: each move of a rebalance makes the nodes clearly more even, and the plan ends only
//! when no such move is left. So a second rebalance has nothing to do.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::catalog::{PackRecord, SeatId};
use crate::format::PackId;
use crate::layout::Column;
use crate::store::placement::{Room, best};

/// Nodes whose fills differ by less than this share count as even.
const EVEN_ENOUGH: f64 = 0.02;
/// A shard moves only if the two nodes differ by this many times its size. At exactly one, the move
/// would only swap them, and the least change in their free space would move it back.
const LEAST_GAP_IN_SHARDS: f64 = 1.1;

type ShardId = (PackId, Column);

pub(super) struct Move {
    pub pack: PackId,
    pub column: Column,
    pub from: SeatId,
    pub to: SeatId,
    pub bytes: u64,
}

/// The packs and the nodes as they will be after the moves so far.
pub(super) struct Plan {
    packs: BTreeMap<PackId, Arc<PackRecord>>,
    rooms: BTreeMap<SeatId, Room>,
    pub moves: Vec<Move>,
}

impl Plan {
    pub fn new(packs: BTreeMap<PackId, Arc<PackRecord>>, rooms: Vec<Room>) -> Self {
        Self {
            packs,
            rooms: rooms.into_iter().map(|it| (it.seat, it)).collect(),
            moves: Vec::new(),
        }
    }

    /// Finds a new place for each shard of a seat, and says whether there is one for all.
    pub fn empty(&mut self, seat: SeatId) -> bool {
        for shard in self.shards_by_seat().remove(&seat).unwrap_or_default().into_iter().rev() {
            let bytes = self.bytes_of(shard);
            let fit = self
                .rooms
                .values()
                .filter(|room| room.seat != seat && can_take(room) && room.free() >= bytes);
            let Some(to) = best(fit, &self.beside(shard)).map(|room| room.seat) else {
                return false;
            };
            self.push(shard, to);
        }
        true
    }

    /// Moves shards from the fullest nodes to the emptiest. It says whether it came to the end,
    /// which it does unless `is_late` once it has a move.
    pub fn even_out(&mut self, is_late: impl Fn() -> bool) -> bool {
        loop {
            let (moves_before, mut unseen) = (self.moves.len(), self.shards_by_seat());
            // A disk that cannot be written cannot give a shard up either.
            unseen.retain(|seat, _| self.rooms.get(seat).is_some_and(Room::is_writable));
            let fill = |room: &Room| room.fill(0.0);
            while let Some(&from) = unseen
                .keys()
                .max_by(|one, two| fill(&self.rooms[*one]).total_cmp(&fill(&self.rooms[*two])))
            {
                if !self.moves.is_empty() && is_late() {
                    return false;
                }
                let below = fill(&self.rooms[&from]) * (1.0 - EVEN_ENOUGH);
                let mut targets: Vec<_> =
                    self.rooms.values().filter(|it| can_take(it) && fill(it) < below).collect();
                targets.sort_by(|one, two| fill(one).total_cmp(&fill(two)));
                let shards = unseen.entry(from).or_default();
                let mut candidates =
                    std::iter::from_fn(|| shards.pop().filter(|_| !targets.is_empty()));
                match candidates
                    .find_map(|shard| Some((shard, self.target_for(shard, from, &targets)?)))
                {
                    Some((shard, to)) => self.push(shard, to),
                    None => drop(unseen.remove(&from)),
                }
            }
            if self.moves.len() == moves_before {
                return true;
            }
        }
    }

    /// The first of `targets`, which are the emptiest first, that the shard is worth moving to.
    fn target_for(&self, shard: ShardId, from: SeatId, targets: &[&Room]) -> Option<SeatId> {
        let (source, others, bytes) =
            (&self.rooms[&from], self.beside(shard), self.bytes_of(shard));
        let half_gap = bytes as f64 * LEAST_GAP_IN_SHARDS / 2.0;
        let helps = |target: &&&Room| {
            target.fill(half_gap) < source.fill(-half_gap)
                && target.free() >= bytes + target.headroom_bytes
                && others.iter().all(|other| other.seat != target.seat)
                && target.crowding(others.iter().copied())
                    <= source.crowding(others.iter().copied())
        };
        targets.iter().find(helps).map(|target| target.seat)
    }

    /// Each seat's shards, the largest last. Those move first, so that small ones fill what is left.
    fn shards_by_seat(&self) -> BTreeMap<SeatId, Vec<ShardId>> {
        let mut by_seat: BTreeMap<SeatId, Vec<ShardId>> = BTreeMap::new();
        for (&id, pack) in self.packs.iter().rev() {
            for (column, shard) in (0..).zip(&pack.shards) {
                by_seat.entry(shard.seat).or_default().push((id, Column(column)));
            }
        }
        for shards in by_seat.values_mut() {
            shards.sort_by_cached_key(|&shard| self.bytes_of(shard));
        }
        by_seat
    }

    fn bytes_of(&self, (id, _): ShardId) -> u64 {
        self.packs[&id].geometry.shard_bytes()
    }

    /// The rooms of a pack's other shards.
    fn beside(&self, (id, column): ShardId) -> Vec<&Room> {
        let others =
            self.packs[&id].shards.iter().enumerate().filter(|(at, _)| *at != column.index());
        others.filter_map(|(_, shard)| self.rooms.get(&shard.seat)).collect()
    }

    fn push(&mut self, (id, column): ShardId, to: SeatId) {
        let Some(pack) = self.packs.get_mut(&id).map(Arc::make_mut) else { return };
        let from = std::mem::replace(&mut pack.shards[column.index()].seat, to);
        let bytes = pack.geometry.shard_bytes();
        for (seat, change) in [(from, -(bytes as i64)), (to, bytes as i64)] {
            self.rooms.entry(seat).and_modify(|room| room.book(change));
        }
        self.moves.push(Move { pack: id, column, from, to, bytes });
    }
}

fn can_take(room: &Room) -> bool {
    !room.is_draining && room.is_writable()
}
