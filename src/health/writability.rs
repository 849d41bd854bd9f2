//! Whether a put would work, judged by the rules that a put follows.

use super::status::{Problem, ProblemKind};
use crate::cluster::{ClusterView, NodeState, ProbedNode};
use crate::format::{Geometry, SeatId, default_cell_bytes};
use crate::node::{Queue, Site, ask};
use crate::objects::{Objects, Purpose, Room};
use crate::runtime::Wait;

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

/// `rooms` are of the nodes that answer.
pub(super) fn writability(objects: &Objects, view: &ClusterView, rooms: &[Room]) -> Writability {
    // Even a delete needs room for its record, and on a node that is behind for the journal.
    let journal_bytes = objects.catalog.state().journal_bytes;
    let writable = seats_where(rooms, |room| {
        let is_online = view.holder(room.seat).is_some_and(|it| it.state == NodeState::Online);
        let needed_bytes = RECORD_BYTES + if is_online { 0 } else { journal_bytes };
        let free_bytes = room.site.free_bytes.unwrap_or(u64::MAX);
        room.is_writable() && free_bytes.saturating_add(room.reserved_bytes) >= needed_bytes
    });
    // An old disk that stands in for its replacement must take the next epoch too.
    let takes_writes = |old: &ProbedNode| {
        site_of(objects, old).is_some_and(|site| !site.is_read_only && !site.is_denied)
    };
    let sound = view
        .sound_seats()
        .filter(|&seat| writable.contains(&seat) && view.stand_in(seat).is_none_or(takes_writes));
    let can_commit = view.is_current
        && view.roster.is_write_quorum(writable.iter().copied())
        && view.roster.is_read_quorum(sound);

    let obstacle = if !view.is_current {
        None
    } else if can_commit {
        obstacle_to_put(objects, view, rooms)
    } else {
        let (quorum, why) = (write_quorum(view), why_not(view, rooms, &writable));
        let what = format!("nothing can be written: a commit needs {quorum} nodes, and {why}");
        Some(what + advice(rooms, false))
    };
    let obstacle = obstacle.map(|what| Problem::new(ProblemKind::NotWritable, what, None));
    Writability { can_commit, obstacle }
}

/// Where a location is and how much room it has, if it answers.
pub(super) fn site_of(objects: &Objects, found: &ProbedNode) -> Option<Site> {
    let timeout = objects.catalog.cluster.config.timeouts(Wait::All);
    ask(&found.node, Queue::Catalog, timeout, |node| node.io.site()).ok()
}

/// What stops a put of ordinary size in a store that can commit.
fn obstacle_to_put(objects: &Objects, view: &ClusterView, rooms: &[Room]) -> Option<String> {
    let reserve_bytes = objects.catalog.cluster.config.reserve_bytes as u64;
    let has_room = seats_where(rooms, |room| {
        let needed_bytes =
            reserve_bytes.saturating_sub(room.reserved_bytes) + COMMIT_BYTES.min(reserve_bytes);
        room.is_writable() && room.site.free_bytes.is_none_or(|free| free >= needed_bytes)
    });
    if !view.roster.is_write_quorum(has_room.iter().copied()) {
        let (quorum, why) = (write_quorum(view), why_not(view, rooms, &has_room));
        let what = format!("only deletes work: a put needs {quorum} nodes with room, and {why}");
        return Some(what + advice(rooms, true));
    }

    let (layout, put_bytes) =
        (objects.default_layout(), objects.settings.staged_bytes.max(1) as u64);
    // An upgrade may have left the higher quorum to the next pack.
    let k = objects.catalog.state().k_for(&layout);
    if has_room.len() < k {
        let why = why_not(view, rooms, &has_room);
        let what = format!("puts fail unless they are small: {layout} needs {k} nodes, and {why}");
        return Some(what + advice(rooms, false));
    }
    let geometry = Geometry::new(&layout, default_cell_bytes(&layout, false), put_bytes, false);
    let demand = Purpose::Put.demand(&layout, objects.format(), geometry.shard_bytes());
    let shortage = demand.place(rooms, &view.roster).err()?;
    let well =
        seats_where(rooms, |room| shortage.reasons.iter().all(|(seat, _)| *seat != room.seat));
    let (needed, why) = (shortage.needed, why_not(view, rooms, &well));
    let what = format!(
        "puts fail unless they are small: a pack of {layout} needs {needed} nodes that are well \
         and have room, and {why}"
    );
    Some(what + advice(rooms, shortage.has_full))
}

fn seats_where(rooms: &[Room], holds: impl Fn(&Room) -> bool) -> Vec<SeatId> {
    rooms.iter().filter(|room| holds(room)).map(|room| room.seat).collect()
}

fn write_quorum(view: &ClusterView) -> usize {
    view.roster.counts([]).map(|count| count.write).max().unwrap_or(1)
}

/// Says of each seat that is not among the `well` why it is not.
fn why_not(view: &ClusterView, rooms: &[Room], well: &[SeatId]) -> String {
    let why = |seat: SeatId| match rooms.iter().find(|room| room.seat == seat) {
        None => "is away",
        Some(room) => room.hindrance().unwrap_or("is full"),
    };
    let others = view.roster.seats.iter().filter(|seat| !well.contains(&seat.id));
    others.map(|seat| format!("{} {}", seat.id, why(seat.id))).collect::<Vec<_>>().join(", ")
}

fn advice(rooms: &[Room], is_full: bool) -> &'static str {
    if is_full {
        "; delete objects and `duplet compact`, add a node, or replace a full one by a larger"
    } else if rooms.iter().any(|room| room.site.is_denied) {
        "; run duplet as the owner of the nodes, or give them back to this user with `chown -R`"
    } else {
        ""
    }
}
