//! Removes the shards that no record names.
//!
//! Invariant: such a shard goes only after a commit has voided the session that wrote it, and has
//! shown it to be still unnamed. From then on no record can name it.

use std::collections::BTreeSet;

use super::job::Job;
use crate::Result;
use crate::catalog::{Marker, Needs, PackRecord, ProbedNode, SeatId};
use crate::format::{FileName, Session};
use crate::node::{Listed, Node, Queue, ask, note_progress};
use crate::store::health::Presence;

/// The session whose death makes a file garbage, if nothing names it.
fn writer_of(listed: &Listed) -> Option<Session> {
    match listed.file {
        FileName::Shard(ticket, _) => Some(listed.unfinished.unwrap_or(ticket.session)),
        _ => None,
    }
}

fn named_files<'a>(
    packs: impl Iterator<Item = &'a std::sync::Arc<PackRecord>>,
) -> BTreeSet<(SeatId, FileName)> {
    packs.flat_map(|pack| pack.files()).collect()
}

impl Job<'_> {
    pub fn sweep(&self) -> Result<()> {
        let inner = &*self.store.0;
        let inventory = inner.inventory(self.current_view()?, &[])?;
        let named = named_files(inner.catalog.state().packs.values());
        let all = || {
            inventory
                .listings
                .iter()
                .flat_map(|(&seat, it)| it.files.iter().map(move |&listed| (seat, listed)))
        };
        // A shard that has strayed onto the wrong node, or was moved while its node was away, may be
        // the only copy. It goes only once the shard in its place has been seen whole.
        let mut missed = BTreeSet::new();
        for (&id, pack) in &inner.catalog.state().packs {
            let seen = inventory.packs.get(&id).filter(|then| then.shards == pack.shards);
            let presence = seen.map(|pack| inventory.presence(pack));
            for (column, (_, file)) in (0u16..).zip(pack.files()) {
                if presence.as_ref().is_none_or(|it| it[usize::from(column)] != Presence::Whole) {
                    missed.extend([file, FileName::Shard(id, column)]);
                    missed.extend(inventory.former_names_of(id, column));
                }
            }
        }
        let is_stray = |&(seat, listed): &(SeatId, Listed)| {
            let is_wanted = named.contains(&(seat, listed.file)) || missed.contains(&listed.file);
            listed.unfinished.is_some() || !is_wanted
        };
        let mut strays: Vec<_> =
            all().filter(|(_, listed)| writer_of(listed).is_some()).filter(is_stray).collect();
        let writers: BTreeSet<Session> =
            strays.iter().filter_map(|(_, listed)| writer_of(listed)).collect();
        let (dead, alive): (BTreeSet<_>, BTreeSet<_>) =
            writers.into_iter().partition(|&it| inner.is_dead(it));
        strays
            .retain(|(_, listed)| writer_of(listed).is_some_and(|session| dead.contains(&session)));
        if !strays.is_empty() {
            let spare_from = alive.first().map_or(u64::MAX, |session| session.begun);
            strays = self.commit(Needs::default(), move |draft| {
                draft.void(dead, spare_from);
                let mut unnamed = Vec::new();
                for (seat, listed) in strays {
                    if listed.unfinished.is_some() || !draft.names_shard(seat, listed.file)? {
                        unnamed.push((seat, listed));
                    }
                }
                Ok(unnamed)
            })?;
        }
        // A note is only a hint, so one whose shard has gone needs no such care.
        let shards: BTreeSet<_> = inner
            .catalog
            .state()
            .packs
            .values()
            .flat_map(|it| it.files().filter_map(|it| it.1.note()))
            .collect();
        strays.extend(
            all().filter(|(_, it)| {
                matches!(it.file, FileName::Note(..)) && !shards.contains(&it.file)
            }),
        );
        for (&seat, listing) in &inventory.listings {
            let files: Vec<Listed> =
                strays.iter().filter(|it| it.0 == seat).map(|it| it.1).collect();
            if files.is_empty() {
                continue;
            }
            let disk =
                inventory.view.at(&listing.node).and_then(ProbedNode::disk).map(|disk| disk.id);
            let remove = move |node: &Node| {
                // What is a stray on one disk may be in its place on another.
                if Marker::read(node)?.map(|marker| marker.disk) != disk {
                    return Ok(0);
                }
                let mut freed_bytes = 0;
                for listed in files {
                    if node.io.remove(listed.file, listed.unfinished).is_ok() {
                        freed_bytes += listed.bytes;
                    }
                    note_progress();
                }
                Ok(freed_bytes)
            };
            let freed_bytes = ask(&listing.node, Queue::Write, inner.options.io_timeout, remove);
            self.report.borrow_mut().bytes_freed += freed_bytes.unwrap_or(0);
        }
        inner.space.forget();
        Ok(())
    }
}
