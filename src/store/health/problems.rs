//! Words for what is wrong with a store, and the commands that mend it.

use super::{NodeStatus, Problem};
use crate::catalog::{Found, NodeState, SeatId, View};
use crate::store::placement::Room;
use std::collections::BTreeMap;

const REPLACE: &str = "duplet replace STORE ";

/// A node that holds this many times its free space is called nearly full.
const NEARLY_FULL_RATIO: u64 = 19;

pub(super) fn overall_problems(
    view: &View,
    unavailable: &[String],
    lost: &[String],
) -> Vec<Problem> {
    let objects = |keys: &[String]| {
        if keys.len() == 1 {
            "1 object is".to_owned()
        } else {
            format!("{} objects are", keys.len())
        }
    };
    let all = [
        (
            !lost.is_empty(),
            format!("{} damaged beyond repair, and must be put again or deleted", objects(lost)),
        ),
        (
            !unavailable.is_empty(),
            format!("{} unreadable until nodes come back", objects(unavailable)),
        ),
        (
            !view.is_current,
            "too few nodes are sound to be sure that this is the latest state".to_owned(),
        ),
        (view.is_current && !is_writable(view, &[]), "too few nodes are there to write".to_owned()),
    ];
    all.into_iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, what)| Problem { what, remedy: None })
        .collect()
}

pub(super) fn node_problems(
    name: SeatId,
    node: &NodeStatus,
    found: Option<&Found>,
) -> Vec<Problem> {
    let NodeStatus { location, state, missing_shards, damaged_shards, .. } = node;
    let remark = match found {
        Some(found) if found.state == *state => found.remark.as_deref().unwrap_or_default(),
        Some(_) => "its shards cannot be listed or read",
        None => "no listed location holds it",
    };
    let (repair, replace) = ("duplet repair STORE --known".to_owned(), format!("{REPLACE}{name}"));
    let (advice, remedy) = match state {
        NodeState::Online => ("", None),
        NodeState::Stale | NodeState::Damaged => ("", Some(repair.clone())),
        NodeState::Replacing | NodeState::Unmarked => ("", Some(replace)),
        NodeState::Absent if found.is_some() => ("; reconnect it, or replace it", Some(replace)),
        _ if found.is_none() => (
            "; list its disk with `duplet attach`, or replace it",
            Some(format!("{replace} --with NEW")),
        ),
        _ => ("; bring its disk back, or replace it", Some(format!("{replace} --with NEW"))),
    };
    let what = format!("{name} at {location:?} is {state} ({remark}){advice}");
    let mut problems = Vec::from_iter(remedy.map(|remedy| Problem { what, remedy: Some(remedy) }));
    if missing_shards + damaged_shards > 0 {
        let what = format!(
            "{name} has shards to mend: {missing_shards} missing, {damaged_shards} damaged"
        );
        problems.push(Problem { what, remedy: Some(repair) });
    }
    problems
}

/// One command for all the nodes that are replaced in place reads less than one for each.
pub(super) fn join_replacements(problems: &mut [Problem]) {
    let remedies = problems.iter_mut().filter_map(|problem| problem.remedy.as_mut());
    let in_place: Vec<_> =
        remedies.filter(|it| it.starts_with(REPLACE) && !it.contains("--")).collect();
    let names: Vec<_> = in_place.iter().map(|remedy| &remedy[REPLACE.len()..]).collect();
    let joint = format!("{REPLACE}{}", names.join(" "));
    in_place.into_iter().for_each(|remedy| remedy.clone_from(&joint));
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

/// Leaves out those of `rooms` that are read-only.
pub(super) fn is_writable(view: &View, rooms: &[Room]) -> bool {
    let is_read_only = |seat| rooms.iter().any(|room| room.seat == seat && room.site.is_read_only);
    let seats = view.holders().map(|(seat, _)| seat).filter(|&seat| !is_read_only(seat));
    view.is_current && view.roster.is_write_quorum(seats)
}
