//! Changes who sits in the store, and its k.
//!
//! Invariant: a node has the catalog before the first of the two commits that seat it, and the
//! second is made before anything else, by whichever writer finds it wanting.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::epoch::claim;
use super::install::Update;
use super::reserve::{Room, Spend};
use super::{CommitGuard, Failures, IsWhole, Member, Start};
use crate::catalog::delta::Delta;
use crate::catalog::founding::cannot;
use crate::catalog::marker::Marker;
use crate::catalog::refresh::Look;
use crate::catalog::roster::{DiskId, MAX_SEATS, Role, Roster, Seat, SeatId};
use crate::catalog::{Catalog, State};
use crate::format::{Area, FileName, Session};
use crate::node::{Held, Lock, Node, Queue, ask, note_progress};
use crate::{Error, ErrorKind, Result};

impl Catalog {
    /// Marks a node and gives it a new seat, if it still has the marker that it was `seen` with.
    /// It must be among the listed nodes.
    pub fn add_seat(&self, node: &Arc<Node>, seen: Option<Marker>) -> Result<SeatId> {
        let deadline = self.config.environment.elapsed().saturating_add(self.config.lock_wait);
        let mut start = Start::Resume;
        let seat = loop {
            if let Some(seat) = self.with_pen(start, |pen| pen.add_seat(node, seen))? {
                break seat;
            }
            // A turn that began before the node was drained still has its lock, and may be ours.
            start = Start::Afresh;
            self.back_off(deadline, Duration::from_millis(50))?;
        };
        // The seat is given, whether or not the nodes still answer.
        let _ = self.refresh_with(Look::ToWrite);
        Ok(seat)
    }

    /// Marks a node as the replacement of a seat's disk, if it still has the marker that it was `seen`
    /// with. That needs no quorum: the replacement counts for nothing until an epoch seats it.
    ///
    /// The node may hold some of the seat's shards already. Each is noted as damaged, until it has been verified.
    pub fn mark_replacement(
        &self,
        node: &Arc<Node>,
        seat: &Seat,
        seen: Option<Marker>,
    ) -> Result<()> {
        let disk = DiskId(self.config.environment.random());
        let marker =
            Marker { store: self.state().store, seat: seat.id, disk, replaces: Some(seat.disk) };
        let mut its_shards = BTreeSet::new();
        for pack in self.state().packs.values() {
            its_shards.extend(pack.files().filter(|it| it.0 == seat.id).map(|(_, file)| file));
        }
        let its_shards = Arc::new(its_shards);
        let mark = move |node: &Node| {
            let _lock = lock_new(node)?;
            check_unchanged(node, seen)?;
            doubt_shards(node, &its_shards, Session { begun: 0, nonce: disk.0 })?;
            marker.write(node)
        };
        let deadline = self.config.environment.elapsed().saturating_add(self.config.lock_wait);
        loop {
            match ask(node, Queue::Catalog, self.config.io_timeout, mark.clone()) {
                // A writer may still hold the lock of a directory that has just been emptied.
                Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => {
                    self.back_off(deadline, Duration::from_millis(50))?;
                }
                outcome => return outcome.map_err(|cause| cannot_mark(node, cause)),
            }
        }
    }

    /// The node's marker, if it has one that can be read.
    pub fn marker_of(&self, node: &Arc<Node>) -> Result<Option<Marker>> {
        let marker = ask(node, Queue::Catalog, self.config.io_timeout, Marker::read);
        marker.map_err(|cause| cannot("look at", node, cause))
    }

    /// Seats each replacement that `is_whole` or whose old disk is gone, and retires the old disks.
    pub fn seat_whole_replacements(&self, is_whole: IsWhole<'_>) -> Result<()> {
        self.with_pen(Start::SeatingReplacements(is_whole), |_| Ok(()))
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

/// Locks a node that is about to be marked.
fn lock_new(node: &Node) -> io::Result<Held> {
    node.io.prepare()?;
    Ok(Held::try_take(node, Lock::Write)?.ok_or(io::ErrorKind::ResourceBusy)?)
}

/// Fails if another process has marked a node since it was `seen`, because that process may have
/// given it a seat and shards.
fn check_unchanged(node: &Node, seen: Option<Marker>) -> io::Result<()> {
    if Marker::read(node)? == seen { Ok(()) } else { Err(io::Error::other(Taken)) }
}

#[derive(Debug, thiserror::Error)]
#[error("another command has just made it a node")]
struct Taken;

fn cannot_mark(node: &Node, cause: io::Error) -> Error {
    if !cause.get_ref().is_some_and(|it| it.is::<Taken>()) {
        return cannot("set up", node, cause);
    }
    let message = format!(
        "nothing was changed: another command is at work on {:?}; try again",
        node.location
    );
    Error::new(ErrorKind::Busy, message)
}

/// Leaves a note of damage for each of `which` shards that is on the node.
fn doubt_shards(node: &Node, which: &BTreeSet<FileName>, owner: Session) -> io::Result<()> {
    let mut shards = node.io.list(Area::Shards)?;
    shards.retain(|listed| listed.unfinished.is_none() && which.contains(&listed.file));
    for note in shards.iter().filter_map(|listed| listed.file.note()) {
        node.io.create(note, owner)?.publish()?;
        note_progress();
    }
    if shards.is_empty() { Ok(()) } else { node.io.sync_area(Area::Notes) }
}

impl CommitGuard<'_> {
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
        if k > roster.k {
            self.commit_roster(roster.joint(k))?;
            self.settle()?;
        }
        Ok(())
    }

    fn change_roster(&mut self, roster: Roster) -> Result<()> {
        self.commit_roster(roster)?;
        self.settle().map_err(|error| {
            let context = "the change of nodes is half made, and the next write finishes it";
            error.of_one_step().within(context).with_kind(ErrorKind::OutcomeUnknown)
        })
    }

    fn commit_roster(&mut self, roster: Roster) -> Result<()> {
        let (catalog, roster) = (self.catalog, Arc::new(roster));
        let mut journal = self.journal(catalog)?;
        let delta = Delta { summary: catalog.state().summary, ..Delta::default() };
        self.commit(&mut journal, Some(roster.clone()), delta, Spend::AllButLast)?;
        self.tenure.members.retain(|member| roster.seats_disk(member.disk));
        Ok(())
    }

    /// Gives `None` if the node is locked.
    fn add_seat(&mut self, node: &Arc<Node>, seen: Option<Marker>) -> Result<Option<SeatId>> {
        let (catalog, epoch) = (self.catalog, self.tenure.epoch);
        let (store, mut roster) = {
            let state = catalog.state();
            (state.store, state.roster.joint(state.roster.k))
        };
        // An earlier attempt may have made its first commit, which this epoch has then finished.
        if let Some(marker) = catalog.marker_of(node)?.filter(|it| catalog.counts_on(it)) {
            return Ok(Some(marker.seat));
        }
        if roster.seats.len() >= MAX_SEATS {
            return Err(Error::invalid(format!("a store has at most {MAX_SEATS} nodes")));
        }
        let (seat, disk) = (SeatId(roster.next_seat), DiskId(catalog.config.environment.random()));
        let join = move |node: &Node| {
            let lock = lock_new(node)?;
            check_unchanged(node, seen)?;
            Marker { store, seat, disk, replaces: None }.write(node)?;
            claim(node, epoch)?;
            Ok((lock, node.io.site()?))
        };
        let (lock, site) = match ask(node, Queue::Catalog, catalog.config.io_timeout, join) {
            Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => return Ok(None),
            joined => joined.map_err(|cause| cannot_mark(node, cause))?,
        };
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
            return Err(cannot("copy the catalog to", node, io::Error::other(why)));
        }
        self.tenure.members.extend(newcomer);

        let (location, mount_depth) = (node.location.label(), site.mount_depth);
        roster.seats.push(Seat { id: seat, disk, role: Role::Joining, location, mount_depth });
        roster.next_seat += 1;
        // The newcomer must not stay a member of an epoch that does not seat it.
        self.change_roster(roster).inspect_err(|_| self.is_broken = true).map(|()| Some(seat))
    }
}
