//! Markers, and the heads of checkpoints and records.

use std::sync::Arc;

use super::{MAX_BYTES, encode, types};
use crate::catalog::journal::{CheckpointHead, Rank, RecordHead};
use crate::catalog::marker::Marker;
use crate::catalog::roster::{DiskId, MAX_SEATS, Role, Roster, Seat, SeatId};
use crate::catalog::run::RunRef;
use crate::format::{Epoch, StoreId};

/// Counters never get near this, so adding to them cannot overflow.
const MAX_COUNTER: u64 = 1 << 62;

pub fn encode_marker(marker: &Marker) -> Vec<u8> {
    encode(&types::Marker {
        store: marker.store.0,
        seat: marker.seat.0,
        disk: marker.disk.0,
        replaces: marker.replaces.map(|disk| disk.0),
    })
}

pub fn decode_marker(bytes: &[u8]) -> Option<Marker> {
    let types::Marker { store, seat, disk, replaces } = postcard::from_bytes(bytes).ok()?;
    let replaces = replaces.map(DiskId);
    Some(Marker { store: StoreId(store), seat: SeatId(seat), disk: DiskId(disk), replaces })
}

pub fn encode_checkpoint_head(head: &CheckpointHead) -> Vec<u8> {
    let run =
        |&RunRef { epoch, serial, entries, index_offset, index_bytes, index_crc }: &RunRef| {
            let epoch = (epoch.round, epoch.tie);
            types::Run { epoch, serial, entries, index_offset, index_bytes, index_crc }
        };
    encode(&types::CheckpointHead {
        store: head.store.0,
        epoch: (head.rank.epoch.round, head.rank.epoch.tie),
        sequence: head.rank.sequence,
        roster: roster_out(&head.roster),
        runs: head.runs.iter().map(run).collect(),
    })
}

/// Also returns the delta's bytes.
pub fn decode_checkpoint_head(bytes: &[u8]) -> Option<(CheckpointHead, &[u8])> {
    let (head, rest) = postcard::take_from_bytes::<types::CheckpointHead>(bytes).ok()?;
    let run = |types::Run {
                   epoch: (round, tie),
                   serial,
                   entries,
                   index_offset,
                   index_bytes,
                   index_crc,
               }| {
        let epoch = Epoch { round, tie };
        let run = RunRef { epoch, serial, entries, index_offset, index_bytes, index_crc };
        (index_offset < MAX_BYTES && entries <= index_offset).then_some(run)
    };
    let head = CheckpointHead {
        store: StoreId(head.store),
        rank: rank_in(head.epoch, head.sequence)?,
        roster: roster_in(head.roster)?,
        runs: head.runs.into_iter().map(run).collect::<Option<_>>()?,
    };
    Some((head, rest))
}

pub fn encode_record_head(head: &RecordHead) -> Vec<u8> {
    encode(&types::RecordHead {
        epoch: (head.rank.epoch.round, head.rank.epoch.tie),
        sequence: head.rank.sequence,
        previous_crc: head.previous_crc,
        roster: head.roster.as_deref().map(roster_out),
    })
}

/// Also returns the delta's bytes.
pub fn decode_record_head(bytes: &[u8]) -> Option<(RecordHead, &[u8])> {
    let (head, rest) = postcard::take_from_bytes::<types::RecordHead>(bytes).ok()?;
    let roster = match head.roster {
        Some(roster) => Some(roster_in(roster)?),
        None => None,
    };
    let rank = rank_in(head.epoch, head.sequence)?;
    Some((RecordHead { rank, previous_crc: head.previous_crc, roster }, rest))
}

fn rank_in((round, tie): types::Epoch, sequence: u64) -> Option<Rank> {
    (round.max(sequence) < MAX_COUNTER).then_some(Rank { epoch: Epoch { round, tie }, sequence })
}

fn roster_out(roster: &Roster) -> types::Roster {
    let seat = |seat: &Seat| types::Seat {
        id: seat.id.0,
        disk: seat.disk.0,
        role: match seat.role {
            Role::Member => types::Role::Member,
            Role::Draining => types::Role::Draining,
            Role::Joining => types::Role::Joining,
            Role::Leaving => types::Role::Leaving,
        },
        location: seat.location.clone(),
        mount_depth: seat.mount_depth,
    };
    types::Roster {
        seats: roster.seats.iter().map(seat).collect(),
        k: roster.k as u16,
        previous_k: roster.previous_k.map(|k| k as u16),
        next_seat: roster.next_seat,
        retired: roster.retired.iter().map(|disk| disk.0).collect(),
    }
}

fn roster_in(roster: types::Roster) -> Option<Arc<Roster>> {
    let is_sane = (1..=MAX_SEATS).contains(&roster.seats.len())
        && roster.seats.is_sorted_by(|one, next| one.id < next.id)
        && roster.seats.iter().all(|seat| seat.id < roster.next_seat)
        && roster.next_seat < u32::MAX
        && roster.k > 0;
    let seat = |seat: types::Seat| Seat {
        id: SeatId(seat.id),
        disk: DiskId(seat.disk),
        role: match seat.role {
            types::Role::Member => Role::Member,
            types::Role::Draining => Role::Draining,
            types::Role::Joining => Role::Joining,
            types::Role::Leaving => Role::Leaving,
        },
        location: seat.location,
        mount_depth: seat.mount_depth,
    };
    is_sane.then(|| {
        Arc::new(Roster {
            seats: roster.seats.into_iter().map(seat).collect(),
            k: roster.k.into(),
            previous_k: roster.previous_k.map(usize::from),
            next_seat: roster.next_seat,
            retired: roster.retired.into_iter().map(DiskId).collect(),
        })
    })
}
