//! What a survey found: which node is in which seat, and how far each can be trusted.
//!
//! Invariant: nodes are judged by the roster of the highest journal, and by their markers, never
//! by their locations. No disk counts twice.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use super::marker::{Marker, Marking};
use super::probe::{Probe, Replica, newest_journal};
use super::roster::{DiskId, Roster, SeatId};
use crate::format::{FileName, StoreId};
use crate::node::{Node, is_local_fault};
use crate::runtime::local_fault;
use crate::sabotage::Defence;
use crate::{Error, ErrorKind, Result};

/// The condition of a node. `Display` gives its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeState {
    /// It is there, and its catalog is whole and current.
    Online,
    /// It missed some commits. The next write or repair brings its catalog up to date.
    Stale,
    /// Its catalog is damaged. The next write or repair mends it.
    Damaged,
    /// It was marked by a `replace` that has not finished.
    Replacing,
    /// Nothing readable is at its location, or only a directory without a marker.
    Absent,
    /// It did not answer in time.
    Hung,
    /// Its marker is garbled, so it cannot be told from any other disk.
    Unmarked,
    /// It belongs to another store.
    Foreign,
    /// It is a copy of another node, or the same one given twice.
    Duplicate,
    /// It was replaced or drained, or never finished joining.
    Retired,
}

impl NodeState {
    /// Whether the store reads from and writes to such a node.
    pub(crate) fn is_in_use(self) -> bool {
        matches!(self, Self::Online | Self::Stale | Self::Damaged | Self::Replacing)
    }
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One listed location.
#[derive(Clone)]
pub(crate) struct ProbedNode {
    pub node: Arc<Node>,
    pub state: NodeState,
    /// Its seat if it is in use, and otherwise the seat that it probably stands for.
    pub seat: Option<SeatId>,
    /// What is wrong with it, if anything.
    pub remark: Option<String>,
    /// Whether what is wrong is that this process may not read its directory.
    pub is_denied: bool,
    pub(super) marker: Option<Marker>,
    pub(super) probe: Option<Probe>,
    /// Whether it counts towards R: it is seated or [stands in](ClusterView::stand_in) for a disk that
    /// is, and its catalog is whole.
    pub(super) is_sound: bool,
}

/// One disk, and the location at which it was found. The location may hold another by now.
#[derive(Clone)]
pub(crate) struct Disk {
    pub node: Arc<Node>,
    pub id: DiskId,
}

#[derive(Clone, Default)]
pub(crate) struct ClusterView {
    pub found: Vec<ProbedNode>,
    pub roster: Arc<Roster>,
    /// The journal of highest rank.
    pub(super) best: Option<Replica>,
    /// Whether R nodes are sound, so that `best` holds every commit.
    pub is_current: bool,
    /// When the survey began, on the environment's steady clock.
    pub taken: Duration,
}

impl ProbedNode {
    pub(super) fn whole(&self) -> Option<&Replica> {
        self.marker.and(self.probe.as_ref()?.whole())
    }

    /// The disk of this store that is at the location, if one is.
    pub fn disk(&self) -> Option<Disk> {
        Some(Disk { node: self.node.clone(), id: self.marker?.disk })
    }

    /// Whether the location answered, and has no marker: a blank disk, or a bare mount point.
    pub fn is_blank(&self) -> bool {
        self.probe.as_ref().is_some_and(|probe| matches!(probe.marking, Marking::None))
    }

    /// Whether nothing at the location answered as a node.
    fn is_away(&self) -> bool {
        matches!(self.state, NodeState::Absent | NodeState::Hung)
    }

    /// Whether it answered, and has no journal at all.
    fn has_no_journal(&self) -> bool {
        self.probe.as_ref().is_some_and(|probe| newest_journal(&probe.files).is_none())
    }

    /// The bytes of the files that it holds back for a full disk.
    pub fn reserved_bytes(&self) -> u64 {
        let files = self.probe.iter().flat_map(|probe| &probe.files);
        files.filter(|it| matches!(it.file, FileName::Reserve(_))).map(|it| it.bytes).sum()
    }

    /// Whether it is in use, and came by its seat through a replace.
    pub fn is_replacement_in_use(&self) -> bool {
        self.state.is_in_use() && self.marker.is_some_and(|marker| marker.replaces.is_some())
    }

    /// Whether its catalog is whole, and has been kept for its seat. A replacement vouches for nothing
    /// until its own journal has the record that seated it.
    fn has_joined(&self) -> bool {
        let (Some(marker), Some(whole)) = (self.marker, self.whole()) else { return false };
        let has_had_seat =
            whole.roster.seats_disk(marker.disk) || whole.roster.retired.contains(&marker.disk);
        marker.replaces.is_none() || has_had_seat
    }

    /// For a seated replacement that can have taken part in no commit yet, the disk that it replaced.
    fn awaits_catalog_of(&self) -> Option<DiskId> {
        let is_new = self.has_no_journal() || (self.whole().is_some() && !self.has_joined());
        self.marker?.replaces.filter(|_| is_new && self.state == NodeState::Damaged)
    }

    fn set(&mut self, state: NodeState, remark: impl Into<String>) {
        (self.state, self.remark) = (state, Some(remark.into()));
    }

    /// Judges all that needs no roster.
    fn new(node: Arc<Node>, answer: io::Result<Probe>, store: StoreId) -> Result<Self> {
        let state = NodeState::Retired;
        let is_denied = match &answer {
            Ok(probe) => probe.is_denied && probe.flaw.is_some(),
            Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
        };
        let mut found = Self {
            is_denied: is_denied && !node.is_bucket(),
            node,
            state,
            seat: None,
            remark: None,
            marker: None,
            probe: None,
            is_sound: false,
        };
        match answer.as_ref().map(|probe| &probe.marking) {
            Err(error) if is_local_fault(error) => return Err(local_fault(error)),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                found.set(NodeState::Hung, error.to_string())
            }
            Err(error) => found.set(NodeState::Absent, error.to_string()),
            Ok(Marking::None) => found.set(NodeState::Absent, "no node is there"),
            Ok(Marking::Garbled) => found.set(NodeState::Unmarked, "its marker is damaged"),
            Ok(Marking::Unsupported(error)) => {
                return Err(error.clone().within(format_args!("{:?}", found.node.location)));
            }
            Ok(Marking::Marked(marker)) if marker.store != store => {
                found.set(NodeState::Foreign, "it belongs to another store");
            }
            Ok(Marking::Marked(marker)) => found.marker = Some(*marker),
        }
        found.probe = answer.ok();
        Ok(found)
    }

    fn judge(&mut self, best: &Replica) {
        let (Some(marker), Some(probe)) = (self.marker, &self.probe) else { return };
        let seated = best.roster.seat(marker.seat).map(|seat| seat.disk);
        if seated != Some(marker.disk) {
            if seated.is_some() && seated == marker.replaces {
                self.seat = Some(marker.seat);
                self.is_sound = !Defence::UnsoundReplacement.stands();
                return self.set(NodeState::Replacing, "its replace has not finished");
            }
            return self
                .set(NodeState::Retired, "it was replaced or drained, or never finished joining");
        }
        self.seat = Some(marker.seat);
        let whole = probe.whole().filter(|_| self.has_joined());
        self.is_sound = whole.is_some();
        match whole {
            None => self.set(
                NodeState::Damaged,
                probe.flaw.clone().unwrap_or("its catalog is not yet rebuilt".into()),
            ),
            Some(_) if probe.has(FileName::CatalogNote) => {
                self.set(NodeState::Damaged, "a run of its catalog is damaged")
            }
            Some(whole) if whole.tip != best.tip => {
                self.set(NodeState::Stale, "it missed some commits")
            }
            Some(_) => self.state = NodeState::Online,
        }
    }
}

impl ClusterView {
    /// With `accepts_damaged`, the good start of a damaged journal will do for want of a whole one.
    pub(super) fn new(
        answers: impl IntoIterator<Item = (Arc<Node>, io::Result<Probe>)>,
        store: StoreId,
        known_roster: &Arc<Roster>,
        accepts_damaged: bool,
        taken: Duration,
    ) -> Result<Self> {
        let found = answers.into_iter().map(|(node, answer)| ProbedNode::new(node, answer, store));
        let found = found.collect::<Result<Vec<_>>>()?;
        let damaged = found.iter().filter(|_| accepts_damaged);
        let damaged = damaged.filter_map(|it| it.marker.and(it.probe.as_ref()?.replica.as_ref()));
        let rank = |it: &&Replica| {
            (Defence::RankByEpoch.stands().then_some(it.tip.rank.epoch), it.tip.rank.sequence)
        };
        let best = found.iter().filter_map(ProbedNode::whole).max_by_key(rank);
        let best = best.or_else(|| damaged.max_by_key(rank)).cloned();
        let roster = best.as_ref().map_or(known_roster, |best| &best.roster).clone();
        let mut view = Self { found, roster, best, is_current: false, taken };
        view.refuse_fork()?;
        match &view.best {
            Some(best) => view.found.iter_mut().for_each(|found| found.judge(best)),
            None => view.found.iter_mut().for_each(|found| {
                if let (Some(marker), Some(probe)) = (found.marker, &found.probe) {
                    found.seat = Some(marker.seat);
                    found.set(NodeState::Damaged, probe.flaw.clone().unwrap_or_default());
                }
            }),
        }
        view.set_duplicates_aside();
        view.appoint_stand_ins();
        view.name_the_missing();
        let has_quorum = view.roster.is_read_quorum(view.sound_seats());
        view.is_current = view.best.is_some() && (has_quorum || !Defence::ReadQuorum.stands());
        Ok(view)
    }

    fn refuse_fork(&self) -> Result<()> {
        let away = self.found.iter().filter(|it| it.is_away());
        let away: Vec<_> = away.map(|it| &it.node.location).collect();
        let is_fork = |it: &&ProbedNode| it.whole().is_some_and(|whole| self.has_forked(whole));
        let others: Vec<_> =
            self.found.iter().filter(is_fork).map(|it| &it.node.location).collect();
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
    fn has_forked(&self, other: &Replica) -> bool {
        let roster = &other.roster;
        if !roster.is_fork_of(&self.roster) {
            return false;
        }
        let ousted: Vec<_> =
            roster.retired.iter().filter(|&&disk| self.roster.seats_disk(disk)).collect();
        let has_seating = |it: &Replica| ousted.iter().any(|disk| it.roster.retired.contains(disk));
        let (mut took_it, mut may_have_taken_it) = (Vec::new(), Vec::new());
        for seat in &roster.seats {
            let copies =
                self.found.iter().filter(|it| it.marker.is_some_and(|it| it.disk == seat.disk));
            let lacks_it = |it: &ProbedNode| {
                it.has_no_journal() || it.whole().is_some_and(|it| !has_seating(it))
            };
            if !copies.clone().any(lacks_it) {
                may_have_taken_it.push(seat.id);
                if copies.filter_map(ProbedNode::whole).any(has_seating) {
                    took_it.push(seat.id);
                }
            }
        }
        let has_gone_on = other.previous_roster.is_fork_of(&self.roster);
        roster.is_write_quorum(if has_gone_on { may_have_taken_it } else { took_it })
    }

    fn set_duplicates_aside(&mut self) {
        let mut order: Vec<usize> =
            (0..self.found.len()).filter(|&at| self.found[at].seat.is_some()).collect();
        order.sort_by_key(|&at| {
            let found = &self.found[at];
            let seat = found.seat.and_then(|seat| self.roster.seat(seat));
            let is_at_home = seat.is_some_and(|seat| seat.location == found.node.location.label());
            Reverse((found.whole().map(|whole| whole.tip.rank), is_at_home))
        });
        // A seat may have several replacements, of which the first to be whole takes it.
        let part_played = |it: &ProbedNode| {
            (it.seat, it.marker.filter(|_| it.state == NodeState::Replacing).map(|it| it.disk))
        };
        for (place, &at) in order.iter().enumerate() {
            let mut earlier = order[..place].iter().map(|&at| &self.found[at]);
            if let Some(first) = earlier.find(|it| part_played(it) == part_played(&self.found[at]))
            {
                let remark = format!("it is the same node as {:?}", first.node.location);
                self.found[at].set(NodeState::Duplicate, remark);
                (self.found[at].seat, self.found[at].is_sound) = (None, false);
            }
        }
    }

    fn appoint_stand_ins(&mut self) {
        let awaited = self.found.iter().filter_map(|it| Some((it.seat?, it.awaits_catalog_of()?)));
        for (seat, old_disk) in awaited.collect::<Vec<_>>() {
            let is_it = |it: &&mut ProbedNode| {
                it.marker.is_some_and(|marker| marker.disk == old_disk) && it.has_joined()
            };
            if let Some(old) = self.found.iter_mut().find(is_it) {
                (old.seat, old.is_sound) = (Some(seat), true);
            }
        }
    }

    /// The retired disk that counts for a seat in read quorums.
    ///
    /// The old disks take the record that seats a replacement before the replacement does. Until the replacement has
    /// it, the old disk still shows every commit that the seat took part in. Without that, a writer
    /// that died in between could leave too few sound nodes for ever.
    pub fn stand_in(&self, seat: SeatId) -> Option<&ProbedNode> {
        let mut retired = self.found.iter().filter(|found| found.state == NodeState::Retired);
        retired.find(|found| found.is_sound && found.seat == Some(seat))
    }

    /// Pairs each seat that no node claims with a location that has none: by where its disk
    /// was last, and then in order. A retired disk is no candidate for the second.
    fn name_the_missing(&mut self) {
        for by_location in [true, false] {
            for seat in &self.roster.seats {
                if self.found.iter().any(|found| found.seat == Some(seat.id)) {
                    continue;
                }
                let fits = |it: &&mut ProbedNode| match by_location {
                    true => it.node.location.label() == seat.location,
                    false => it.state != NodeState::Retired,
                };
                let mut unpaired = self.found.iter_mut().filter(|found| found.seat.is_none());
                if let Some(found) = unpaired.find(fits) {
                    found.seat = Some(seat.id);
                }
            }
        }
    }

    /// What was found at a location.
    pub fn at(&self, node: &Arc<Node>) -> Option<&ProbedNode> {
        self.found.iter().find(|found| Arc::ptr_eq(&found.node, node))
    }

    /// Every listed disk that may hold shards of this store, whether or not it has a seat.
    pub fn disks(&self) -> impl Iterator<Item = &ProbedNode> {
        self.found.iter().filter(|it| it.marker.is_some() || it.state == NodeState::Unmarked)
    }

    pub fn sound_seats(&self) -> impl Iterator<Item = SeatId> {
        self.found.iter().filter(|found| found.is_sound).filter_map(|found| found.seat)
    }

    /// The node that holds a seat's shards: its disk, or else that disk's replacement.
    pub fn holder(&self, seat: SeatId) -> Option<&ProbedNode> {
        let in_seat = self.found.iter().filter(|it| it.seat == Some(seat) && it.state.is_in_use());
        in_seat.min_by_key(|found| found.state == NodeState::Replacing)
    }

    /// The holder of each seat that has one, in seat order.
    pub fn holders(&self) -> impl Iterator<Item = (SeatId, &ProbedNode)> {
        self.roster.seats.iter().filter_map(|seat| Some((seat.id, self.holder(seat.id)?)))
    }

    /// The seat's holder, or else the location at which it is missed.
    pub fn standing_for(&self, seat: SeatId) -> Option<&ProbedNode> {
        self.holder(seat).or_else(|| self.found.iter().find(|found| found.seat == Some(seat)))
    }

    /// The disks that were marked to take a seat, and have not yet.
    pub fn replacements(&self, seat: SeatId) -> impl Iterator<Item = &ProbedNode> {
        self.found
            .iter()
            .filter(move |it| it.seat == Some(seat) && it.state == NodeState::Replacing)
    }

    /// The disks that once held a seat, and are still listed.
    pub fn predecessors(&self, seat: SeatId) -> impl Iterator<Item = &ProbedNode> {
        let retired = self.found.iter().filter(|found| found.state == NodeState::Retired);
        retired.filter(move |found| found.marker.is_some_and(|marker| marker.seat == seat))
    }

    /// Whether a location is listed that stands for no seat and shows no disk. An old disk that is
    /// away from there may hold shards that no other does.
    pub fn awaits_old_disk(&self) -> bool {
        let has_replacement = self.found.iter().any(|found| found.state == NodeState::Replacing);
        (has_replacement || !self.roster.retired.is_empty())
            && self.found.iter().any(|it| it.seat.is_none() && it.is_away())
    }

    pub fn is_complete(&self) -> bool {
        self.best.is_some() && self.holders().count() == self.roster.seats.len()
    }

    /// Whether every seat has the same holder in both, and the same disks are listed.
    pub fn has_same_holders(&self, other: &Self) -> bool {
        let identity =
            |(seat, found): (SeatId, &ProbedNode)| (seat, Arc::as_ptr(&found.node), found.marker);
        let address = |found: &ProbedNode| Arc::as_ptr(&found.node);
        self.holders().map(identity).eq(other.holders().map(identity))
            && self.disks().map(address).eq(other.disks().map(address))
    }
}
