//! The error for too few nodes, which names each node that is wanting and why.

use super::probed::ProbedNode;
use crate::format::{Roster, SeatId};
use crate::{Error, ErrorKind};

/// `failures` say why some seats are not `well`. For the others, the probe's remarks do.
pub(super) fn no_quorum(
    nodes: &[ProbedNode],
    roster: &Roster,
    need: &str,
    well: &[SeatId],
    failures: &[(SeatId, String)],
    next_step: &str,
) -> Error {
    let (mut names, mut reasons) = (Vec::new(), Vec::new());
    for found in nodes.iter().filter(|found| found.seat.is_none_or(|it| !well.contains(&it))) {
        let failure = failures.iter().find(|(seat, _)| Some(*seat) == found.seat).map(|it| &it.1);
        let why = failure.or(found.remark.as_ref()).map_or("it is not in this write", |why| why);
        let name = found.seat.map(|seat| format!("{seat} at ")).unwrap_or_default();
        reasons.push(format!("{name}{:?}: {why}", found.node.location));
        names.extend(found.seat.map(|seat| seat.to_string()));
    }
    for seat in roster.seats.iter().filter(|it| nodes.iter().all(|found| found.seat != Some(it.id)))
    {
        reasons.push(format!("{}: it is not listed", seat.id));
        names.push(seat.id.to_string());
    }
    Error::new(ErrorKind::NoQuorum, format!("{need} ({}); {next_step}", reasons.join("; ")))
        .with_nodes(names)
}
