//! What a probe of all nodes found: which node is in which seat, and how far each can be trusted.
//!
//! Invariant: nodes are judged by the roster of the highest journal, and by their markers, never
//! by their locations. No disk counts twice.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::fork::refuse_fork;
use super::probe::{Probe, Replica};
use super::probed::{NodeState, ProbedNode};
use super::shortfall::no_quorum;
use crate::format::{Count, Roster, SeatId, StoreId};
use crate::node::Node;
use crate::{Error, Reason, Remedy, Result};

#[derive(Clone, Default)]
pub(crate) struct ClusterView {
    pub found: Vec<ProbedNode>,
    pub roster: Arc<Roster>,
    /// The journal of highest rank.
    pub best: Option<Replica>,
    /// Whether R nodes are sound, so that `best` holds every commit.
    pub is_current: bool,
    /// When the probe began, on the environment's steady clock.
    pub taken: Duration,
}

impl ClusterView {
    /// With `accepts_damaged`, the good start of a damaged journal will do for want of a whole one.
    pub fn new(
        answers: impl IntoIterator<Item = (Arc<Node>, io::Result<Probe>)>,
        store: StoreId,
        known_roster: &Arc<Roster>,
        accepts_damaged: bool,
        taken: Duration,
    ) -> Result<Self> {
        let found = answers.into_iter().map(|(node, answer)| ProbedNode::new(node, answer, store));
        let found = found.collect::<Result<Vec<_>>>()?;
        let mut best = found.iter().filter_map(ProbedNode::whole).max_by_key(|it| it.tip.rank);
        if best.is_none() && accepts_damaged {
            let damaged =
                found.iter().filter_map(|it| it.marker.and(it.probe.as_ref()?.replica.as_ref()));
            best = damaged.max_by_key(|it| it.tip.rank);
        }
        let best = best.cloned();
        let roster = best.as_ref().map_or(known_roster, |best| &best.roster).clone();
        let mut view = Self { found, roster, best, is_current: false, taken };
        refuse_fork(&view.found, &view.roster)?;
        for found in &mut view.found {
            if let Some(best) = &view.best {
                found.judge(best);
            } else if let (Some(marker), Some(probe)) = (found.marker, &found.probe) {
                found.seat = Some(marker.seat);
                found.set(NodeState::Damaged, probe.flaw.clone().unwrap_or_default());
            }
        }
        view.set_duplicates_aside();
        view.appoint_stand_ins();
        view.name_the_missing();
        let has_quorum = view.roster.is_read_quorum(view.sound_seats());
        view.is_current = view.best.is_some() && has_quorum;
        Ok(view)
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
        self.found.iter().find(|found| found.node.id == node.id)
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
        let identity = |(seat, found): (SeatId, &ProbedNode)| (seat, found.node.id, found.marker);
        let address = |found: &ProbedNode| found.node.id;
        self.holders().map(identity).eq(other.holders().map(identity))
            && self.disks().map(address).eq(other.disks().map(address))
    }

    /// Fails, saying that nothing was changed, unless enough seats have a holder for a commit.
    pub fn require_write_quorum(&self) -> Result<()> {
        let holders: Vec<_> = self.holders().map(|(seat, _)| seat).collect();
        if self.roster.is_write_quorum(holders.iter().copied()) {
            return Ok(());
        }
        Err(self.too_few_to_write(&self.roster, &holders, &[]))
    }

    /// The error for too few nodes to read from.
    pub fn too_few_to_read(&self, sound: &[SeatId]) -> Error {
        let need = match self.roster.counts(sound.iter().copied()).find(|it| it.present < it.read) {
            Some(Count { present, read, .. }) if self.best.is_some() => format!(
                "cannot be sure of the store's latest state: that needs {read} sound nodes, and it has {present}"
            ),
            _ => "no node has a whole catalog".to_owned(),
        };
        let (next_step, remedy) = match self.best {
            _ if self.found.iter().any(|found| found.is_denied) => (
                "run as the owner of the nodes' files, or give them back to this user with `chown -R`",
                None,
            ),
            Some(_) => (
                "reconnect the nodes, or accept a stale state to read what can be read",
                Some(Remedy::OpenStale),
            ),
            None => (
                "check that these are the nodes' locations, and that their disks are mounted",
                None,
            ),
        };
        no_quorum(&self.found, &self.roster, &need, sound, &[], next_step)
            .with_remedy(remedy)
            .with_reason(self.found.iter().all(ProbedNode::is_blank).then_some(Reason::NoStore))
    }

    /// The error for too few nodes to write to. `failures` say why some are not `well`.
    pub fn too_few_to_write(
        &self,
        roster: &Roster,
        well: &[SeatId],
        failures: &[(SeatId, String)],
    ) -> Error {
        let counts = roster.counts(well.iter().copied());
        let short = counts.max_by_key(|count| count.write as isize - count.present as isize);
        let (present, write) = short.map_or((0, 1), |count| (count.present, count.write));
        let need =
            format!("nothing was changed: a write needs {write} nodes, and {present} are well");
        no_quorum(
            &self.found,
            &self.roster,
            &need,
            well,
            failures,
            "bring nodes back or free space",
        )
        .with_remedy(Remedy::CheckStatus)
    }
}
