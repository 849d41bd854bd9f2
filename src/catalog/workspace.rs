//! Working space: the part of each directory's reserve that grows with the store.
//!
//! Getting space back takes space. A compaction writes what is live in a pack before it removes
//! the pack, and each delete adds its key to the catalog before any run can shrink.
//! Another program may fill a disk at any time, so that room is held as files.
//!
//! Invariant: nothing that is stored rests on these files. Any process may make or remove them
//! without a lock, and release 1 spends them as it does the rest of the reserve.

use std::io;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::cluster::reserve::{PIECES, write_piece};
use crate::format::{Area, FileName, SeatId, Session};
use crate::index::{Index, State};
use crate::node::{Listed, Node, Queue, ask_all};
use crate::runtime::{Mutex, Wait, most_answered};

/// The pieces double in size after every so many, so few files come close to any total.
const PIECES_OF_A_SIZE: u8 = 4;
const MOST_PIECES: u8 = 52;
const SMALLEST_PIECE_BYTES: u64 = 64 << 10;
/// A need below this is met by the fixed part of the reserve.
const COVERED_BYTES: u64 = 128 << 10;
/// The room for compaction is at most this share of the node's shards.
const COMPACTION_SHARE: u64 = 32;
/// How often a handle looks whether the pieces are still there.
const RECHECK: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(crate) struct Workspace<'a> {
    pub(super) cluster: &'a Cluster,
    pub(super) index: &'a Index,
    pub(super) kept: &'a Mutex<Kept>,
}

/// What a handle last did about the working space.
#[derive(Default)]
pub(super) struct Kept {
    /// The pieces of all nodes together.
    pieces: u64,
    checked: Option<Duration>,
    /// How many jobs of this handle are at work in the space.
    borrowers: usize,
}

fn piece_bytes(piece: u8) -> u64 {
    SMALLEST_PIECE_BYTES << (piece / PIECES_OF_A_SIZE)
}

/// How many pieces hold `bytes`.
fn pieces_for(bytes: u64) -> u8 {
    let (mut pieces, mut held_bytes) = (0, COVERED_BYTES);
    while held_bytes < bytes && pieces < MOST_PIECES {
        held_bytes += piece_bytes(pieces);
        pieces += 1;
    }
    pieces
}

/// The most that a seat holds back for rewriting a pack.
pub(crate) fn compaction_share(state: &State, seat: SeatId) -> u64 {
    state.usage.on(seat) / COMPACTION_SHARE
}

/// Under a lease, every epoch writes the journal afresh before it removes the old one.
fn pieces_due(state: &State, seat: SeatId, has_leases: bool) -> u8 {
    let for_journal = if has_leases { state.journal_bytes } else { 0 };
    let for_compaction = compaction_share(state, seat).min(state.usage.largest_shard_bytes);
    pieces_for((for_compaction + for_journal).saturating_add(state.deletion_bytes()))
}

/// What to do with a node's pieces.
#[derive(Clone, Copy)]
enum Resize {
    /// Make those that are due. Some too many are left, or a store that hovers would write them for
    /// ever. So is some free space: a compaction in another process may have just made it.
    Roughly,
    Exactly,
    ToNothing,
}

fn resize(node: &Node, due: u8, how: Resize, owner: Session) -> io::Result<()> {
    let (due, most, room_factor) = match how {
        Resize::Roughly => (due, due + PIECES_OF_A_SIZE, 4),
        Resize::Exactly => (due, due, 1),
        Resize::ToNothing => (0, 0, 0),
    };
    let listing = node.io.list(Area::Catalog)?;
    for listed in &listing {
        if matches!(listed.file, FileName::Reserve(piece) if piece >= PIECES + most) {
            node.io.remove(listed.file, listed.unfinished)?;
        }
    }
    for piece in 0..due {
        let (file, bytes) = (FileName::Reserve(PIECES + piece), piece_bytes(piece));
        if listing.contains(&Listed { file, bytes, unfinished: None }) {
            continue;
        }
        if node.io.site()?.free_bytes.is_some_and(|free| free < room_factor * bytes) {
            break;
        }
        write_piece(node, file, bytes, owner)?;
    }
    Ok(())
}

impl Kept {
    fn is_fresh(&self, pieces: u64, now: Duration) -> bool {
        pieces == self.pieces && self.checked.is_some_and(|then| now < then + RECHECK)
    }
}

impl Workspace<'_> {
    /// Whether [`Self::keep`] has anything to do. It does no I/O.
    pub fn is_due(&self) -> bool {
        let now = self.cluster.config.environment.elapsed();
        self.kept.try_lock().is_some_and(|it| it.borrowers == 0 && !it.is_fresh(self.pieces(), now))
    }

    /// Brings each node's working space to about the size that is due. It does no I/O if this
    /// handle has done that lately, and the store has not grown or shrunk much since.
    pub fn keep(&self) {
        let Some(mut kept) = self.kept.try_lock().filter(|it| it.borrowers == 0) else {
            return;
        };
        let (pieces, now) = (self.pieces(), self.cluster.config.environment.elapsed());
        if kept.is_fresh(pieces, now) {
            return;
        }
        let fixed_bytes = self.cluster.config.reserve_bytes as u64;
        let has_any =
            || self.cluster.view().holders().any(|(_, it)| it.reserved_bytes() > fixed_bytes);
        if pieces > 0 || kept.pieces > 0 || has_any() {
            self.resize_all(Resize::Roughly);
        }
        (kept.pieces, kept.checked) = (pieces, Some(now));
    }

    /// Runs `work` with the working space given up, and then takes what is due of it again.
    pub fn lend<T>(&self, work: impl FnOnce() -> T) -> T {
        self.kept.lock().borrowers += 1;
        self.resize_all(Resize::ToNothing);
        let outcome = work();
        self.kept.lock().borrowers -= 1;
        self.trim();
        outcome
    }

    /// Brings each node's working space to exactly the size that is due, unless it is in use.
    pub fn trim(&self) {
        let kept = self.kept.lock();
        if kept.borrowers == 0 {
            self.resize_all(Resize::Exactly);
        }
    }

    /// Those that are due on all nodes together.
    fn pieces(&self) -> u64 {
        let (has_leases, state) = (self.has_leased_directories(), self.index.state());
        state.roster.seats.iter().map(|it| u64::from(pieces_due(&state, it.id, has_leases))).sum()
    }

    fn has_leased_directories(&self) -> bool {
        self.cluster
            .view()
            .found
            .iter()
            .any(|it| it.node.capabilities().has_free_space && !it.node.io.locks_exclude())
    }

    fn resize_all(&self, how: Resize) {
        let (has_leases, view, state) =
            (self.has_leased_directories(), self.cluster.view(), self.index.state());
        let directories =
            view.holders().filter(|(_, found)| found.node.capabilities().has_free_space);
        let (nodes, due): (Vec<_>, Vec<_>) = directories
            .map(|(seat, found)| (found.node.clone(), pieces_due(&state, seat, has_leases)))
            .unzip();

        let owner = Session { begun: 0, nonce: self.cluster.config.environment.random() };
        let job = move |index: usize, node: &Node| resize(node, due[index], how, owner);
        // A node that fails is tried again by a later commit.
        ask_all(
            &nodes,
            Queue::Write,
            self.cluster.config.timeouts(Wait::BestEffort),
            most_answered,
            job,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pieces_hold_what_is_needed_and_at_most_a_quarter_more() {
        assert_eq!(pieces_for(COVERED_BYTES), 0);
        for bytes in (18..30).flat_map(|bits| [1 << bits, (1 << bits) + 1, 3 << (bits - 1)]) {
            let held: u64 = (0..pieces_for(bytes)).map(piece_bytes).sum();
            assert!(held + COVERED_BYTES >= bytes && held <= bytes / 4 * 5, "{held} for {bytes}");
        }
        assert_eq!(pieces_for(u64::MAX), MOST_PIECES);
    }
}
