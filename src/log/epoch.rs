//! Opens an epoch, in the phases of Paxos: claim it on a quorum, adopt the highest journal, and
//! commit an empty record on top of that.
//!
//! Invariant: journals are read only after the claim is durable on their nodes. An earlier writer
//! can then get nothing more acknowledged there, so what is adopted holds all that it ever will.

use std::sync::Arc;

use super::append::claim;
use super::failures::Failures;
use super::follower::{Follower, Journal};
use super::install::{Update, tidy};
use super::members::{Member, OpenEpoch, Replicator, seats_of};
use super::start::Start;
use crate::cluster::{ClusterView, Depth, NodeState, ProbedNode};
use crate::format::journal::seal_record;
use crate::format::{Area, Epoch, FileName, Roster, SeatId};
use crate::node::{Queue, ask};
use crate::runtime::Wait;
use crate::{ErrorKind, Result};

pub(super) enum Opening {
    Open(OpenEpoch),
    /// Another writer got in between, which only leases allow.
    Outranked,
}

/// One attempt at opening an epoch.
struct Candidate<'a, 'r> {
    replicator: &'a mut Replicator<'r>,
    start: Start<'a>,
    epoch: Epoch,
    /// The nodes that have passed every phase so far.
    members: Vec<Member>,
    failures: Failures,
}

/// `view` must have been taken under the replicator's locks.
pub(super) fn open_epoch(
    replicator: &mut Replicator<'_>,
    view: &ClusterView,
    start: Start<'_>,
) -> Result<Opening> {
    let follower = replicator.follower;
    let (cluster, epoch) = (&follower.cluster, next_epoch(follower, view));
    let mut candidate =
        Candidate { replicator, start, epoch, members: Vec::new(), failures: Failures::default() };

    candidate.claim(view)?;
    if candidate.failures.is_outranked {
        return Ok(Opening::Outranked);
    }
    candidate.require_quorum(&view.roster)?;

    let view = cluster.probe_all(Depth::Thorough)?;
    if view.best.as_ref().is_some_and(|best| best.tip.rank.epoch >= epoch) {
        return Ok(Opening::Outranked);
    }
    let sound = candidate.confirm_members(&view)?;
    let adopted = follower.adopt(&mut follower.lock_journal(), &view);
    match adopted {
        Err(error)
            if error.kind() == ErrorKind::Unavailable
                && candidate.replicator.locks.has_leases() =>
        {
            return Ok(Opening::Outranked);
        }
        outcome => outcome?,
    }

    // Judging a replacement reads the index, which may refresh, so the journal is not locked meanwhile.
    let roster = Arc::new(candidate.seat_replacements(&view));
    let mut journal = follower.lock_journal();
    if view.best.as_ref().is_some_and(|best| best.tip != journal.tip()) {
        return Ok(Opening::Outranked);
    }
    match candidate.commit_first_record(&view, roster, &mut journal, sound) {
        Err(_) if candidate.failures.is_outranked => return Ok(Opening::Outranked),
        outcome => outcome?,
    }
    let (rank, runs) = (journal.tip().rank, journal.runs.clone());
    drop(journal);
    let began = cluster.config.environment.elapsed();
    let mut open = OpenEpoch { epoch, rank, members: candidate.members, began, last_serial: 0 };
    tidy(replicator, &mut open, &runs);
    if view.found.iter().any(|found| found.state != NodeState::Online) {
        cluster.probe_all(Depth::ToWrite)?;
    }
    tracing::debug!(target: "duplet", %epoch, nodes = open.members.len(), "opened an epoch");
    Ok(Opening::Open(open))
}

/// An epoch above every claim and every file of the log that can be seen.
fn next_epoch(follower: &Follower, view: &ClusterView) -> Epoch {
    let mut highest = follower.rank().epoch;
    for found in view.found.iter().filter(|found| found.marker.is_some()) {
        let Some(probe) = &found.probe else { continue };
        let files = probe.files.iter().filter_map(|listed| listed.file.epoch());
        let journal = probe.replica.as_ref().map(|it| it.tip.rank.epoch);
        highest = files.chain(probe.claim).chain(journal).fold(highest, Epoch::max);
    }
    let tie = follower.cluster.config.environment.random() as u32;
    Epoch { round: highest.round.saturating_add(1), tie }
}

impl Candidate<'_, '_> {
    fn require_quorum(&self, roster: &Roster) -> Result<()> {
        self.failures.require_quorum(&self.replicator.follower.cluster, roster, &self.members)
    }

    /// Makes each locked node promise to follow no earlier epoch.
    fn claim(&mut self, view: &ClusterView) -> Result<()> {
        let (epoch, journal) = (self.epoch, FileName::Journal(self.epoch, 0));
        for found in self.start.participants(view) {
            if self.replicator.locks.holds(&found.node)
                && let (Some(seat), Some(marker)) = (found.seat, found.marker)
            {
                let (node, disk) = (found.node.clone(), marker.disk);
                self.members.push(Member::new(node, seat, disk, journal));
            }
        }
        self.failures.reasons.clone_from(&self.replicator.locks.failures);
        self.require_quorum(&view.roster)?;
        let is_quorum = |seats: &[SeatId]| view.roster.is_write_quorum(seats.iter().copied());
        let is_unseated: Vec<_> =
            self.members.iter().map(|it| !view.roster.seats_disk(it.disk)).collect();
        let answers = self.replicator.on_each(&self.members, is_quorum, move |index, node| {
            if is_unseated[index] {
                // Whoever marked this replacement may have died before syncing the marker's name.
                node.sync_area(Area::Root)?;
            }
            claim(node, epoch)
        });
        self.failures.sift(&mut self.members, answers);
        Ok(())
    }

    /// Keeps the members that `view`, taken after the claims, still shows. Returns the sound ones,
    /// which must be a read quorum.
    fn confirm_members(&mut self, view: &ClusterView) -> Result<Vec<Member>> {
        let participants = self.start.participants(view);
        let found_of = |member: &Member| {
            let is_it = |it: &&&ProbedNode| {
                it.node.id == member.node.id && it.marker.is_some_and(|it| it.disk == member.disk)
            };
            participants.iter().find(is_it)
        };
        self.members.retain(|member| found_of(member).is_some());
        // An old disk stands in for its replacement only if the replacement is claimed too, so that
        // no earlier writer can still use it.
        let in_use = self.members.iter().filter(|it| !view.roster.retired.contains(&it.disk));
        let in_use: Vec<_> = in_use.map(|member| member.seat).collect();
        self.members.retain(|member| in_use.contains(&member.seat));
        self.require_quorum(&view.roster)?;
        let mut sound = self.members.clone();
        sound.retain(|member| found_of(member).is_some_and(|found| found.is_sound));
        if view.best.is_none() || !view.roster.is_read_quorum(seats_of(&sound)) {
            return Err(view.too_few_to_read(&seats_of(&sound)));
        }
        Ok(sound)
    }

    /// Brings every member up to date, and commits a record that settles whatever the last writer
    /// left unfinished. If `roster` is not that of `view`, the record seats replacements too.
    fn commit_first_record(
        &mut self,
        view: &ClusterView,
        roster: Arc<Roster>,
        journal: &mut Journal,
        mut sound: Vec<Member>,
    ) -> Result<()> {
        let (follower, epoch) = (self.replicator.follower, self.epoch);

        let change = (roster != view.roster).then(|| roster.clone());
        let record =
            Arc::new(seal_record(journal.tip(), epoch, change, &follower.machine.empty_payload()));
        let prepared =
            follower.prepare_own(FileName::Journal(epoch, 0), Some(journal.tip()), &record)?;
        let update = Update { view, journal, epoch, record: record.clone() };
        let mut others = std::mem::take(&mut self.members);
        others.retain(|it| {
            roster.seats_disk(it.disk) && sound.iter().all(|sound| sound.node.id != it.node.id)
        });

        // The sound nodes go first. A replacement's journal then never has a record that a later
        // writer could miss by counting the old disk instead.
        let later = seats_of(&others);
        let is_enough = |seats: &[SeatId]| {
            view.roster.is_read_quorum(seats.iter().copied())
                && roster.is_write_quorum(seats.iter().chain(&later).copied())
        };
        update.apply(self.replicator, &mut sound, &mut self.failures, is_enough);
        if !view.roster.is_read_quorum(seats_of(&sound)) {
            others.clear();
        }
        sound.retain(|member| roster.seats_disk(member.disk));
        let done = seats_of(&sound);
        let is_enough = |more: &[SeatId]| roster.is_write_quorum(done.iter().chain(more).copied());
        update.apply(self.replicator, &mut others, &mut self.failures, is_enough);

        self.members = [sound, others].concat();
        self.members.sort_by_key(|member| member.seat);
        self.require_quorum(&roster)?;
        follower.take_on(journal, prepared, record);
        Ok(())
    }

    /// The roster in which each claimed replacement that may take its seat has done so.
    ///
    /// A replacement takes the seat of a disk that is gone at once, since writes may need it for
    /// their quorum. A disk that answers gives way only to a replacement that is whole.
    fn seat_replacements(&self, view: &ClusterView) -> Roster {
        let is_whole = |new: &&Member| match (self.start, view.at(&new.node)) {
            // The old disk could not stand in for this replacement while another stands in for it.
            (Start::SeatingReplacements(is_whole), Some(found)) => {
                view.stand_in(new.seat).is_none() && is_whole(view, found)
            }
            _ => false,
        };
        let is_holder =
            |new: &&Member| view.holder(new.seat).is_some_and(|it| it.node.id == new.node.id);
        let mut roster = Roster::clone(&view.roster);
        for seat in &mut roster.seats {
            let is_replacement =
                |it: &&Member| view.replacements(seat.id).any(|new| new.node.id == it.node.id);
            let claimed = || self.members.iter().filter(is_replacement);
            let whole = claimed().filter(|new| !is_holder(new)).find(is_whole);
            if let Some(new) = whole.or_else(|| claimed().find(is_holder)) {
                roster.retired.push(std::mem::replace(&mut seat.disk, new.disk));
                seat.location = new.node.location.label();
                let timeout = self.replicator.follower.cluster.config.timeouts(Wait::All);
                let site = ask(&new.node, Queue::Catalog, timeout, |node| node.io.site());
                seat.mount_depth = site.ok().and_then(|site| site.mount_depth);
            }
        }
        roster
    }
}
