//! Detects a store whose two halves have each replaced the other and gone on alone. Taking the
//! journal of higher rank would silently drop the commits of the other half.

use super::probe::Replica;
use super::probed::ProbedNode;
use crate::format::Roster;
use crate::{Error, ErrorKind, Result};

/// `ours` is the roster of the journal of highest rank.
pub(super) fn refuse_fork(found: &[ProbedNode], ours: &Roster) -> Result<()> {
    let away = found.iter().filter(|it| it.is_away());
    let away: Vec<_> = away.map(|it| &it.node.location).collect();
    let is_fork = |it: &&ProbedNode| it.whole().is_some_and(|whole| has_forked(found, ours, whole));
    let others: Vec<_> = found.iter().filter(is_fork).map(|it| &it.node.location).collect();
    if others.is_empty() {
        return Ok(());
    }
    if !away.is_empty() {
        return Err(Error::new(
            ErrorKind::NoQuorum,
            format!(
                "the store may have forked: {others:?} and the other nodes each seem to have replaced \
                 the other half, and only {away:?} can tell; reconnect those, or list only the \
                 nodes of one half"
            ),
        ));
    }
    Err(Error::corrupt(format!(
        "the store has forked: {others:?} and the other nodes each replaced the other half and \
             went on alone; list only the nodes of one half"
    )))
}

/// Whether `other` belongs to a history that a quorum went on with apart from ours.
///
/// A seating that failed leaves the same roster on a few disks as a fork does on a quorum. Where
/// too few of those disks are at hand to tell which it was, it matters only if the journal has a
/// later record, since the seating itself holds nothing that could be lost.
fn has_forked(found: &[ProbedNode], ours: &Roster, other: &Replica) -> bool {
    let roster = &other.roster;
    if !roster.is_fork_of(ours) {
        return false;
    }
    let ousted: Vec<_> = roster.retired.iter().filter(|&&disk| ours.seats_disk(disk)).collect();
    let has_seating = |it: &Replica| ousted.iter().any(|disk| it.roster.retired.contains(disk));
    // Two halves never share a claim. A disk that shares ours has taken part in our epoch, so its
    // seating is that of a writer which held a lease too, and was outranked.
    let claim = |it: &ProbedNode| it.probe.as_ref()?.claim;
    let has_ours = |it: &&ProbedNode| it.whole().is_some_and(|whole| *whole.roster == *ours);
    let our_claims: Vec<_> = found.iter().filter(has_ours).filter_map(claim).collect();
    let (mut took_it, mut may_have_taken_it) = (Vec::new(), Vec::new());
    for seat in &roster.seats {
        let copies = found.iter().filter(|it| it.marker.is_some_and(|it| it.disk == seat.disk));
        let lacks_it = |it: &ProbedNode| {
            it.has_no_journal()
                || claim(it).is_some_and(|claim| our_claims.contains(&claim))
                || it.whole().is_some_and(|it| !has_seating(it))
        };
        if !copies.clone().any(lacks_it) {
            may_have_taken_it.push(seat.id);
            if copies.filter_map(ProbedNode::whole).any(has_seating) {
                took_it.push(seat.id);
            }
        }
    }
    let has_gone_on = other.previous_roster.is_fork_of(ours);
    roster.is_write_quorum(if has_gone_on { may_have_taken_it } else { took_it })
}
