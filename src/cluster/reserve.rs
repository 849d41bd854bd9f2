//! Space held back on each directory, so that a full store can still delete.
//!
//! Invariant: only claims, catching up and commits that add nothing may spend the reserve. A
//! commit that adds something is refused unless a quorum has its reserve whole, and room besides.

use std::io;

use crate::format::{Area, FileName, Session};
use crate::node::{Listed, Node, is_full};
use crate::runtime::note_progress;

/// Several files, since a disk may run out of inodes too.
pub(crate) const PIECES: u8 = 4;

/// How much of a full node's reserve a write may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spend {
    /// For a commit that adds something.
    Nothing,
    /// For a commit that adds nothing but frees nothing either, as when one small object of a
    /// pack is deleted. Any number of those must leave room for a commit that does free space.
    AllButLast,
    All,
}

/// Runs `write` again from its start, giving up a piece of the reserve each time the disk is full.
pub(crate) fn with_reserve(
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
pub(crate) fn write_piece(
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
pub(crate) fn restore(
    node: &Node,
    listing: &[Listed],
    bytes: usize,
    owner: Session,
) -> io::Result<()> {
    let piece_bytes = bytes / usize::from(PIECES);
    if piece_bytes == 0 || !node.capabilities().has_free_space {
        return Ok(());
    }
    for file in (0..PIECES).map(FileName::Reserve) {
        if !listing.contains(&Listed { file, bytes: piece_bytes as u64, unfinished: None }) {
            write_piece(node, file, piece_bytes as u64, owner)?;
        }
    }
    Ok(())
}
