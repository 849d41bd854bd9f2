//! Opens an epoch: claim it, adopt the highest journal, and commit an empty record.
//!
//! Invariant: journals are read only after the claim is durable on their nodes. An earlier writer
//! can then get nothing more acknowledged there, so what is adopted holds all that it ever will.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::install::Update;
use super::locks::{WriteLocks, participants};
use super::record::under_claim;
use super::reserve::{Room, Spend, with_reserve};
use super::{Failures, Member, OpenEpoch, Start, owner};
use crate::catalog::delta::Delta;
use crate::catalog::refresh::Look;
use crate::catalog::roster::{DiskId, Roster, SeatId};
use crate::catalog::{Catalog, ClusterView, NodeState, ProbedNode};
use crate::format::{Area, Epoch, FileName};
use crate::node::{Node, Queue, ask};
use crate::sabotage::{Defence, Kind};
use crate::{ErrorKind, Result};

impl Catalog {
    /// Gives `None` if another writer got in between, which only leases allow.
    pub(super) fn open_epoch(
        &self,
        turn: &WriteLocks,
        view: &ClusterView,
        distrusted: &mut BTreeSet<DiskId>,
        start: Start<'_>,
    ) -> Result<Option<OpenEpoch>> {
        let epoch = self.next_epoch(view);
        let journal_file = FileName::Journal(epoch, 0);
        let member = |found: &ProbedNode| {
            let (node, disk) = (found.node.clone(), found.marker?.disk);
            Some(Member {
                node,
                seat: found.seat?,
                disk,
                journal: journal_file,
                room: Room::default(),
            })
        };
        let locked = participants(view, start).into_iter().filter(|found| turn.holds(&found.node));
        let mut claimed: Vec<Member> = locked.filter_map(member).collect();

        let mut failures = Failures::default();
        failures.reasons.clone_from(&turn.failures);
        failures.require_quorum(self, &view.roster, &claimed)?;
        let is_quorum = |seats: &[SeatId]| view.roster.is_write_quorum(seats.iter().copied());
        let is_replacement: Vec<_> =
            claimed.iter().map(|it| !view.roster.seats_disk(it.disk)).collect();
        let answers = self.on_each(turn, &claimed, is_quorum, move |index, node| {
            if is_replacement[index] {
                // Whoever marked it may have died before syncing the marker's name.
                Defence::InheritedName(Kind::Marker).run(|| node.io.sync_area(Area::Root))?;
            }
            claim(node, epoch)
        });
        failures.sift(&mut claimed, answers);
        if failures.is_outranked {
            return Ok(None);
        }
        failures.require_quorum(self, &view.roster, &claimed)?;

        let view = self.survey(Look::Thorough)?;
        let found_of = |member: &Member| {
            let is_it = |it: &&ProbedNode| {
                Arc::ptr_eq(&it.node, &member.node)
                    && it.marker.is_some_and(|it| it.disk == member.disk)
            };
            participants(&view, start).into_iter().find(is_it)
        };
        claimed.retain(|member| found_of(member).is_some());
        // An old disk stands in for its replacement only while no earlier writer can use that replacement either.
        let in_use = claimed.iter().filter(|it| !view.roster.retired.contains(&it.disk));
        let in_use: Vec<_> = in_use.map(|member| member.seat).collect();
        claimed.retain(|member| in_use.contains(&member.seat));
        if view.best.as_ref().is_some_and(|best| best.tip.rank.epoch >= epoch) {
            return Ok(None);
        }
        failures.require_quorum(self, &view.roster, &claimed)?;
        let (mut sound, mut others): (Vec<_>, Vec<_>) = claimed
            .iter()
            .cloned()
            .partition(|member| found_of(member).is_some_and(|found| found.is_sound));
        let seats =
            |members: &[Member]| members.iter().map(|member| member.seat).collect::<Vec<_>>();
        if view.best.is_none() || !view.roster.is_read_quorum(seats(&sound)) {
            return Err(view.too_few_to_read(&seats(&sound)));
        }

        let mut journal = self.journal.lock();
        match self.adopt(&mut journal, &view) {
            Err(error) if error.kind() == ErrorKind::Unavailable && turn.has_leases() => {
                return Ok(None);
            }
            outcome => outcome?,
        }
        let roster = self.seat_replacements(&view, &claimed, start);
        let delta = Delta { summary: self.state().summary, ..Delta::default() };
        let (record, tip) = journal.record(&self.state(), epoch, roster.clone(), &delta);
        let roster = roster.unwrap_or_else(|| view.roster.clone());
        let update =
            Update { turn, view: &view, journal: &journal, epoch, record: Arc::new(record) };
        // The sound nodes go first. A replacement's journal then never has a record that a later
        // writer could miss by counting the old disk instead.
        others.retain(|member| roster.seats_disk(member.disk));
        let helpers = seats(&others);
        let is_enough = |seats: &[SeatId]| {
            view.roster.is_read_quorum(seats.iter().copied())
                && roster.is_write_quorum(seats.iter().chain(&helpers).copied())
        };
        self.bring_up_to_date(&update, &mut sound, distrusted, &mut failures, is_enough);
        if !view.roster.is_read_quorum(seats(&sound)) {
            others.clear();
        }
        sound.retain(|member| roster.seats_disk(member.disk));
        let is_enough =
            |more: &[SeatId]| roster.is_write_quorum(seats(&sound).iter().chain(more).copied());
        self.bring_up_to_date(&update, &mut others, distrusted, &mut failures, is_enough);
        let mut members = [sound, others].concat();
        members.sort_by_key(|member| member.seat);
        match failures.require_quorum(self, &roster, &members) {
            Err(_) if failures.is_outranked => return Ok(None),
            outcome => outcome?,
        }
        let record = Arc::unwrap_or_clone(update.record);
        assert!(self.load(&mut journal, true, record, tip)?, "our own record follows our journal");
        drop(journal);

        let began = self.config.environment.elapsed();
        let mut tenure = OpenEpoch { epoch, rank: tip.rank, members, began, files_made: 0 };
        self.tidy(turn, &mut tenure);
        if view.found.iter().any(|found| found.state != NodeState::Online) {
            self.survey(Look::ToWrite)?;
        }
        tracing::debug!(target: "duplet", %epoch, nodes = tenure.members.len(), "opened an epoch");
        Ok(Some(tenure))
    }

    /// Above every claim and every catalog file that can be seen.
    fn next_epoch(&self, view: &ClusterView) -> Epoch {
        let probes = view
            .found
            .iter()
            .filter(|found| found.marker.is_some())
            .filter_map(|it| it.probe.as_ref());
        let seen = probes.flat_map(|probe| {
            let files = probe.files.iter().filter_map(|listed| listed.file.epoch());
            files.chain(probe.claim).chain(probe.replica.as_ref().map(|it| it.tip.rank.epoch))
        });
        let highest = seen.fold(self.state().rank.epoch, Epoch::max);
        Epoch {
            round: highest.round.saturating_add(1),
            tie: self.config.environment.random() as u32,
        }
    }

    /// The roster with those of the claimed replacements in their seats that may take them, if any may.
    ///
    /// A replacement takes the seat of a disk that is gone at once, since writes may need it for their
    /// quorum. A disk that answers gives way only to a replacement that is whole.
    fn seat_replacements(
        &self,
        view: &ClusterView,
        claimed: &[Member],
        start: Start<'_>,
    ) -> Option<Arc<Roster>> {
        let is_whole = |replacement: &&Member| match (start, view.at(&replacement.node)) {
            (Start::SeatingReplacements(is_whole), Some(found)) => {
                // The old disk could not stand in for this replacement while another stands in for it.
                view.stand_in(replacement.seat).is_none() && is_whole(view, found)
            }
            _ => false,
        };
        let is_holder = |replacement: &&Member| {
            view.holder(replacement.seat)
                .is_some_and(|holder| Arc::ptr_eq(&holder.node, &replacement.node))
        };
        let mut roster = Roster::clone(&view.roster);
        for seat in &mut roster.seats {
            let is_replacement = |it: &&Member| {
                view.replacements(seat.id)
                    .any(|replacement| Arc::ptr_eq(&replacement.node, &it.node))
            };
            let replacements = || claimed.iter().filter(is_replacement);
            let whole = replacements().filter(|replacement| !is_holder(replacement)).find(is_whole);
            if let Some(replacement) = whole.or_else(|| replacements().find(is_holder)) {
                roster.retired.push(std::mem::replace(&mut seat.disk, replacement.disk));
                seat.location = replacement.node.location.label();
                let site = ask(&replacement.node, Queue::Catalog, self.config.io_timeout, |node| {
                    node.io.site()
                });
                seat.mount_depth = site.ok().and_then(|site| site.mount_depth);
            }
        }
        (roster != *view.roster).then(|| Arc::new(roster))
    }
}

/// Makes the node promise, durably, to follow no earlier epoch.
pub(super) fn claim(node: &Node, epoch: Epoch) -> io::Result<()> {
    with_reserve(node, Spend::All, || node.io.prepare())?;
    let put = || node.put(FileName::Claim(epoch), owner(epoch), &[]);
    under_claim(node, epoch, || {
        Defence::Claim.run(|| with_reserve(node, Spend::All, put))?;
        for listed in node.io.list(Area::Claims)? {
            if listed.file < FileName::Claim(epoch) {
                node.io.remove(listed.file, listed.unfinished)?;
            }
        }
        Ok(())
    })
}
