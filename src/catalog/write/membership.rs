//! Changes who sits in the store, and its k.
//!
//! Invariant: a node has the catalog before the first of the two commits that seat it, and the
//! second is made before anything else, by whichever writer finds it wanting.

use std::sync::Arc;

use super::epoch::claim;
use super::install::Update;
use super::reserve::Room;
use super::{Failures, Member, Pen, Start};
use crate::catalog::delta::Delta;
use crate::catalog::founding::cannot;
use crate::catalog::marker::{Marker, Marking};
use crate::catalog::refresh::Look;
use crate::catalog::roster::{DiskId, MAX_SEATS, Role, Roster, Seat, SeatId};
use crate::catalog::{Catalog, State};
use crate::node::{FileName, Held, Lock, Node, Queue, ask};
use crate::{Error, ErrorKind, Result};

impl Catalog {
    /// Marks a node and gives it a new seat. It must be among the listed nodes.
    pub fn add_seat(&self, node: &Arc<Node>) -> Result<SeatId> {
        let seat = self.with_pen(Start::Resume, |pen| pen.add_seat(node))?;
        self.refresh_with(Look::ToWrite).map(|_| seat)
    }

    /// Marks a node as the heir of a seat's disk. That needs no quorum: it counts for nothing
    /// until an epoch seats it.
    pub fn mark_heir(&self, node: &Arc<Node>, seat: &Seat) -> Result<()> {
        let disk = DiskId(self.config.environment.random());
        let marker =
            Marker { store: self.state().store, seat: seat.id, disk, heir_of: Some(seat.disk) };
        let mark = move |node: &Node| marker.write(node);
        ask(node, Queue::Catalog, self.config.io_timeout, mark)
            .map_err(|cause| cannot("mark", node, cause))
    }

    /// Whether a node of this store has a marker that the roster does not seat.
    pub fn is_unseated(&self, node: &Arc<Node>) -> Result<bool> {
        let marking = ask(node, Queue::Catalog, self.config.io_timeout, Marking::read);
        let marking = marking.map_err(|cause| cannot("look at", node, cause))?;
        Ok(
            matches!(marking, Marking::Marked(marker) if !self.state().roster.seats_disk(marker.disk)),
        )
    }

    /// Seats every heir, and so retires the disks before them.
    pub fn seat_all_heirs(&self) -> Result<()> {
        self.with_pen(Start::SeatingHeirs, |_| Ok(()))
    }

    /// Commits the roster that `edit` makes of the latest state, if it makes one.
    pub fn edit_roster(&self, edit: impl FnOnce(&State) -> Result<Option<Roster>>) -> Result<()> {
        self.with_pen(Start::Resume, |pen| {
            let roster = edit(&self.state())?;
            roster.map_or(Ok(()), |roster| pen.change_roster(roster))
        })
    }

    /// Lowers k to what the layouts in use call for, so that writes need no more nodes than that.
    pub fn relax_k(&self) -> Result<()> {
        self.edit_roster(|state| {
            let k = state.layouts_in_use().map(|layout| layout.survives() + 1).max().unwrap_or(1);
            Ok((k < state.roster.k).then(|| state.roster.joint(k)))
        })
    }
}

impl Pen<'_> {
    /// Makes the second commit, if the journal ends at a first.
    pub(super) fn settle(&mut self) -> Result<()> {
        let roster = self.catalog.state().roster.clone();
        if roster.previous_k.is_none() {
            return Ok(());
        }
        let settled = self.commit_roster(roster.settled());
        // Nothing may be committed on a joint roster, so this epoch is of no further use.
        settled
            .map_err(|error| match error.kind() {
                ErrorKind::OutcomeUnknown => Error::new(
                    ErrorKind::NoQuorum,
                    format!("cannot finish a change of nodes: {error}"),
                ),
                _ => error,
            })
            .inspect_err(|_| self.is_broken = true)
    }

    pub(super) fn raise_k(&mut self, k: usize) -> Result<()> {
        let roster = self.catalog.state().roster.clone();
        if k <= roster.k { Ok(()) } else { self.change_roster(roster.joint(k)) }
    }

    fn change_roster(&mut self, roster: Roster) -> Result<()> {
        self.commit_roster(roster)?;
        self.settle()
    }

    fn commit_roster(&mut self, roster: Roster) -> Result<()> {
        let (catalog, roster) = (self.catalog, Arc::new(roster));
        let mut journal = self.journal(catalog)?;
        let delta = Delta { summary: catalog.state().summary, ..Delta::default() };
        self.commit(&mut journal, Some(roster.clone()), delta, true)?;
        self.tenure.members.retain(|member| roster.seats_disk(member.disk));
        Ok(())
    }

    fn add_seat(&mut self, node: &Arc<Node>) -> Result<SeatId> {
        let (catalog, epoch) = (self.catalog, self.tenure.epoch);
        let (store, mut roster) = {
            let state = catalog.state();
            (state.store, state.roster.joint(state.roster.k))
        };
        // An earlier attempt may have made its first commit, which this epoch has then finished.
        let view = catalog.view();
        let found = view
            .found
            .iter()
            .find(|found| Arc::ptr_eq(&found.node, node) && found.state.is_in_use());
        if let Some(seat) = found.and_then(|found| found.seat) {
            return Ok(seat);
        }
        if roster.seats.len() >= MAX_SEATS {
            return Err(Error::invalid(format!("a store has at most {MAX_SEATS} nodes")));
        }
        let (seat, disk) = (SeatId(roster.next_seat), DiskId(catalog.config.environment.random()));
        let join = move |node: &Node| {
            Marker { store, seat, disk, heir_of: None }.write(node)?;
            let lock =
                Held::try_take(node, Lock::Write)?.ok_or(std::io::ErrorKind::ResourceBusy)?;
            claim(node, epoch)?;
            Ok((lock, node.io.site()?))
        };
        let joined = ask(node, Queue::Catalog, catalog.config.io_timeout, join);
        let (lock, site) = joined.map_err(|cause| cannot("set up", node, cause))?;
        self.turn.add(node.clone(), lock);

        let file = FileName::Journal(epoch, self.tenure.next_serial());
        let mut newcomer =
            vec![Member { node: node.clone(), seat, disk, journal: file, room: Room::default() }];
        let (journal, mut failures) = (self.journal(catalog)?, Failures::default());
        let nothing_known = Default::default();
        let update = Update {
            turn: self.turn,
            view: &nothing_known,
            journal: &journal,
            epoch,
            record: Arc::default(),
        };
        catalog.bring_up_to_date(&update, &mut newcomer, self.distrusted, &mut failures, |_| false);
        drop(journal);
        if let Some((_, why)) = failures.reasons.pop() {
            return Err(cannot("copy the catalog to", node, std::io::Error::other(why)));
        }
        self.tenure.members.extend(newcomer);

        let (location, mount_depth) = (node.location.label(), site.mount_depth);
        roster.seats.push(Seat { id: seat, disk, role: Role::Joining, location, mount_depth });
        roster.next_seat += 1;
        // The newcomer must not stay a member of an epoch that does not seat it.
        self.change_roster(roster).inspect_err(|_| self.is_broken = true).map(|()| seat)
    }
}
