//! Which shards a drain or a rebalance moves, and where.
//!
//! Invariant: each move of a rebalance makes the nodes clearly more even, and the plan ends only
//! when no such move is left. So a second rebalance has nothing to do.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::format::{PackId, PackRecord, SeatId};
use crate::layout::Column;
use crate::maintenance::tasks::Move;
use crate::objects::{Room, best};

/// Nodes whose fills differ by less than this share count as even.
const EVEN_ENOUGH: f64 = 0.02;
/// A shard moves only if the two nodes differ by this many times its size. At exactly one, the move
/// would only swap them, and the least change in their free space would move it back.
const LEAST_GAP_IN_SHARDS: f64 = 1.1;

type ShardId = (PackId, Column);

type Packs = BTreeMap<PackId, Arc<PackRecord>>;

/// The moves of a rebalance.
pub struct Rebalance {
    pub moves: Vec<Move>,
    /// False if planning ran out of time.
    pub is_complete: bool,
}

/// A new place for each shard of `seat`, unless some shard has none.
pub fn drain(packs: Packs, rooms: Vec<Room>, seat: SeatId) -> Option<Vec<Move>> {
    let mut plan = Plan::new(packs, rooms);
    plan.empty(seat).then_some(plan.moves)
}

/// Moves shards from the fullest nodes to the emptiest, until `is_late` once there is a move.
pub fn rebalance(packs: Packs, rooms: Vec<Room>, is_late: impl Fn() -> bool) -> Rebalance {
    let mut plan = Plan::new(packs, rooms);
    let is_complete = plan.even_out(is_late);
    Rebalance { moves: plan.moves, is_complete }
}

/// The packs and the nodes as they will be after the moves so far.
struct Plan {
    packs: Packs,
    rooms: BTreeMap<SeatId, Room>,
    moves: Vec<Move>,
}

impl Plan {
    fn new(packs: Packs, rooms: Vec<Room>) -> Self {
        Self {
            packs,
            rooms: rooms.into_iter().map(|it| (it.seat, it)).collect(),
            moves: Vec::new(),
        }
    }

    /// Finds a new place for each shard of a seat, and says whether there is one for all.
    fn empty(&mut self, seat: SeatId) -> bool {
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

    /// Says whether it came to the end.
    fn even_out(&mut self, is_late: impl Fn() -> bool) -> bool {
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
                let mut found = None;
                while found.is_none()
                    && !targets.is_empty()
                    && let Some(shard) = shards.pop()
                {
                    found = self.target_for(shard, from, &targets).map(|to| (shard, to));
                }
                if let Some((shard, to)) = found {
                    self.push(shard, to);
                } else {
                    unseen.remove(&from);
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
        let (bytes, stored_bytes) = (pack.geometry.shard_bytes(), pack.stored_bytes());
        for (seat, change) in [(from, -(bytes as i64)), (to, bytes as i64)] {
            self.rooms.entry(seat).and_modify(|room| room.book(change));
        }
        self.moves.push(Move { pack: id, stored_bytes, column, from, to, bytes });
    }
}

fn can_take(room: &Room) -> bool {
    !room.is_draining && room.is_writable()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::health::ListedPack;

    /// Twelve packs on seats 0 and 1, and rooms with these domains and sizes in shards.
    fn store(nodes: &[(&str, u64)]) -> (Packs, Vec<Room>) {
        let packs = (0..12).map(|serial| ListedPack::sample(serial, "copies:2", 4096));
        let packs: Packs = packs.map(|(id, pack)| (id, pack.record)).collect();
        let shard_bytes = packs.values().next().unwrap().geometry.shard_bytes();
        let room = |(seat, &(domain, shards)): (u32, &(&str, u64))| {
            Room::sample(
                seat,
                domain,
                if seat < 2 { 12 * shard_bytes } else { 0 },
                shards * shard_bytes,
            )
        };
        (packs, (0..).zip(nodes).map(room).collect())
    }

    fn arrivals(moves: &[Move], seat: u32) -> usize {
        moves.iter().filter(|it| it.to == SeatId(seat)).count()
    }

    #[test]
    fn a_drain_keeps_a_pack_in_two_domains_while_it_can_and_needs_room_for_all() {
        let (packs, rooms) = store(&[("a", 99), ("b", 99), ("b", 99), ("c", 5)]);
        let moves = drain(packs, rooms, SeatId(0)).unwrap();
        assert_eq!([1, 2, 3].map(|seat| arrivals(&moves, seat)), [0, 7, 5]);

        let (packs, rooms) = store(&[("a", 99), ("b", 99), ("c", 11)]);
        assert!(drain(packs, rooms, SeatId(0)).is_none());
    }

    #[test]
    fn a_rebalance_gives_a_new_node_its_share_but_crowds_no_domain() {
        let (packs, rooms) = store(&[("a", 99), ("b", 99), ("c", 99)]);
        let plan = rebalance(packs, rooms, || false);
        assert_eq!((plan.moves.len(), arrivals(&plan.moves, 2), plan.is_complete), (8, 8, true));

        let (packs, rooms) = store(&[("a", 99), ("b", 99), ("b", 99)]);
        let moves = rebalance(packs, rooms, || false).moves;
        assert!(moves.len() == 6 && moves.iter().all(|it| it.from == SeatId(1)), "{moves:?}");
    }

    #[test]
    fn a_rebalance_that_is_late_still_plans_one_move() {
        let (packs, rooms) = store(&[("a", 99), ("b", 99), ("c", 99)]);
        let plan = rebalance(packs, rooms, || true);
        assert_eq!((plan.moves.len(), plan.is_complete), (1, false));
    }
}
