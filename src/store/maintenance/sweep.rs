//! Removes the shards that no record names.
//!
//! Invariant: such a shard goes only after a commit has voided the session that wrote it, and has
//! shown it to be still unnamed. From then on no record can name it.

use std::collections::BTreeSet;

use super::job::Job;
use crate::Result;
use crate::catalog::{Needs, PackRecord, SeatId};
use crate::node::{FileName, Listed, Node, Queue, Session, ask};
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
        let census = inner.census(self.current_view()?, false)?;
        let named = named_files(inner.catalog.state().packs.values());
        let all = || {
            census
                .listings
                .iter()
                .flat_map(|(&seat, it)| it.files.iter().map(move |&listed| (seat, listed)))
        };
        // A shard that has strayed onto the wrong node may be the only copy.
        let shards = census.packs.values().flat_map(|pack| pack.files().zip(census.presence(pack)));
        let missed = shards.filter(|(_, presence)| *presence != Presence::Whole);
        let missed: BTreeSet<FileName> = missed.map(|((_, file), _)| file).collect();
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
            (strays, _) = inner.catalog.commit(Needs::default(), move |draft| {
                draft.void(dead, spare_from);
                let named = named_files(draft.packs());
                strays.retain(|(seat, listed)| {
                    listed.unfinished.is_some() || !named.contains(&(*seat, listed.file))
                });
                Ok(strays)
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
        for (seat, listed) in strays {
            let remove = move |node: &Node| node.io.remove(listed.file, listed.unfinished);
            if ask(&census.listings[&seat].node, Queue::Write, inner.options.io_timeout, remove)
                .is_ok()
            {
                self.report.borrow_mut().bytes_freed += listed.bytes;
            }
        }
        inner.space.forget();
        Ok(())
    }
}
