//! The nodes that drop out of a step, and whether a quorum is left.

use super::{Member, record};
use crate::catalog::Catalog;
use crate::catalog::roster::{Roster, SeatId};
use crate::node::{is_full, is_local_fault};
use crate::runtime::local_fault;
use crate::{Error, Result};
use std::io;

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
    pub(super) fn sift<T>(
        &mut self,
        members: &mut Vec<Member>,
        answers: Vec<io::Result<T>>,
    ) -> Vec<T> {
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
        if record::is_outranked(error) {
            self.is_outranked = true;
        } else if is_local_fault(error) {
            let fault = self.local.insert(local_fault(error));
            tracing::warn!(target: "duplet", node, "{node} is left out of a commit: {fault}");
        } else {
            tracing::warn!(target: "duplet", node, "cannot write to {node} at {location:?}: {error}");
        }
        self.has_full |= is_full(error);
        self.reasons.push((member.seat, error.to_string()));
    }

    /// Fails, saying that nothing was changed, unless `members` are a write quorum.
    pub(super) fn require_quorum(
        &self,
        catalog: &Catalog,
        roster: &Roster,
        members: &[Member],
    ) -> Result<()> {
        let well: Vec<_> = members.iter().map(|member| member.seat).collect();
        if roster.is_write_quorum(well.iter().copied()) {
            return Ok(());
        }
        Err(self.local.clone().unwrap_or_else(|| {
            catalog
                .view()
                .too_few_to_write(roster, &well, &self.reasons)
                .for_lack_of_space(self.has_full)
        }))
    }
}
