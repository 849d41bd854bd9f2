//! What is wrong with a store, in kinds and in words, and what mends it.
//!
//! Invariant: a problem has a remedy only if running it now would help. While a disk that comes
//! back could make an object readable, nothing advises replacing a disk or deleting an object.

use std::collections::BTreeMap;

use super::holes::Losses;
use super::status::{NodeStatus, Problem, ProblemKind};
use crate::cluster::{ClusterView, NodeState, ProbedNode, is_unmounted};
use crate::format::{Seat, SeatId};
use crate::index::State;
use crate::node::{Location, Site};
use crate::objects::Room;
use crate::{Layout, Remedy};

/// A node that holds this many times its free space is called nearly full.
const NEARLY_FULL_RATIO: u64 = 19;
/// A node with less free than this may not be able to take the commits that it has missed.
const CATCH_UP_BYTES: u64 = 4096;

/// What holds for the whole store, and decides which remedies can work.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    /// Whether enough nodes are sound for any maintenance to run.
    pub is_current: bool,
    pub can_commit: bool,
    /// Whether the seat's disk has yet to get its catalog, so that no other can take over from it.
    pub is_being_seated: bool,
    /// Whether the seat's location has no marker, and is too full or read-only to be set up again.
    pub is_location_unfit: bool,
    /// Whether the seat's location has an empty disk, and is not just where one used to be.
    pub has_blank_disk: bool,
    /// Whether the disks that are away may be all that can give some objects back.
    pub needs_absent: bool,
}

/// The shards that belong on one seat and are not whole.
#[derive(Clone, Copy, Default)]
pub(super) struct ShardFaults {
    pub missing: u64,
    pub damaged: u64,
    pub denied: u64,
    /// The length of the shortest of them that a repair could mend, if it could mend any.
    pub least_mendable_bytes: Option<u64>,
}

pub(super) fn overall_problems(
    view: &ClusterView,
    losses: &Losses,
    doubtful_packs: u64,
) -> Vec<Problem> {
    let objects = |keys: &[String]| match keys.len() {
        1 => "1 object is".to_owned(),
        many => format!("{many} objects are"),
    };
    let mut problems = Vec::new();
    let mut add = |kind, what, action| problems.push(Problem::new(kind, what, action));
    if !losses.lost.is_empty() {
        let is_listed = |disk| view.disks().filter_map(ProbedNode::disk).any(|it| it.id == disk);
        let advice = if view.roster.retired.iter().all(|&disk| is_listed(disk)) {
            "damaged beyond repair, and must be put again or deleted"
        } else {
            "beyond repair from the disks at hand, but a disk that was replaced or drained may \
             still hold what is missing; connect any such disk, list it beside the others with \
             `duplet attach`, and run `duplet repair`"
        };
        add(ProblemKind::ObjectsLost, format!("{} {advice}", objects(&losses.lost)), None);
    }
    if !losses.unavailable.is_empty() {
        let objects = objects(&losses.unavailable);
        add(
            ProblemKind::ObjectsUnavailable,
            format!(
                "{objects} unreadable until nodes come back, or this user may read their files"
            ),
            None,
        );
    }
    let (lost, unavailable) = (&losses.lost_in_snapshots, &losses.unavailable_in_snapshots);
    if !lost.paths.is_empty() {
        let what = format!(
            "{} beyond repair from the disks at hand, in versions that only snapshots have; the \
             store is not healthy until these snapshots go: {:?}",
            objects(&lost.paths),
            Vec::from_iter(&lost.snapshots)
        );
        add(ProblemKind::ObjectsLost, what, None);
    }
    if !unavailable.paths.is_empty() {
        let what = format!(
            "{} unreadable until nodes come back, in versions that only snapshots have",
            objects(&unavailable.paths)
        );
        add(ProblemKind::ObjectsUnavailable, what, None);
    }
    if doubtful_packs > 0 {
        let what = format!(
            "so many shards are damaged that some objects may be unreadable; only reading their \
             packs ({doubtful_packs}) can tell"
        );
        add(ProblemKind::ObjectsInDoubt, what, view.is_current.then_some(Remedy::Repair));
    }
    if !view.is_current {
        let what = "too few nodes are sound to be sure that this is the latest state";
        add(ProblemKind::NotCurrent, what.to_owned(), None);
    }
    problems
}

/// What is wrong with a seat's node, apart from its shards.
pub(super) fn node_problem(
    seat: SeatId,
    node: &NodeStatus,
    found: Option<&ProbedNode>,
    room: Option<&Room>,
    outlook: Outlook,
) -> Option<Problem> {
    let NodeStatus { location, state, .. } = node;
    let remark = match found {
        Some(found) if found.state == *state => found.remark.as_deref().unwrap_or_default(),
        Some(_) => "its shards cannot be listed or read",
        None => "no listed location holds it",
    };
    let kind = kind_of(*state, found, outlook)?;
    let in_place = Remedy::ReplaceInPlace(vec![seat.to_string()]);
    let elsewhere = Remedy::ReplaceElsewhere(seat.to_string());
    let (advice, remedy) = match state {
        _ if found.is_some_and(|found| found.is_denied) => (
            "; run duplet as its owner, or give it back to this user with `chown -R`".to_owned(),
            None,
        ),
        NodeState::Stale | NodeState::Damaged => {
            match hindered(seat, room, CATCH_UP_BYTES, outlook) {
                Some(advice_and_remedy) => advice_and_remedy,
                None if outlook.can_commit => (String::new(), Some(Remedy::Repair)),
                None => ("; it catches up once enough nodes can be written".to_owned(), None),
            }
        }
        NodeState::Replacing => match hindered(seat, room, CATCH_UP_BYTES, outlook) {
            Some(advice_and_remedy) => advice_and_remedy,
            None if outlook.can_commit => (String::new(), Some(in_place)),
            None => ("; it can be finished once enough nodes can be written".to_owned(), None),
        },
        NodeState::Unmarked if outlook.is_location_unfit => (
            "; its disk is full or read-only, so mend that and have it marked again, or else replace it".to_owned(),
            Some(elsewhere),
        ),
        NodeState::Unmarked => {
            ("; leave the disk in, and have it marked again".to_owned(), Some(in_place))
        }
        _ if outlook.needs_absent || !outlook.is_current => {
            ("; bring its disk back, since the store cannot do without it".to_owned(), None)
        }
        _ if outlook.is_location_unfit => (
            "; reconnect it, or replace it, but not by what is there now, which is too small or read-only".to_owned(),
            Some(elsewhere),
        ),
        _ if found.is_some_and(ProbedNode::is_blank) => {
            ("; reconnect it, or put a new disk there and replace it".to_owned(), Some(in_place))
        }
        _ if found.is_none() => {
            ("; list its disk with `duplet attach`, or replace it".to_owned(), Some(elsewhere))
        }
        _ => ("; bring its disk back, or replace it".to_owned(), Some(elsewhere)),
    };
    let what = format!("{seat} at {location:?} is {state} ({remark}){advice}");
    Some(Problem::new(kind, what, remedy.filter(|it| can_help(it, outlook))).on(seat))
}

/// `None` for a node that is well.
fn kind_of(state: NodeState, found: Option<&ProbedNode>, outlook: Outlook) -> Option<ProblemKind> {
    Some(match state {
        NodeState::Online => return None,
        _ if found.is_some_and(|found| found.is_denied) => ProblemKind::NodeUnusable,
        NodeState::Stale | NodeState::Damaged => ProblemKind::CatalogBehind,
        NodeState::Replacing => ProblemKind::ReplaceUnfinished,
        NodeState::Hung => ProblemKind::NodeHung,
        NodeState::Unmarked => ProblemKind::NodeUnmarked,
        NodeState::Foreign | NodeState::Duplicate | NodeState::Retired => ProblemKind::NodeUnusable,
        NodeState::Absent if !outlook.has_blank_disk => ProblemKind::NodeUnplugged,
        NodeState::Absent if outlook.is_location_unfit => ProblemKind::NodeUnusable,
        NodeState::Absent => ProblemKind::NodeBlank,
    })
}

pub(super) fn shard_problem(
    seat: SeatId,
    faults: ShardFaults,
    room: Option<&Room>,
    outlook: Outlook,
) -> Option<Problem> {
    let ShardFaults { missing, damaged, denied, least_mendable_bytes } = faults;
    if missing + damaged + denied == 0 {
        return None;
    }
    let mut what = format!("{seat} has shards to mend: {missing} missing, {damaged} damaged");
    if denied > 0 {
        what += &format!(", {denied} that this user may not open (see their owner and mode)");
    }
    let (advice, remedy) = match least_mendable_bytes {
        None => ("; too little of their packs is at hand to rebuild them".to_owned(), None),
        Some(bytes) => {
            hindered(seat, room, bytes, outlook).unwrap_or((String::new(), Some(Remedy::Repair)))
        }
    };
    let remedy = remedy.filter(|it| can_help(it, outlook));
    Some(Problem::new(ProblemKind::ShardsToMend, what + &advice, remedy).on(seat))
}

fn can_help(remedy: &Remedy, outlook: Outlook) -> bool {
    outlook.is_current && !(outlook.needs_absent && matches!(remedy, Remedy::ReplaceElsewhere(_)))
}

/// Whether a location that has no marker shows a disk, and not the gap that `seat`'s disk has left.
/// `rooms` are of the nodes in use.
pub(super) fn shows_a_disk(seat: &Seat, location: &Location, site: &Site, rooms: &[Room]) -> bool {
    // A new file system lacks the node's directory, but so does the one that a disk was mounted on.
    let is_own_mount =
        site.mount_depth.is_some() && rooms.iter().all(|room| room.site.volume != site.volume);
    let has_directory = site.access.is_some();
    location.path().is_none()
        || (!is_unmounted(seat, &location.label(), site) && (has_directory || is_own_mount))
}

/// Whether a location without a marker could not be set up to hold `shard_bytes` more.
pub(super) fn is_unfit(site: &Site, shard_bytes: u64) -> bool {
    site.is_read_only || site.free_bytes.is_some_and(|free| free < shard_bytes + CATCH_UP_BYTES)
}

/// The advice and the remedy for a node to which a repair could not write `bytes`.
fn hindered(
    seat: SeatId,
    room: Option<&Room>,
    bytes: u64,
    outlook: Outlook,
) -> Option<(String, Option<Remedy>)> {
    let site = &room?.site;
    // Only a commit takes the seat from a disk that answers.
    let can_replace = outlook.can_commit && !outlook.is_being_seated;
    let replace = can_replace.then(|| Remedy::ReplaceElsewhere(seat.to_string()));
    let (advice, remedy) = if site.is_read_only {
        ("its disk is read-only, so make that writable and repair it, or else replace it", replace)
    } else if site.is_denied {
        ("this user may not write to it, so repair it as its owner, or first `chown -R` it", None)
    } else if site.free_bytes.is_some_and(|free| free < bytes) {
        (
            "its disk is full, so free some space and repair it, or else replace it by a larger one",
            replace,
        )
    } else {
        return None;
    };
    Some((format!("; {advice}"), remedy))
}

/// What to say of a listed location that holds no seat.
pub(super) fn unused_location(found: &ProbedNode, is_healthy: bool) -> String {
    let advice = match found.state {
        NodeState::Replacing => "; run the same `duplet replace` again to finish it",
        NodeState::Absent | NodeState::Hung if !is_healthy => {
            "; bring its disk back, or take it off the list in duplet.toml if that is gone for good"
        }
        NodeState::Retired if is_healthy => {
            "; unless a command is at work on it, take it off the list in duplet.toml"
        }
        NodeState::Retired => "; its shards are read where no others will do, so keep it for now",
        _ => "",
    };
    let (location, remark) = (&found.node.location, found.remark.as_deref().unwrap_or_default());
    format!("{location:?} is listed but not used: {remark}{advice}")
}

/// One command for all the nodes that are replaced in place reads less than one for each.
pub(super) fn join_replacements(problems: &mut [Problem]) {
    let is_in_place = |it: &&mut Problem| matches!(it.action, Some(Remedy::ReplaceInPlace(_)));
    let in_place: Vec<_> = problems.iter_mut().filter(is_in_place).collect();
    let joint = Remedy::ReplaceInPlace(in_place.iter().filter_map(|it| it.node.clone()).collect());
    for problem in in_place {
        (problem.action, problem.remedy) = (Some(joint.clone()), Some(joint.command_line()));
    }
}

pub(super) fn nearly_full(nodes: &[NodeStatus]) -> Option<String> {
    let is_tight = |node: &&NodeStatus| {
        node.free_bytes.is_some_and(|free| free <= node.used_bytes / NEARLY_FULL_RATIO)
    };
    let names: Vec<_> =
        nodes.iter().filter(is_tight).filter_map(|node| node.name.as_deref()).collect();
    (!names.is_empty()).then(|| {
        format!(
            "little space is left on {}; delete and `duplet compact`, or `duplet add` a node and \
         `duplet rebalance`",
            names.join(", ")
        )
    })
}

pub(super) fn shared_disks(rooms: &[Room]) -> Vec<String> {
    let mut by_device: BTreeMap<&str, Vec<String>> = BTreeMap::new();
    for room in rooms {
        by_device.entry(&room.site.device).or_default().push(room.seat.to_string());
    }
    let shared = by_device.into_iter().filter(|(_, seats)| seats.len() > 1);
    shared
        .map(|(device, seats)| {
            format!("{} share a disk or host ({device}), and will fail together", seats.join(", "))
        })
        .collect()
}

pub(super) fn read_only(rooms: &[Room]) -> Option<String> {
    let seats = rooms.iter().filter(|room| room.site.is_read_only);
    let names: Vec<_> = seats.map(|room| room.seat.to_string()).collect();
    (!names.is_empty()).then(|| {
        let names = names.join(", ");
        format!(
            "the file system of {names} is read-only; if that is not meant, its disk may be failing"
        )
    })
}

/// The warning for data in a layout that survives fewer losses than the default.
pub(super) fn weaker_data(state: &State) -> Option<String> {
    let (weakest, default_layout) =
        (state.layouts_in_use().min_by_key(|it| it.survives())?, state.default_layout());
    let (least, usual) = (weakest.survives(), default_layout.survives());
    (least < usual).then(|| {
        format!(
            "some data is in {weakest}, so the number of nodes that the store can lose is {least}, \
             and not the {usual} of {default_layout}"
        )
    })
}

/// The warning for a catalog that survives fewer losses than the data, as after release 1.
pub(super) fn weaker_catalog(state: &State) -> Option<String> {
    let data = state.layouts_in_use().map(Layout::survives).min()?;
    // A commit lies on W nodes.
    let catalog = state.roster.counts([]).map(|count| count.write - 1).min()?;
    (catalog < data).then(|| {
        format!(
            "the data would survive the loss of {data} nodes, but the catalog survives only \
             {catalog}; `duplet upgrade`, with all nodes there, makes it as safe, and every write \
             then needs {} nodes",
            data + 1
        )
    })
}
