//! Finds one key, or goes through many.

use std::collections::VecDeque;
use std::ops::Bound;
use std::sync::Arc;

use super::run::{Merge, Run, RunReader};
use super::{Catalog, Entry, SeatId, wire};
use crate::{Error, ErrorKind, Result};

const FIRST_PAGE_ENTRIES: usize = 32;
const MAX_PAGE_ENTRIES: usize = 8192;
const MAX_PAGE_BYTES: usize = 4 << 20;

/// The keys with a prefix, in order, a page at a time. Each page is of one moment, so a key that
/// is there throughout is met exactly once.
pub(crate) struct Scan {
    prefix: String,
    /// The first key of the next page, or `None` after the last.
    start: Option<String>,
    page: VecDeque<(String, Arc<[u8]>)>,
    page_entries: usize,
}

/// What a reading of every copy of the runs found.
#[derive(Default)]
pub(crate) struct VerifiedRuns {
    pub read_bytes: u64,
    pub damaged: Vec<SeatId>,
    /// Whether a node that is there would not give its copy.
    pub has_unread: bool,
}

pub(super) fn decode(key: &str, stored: &[u8]) -> Result<Entry> {
    let nonsense =
        || Error::corrupt(format!("the catalog's entry for {key:?} makes no sense")).with_key(key);
    wire::decode_entry(stored).ok_or_else(nonsense)
}

impl Catalog {
    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.despite_checkpoints(|| self.get_now(key))
    }

    pub(super) fn get_now(&self, key: &str) -> Result<Option<Entry>> {
        let runs = {
            let state = self.state();
            match state.recent.get(key) {
                Some(stored) => {
                    return stored.as_ref().map(|stored| decode(key, stored)).transpose();
                }
                None => state.runs.clone(),
            }
        };
        let reader = RunReader::new(self);
        for run in runs.iter() {
            if let Some(found) = reader.get(run, key, |stored| stored.map(|it| decode(key, it)))? {
                return found.transpose();
            }
        }
        Ok(None)
    }

    /// The inline objects that are in the journal, and so cost no reading.
    pub fn recent_inline_entries(&self) -> Result<Vec<(String, Entry)>> {
        let state = self.state();
        let live = state.recent.iter().filter_map(|(key, stored)| Some((key, stored.as_ref()?)));
        let mut inline = Vec::new();
        for (key, stored) in live {
            let entry = decode(key, stored)?;
            inline.extend((entry.body.inline_bytes() > 0).then(|| (key.clone(), entry)));
        }
        Ok(inline)
    }

    /// Reads every node's copy of every run. Damage is noted on the nodes, where the next survey
    /// finds it.
    pub fn verify_runs(&self) -> Result<VerifiedRuns> {
        let (view, runs) = (self.view(), self.state().runs.clone());
        let mut verified = VerifiedRuns::default();
        for (seat, found) in view.holders() {
            // A node that is behind need not have the run, and is reported as being behind.
            let listed = runs.iter().filter(|run| found.probe.iter().any(|it| it.has_run(&run.at)));
            for run in listed {
                verified.read_bytes += run.at.bytes();
                match RunReader::new(self)
                    .verify_copy(run, &found.node)
                    .map_err(|it| (it.kind(), it))
                {
                    Ok(()) => {}
                    Err((ErrorKind::Io, error)) => return Err(error),
                    Err((ErrorKind::Corrupt, _)) => verified.damaged.push(seat),
                    // A checkpoint may have merged the run away meanwhile.
                    Err(_) => {
                        let _ = self.refresh();
                        verified.has_unread |= self.state().runs.iter().any(|it| it.at == run.at);
                    }
                }
            }
        }
        verified.damaged.dedup();
        Ok(verified)
    }

    /// A checkpoint removes the runs that it merged, which a reader learns by missing them.
    fn despite_checkpoints<T>(&self, mut read: impl FnMut() -> Result<T>) -> Result<T> {
        let mut last_failed: Option<Arc<[Arc<Run>]>> = None;
        loop {
            let error = match read() {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Corrupt) =>
                {
                    error
                }
                outcome => return outcome,
            };
            if let Err(doubt) = self.refresh() {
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
            let runs = self.state().runs.clone();
            if last_failed.replace(runs.clone()).is_some_and(|last| Arc::ptr_eq(&last, &runs)) {
                return Err(error);
            }
        }
    }
}

impl Scan {
    /// Starts at the first key not below `start`.
    pub fn new(prefix: &str, start: &str) -> Self {
        let start = Some(start.max(prefix).to_owned());
        Self {
            prefix: prefix.to_owned(),
            start,
            page: VecDeque::new(),
            page_entries: FIRST_PAGE_ENTRIES,
        }
    }

    /// Passes over the keys below `key`, without reading them.
    pub fn skip_to(&mut self, key: &str) {
        self.page.drain(..self.page.partition_point(|(other, _)| **other < *key));
        if let Some(start) = self.start.as_mut().filter(|start| ***start < *key) {
            (*start, self.page_entries) = (key.to_owned(), FIRST_PAGE_ENTRIES);
        }
    }

    /// After an error the scan is over.
    pub fn next(&mut self, catalog: &Catalog) -> Result<Option<(String, Entry)>> {
        while self.page.is_empty()
            && let Some(start) = self.start.take()
        {
            catalog.despite_checkpoints(|| self.read_page(catalog, &start))?;
            self.page_entries = (self.page_entries * 4).min(MAX_PAGE_ENTRIES);
        }
        let Some((key, stored)) = self.page.pop_front() else { return Ok(None) };
        let entry = decode(&key, &stored)
            .inspect_err(|_| (self.start, self.page) = (None, VecDeque::new()))?;
        Ok(Some((key, entry)))
    }

    fn read_page(&mut self, catalog: &Catalog, start: &str) -> Result<()> {
        let (recent, runs) = {
            let state = catalog.state();
            let recent = state.recent.range::<str, _>((Bound::Included(start), Bound::Unbounded));
            let recent = recent.take_while(|(key, _)| key.starts_with(&self.prefix));
            // One more than a page, which therefore ends before these do.
            let recent =
                recent.take(self.page_entries + 1).map(|(key, it)| (key.clone(), it.clone()));
            (recent.collect(), state.runs.clone())
        };
        let mut merge = Merge::new(RunReader::new(catalog), recent, &runs, start)?;
        let (mut page, mut entries, mut bytes) = (VecDeque::new(), 0, 0);
        while let Some((key, stored)) =
            merge.next()?.filter(|(key, _)| key.starts_with(&self.prefix))
        {
            if entries == self.page_entries || bytes >= MAX_PAGE_BYTES {
                self.start = Some(key);
                break;
            }
            entries += 1;
            if let Some(stored) = stored {
                bytes += key.len() + stored.len();
                page.push_back((key, stored));
            }
        }
        self.page = page;
        Ok(())
    }
}
