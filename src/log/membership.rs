//! Changes the seats of a store, or its k, by joint consensus.
//!
//! Invariant: a node has the log before the first of the two commits that seat it, and the second
//! is made before anything else, by whichever writer finds it wanting.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::append::claim;
use super::failures::Failures;
use super::guard::CommitGuard;
use super::install::Update;
use super::members::Member;
use super::start::Start;
use super::writer::Writer;
use crate::cluster::{
    ClusterView, Config, Marker, cannot, cannot_mark, lock_for_marking, marker_of,
};
use crate::format::{DiskId, FileName, MAX_SEATS, Role, Roster, Seat, SeatId};
use crate::node::{Node, Queue, ask};
use crate::runtime::Wait;
use crate::{Error, ErrorKind, Result};

/// Commits `roster`, and if that is joint, the settled roster after it.
pub(crate) fn change_roster(guard: &mut CommitGuard<'_>, roster: Roster) -> Result<()> {
    guard.append_roster(roster)?;
    guard.finish_roster_change().map_err(|error| {
        let context = "the change of nodes is half made, and the next write finishes it";
        error.of_one_step().within(context).with_kind(ErrorKind::OutcomeUnknown)
    })
}

/// Makes write quorums at least `k` nodes.
pub(crate) fn raise_k(guard: &mut CommitGuard<'_>, k: usize) -> Result<()> {
    let roster = guard.cluster().roster();
    if k > roster.k {
        guard.append_roster(roster.joint(k))?;
        guard.finish_roster_change()?;
    }
    Ok(())
}

/// Marks a listed node and gives it a new seat, if it still has the marker that it was `seen` with.
pub(crate) fn add_seat(
    writer: &Writer,
    config: &Config,
    node: &Arc<Node>,
    seen: Option<Marker>,
) -> Result<SeatId> {
    let (deadline, mut start) = (config.lock_deadline(), Start::Resume);
    loop {
        if let Some(seat) = writer.with_guard(start, |guard| try_add_seat(guard, node, seen))? {
            return Ok(seat);
        }
        // A writer that began before the node was drained still has its lock, and that may be us.
        start = Start::Afresh;
        config.back_off(deadline, Duration::from_millis(50))?;
    }
}

/// Gives `None` if the node is locked.
fn try_add_seat(
    guard: &mut CommitGuard<'_>,
    node: &Arc<Node>,
    seen: Option<Marker>,
) -> Result<Option<SeatId>> {
    let (cluster, epoch) = (guard.cluster(), guard.epoch());
    let (store, current) = (cluster.store(), cluster.roster());
    // An earlier attempt may have made its first commit, which this epoch has then finished.
    if let Some(marker) = marker_of(&cluster.config, node)?.filter(|it| cluster.counts_on(it)) {
        return Ok(Some(marker.seat));
    }
    if current.seats.len() >= MAX_SEATS {
        return Err(Error::invalid(format!("a store has at most {MAX_SEATS} nodes")));
    }
    let (seat, disk) = (SeatId(current.next_seat), DiskId(cluster.config.environment.random()));
    let join = move |node: &Node| {
        let lock = lock_for_marking(node, seen)?;
        Marker { store, seat, disk, replaces: None }.write(node)?;
        claim(node, epoch)?;
        Ok((lock, node.io.site()?))
    };
    let (lock, site) = match ask(node, Queue::Catalog, cluster.config.timeouts(Wait::All), join) {
        Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => return Ok(None),
        joined => joined.map_err(|cause| cannot_mark(node, cause))?,
    };
    guard.replicator.locks.add(node.clone(), lock);
    let journal = FileName::Journal(epoch, guard.open.next_serial());
    copy_log_to(guard, Member::new(node.clone(), seat, disk, journal))?;

    let (mut roster, location) = (current.joint(current.k), node.location.label());
    roster.seats.push(Seat {
        id: seat,
        disk,
        role: Role::Joining,
        location,
        mount_depth: site.mount_depth,
    });
    roster.next_seat += 1;
    // The newcomer must not stay a member of an epoch that does not seat it.
    change_roster(guard, roster).inspect_err(|_| guard.is_broken = true)?;
    Ok(Some(seat))
}

/// Gives a new node the journal and its runs, and makes it a member of the epoch.
fn copy_log_to(guard: &mut CommitGuard<'_>, newcomer: Member) -> Result<()> {
    let (node, journal) = (newcomer.node.clone(), guard.lock_journal()?);
    let (mut newcomers, mut failures) = (vec![newcomer], Failures::default());
    let update = Update {
        view: &ClusterView::default(),
        journal: &journal,
        epoch: guard.epoch(),
        record: Arc::default(),
    };
    update.apply(&mut guard.replicator, &mut newcomers, &mut failures, |_| false);
    if let Some((_, why)) = failures.reasons.pop() {
        return Err(cannot("copy the catalog to", &node, io::Error::other(why)));
    }
    guard.open.members.extend(newcomers);
    Ok(())
}
