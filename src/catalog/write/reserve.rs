//! Space held back on each directory, so that a full store can still delete.
//!
//! Invariant: only claims, catching up and commits that add nothing may spend the reserve. A
//! commit that adds something is refused unless a quorum has its reserve whole, and room besides.

use std::io;
use std::time::Duration;

use super::{CommitGuard, Failures, Member};
use crate::Result;
use crate::catalog::roster::SeatId;
use crate::format::{Area, FileName, Session};
use crate::node::{Listed, Node, is_full, note_progress};

/// Several files, since a disk may run out of inodes too.
pub(super) const PIECES: u8 = 4;
/// With this much known to be free, the disk is asked again only once in a while.
const PLENTY_BYTES: u64 = 64 << 20;
const RECHECK: Duration = Duration::from_secs(1);

/// What is known of a member's space.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    pub has_reserve: bool,
    free_bytes: u64,
    measured: Duration,
}

/// How much of a full node's reserve a write may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spend {
    /// For a commit that adds something.
    Nothing,
    /// For a commit that adds nothing but frees nothing either, as when one small object of a
    /// pack is deleted. Any number of those must leave room for a commit that does free space.
    AllButLast,
    All,
}

impl Room {
    pub fn spend(&mut self, bytes: u64, spend: Spend) {
        self.free_bytes = self.free_bytes.saturating_sub(bytes);
        self.has_reserve &= spend == Spend::Nothing;
    }
}

/// Runs `write` again from its start, giving up a piece of the reserve each time the disk is full.
pub(super) fn with_reserve(
    node: &Node,
    spend: Spend,
    write: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    const LAST: FileName = FileName::Reserve(0);
    loop {
        let error = match write() {
            Err(error) if spend != Spend::Nothing && is_full(&error) => error,
            outcome => return outcome,
        };
        let mut pieces = node.io.list(Area::Catalog)?;
        pieces.retain(|it| matches!(it.file, FileName::Reserve(_)));
        pieces.retain(|it| it.file != LAST || spend == Spend::All);
        // The smallest goes first, since whatever filled the disk may take what is left of it.
        let piece = pieces.iter().min_by_key(|it| (it.file == LAST, it.bytes, it.file));
        let piece = piece.ok_or(error)?;
        node.io.remove(piece.file, piece.unfinished)?;
    }
}

/// Writes one piece of the reserve. Its loss costs no data, so it is not synced.
pub(super) fn write_piece(
    node: &Node,
    file: FileName,
    bytes: u64,
    owner: Session,
) -> io::Result<()> {
    // Noise, since a file system that compresses would hold nothing back for zeros.
    let mut noise = vec![0; bytes.min(1 << 20) as usize];
    fastrand::Rng::with_seed(owner.nonce).fill(&mut noise);
    let mut sink = node.io.create(file, owner)?;
    for start in (0..bytes).step_by(noise.len()) {
        sink.write(&[&noise[..noise.len().min((bytes - start) as usize)]])?;
        note_progress();
    }
    sink.publish()
}

/// Writes the pieces that `listing`, of the catalog's folder, lacks.
pub(super) fn restore(
    node: &Node,
    listing: &[Listed],
    bytes: usize,
    owner: Session,
) -> io::Result<()> {
    let piece_bytes = bytes / usize::from(PIECES);
    for file in (0..PIECES).map(FileName::Reserve).filter(|_| piece_bytes > 0 && !node.is_bucket())
    {
        if !listing.contains(&Listed { file, bytes: piece_bytes as u64, unfinished: None }) {
            write_piece(node, file, piece_bytes as u64, owner)?;
        }
    }
    Ok(())
}

impl CommitGuard<'_> {
    /// Fails, naming the full nodes, unless a quorum can take `bytes` more.
    pub(super) fn require_room(&mut self, bytes: u64) -> Result<()> {
        let config = &self.catalog.config;
        let (now, reserve_bytes, owner) =
            (config.environment.elapsed(), config.reserve_bytes, self.tenure.owner());
        let is_known = |member: &Member| {
            let Room { has_reserve, free_bytes, measured } = member.room;
            member.node.is_bucket()
                || (has_reserve && free_bytes >= bytes + PLENTY_BYTES && now < measured + RECHECK)
        };
        if self.tenure.members.iter().all(is_known) {
            return Ok(());
        }
        let has_reserve: Vec<_> =
            self.tenure.members.iter().map(|member| member.room.has_reserve).collect();
        let job = move |index: usize, node: &Node| {
            if node.is_bucket() {
                return Ok(u64::MAX);
            }
            if !has_reserve[index] {
                restore(node, &node.io.list(Area::Catalog)?, reserve_bytes, owner)?;
            }
            let free_bytes = node.io.site()?.free_bytes.unwrap_or(u64::MAX);
            if free_bytes < bytes {
                Err(io::Error::new(io::ErrorKind::StorageFull, "it is full"))
            } else {
                Ok(free_bytes)
            }
        };
        let roster = self.catalog.state().roster.clone();
        let is_quorum = |seats: &[SeatId]| roster.is_write_quorum(seats.iter().copied());
        let answers = self.catalog.on_each(self.turn, &self.tenure.members, is_quorum, job);
        for (member, answer) in self.tenure.members.iter_mut().zip(&answers) {
            let free_bytes = answer.as_ref().map_or(0, |free_bytes| *free_bytes);
            member.room = Room { has_reserve: answer.is_ok(), free_bytes, measured: now };
        }
        let (mut with_room, mut failures) = (self.tenure.members.clone(), Failures::default());
        failures.sift(&mut with_room, answers);
        failures.require_quorum(self.catalog, &roster, &with_room)
    }
}
