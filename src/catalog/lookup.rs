//! Reads the latest state of the index, in spite of merges that remove the runs being read.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::format::rows::{self, Table};
use crate::format::{Entry, PackId, RowKey, SeatId};
use crate::index::{Index, IndexReader, Run, State};
use crate::log::{Follower, Freshness};
use crate::{Error, ErrorKind, Result};

/// A page of holders has at most this many rows.
const PAGE_ROWS: usize = 256;

/// The objects that have bytes in one pack, with their keys.
type Holders = Vec<(String, Entry)>;

#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    pub(super) index: &'a Index,
    pub(super) follower: &'a Follower,
    /// The state to read, if that is not the latest.
    pub(super) held: Option<&'a Arc<State>>,
}

/// A catalog, as far as a scan needs one.
pub(crate) trait HasIndex {
    fn lookup(&self) -> Lookup<'_>;
}

impl<T: HasIndex + ?Sized> HasIndex for Arc<T> {
    fn lookup(&self) -> Lookup<'_> {
        T::lookup(self)
    }
}

/// What a reading of every copy of the runs found.
#[derive(Default)]
pub(crate) struct VerifiedRuns {
    pub read_bytes: u64,
    pub damaged: Vec<SeatId>,
    /// Whether a node that is there would not give its copy.
    pub has_unread: bool,
}

/// Goes through the objects that hold extents of some packs, by format 2's table of extents.
pub(super) struct HolderScan {
    /// The packs that are left, the next one last.
    packs: Vec<PackId>,
    /// The row of the next pack at which to go on.
    start: String,
    /// The objects of several extents that have been given, so that a huge one is decoded once.
    given: BTreeSet<String>,
}

impl<'a> Lookup<'a> {
    /// The same, for a state that is held.
    pub fn at(self, held: &'a Arc<State>) -> Self {
        Self { held: Some(held), ..self }
    }

    /// Runs `read` on the state. A reader learns that runs have been merged away by missing
    /// them, so it is run again for as long as a refresh shows other runs.
    pub fn read<T>(self, mut read: impl FnMut(&IndexReader<'_>) -> Result<T>) -> Result<T> {
        let mut last_failed: Option<Arc<[Arc<Run>]>> = None;
        loop {
            let state = self.held.map_or_else(|| self.index.state(), Arc::clone);
            let error = match read(&self.index.reader_of(state)) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Corrupt) =>
                {
                    error
                }
                outcome => return outcome,
            };
            if let Err(doubt) = self.follower.refresh(Freshness::Nodes) {
                // The nodes that failed may only have gone away.
                return Err(match error.kind() {
                    ErrorKind::Corrupt if doubt.kind() == ErrorKind::NoQuorum => {
                        let message = format!("cannot read the catalog; {doubt}");
                        Error::new(ErrorKind::Unavailable, message)
                            .with_nodes(doubt.nodes().to_vec())
                    }
                    _ => error,
                });
            }
            let runs = self.index.state().runs.clone();
            if last_failed.replace(runs.clone()).is_some_and(|last| Arc::ptr_eq(&last, &runs)) {
                let is_merged = |run: &Arc<Run>| runs.iter().all(|it| it.at != run.at);
                if self.held.is_some_and(|state| state.runs.iter().any(is_merged)) {
                    let message = "another process has rewritten the part of the catalog that this \
                                   view needs; take a new view";
                    return Err(Error::new(ErrorKind::Changed, message));
                }
                return Err(error);
            }
        }
    }

    /// Reads every node's copy of every run. Damage is noted on the nodes, where the next probe finds it.
    pub fn verify_runs(self, cluster: &Cluster) -> Result<VerifiedRuns> {
        let (view, state, mut verified) =
            (cluster.view(), self.index.state(), VerifiedRuns::default());
        for (seat, found) in view.holders() {
            // A node that is behind need not have the run, and is reported as being behind.
            let has_run =
                |run: &&Arc<Run>| found.probe.as_ref().is_some_and(|it| it.has_run(&run.at));
            for run in state.runs.iter().filter(has_run) {
                verified.read_bytes += run.at.bytes();
                let Err(error) = self.index.runs.verify_copy(run, &found.node) else { continue };
                match error.kind() {
                    ErrorKind::Io => return Err(error),
                    ErrorKind::Corrupt => verified.damaged.push(seat),
                    // The run may have been merged away meanwhile.
                    _ => {
                        let _ = self.follower.refresh(Freshness::Nodes);
                        verified.has_unread |=
                            self.index.state().runs.iter().any(|it| it.at == run.at);
                    }
                }
            }
        }
        verified.damaged.dedup();
        Ok(verified)
    }
}

impl HolderScan {
    pub fn new(packs: &BTreeSet<PackId>) -> Self {
        Self {
            packs: packs.iter().rev().copied().collect(),
            start: String::new(),
            given: BTreeSet::new(),
        }
    }

    /// The next few objects, or `None` after the last pack.
    pub fn next_page(&mut self, lookup: Lookup<'_>) -> Result<Option<Vec<(String, Entry)>>> {
        let Some(&pack) = self.packs.last() else { return Ok(None) };
        let (page, rest) = lookup.read(|index| self.read_page(index, pack))?;
        match rest {
            Some(start) => self.start = start.to_string(),
            None => {
                self.packs.pop();
                self.start.clear();
            }
        }
        let several = page.iter().filter(|(_, entry)| entry.body.extents().len() > 1);
        self.given.extend(several.map(|(key, _)| key.clone()));
        Ok(Some(page))
    }

    /// Also gives the row at which the pack's next page starts, if it has one.
    fn read_page(
        &self,
        index: &IndexReader<'_>,
        pack: PackId,
    ) -> Result<(Holders, Option<RowKey>)> {
        let (prefix, mut page) = (Table::Extents.key(pack), Holders::new());
        let mut table = index.rows(&prefix, &self.start)?;
        while let Some((row, value)) = table.next()? {
            if page.len() == PAGE_ROWS {
                return Ok((page, Some(row)));
            }
            if let Some(key) = rows::holder_in(&row, &value)?
                && !self.given.contains(&key)
                && page.last().is_none_or(|(last, _)| *last != key)
                && let Some(entry) = index.entry(&key)?
            {
                page.push((key, entry));
            }
        }
        Ok((page, None))
    }
}

/// The items of the pages that `next_page` gives until it gives `None`. It ends after an error.
pub(super) fn paged<T>(
    mut next_page: impl FnMut() -> Result<Option<Vec<T>>>,
) -> impl Iterator<Item = Result<T>> {
    let mut page = Some(Vec::new().into_iter());
    std::iter::from_fn(move || {
        loop {
            if let Some(item) = page.as_mut()?.next() {
                return Some(Ok(item));
            }
            page = None;
            match next_page().transpose()? {
                Ok(items) => page = Some(items.into_iter()),
                Err(error) => return Some(Err(error)),
            }
        }
    })
}
