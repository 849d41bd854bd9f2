//! Goes through the objects whose keys have a prefix.

use std::collections::VecDeque;
use std::sync::Arc;

use super::lookup::HasIndex;
use crate::Result;
use crate::format::rows::{self, FIRST_OBJECT_KEY};
use crate::format::{Entry, RowKey};
use crate::index::{IndexReader, SnapshotRef};

const FIRST_PAGE_ENTRIES: usize = 32;
const MAX_PAGE_ENTRIES: usize = 8192;
const MAX_PAGE_BYTES: usize = 4 << 20;

/// The keys with a prefix, in order, a page at a time. Each page is of one moment, so a key that
/// is there throughout is met exactly once.
pub(crate) struct Scan {
    prefix: String,
    /// The first key of the next page, or `None` after the last.
    start: Option<String>,
    page: VecDeque<(RowKey, Arc<[u8]>)>,
    page_entries: usize,
    /// The snapshot whose objects are wanted, in place of the current ones.
    snapshot: Option<SnapshotRef>,
}

impl Scan {
    /// Starts at the first key not below `start`.
    pub fn new(prefix: &str, start: &str) -> Self {
        let start = Some(start.max(prefix).max(FIRST_OBJECT_KEY).to_owned());
        Self {
            prefix: prefix.to_owned(),
            start,
            page: VecDeque::new(),
            page_entries: FIRST_PAGE_ENTRIES,
            snapshot: None,
        }
    }

    pub fn in_snapshot(self, snapshot: SnapshotRef) -> Self {
        Self { snapshot: Some(snapshot), ..self }
    }

    /// Gives the retained entries of the objects with `prefix`, each with the key of its row.
    pub fn of_retained(prefix: &str) -> Self {
        let prefix = rows::retained_prefix(prefix);
        Self { start: Some(prefix.clone()), prefix, ..Self::new("", "") }
    }

    /// Passes over the keys below `key`, without reading them.
    pub fn skip_to(&mut self, key: &str) {
        self.page.drain(..self.page.partition_point(|(other, _)| **other < *key));
        if let Some(start) = self.start.as_mut().filter(|start| ***start < *key) {
            (*start, self.page_entries) = (key.to_owned(), FIRST_PAGE_ENTRIES);
        }
    }

    /// After an error the scan is over.
    pub fn next(&mut self, catalog: &impl HasIndex) -> Result<Option<(String, Entry)>> {
        if self.page.is_empty()
            && let Some(start) = self.start.take()
        {
            catalog.lookup().read(|index| self.read_page(index, &start))?;
            self.page_entries = (self.page_entries * 4).min(MAX_PAGE_ENTRIES);
        }
        let Some((key, value)) = self.page.pop_front() else { return Ok(None) };
        let entry = Entry::decode(&key, &value)
            .inspect_err(|_| (self.start, self.page) = (None, VecDeque::new()))?;
        Ok(Some((key.to_string(), entry)))
    }

    fn read_page(&mut self, index: &IndexReader<'_>, start: &str) -> Result<()> {
        let (mut page, mut bytes, mut next_start) = (VecDeque::new(), 0, None);
        let mut take = |key: RowKey, value: Arc<[u8]>| {
            if page.len() == self.page_entries || bytes >= MAX_PAGE_BYTES {
                next_start = Some(key.to_string());
                return false;
            }
            bytes += key.len() + value.len();
            page.push_back((key, value));
            true
        };
        if let Some(snapshot) = &self.snapshot {
            snapshot.scan(index, &self.prefix, start, take)?;
        } else {
            let mut objects = index.rows(&self.prefix, start)?;
            while objects.next()?.is_some_and(|(key, value)| take(key, value)) {}
        }
        (self.page, self.start) = (page, next_start);
        Ok(())
    }
}
