//! Whether a put would work, judged by the rules that a put follows.

use super::Problem;
use crate::catalog::{ClusterView, NodeState, ProbedNode, SeatId};
use crate::format::{Geometry, default_cell_bytes};
use crate::node::{Queue, ask};
use crate::store::Store;
use crate::store::placement::Room;
use crate::store::write::Purpose;

/// What a commit needs free besides the reserve: its record, and the files of a new epoch.
const COMMIT_BYTES: u64 = 16 << 10;
/// About the size of a record that adds nothing.
const RECORD_BYTES: u64 = 1 << 10;

pub(super) struct Writability {
    /// Whether a commit that adds nothing, such as a repair of the catalog, has its quorum.
    pub can_commit: bool,
    /// What stops a put of ordinary size, if anything does.
    pub obstacle: Option<Problem>,
}

impl Store {
    /// `rooms` are of the nodes that answer.
    pub(super) fn writability(&self, view: &ClusterView, rooms: &[Room]) -> Writability {
        let seats_where = |holds: &dyn Fn(&Room) -> bool| -> Vec<SeatId> {
            rooms.iter().filter(|room| holds(room)).map(|room| room.seat).collect()
        };
        // Even a delete needs room for its record, and on a node that is behind for the journal.
        let journal_bytes = self.0.catalog.state().journal_bytes;
        let can_take_record = |room: &Room| {
            let is_online = view.holder(room.seat).is_some_and(|it| it.state == NodeState::Online);
            let needed_bytes = RECORD_BYTES + if is_online { 0 } else { journal_bytes };
            let free_bytes = room.site.free_bytes.unwrap_or(u64::MAX);
            free_bytes.saturating_add(room.reserved_bytes) >= needed_bytes
        };
        let writable = seats_where(&|room| room.is_writable() && can_take_record(room));
        // An old disk that stands in for its replacement must take the next epoch too.
        let takes_writes = |old: &ProbedNode| {
            let timeout = self.0.options.io_timeout;
            let site = ask(&old.node, Queue::Catalog, timeout, |node| node.io.site());
            site.is_ok_and(|site| !site.is_read_only && !site.is_denied)
        };
        let sound = view.sound_seats().filter(|&seat| {
            writable.contains(&seat) && view.stand_in(seat).is_none_or(takes_writes)
        });
        let can_commit = view.is_current
            && view.roster.is_write_quorum(writable.iter().copied())
            && view.roster.is_read_quorum(sound);
        let reserve_bytes = self.0.options.tuning.reserve_bytes as u64;
        let has_room = seats_where(&|room| {
            let needed_bytes =
                reserve_bytes.saturating_sub(room.reserved_bytes) + COMMIT_BYTES.min(reserve_bytes);
            room.is_writable() && room.site.free_bytes.is_none_or(|free| free >= needed_bytes)
        });

        let layout = self.layout();
        let put_bytes = self.0.options.tuning.staged_bytes.max(1) as u64;
        let geometry = Geometry::new(&layout, default_cell_bytes(&layout, false), put_bytes, false);
        let demand = Purpose::Put.demand(&layout, geometry.shard_bytes());
        let why_not = |well: &[SeatId]| {
            let why = |seat: SeatId| match rooms.iter().find(|room| room.seat == seat) {
                None => "is away",
                Some(room) => room.hindrance().unwrap_or("is full"),
            };
            let others = view.roster.seats.iter().filter(|seat| !well.contains(&seat.id));
            others
                .map(|seat| format!("{} {}", seat.id, why(seat.id)))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let write_quorum = view.roster.counts([]).map(|count| count.write).max().unwrap_or(1);
        let (what, is_full) = if !view.is_current {
            return Writability { can_commit, obstacle: None };
        } else if !can_commit {
            let why = why_not(&writable);
            (
                format!("nothing can be written: a commit needs {write_quorum} nodes, and {why}"),
                false,
            )
        } else if !view.roster.is_write_quorum(has_room.iter().copied()) {
            let why = why_not(&has_room);
            (
                format!("only deletes work: a put needs {write_quorum} nodes with room, and {why}"),
                true,
            )
        } else if let Err(shortage) = demand.place(rooms, &view.roster) {
            let is_short =
                |room: &Room| shortage.reasons.iter().any(|(seat, _)| *seat == room.seat);
            let (needed, why) = (shortage.needed, why_not(&seats_where(&|room| !is_short(room))));
            let what = format!(
                "puts fail unless they are small: a pack of {layout} needs {needed} nodes that are \
                 well and have room, and {why}"
            );
            (what, shortage.has_full)
        } else {
            return Writability { can_commit, obstacle: None };
        };

        let advice = if is_full {
            "; delete objects and `duplet compact`, add a node, or replace a full one by a larger"
        } else if rooms.iter().any(|room| room.site.is_denied) {
            "; run duplet as the owner of the nodes, or give them back to this user with `chown -R`"
        } else {
            ""
        };
        Writability { can_commit, obstacle: Some(Problem { what: what + advice, remedy: None }) }
    }
}
