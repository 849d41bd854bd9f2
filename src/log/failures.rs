//! The nodes that drop out of a step, and whether a quorum is left.

use std::io;

use super::append::is_outranked;
use super::members::{Member, seats_of};
use crate::cluster::Cluster;
use crate::format::{Roster, SeatId};
use crate::node::{is_full, is_local_fault};
use crate::runtime::local_fault;
use crate::{Error, ErrorKind, Remedy, Result};

/// Why some nodes dropped out of a step.
#[derive(Default)]
pub(super) struct Failures {
    pub reasons: Vec<(SeatId, String)>,
    local: Option<Error>,
    pub is_outranked: bool,
    has_full: bool,
}

impl Failures {
    /// Keeps the members that succeeded, and returns their answers.
    pub fn sift<T>(&mut self, members: &mut Vec<Member>, answers: Vec<io::Result<T>>) -> Vec<T> {
        let mut kept = Vec::new();
        for (member, answer) in std::mem::take(members).into_iter().zip(answers) {
            match answer {
                Ok(answer) => {
                    members.push(member);
                    kept.push(answer);
                }
                Err(error) => self.add(&member, &error),
            }
        }
        kept
    }

    fn add(&mut self, member: &Member, error: &io::Error) {
        let (node, location) = (member.seat.to_string(), &member.node.location);
        if is_outranked(error) {
            self.is_outranked = true;
        } else if is_local_fault(error) {
            let fault = self.local.insert(local_fault(error));
            tracing::warn!(target: "duplet", node, "{node} is left out of a commit: {fault}");
        } else {
            let may_wake = error.kind() == io::ErrorKind::TimedOut;
            tracing::warn!(target: "duplet", node, may_wake, "cannot write to {node} at {location:?}: {error}");
        }
        self.has_full |= is_full(error);
        self.reasons.push((member.seat, error.to_string()));
    }

    /// Fails, saying that nothing was changed, unless `members` are a write quorum.
    pub fn require_quorum(
        &self,
        cluster: &Cluster,
        roster: &Roster,
        members: &[Member],
    ) -> Result<()> {
        let well = seats_of(members);
        if roster.is_write_quorum(well.iter().copied()) {
            return Ok(());
        }
        Err(self.local.clone().unwrap_or_else(|| {
            cluster
                .view()
                .too_few_to_write(roster, &well, &self.reasons)
                .for_lack_of_space(self.has_full)
        }))
    }

    /// The error for a commit that missed its quorum, and may have reached some nodes.
    pub fn outcome_unknown(&self) -> Error {
        let reasons: Vec<_> =
            self.reasons.iter().map(|(seat, why)| format!("{seat}: {why}")).collect();
        let message = format!(
            "the outcome is unknown: the commit reached too few nodes ({}); it will take effect whole \
         or not at all, and reads may show either until the store is settled or a later \
         write succeeds",
            reasons.join("; ")
        );
        let nodes = self.reasons.iter().map(|(seat, _)| seat.to_string()).collect();
        Error::new(ErrorKind::OutcomeUnknown, message).with_remedy(Remedy::Settle).with_nodes(nodes)
    }
}
