//! Commits one record.
//!
//! Invariant: a node that misses or fails a record takes no more in this epoch, and a record that
//! misses its quorum ends the epoch. So each member's journal is the writer's, byte for byte.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::reserve::with_reserve;
use super::{Failures, Pen};
use crate::catalog::delta::Delta;
use crate::catalog::journal::{Journal, MAX_JOURNAL_BYTES, MAX_RECORD_BYTES};
use crate::catalog::probe::highest_claim;
use crate::catalog::roster::{Roster, SeatId};
use crate::node::{Epoch, FileName, Node, is_full};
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
pub(super) fn check_claim(node: &Node, epoch: Epoch) -> io::Result<()> {
    if !node.io.locks_exclude() && highest_claim(node)? != Some(epoch) {
        return Defence::ClaimCheck.run(|| Err(io::Error::other(Outranked)));
    }
    Ok(())
}

/// Appends one record durably. Sets `may_have_landed` as soon as all of it may be there.
pub(super) fn append(
    node: &Node,
    file: FileName,
    offset: u64,
    record: &[u8],
    may_use_reserve: bool,
    may_have_landed: Option<&AtomicBool>,
) -> io::Result<()> {
    with_reserve(node, may_use_reserve, || {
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

impl Pen<'_> {
    /// Locks the journal, which must still be as this epoch left it.
    pub(super) fn journal<'c>(
        &mut self,
        catalog: &'c crate::catalog::Catalog,
    ) -> Result<parking_lot::MutexGuard<'c, Journal>> {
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

    /// Commits `delta`, and `roster` if it changes, and applies them to the state.
    pub(super) fn commit(
        &mut self,
        journal: &mut Journal,
        roster: Option<Arc<Roster>>,
        delta: Delta,
        may_use_reserve: bool,
    ) -> Result<()> {
        let (catalog, epoch) = (self.catalog, self.tenure.epoch);
        let (record, tip) = journal.record(&catalog.state(), epoch, roster.clone(), &delta);
        if record.len() > MAX_RECORD_BYTES || tip.bytes > MAX_JOURNAL_BYTES {
            return Err(Error::invalid(format!(
                "nothing was changed: the commit takes {} bytes, and the journal's limits are 256 \
                 MiB a commit and 2 GiB in all; use smaller batches, or free space and run `duplet compact`",
                record.len()
            )));
        }
        let quorum = roster.clone().unwrap_or_else(|| catalog.state().roster.clone());
        let mut failures = Failures::default();
        failures.require_quorum(catalog, &quorum, &self.tenure.members)?;

        let (record, may_have_landed) = (Arc::new(record), Arc::new(AtomicBool::new(false)));
        let files: Vec<_> = self.tenure.members.iter().map(|member| member.journal).collect();
        let (offset, bytes, flag) = (journal.tip().bytes, record.clone(), may_have_landed.clone());
        let job = move |index: usize, node: &Node| {
            append(node, files[index], offset, &bytes, may_use_reserve, Some(&flag))?;
            check_claim(node, epoch)
        };
        let is_quorum = |seats: &[SeatId]| quorum.is_write_quorum(seats.iter().copied());
        let answers = catalog.on_each(self.turn, &self.tenure.members, is_quorum, job);
        let mut is_unknown = may_have_landed.load(SeqCst);
        for (member, answer) in self.tenure.members.iter_mut().zip(&answers) {
            member.room.spend(record.len() as u64, may_use_reserve);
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
         or not at all, and the next write settles which",
        reasons.join("; ")
    );
    let nodes = failures.reasons.iter().map(|(seat, _)| seat.to_string()).collect();
    Error::new(ErrorKind::OutcomeUnknown, message).with_nodes(nodes)
}
