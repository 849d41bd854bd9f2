//! The writes of the log on one node: a claim, a record, and a whole journal. Each runs on the
//! node's queue, and is durable when it returns.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::cluster::highest_claim;
use crate::cluster::reserve::{Spend, with_reserve};
use crate::format::{Area, Epoch, FileName, Session};
use crate::node::{Node, is_full, is_local_fault};

#[derive(Debug, thiserror::Error)]
#[error("another writer has taken over")]
struct Outranked;

pub(super) fn is_outranked(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Outranked>())
}

/// An error that is judged as `error` is, and reads the same.
pub(super) fn copy_of(error: &io::Error) -> io::Error {
    if is_outranked(error) {
        return io::Error::other(Outranked);
    }
    let kind = if is_local_fault(error) { io::ErrorKind::OutOfMemory } else { error.kind() };
    io::Error::new(kind, error.to_string())
}

/// Whether a failed write may have left the node showing bytes that it does not have.
pub(super) fn casts_doubt(error: &io::Error) -> bool {
    !is_full(error) && !is_outranked(error)
}

/// Counts a write that failed. Being outranked is no fault of the disk.
pub(super) fn count_failure(node: &Node, error: &io::Error) {
    if is_outranked(error) { node.count_error() } else { node.count_write_error(error) }
}

/// Two writers may hold a lease at once, so a write under a lease counts only if our claim is the
/// highest *after* it.
fn check_claim(node: &Node, epoch: Epoch) -> io::Result<()> {
    if !node.io.locks_exclude() && highest_claim(node)? != Some(epoch) {
        return Err(io::Error::other(Outranked));
    }
    Ok(())
}

/// Runs `write`, and then checks the claim. A later writer removes an earlier one's files, so a
/// file that has gone is a reason to check it too.
pub(super) fn under_claim(
    node: &Node,
    epoch: Epoch,
    write: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    match write() {
        Ok(()) => check_claim(node, epoch),
        Err(error) if error.kind() == io::ErrorKind::NotFound => match check_claim(node, epoch) {
            Err(outranked) if is_outranked(&outranked) => Err(outranked),
            _ => Err(error),
        },
        Err(error) => Err(error),
    }
}

/// Appends one record durably. Sets `may_have_landed` as soon as all of it may be there.
pub(super) fn append(
    node: &Node,
    file: FileName,
    offset: u64,
    record: &[u8],
    spend: Spend,
    may_have_landed: &AtomicBool,
) -> io::Result<()> {
    with_reserve(node, spend, || {
        let mut sink = node.io.append(file, offset)?;
        let written = node.write(&mut *sink, &[record]);
        if !written.as_ref().is_err_and(is_full) {
            may_have_landed.store(true, SeqCst);
        }
        written?;
        // A failed sync is never tried again: the page cache may since have dropped the bytes.
        node.sync(&mut *sink)?;
        sink.publish()
    })
}

/// Owns the unfinished files of an epoch.
pub(super) fn owner(epoch: Epoch) -> Session {
    Session { begun: epoch.round, nonce: epoch.tie.into() }
}

/// Makes the node promise, durably, to follow no earlier epoch.
pub(super) fn claim(node: &Node, epoch: Epoch) -> io::Result<()> {
    with_reserve(node, Spend::All, || node.io.prepare())?;
    let put = || node.put(FileName::Claim(epoch), owner(epoch), &[]);
    under_claim(node, epoch, || {
        with_reserve(node, Spend::All, put)?;
        for listed in node.io.list(Area::Claims)? {
            if listed.file < FileName::Claim(epoch) {
                node.io.remove(listed.file, listed.unfinished)?;
            }
        }
        Ok(())
    })
}

/// Replaces the node's journal. The runs that it names must be there.
pub(super) fn install(
    node: &Node,
    epoch: Epoch,
    file: FileName,
    slices: &[&[u8]],
) -> io::Result<()> {
    // Whoever published those runs may have died before syncing their names.
    node.sync_area(Area::Catalog)?;
    under_claim(node, epoch, || {
        with_reserve(node, Spend::All, || node.put(file, owner(epoch), slices))
    })?;
    remove_older_journals(node, file)
}

/// Must succeed: a reader takes an old journal that is still there, unchanged, to mean no news.
pub(super) fn remove_older_journals(node: &Node, current: FileName) -> io::Result<()> {
    for listed in node.io.list(Area::Catalog)? {
        let is_older = matches!(listed.file, FileName::Journal(..)) && listed.file < current;
        if is_older {
            node.io.remove(listed.file, listed.unfinished)?;
        }
    }
    Ok(())
}
