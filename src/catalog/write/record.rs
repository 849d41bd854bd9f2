//! Commits one record.
//!
//! Invariant: a node that misses or fails a record takes no more in this epoch, and a record that
//! misses its quorum ends the epoch. So each member's journal is the writer's, byte for byte.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::reserve::{Spend, with_reserve};
use super::{CommitGuard, Failures};
use crate::catalog::delta::Delta;
use crate::catalog::journal::{Journal, check_record};
use crate::catalog::probe::highest_claim;
use crate::catalog::roster::{Roster, SeatId};
use crate::format::{Epoch, FileName};
use crate::node::{Node, is_full};
use crate::sabotage::Defence;
use crate::{Error, ErrorKind, Result};

#[derive(Debug, thiserror::Error)]
#[error("another writer has taken over")]
struct Outranked;

pub(super) fn is_outranked(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Outranked>())
}

/// Whether a failed write may have left the node showing bytes that it does not have.
pub(super) fn casts_doubt(error: &io::Error) -> bool {
    !is_full(error) && !is_outranked(error)
}

/// Two writers may hold a lease at once, so a write under one counts only if our claim is the highest *after* it.
fn check_claim(node: &Node, epoch: Epoch) -> io::Result<()> {
    if !node.io.locks_exclude() && highest_claim(node)? != Some(epoch) {
        return Defence::ClaimCheck.run(|| Err(io::Error::other(Outranked)));
    }
    Ok(())
}

/// Runs `write`, and then checks the claim. A later writer removes an earlier one's files, so a
/// file that has gone is a reason to check it too.
pub(super) fn under_claim(
    node: &Node,
    epoch: Epoch,
    write: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    match write() {
        Ok(()) => check_claim(node, epoch),
        Err(error) if error.kind() == io::ErrorKind::NotFound => match check_claim(node, epoch) {
            Err(outranked) if is_outranked(&outranked) => Err(outranked),
            _ => Err(error),
        },
        Err(error) => Err(error),
    }
}

/// Appends one record durably. Sets `may_have_landed` as soon as all of it may be there.
pub(super) fn append(
    node: &Node,
    file: FileName,
    offset: u64,
    record: &[u8],
    spend: Spend,
    may_have_landed: Option<&AtomicBool>,
) -> io::Result<()> {
    with_reserve(node, spend, || {
        let mut sink = node.io.append(file, offset)?;
        let written = node.write(&mut *sink, &[record]);
        if !written.as_ref().is_err_and(is_full) {
            may_have_landed.inspect(|flag| flag.store(true, SeqCst));
        }
        written?;
        Defence::Append.run(|| sink.sync()).or_else(|error| Defence::NoRetry.run(|| Err(error)))?;
        sink.publish()
    })
}

impl CommitGuard<'_> {
    /// Locks the journal, which must still be as this epoch left it.
    pub(super) fn journal<'c>(
        &mut self,
        catalog: &'c crate::catalog::Catalog,
    ) -> Result<crate::runtime::MutexGuard<'c, Journal>> {
        let journal = catalog.journal.lock();
        if journal.tip().rank != self.tenure.rank {
            self.is_broken = true;
            return Err(Error::new(
                ErrorKind::Busy,
                "nothing was changed: another writer has taken over; try again",
            ));
        }
        Ok(journal)
    }

    /// The error for a quorum that this turn lacks, if that is only for another writer's locks. The
    /// turn was taken for a smaller quorum, so it ends, and the next one tries for them again.
    fn blame_rival(&mut self, quorum: &Roster, error: Error) -> Error {
        if !quorum.is_write_quorum(self.tenure.seats().chain(self.turn.busy.iter().copied())) {
            return error;
        }
        self.is_broken = true;
        let seats: Vec<_> = self.turn.busy.iter().map(SeatId::to_string).collect();
        let message = format!(
            "nothing was changed: another writer holds the lock of {}; try again",
            seats.join(", ")
        );
        Error::new(ErrorKind::Busy, message)
    }

    /// Commits `delta`, and `roster` if it changes, and applies them to the state.
    pub(super) fn commit(
        &mut self,
        journal: &mut Journal,
        roster: Option<Arc<Roster>>,
        delta: Delta,
        spend: Spend,
    ) -> Result<()> {
        let (catalog, epoch) = (self.catalog, self.tenure.epoch);
        let (record, tip) = journal.record(&catalog.state(), epoch, roster.clone(), &delta);
        check_record(&catalog.state(), &record, tip)?;
        let quorum = roster.clone().unwrap_or_else(|| catalog.state().roster.clone());
        let mut failures = Failures::default();
        failures
            .require_quorum(catalog, &quorum, &self.tenure.members)
            .map_err(|error| self.blame_rival(&quorum, error))?;

        let (record, may_have_landed) = (Arc::new(record), Arc::new(AtomicBool::new(false)));
        let files: Vec<_> = self.tenure.members.iter().map(|member| member.journal).collect();
        let (offset, bytes, flag) = (journal.tip().bytes, record.clone(), may_have_landed.clone());
        let job = move |index: usize, node: &Node| {
            under_claim(node, epoch, || {
                append(node, files[index], offset, &bytes, spend, Some(&flag))
            })
        };
        let is_quorum = |seats: &[SeatId]| quorum.is_write_quorum(seats.iter().copied());
        let answers = catalog.on_each(self.turn, &self.tenure.members, is_quorum, job);
        let mut is_unknown = may_have_landed.load(SeqCst);
        for (member, answer) in self.tenure.members.iter_mut().zip(&answers) {
            member.room.spend(record.len() as u64, spend);
            if let Err(error) = answer {
                is_unknown |= error.kind() == io::ErrorKind::TimedOut;
                self.distrusted.extend(casts_doubt(error).then_some(member.disk));
            }
        }
        failures.sift(&mut self.tenure.members, answers);
        if let Err(refusal) = failures.require_quorum(catalog, &quorum, &self.tenure.members) {
            self.is_broken = true;
            return Err(if is_unknown { outcome_unknown(&failures) } else { refusal });
        }

        let has_moved = catalog.state.write().apply(tip, roster, delta);
        catalog.generation.fetch_add(has_moved.into(), SeqCst);
        Arc::make_mut(&mut journal.bytes).extend_from_slice(&record);
        journal.tips.push(tip);
        self.tenure.rank = tip.rank;
        Ok(())
    }
}

fn outcome_unknown(failures: &Failures) -> Error {
    let reasons: Vec<_> =
        failures.reasons.iter().map(|(seat, why)| format!("{seat}: {why}")).collect();
    let message = format!(
        "the outcome is unknown: the commit reached too few nodes ({}); it will take effect whole \
         or not at all, and reads may show either until `duplet settle` (`Store::settle`) or a later \
         write succeeds",
        reasons.join("; ")
    );
    let nodes = failures.reasons.iter().map(|(seat, _)| seat.to_string()).collect();
    Error::new(ErrorKind::OutcomeUnknown, message).with_nodes(nodes)
}
