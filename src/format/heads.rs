//! The heads of checkpoints and records: all that the log itself reads of them.

use std::sync::Arc;

use super::file_name::{Epoch, StoreId};
use super::invalid::{Invalid, MAX_BYTES, require};
use super::roster::{DiskId, MAX_SEATS, Role, Roster, Seat, SeatId};
use super::run::RunRef;
use super::wire;

/// Counters never get near this, so adding to them cannot overflow.
const MAX_COUNTER: u64 = 1 << 62;

/// A place in the log. Of two journals, the one that ends at the higher rank has every commit that
/// the other has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub epoch: Epoch,
    pub sequence: u64,
}

pub(crate) struct CheckpointHead {
    pub store: StoreId,
    pub rank: Rank,
    pub roster: Arc<Roster>,
    /// Newest first.
    pub runs: Vec<RunRef>,
}

pub(super) struct RecordHead {
    pub rank: Rank,
    pub previous_crc: u32,
    /// The new roster, if the record changes it.
    pub roster: Option<Arc<Roster>>,
}

impl CheckpointHead {
    pub(super) fn encode(&self) -> Vec<u8> {
        let run =
            |&RunRef { epoch, serial, entries, index_offset, index_bytes, index_crc }: &RunRef| {
                let epoch = (epoch.round, epoch.tie);
                wire::Run { epoch, serial, entries, index_offset, index_bytes, index_crc }
            };
        wire::encode(&wire::CheckpointHead {
            store: self.store.0,
            epoch: (self.rank.epoch.round, self.rank.epoch.tie),
            sequence: self.rank.sequence,
            roster: encode_roster(&self.roster),
            runs: self.runs.iter().map(run).collect(),
        })
    }

    /// Also returns the bytes that follow the head.
    pub(super) fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), Invalid> {
        let (head, payload) = postcard::take_from_bytes::<wire::CheckpointHead>(bytes)?;
        let head = Self {
            store: StoreId(head.store),
            rank: decode_rank(head.epoch, head.sequence)?,
            roster: decode_roster(head.roster)?,
            runs: head.runs.into_iter().map(decode_run).collect::<Result<_, _>>()?,
        };
        Ok((head, payload))
    }
}

impl RecordHead {
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(&wire::RecordHead {
            epoch: (self.rank.epoch.round, self.rank.epoch.tie),
            sequence: self.rank.sequence,
            previous_crc: self.previous_crc,
            roster: self.roster.as_deref().map(encode_roster),
        })
    }

    /// Also returns the bytes that follow the head.
    pub fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), Invalid> {
        let (head, payload) = postcard::take_from_bytes::<wire::RecordHead>(bytes)?;
        let roster = head.roster.map(decode_roster).transpose()?;
        let rank = decode_rank(head.epoch, head.sequence)?;
        Ok((Self { rank, previous_crc: head.previous_crc, roster }, payload))
    }
}

fn decode_rank((round, tie): wire::Epoch, sequence: u64) -> Result<Rank, Invalid> {
    require!(
        round.max(sequence) < MAX_COUNTER,
        "round {round} or sequence {sequence} is over 2^62"
    );
    Ok(Rank { epoch: Epoch { round, tie }, sequence })
}

fn decode_run(run: wire::Run) -> Result<RunRef, Invalid> {
    let wire::Run { epoch: (round, tie), serial, entries, index_offset, index_bytes, index_crc } =
        run;
    require!(index_offset < MAX_BYTES, "a run's index offset {index_offset} is over 2^50");
    require!(entries <= index_offset, "a run of {index_offset} bytes cannot have {entries} rows");
    Ok(RunRef {
        epoch: Epoch { round, tie },
        serial,
        entries,
        index_offset,
        index_bytes,
        index_crc,
    })
}

fn encode_roster(roster: &Roster) -> wire::Roster {
    let seat = |seat: &Seat| wire::Seat {
        id: seat.id.0,
        disk: seat.disk.0,
        role: match seat.role {
            Role::Member => wire::Role::Member,
            Role::Draining => wire::Role::Draining,
            Role::Joining => wire::Role::Joining,
            Role::Leaving => wire::Role::Leaving,
        },
        location: seat.location.clone(),
        mount_depth: seat.mount_depth,
    };
    wire::Roster {
        seats: roster.seats.iter().map(seat).collect(),
        k: roster.k as u16,
        previous_k: roster.previous_k.map(|k| k as u16),
        next_seat: roster.next_seat,
        retired: roster.retired.iter().map(|disk| disk.0).collect(),
    }
}

fn decode_roster(roster: wire::Roster) -> Result<Arc<Roster>, Invalid> {
    let (count, next_seat) = (roster.seats.len(), roster.next_seat);
    require!(
        (1..=MAX_SEATS).contains(&count),
        "the roster has {count} seats, not 1 to {MAX_SEATS}"
    );
    require!(
        roster.seats.is_sorted_by(|one, next| one.id < next.id),
        "the roster's seats are out of order"
    );
    require!(
        roster.seats[count - 1].id < next_seat && next_seat < u32::MAX,
        "{next_seat} cannot be the next seat"
    );
    require!(roster.k > 0, "the roster's k is 0");
    let seat = |seat: wire::Seat| Seat {
        id: SeatId(seat.id),
        disk: DiskId(seat.disk),
        role: match seat.role {
            wire::Role::Member => Role::Member,
            wire::Role::Draining => Role::Draining,
            wire::Role::Joining => Role::Joining,
            wire::Role::Leaving => Role::Leaving,
        },
        location: seat.location,
        mount_depth: seat.mount_depth,
    };
    Ok(Arc::new(Roster {
        seats: roster.seats.into_iter().map(seat).collect(),
        k: roster.k.into(),
        previous_k: roster.previous_k.map(usize::from),
        next_seat,
        retired: roster.retired.into_iter().map(DiskId).collect(),
    }))
}
