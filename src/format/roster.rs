//! The seats of a store, and how many of them make a quorum.
//!
//! Invariant: N or k changes in two commits. Between them the roster is *joint*, as in
//! Raft's joint consensus: a quorum must be one under both the old values and the new, so no two
//! writers can miss each other.

use std::collections::BTreeSet;
use std::fmt;

pub(crate) use crate::layout::MAX_SEATS;

/// A place in the store, which outlives the disk in it. No number is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SeatId(pub u32);

impl fmt::Display for SeatId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node-{}", self.0)
    }
}

/// Chosen at random when a disk is marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DiskId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Seat {
    pub id: SeatId,
    pub disk: DiskId,
    pub role: Role,
    /// Where the disk was when it was seated. Only used to say which node is away.
    pub location: String,
    /// How far above that location a file system was mounted.
    pub mount_depth: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Member,
    /// A member that takes no new shards.
    Draining,
    /// Counts under the new values of a joint roster only.
    Joining,
    /// Counts under the old values of a joint roster only.
    Leaving,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Roster {
    /// In rising order.
    pub seats: Vec<Seat>,
    /// One more than the most [planned losses](super::Format::planned_losses) of a layout in use.
    pub k: usize,
    /// The old k, while the roster is joint.
    pub previous_k: Option<usize>,
    pub next_seat: u32,
    /// Disks that were replaced or drained, and are refused if they return.
    pub retired: Vec<DiskId>,
}

/// N, W and R under one set of values, and how many of some seats count towards them.
#[derive(Clone, Copy)]
pub(crate) struct Count {
    pub present: usize,
    pub write: usize,
    pub read: usize,
}

impl Roster {
    pub fn seat(&self, id: SeatId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.id == id)
    }

    pub fn seats_disk(&self, disk: DiskId) -> bool {
        self.seats.iter().any(|seat| seat.disk == disk)
    }

    /// One count for a settled roster, and two for a joint one.
    pub fn counts(&self, present: impl IntoIterator<Item = SeatId>) -> impl Iterator<Item = Count> {
        let present: BTreeSet<SeatId> = present.into_iter().collect();
        let values = [Some((self.k, Role::Leaving)), self.previous_k.map(|k| (k, Role::Joining))];
        values.into_iter().flatten().map(move |(k, left_out)| {
            let seats = || self.seats.iter().filter(|seat| seat.role != left_out);
            let all = seats().count();
            let write = (all / 2 + 1).max(k);
            let present = seats().filter(|seat| present.contains(&seat.id)).count();
            Count { present, write, read: (all + 1).saturating_sub(write).max(1) }
        })
    }

    pub fn is_write_quorum(&self, present: impl IntoIterator<Item = SeatId>) -> bool {
        self.counts(present).all(|count| count.present >= count.write)
    }

    pub fn is_read_quorum(&self, sound: impl IntoIterator<Item = SeatId>) -> bool {
        self.counts(sound).all(|count| count.present >= count.read)
    }

    /// Starts a change of k, or of the seats whose roles the caller then sets.
    pub fn joint(&self, k: usize) -> Self {
        Self { k, previous_k: Some(self.k), ..self.clone() }
    }

    /// The roster of the second commit, which drops the old values.
    pub fn settled(&self) -> Self {
        let mut settled = Self { previous_k: None, ..self.clone() };
        let leaving = settled.seats.extract_if(.., |seat| seat.role == Role::Leaving);
        settled.retired.extend(leaving.map(|seat| seat.disk));
        for seat in settled.seats.iter_mut().filter(|seat| seat.role == Role::Joining) {
            seat.role = Role::Member;
        }
        settled
    }

    /// Whether each has replaced a disk that the other still seats.
    pub fn is_fork_of(&self, other: &Self) -> bool {
        let ousts = |one: &Self, two: &Self| one.retired.iter().any(|&disk| two.seats_disk(disk));
        ousts(self, other) && ousts(other, self)
    }
}
