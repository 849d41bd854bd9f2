//! The snapshots of one state, and what each of them sees.
//!
//! Invariant: a snapshot sees at most one entry of a key: the one that was written in or before its
//! generation, and was not overwritten or deleted until after it. That is the key's current entry or
//! a retained one, so any later state can be read for a snapshot.

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;

use super::reader::IndexReader;
use crate::format::rows::{self, FIRST_OBJECT_KEY};
use crate::format::{Delta, Entry, Generation, RowKey, SnapshotRecord, Version};
use crate::{Error, ErrorKind, Result};

/// Cloning it is cheap.
#[derive(Clone, Default)]
pub(crate) struct SnapshotTable {
    by_generation: OrdMap<Generation, Arc<SnapshotRecord>>,
    /// Upkeep asks for it after every commit.
    first_expiry_nanos: Option<u64>,
}

/// One snapshot. Its generation alone would not do, since a commit that fails may have shown that
/// to a reader, and another snapshot then gets it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SnapshotRef {
    pub generation: Generation,
    pub record: Arc<SnapshotRecord>,
}

impl SnapshotTable {
    pub(super) fn apply(&mut self, delta: &Delta) {
        if delta.snapshots.is_empty() {
            return;
        }
        for (&generation, record) in &delta.snapshots {
            match record {
                Some(record) => self.by_generation.insert(generation, record.clone()),
                None => self.by_generation.remove(&generation),
            };
        }
        self.first_expiry_nanos =
            self.by_generation.values().filter_map(|it| it.expires_nanos).min();
    }

    pub fn count(&self) -> usize {
        self.by_generation.len()
    }

    pub fn first_expiry_nanos(&self) -> Option<u64> {
        self.first_expiry_nanos
    }

    pub(super) fn newest(&self) -> Option<Generation> {
        self.by_generation.get_max().map(|(generation, _)| *generation)
    }

    /// The oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = SnapshotRef> + '_ {
        self.by_generation.iter().map(SnapshotRef::of)
    }

    pub fn named(&self, name: &str) -> Option<SnapshotRef> {
        self.by_generation.iter().find(|(_, record)| record.name == name).map(SnapshotRef::of)
    }

    /// The snapshots that see an entry which was current for these generations, the oldest first.
    pub fn seeing(
        &self,
        lifetime: Range<Generation>,
    ) -> impl DoubleEndedIterator<Item = SnapshotRef> + '_ {
        let lifetime = lifetime.start..lifetime.end.max(lifetime.start);
        self.by_generation.range(lifetime).map(SnapshotRef::of)
    }

    pub fn any_sees(&self, lifetime: Range<Generation>) -> bool {
        self.by_generation.get_next(&lifetime.start).is_some_and(|(next, _)| *next < lifetime.end)
    }

    /// Fails if the snapshot has been deleted.
    pub fn require(&self, snapshot: &SnapshotRef) -> Result<()> {
        // A restore may have put its expiry off.
        let is_same = |it: &Arc<SnapshotRecord>| {
            (&it.name, it.created_nanos) == (&snapshot.record.name, snapshot.record.created_nanos)
        };
        if self.by_generation.get(&snapshot.generation).is_some_and(is_same) {
            return Ok(());
        }
        let message = format!("the snapshot {:?} has been deleted", snapshot.record.name);
        Err(Error::new(ErrorKind::Changed, message))
    }
}

impl SnapshotRef {
    fn of((&generation, record): (&Generation, &Arc<SnapshotRecord>)) -> Self {
        Self { generation, record: record.clone() }
    }

    /// Whether it sees the entry of this row, which may be current or retained.
    fn sees(&self, row: &str, value: &[u8]) -> Result<bool> {
        if rows::is_retained(row) && rows::split_retained(row)?.1 <= self.generation {
            return Ok(false);
        }
        Ok(Entry::generation_of(row, value)? <= self.generation)
    }

    /// What the key had when the snapshot was taken.
    pub fn entry(&self, index: &IndexReader<'_>, key: &str) -> Result<Option<Entry>> {
        index.state.snapshots.require(self)?;
        if let Some(entry) = index.entry(key)?.filter(|it| it.generation <= self.generation) {
            return Ok(Some(entry));
        }
        let prefix = rows::retained_prefix(key) + "\0";
        let start = rows::retained_key(key, Generation(self.generation.0 + 1));
        match index.rows(&prefix, &start)?.next()? {
            Some((row, value)) if self.sees(&row, &value)? => Entry::decode(key, &value).map(Some),
            _ => Ok(None),
        }
    }

    /// Gives `take` the snapshot's objects whose keys have `prefix`, in order from `start` on, for as
    /// long as it returns true.
    pub fn scan(
        &self,
        index: &IndexReader<'_>,
        prefix: &str,
        start: &str,
        mut take: impl FnMut(RowKey, Arc<[u8]>) -> bool,
    ) -> Result<()> {
        index.state.snapshots.require(self)?;
        let (start, retained_prefix) = (start.max(FIRST_OBJECT_KEY), rows::retained_prefix(prefix));
        let mut sources = [
            index.rows(prefix, start)?,
            index.rows(&retained_prefix, &rows::retained_prefix(start))?,
        ];
        let mut heads = [sources[0].next()?, sources[1].next()?];
        // Rows are merged before they are filtered, or a short page could read all of one source.
        loop {
            let source = match &heads {
                [Some((key, _)), Some((row, _))] => usize::from(rows::object_key(row)? < &**key),
                [Some(_), None] => 0,
                [None, _] => 1,
            };
            let Some((row, value)) = heads[source].take() else { return Ok(()) };
            // The NUL in a retained row's key may have matched one in `start` or `prefix`.
            let key = rows::object_key(&row)?;
            let is_wanted = key >= start && key.starts_with(prefix) && self.sees(&row, &value)?;
            if is_wanted && !take(key.into(), value) {
                return Ok(());
            }
            heads[source] = sources[source].next()?;
        }
    }
}

/// The generations for which the entry of a retained row was current.
pub(crate) fn lifetime(row: &str, entry: &Entry) -> Result<Range<Generation>> {
    Ok(entry.generation..rows::split_retained(row)?.1)
}

/// The entry that has this version of the key, whether it is current or retained.
pub(crate) fn find_version(
    index: &IndexReader<'_>,
    key: &str,
    version: Version,
) -> Result<Option<Entry>> {
    let current = index.entry(key)?.filter(|entry| entry.version == version);
    if current.is_some() || index.state.retention.entries == 0 {
        return Ok(current);
    }
    let prefix = rows::retained_prefix(key) + "\0";
    let mut retained = index.rows(&prefix, "")?;
    while let Some((_, value)) = retained.next()? {
        let entry = Entry::decode(key, &value)?;
        if entry.version == version {
            return Ok(Some(entry));
        }
    }
    Ok(None)
}
