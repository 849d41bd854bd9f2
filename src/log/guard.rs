//! The right to commit: the write locks, and an open epoch. This is where a commit becomes durable.
//!
//! Invariant: records reach a node in order, a node that fails one takes no more in this epoch, and a
//! record that misses its quorum ends the epoch. So each member's journal is the writer's, byte for
//! byte, or a start of it while the member is behind.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::append::{install, owner};
use super::backlog::Record;
use super::failures::Failures;
use super::follower::Journal;
use super::install::tidy;
use super::members::{Member, OpenEpoch, Replicator, Room, seats_of};
use super::run_writer::{RunWriter, WrittenRun};
use crate::cluster::Cluster;
use crate::cluster::reserve::{self, Spend};
use crate::format::journal::{MAX_JOURNAL_BYTES, MAX_RECORD_BYTES, seal_checkpoint, seal_record};
use crate::format::{Area, CheckpointHead, Epoch, FileName, Format, Rank, Roster, RunRef, SeatId};
use crate::node::{Listed, Node};
use crate::runtime::{MutexGuard, Round};
use crate::{Error, ErrorKind, Remedy, Result};

/// More than the head of any record takes, with a roster of the most seats.
const HEAD_ALLOWANCE: u64 = 2 << 20;

pub(crate) struct CommitGuard<'a> {
    pub(super) replicator: Replicator<'a>,
    pub(super) open: &'a mut OpenEpoch,
    /// Set by a failure that ends the epoch.
    pub(super) is_broken: bool,
}

impl<'a> CommitGuard<'a> {
    pub(super) fn new(replicator: Replicator<'a>, open: &'a mut OpenEpoch) -> Self {
        Self { replicator, open, is_broken: false }
    }

    pub fn epoch(&self) -> Epoch {
        self.open.epoch
    }

    /// Whether a failure has ended the epoch, so that nothing more can be committed with this guard.
    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    /// Whether another writer may hold the locks too. Only a commit then shows that the state is the
    /// latest.
    pub fn has_leases(&self) -> bool {
        self.replicator.locks.has_leases()
    }

    /// Commits one record, and applies it to the state machine.
    pub fn append(&mut self, payload: &[u8], spend: Spend) -> Result<()> {
        self.append_with(None, payload, spend)
    }

    fn append_with(
        &mut self,
        new_roster: Option<Arc<Roster>>,
        payload: &[u8],
        spend: Spend,
    ) -> Result<()> {
        let (follower, cluster, epoch) =
            (self.replicator.follower, self.cluster(), self.open.epoch);
        let mut journal = self.lock_journal()?;
        let tip = journal.tip();
        if payload.len() > MAX_RECORD_BYTES
            || tip.bytes + payload.len() as u64 + HEAD_ALLOWANCE > MAX_JOURNAL_BYTES
        {
            return Err(Error::invalid(format!(
                "nothing was changed: the commit takes {} bytes, and the journal's limits are 256 \
                 MiB a commit and 2 GiB in all; use smaller batches, or free space and compact the store",
                payload.len()
            )).with_remedy(Remedy::Compact));
        }
        let roster = new_roster.clone().unwrap_or_else(|| cluster.roster());
        let record = Arc::new(seal_record(tip, epoch, new_roster, payload));
        let prepared = follower.prepare_own(FileName::Journal(epoch, 0), Some(tip), &record)?;
        let mut failures = Failures::default();
        failures
            .require_quorum(cluster, &roster, &self.open.members)
            .map_err(|error| self.blame_rival(&roster, error))?;

        let shared = Arc::new(Record {
            epoch,
            offset: tip.bytes,
            bytes: record.clone(),
            spend,
            round: Round::new(self.open.members.len()),
            may_have_landed: AtomicBool::new(false),
        });
        // A member that is behind may get the record within a whole journal, which sets no flag.
        let mut is_unknown = self.open.members.iter().any(|member| !member.backlog.is_clear());
        let is_quorum = |seats: &[SeatId]| roster.is_write_quorum(seats.iter().copied());
        let answers = self.replicator.replicate(self.open, &journal.bytes, &shared, is_quorum);

        is_unknown |= shared.may_have_landed.load(SeqCst);
        for (member, answer) in self.open.members.iter_mut().zip(&answers) {
            member.room.spend(record.len() as u64, spend);
            if let Err(error) = answer {
                is_unknown |= error.kind() == io::ErrorKind::TimedOut;
                self.replicator.suspects.note_failure(member, error);
            }
        }
        failures.sift(&mut self.open.members, answers);
        if let Err(refusal) = failures.require_quorum(cluster, &roster, &self.open.members) {
            self.is_broken = true;
            return Err(if is_unknown { failures.outcome_unknown() } else { refusal });
        }
        follower.take_on(&mut journal, prepared, record);
        self.open.rank = journal.tip().rank;
        Ok(())
    }

    /// Commits a roster, and nothing else.
    pub(super) fn append_roster(&mut self, roster: Roster) -> Result<()> {
        let (roster, payload) =
            (Arc::new(roster), self.replicator.follower.machine.empty_payload());
        self.append_with(Some(roster.clone()), &payload, Spend::AllButLast)?;
        self.open.members.retain(|member| roster.seats_disk(member.disk));
        Ok(())
    }

    /// Makes the second commit of a change of roster, if the journal ends at the first.
    pub(super) fn finish_roster_change(&mut self) -> Result<()> {
        let roster = self.cluster().roster();
        if roster.previous_k.is_none() {
            return Ok(());
        }
        self.append_roster(roster.settled()).map_err(|error| {
            // Nothing may be committed on a joint roster, so this epoch is of no further use.
            self.is_broken = true;
            match error.kind() {
                ErrorKind::OutcomeUnknown => Error::new(
                    ErrorKind::NoQuorum,
                    format!("cannot finish a change of nodes: {error}"),
                ),
                _ => error,
            }
        })
    }

    /// Starts a run, which may be written after this guard has gone.
    pub fn start_run(&mut self) -> RunWriter {
        RunWriter::new(&self.replicator, self.open)
    }

    /// Whether a run that was written under an earlier guard may still be named. Another writer
    /// takes it for garbage, and a node may have joined since.
    pub fn can_name(&mut self, written: &WrittenRun) -> bool {
        // Under a lease, the removals of a writer that came in between may still be on their way.
        if self.has_leases() && written.run.epoch != self.open.epoch {
            return false;
        }
        let listed =
            Listed { file: written.run.file(), bytes: written.run.bytes(), unfinished: None };
        let has_run = move |_, node: &Node| Ok(node.io.list(Area::Catalog)?.contains(&listed));
        let answers = self.on_quorum(&self.cluster().roster(), has_run);
        self.open.members.iter().zip(answers).all(|(member, answer)| {
            written.failed.contains(&member.disk)
                || (written.holders.contains(&member.disk) && matches!(answer, Ok(true)))
        })
    }

    /// Commits a checkpoint: a new journal that starts from `runs` and `payload`. Each of the runs is
    /// one of the last checkpoint's, or one of `new_runs`.
    ///
    /// The other runs are removed only once it has its quorum. Until then a later writer may adopt a
    /// journal that names them.
    pub fn checkpoint(
        &mut self,
        format: Format,
        runs: Vec<RunRef>,
        payload: &[u8],
        new_runs: &[WrittenRun],
    ) -> Result<()> {
        let (follower, cluster, epoch) =
            (self.replicator.follower, self.cluster(), self.open.epoch);
        let mut journal = self.lock_journal()?;
        let (roster, mut failures) = (cluster.roster(), Failures::default());
        let mut members = self.open.members.clone();
        members.retain(|member| new_runs.iter().all(|run| run.holders.contains(&member.disk)));
        // Nothing names the new runs yet, so the epoch can go on without them.
        failures.require_quorum(cluster, &roster, &members)?;
        let rank = Rank { epoch, sequence: self.open.rank.sequence + 1 };
        let head = CheckpointHead { store: cluster.store(), rank, roster: roster.clone(), runs };
        let bytes = Arc::new(seal_checkpoint(format, &head, payload));
        let (file, theirs) = (FileName::Journal(epoch, self.open.next_serial()), bytes.clone());
        let prepared = follower.prepare_own(file, None, &bytes)?;

        self.open.members = members;
        let backlogs: Vec<_> = self.open.members.iter().map(|it| it.backlog.clone()).collect();
        let answers = self.on_quorum(&roster, move |index, node| {
            backlogs[index].wait()?;
            install(node, epoch, file, &[&theirs])
        });
        failures.sift(&mut self.open.members, answers);
        failures
            .require_quorum(cluster, &roster, &self.open.members)
            .inspect_err(|_| self.is_broken = true)?;
        for member in &mut self.open.members {
            member.journal = file;
        }
        self.open.rank = rank;
        follower.take_on(&mut journal, prepared, bytes);
        drop(journal);
        tidy(&mut self.replicator, self.open, &head.runs);
        tracing::debug!(target: "duplet", runs = head.runs.len(), "made a checkpoint");
        Ok(())
    }

    /// Fails, naming the full nodes, unless a quorum has its reserve whole and can take `bytes` more.
    pub fn require_room(&mut self, bytes: u64) -> Result<()> {
        // The members that are behind are asked only if the others will not do.
        let mut prompt = self.open.members.clone();
        prompt.retain(|member| member.backlog.is_clear());
        if prompt.len() < self.open.members.len()
            && self.cluster().roster().is_write_quorum(seats_of(&prompt))
            && self.require_room_on(prompt, bytes).is_ok()
        {
            return Ok(());
        }
        self.require_room_on(self.open.members.clone(), bytes)
    }

    fn require_room_on(&mut self, mut members: Vec<Member>, bytes: u64) -> Result<()> {
        let cluster = self.cluster();
        let (now, reserve_bytes) =
            (cluster.config.environment.elapsed(), cluster.config.reserve_bytes);
        let has_plenty =
            |it: &Member| !it.node.capabilities().has_free_space || it.room.has_plenty(bytes, now);
        if members.iter().all(has_plenty) {
            return Ok(());
        }
        let has_reserve: Vec<_> = members.iter().map(|it| it.room.has_reserve).collect();
        let (owner, roster) = (owner(self.open.epoch), cluster.roster());
        let measure = move |index: usize, node: &Node| {
            if !node.capabilities().has_free_space {
                return Ok(u64::MAX);
            }
            if !has_reserve[index] {
                reserve::restore(node, &node.io.list(Area::Catalog)?, reserve_bytes, owner)?;
            }
            let free_bytes = node.io.site()?.free_bytes.unwrap_or(u64::MAX);
            if free_bytes < bytes {
                return Err(io::Error::new(io::ErrorKind::StorageFull, "it is full"));
            }
            Ok(free_bytes)
        };
        let is_quorum = |seats: &[SeatId]| roster.is_write_quorum(seats.iter().copied());
        let answers = self.replicator.on_each(&members, is_quorum, measure);
        for (asked, answer) in members.iter().zip(&answers) {
            let free_bytes = answer.as_ref().map_or(0, |free_bytes| *free_bytes);
            if let Some(member) = self.open.members.iter_mut().find(|it| it.disk == asked.disk) {
                member.room = Room { has_reserve: answer.is_ok(), free_bytes, measured: now };
            }
        }
        let mut failures = Failures::default();
        failures.sift(&mut members, answers);
        failures.require_quorum(cluster, &roster, &members)
    }

    pub(super) fn cluster(&self) -> &'a Cluster {
        &self.replicator.follower.cluster
    }

    /// Locks the journal, which must still be as this epoch left it. Under a lease, a refresh may have
    /// taken on another writer's commits.
    pub(super) fn lock_journal(&mut self) -> Result<MutexGuard<'a, Journal>> {
        let journal = self.replicator.follower.lock_journal();
        if journal.tip().rank != self.open.rank {
            self.is_broken = true;
            return Err(Error::new(
                ErrorKind::Busy,
                "nothing was changed: another writer has taken over; try again",
            ));
        }
        Ok(journal)
    }

    fn on_quorum<T: Send + 'static>(
        &mut self,
        roster: &Roster,
        job: impl Fn(usize, &Node) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<io::Result<T>> {
        let is_quorum = |seats: &[SeatId]| roster.is_write_quorum(seats.iter().copied());
        self.replicator.on_each(&self.open.members, is_quorum, job)
    }

    /// The error for a quorum that is lacking, which is `error` unless another writer's locks are all
    /// that is in the way. Ours were taken for a smaller quorum, so the next commit takes them afresh.
    fn blame_rival(&mut self, roster: &Roster, error: Error) -> Error {
        let busy = &self.replicator.locks.busy;
        if !roster
            .is_write_quorum(seats_of(&self.open.members).into_iter().chain(busy.iter().copied()))
        {
            return error;
        }
        self.is_broken = true;
        let seats: Vec<_> = busy.iter().map(SeatId::to_string).collect();
        let message = format!(
            "nothing was changed: another writer holds the lock of {}; try again",
            seats.join(", ")
        );
        Error::new(ErrorKind::Busy, message)
    }
}
