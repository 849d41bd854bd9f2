//! The page's "Snapshots": the retained entries, and which of them each snapshot has.

use std::collections::BTreeMap;

use super::catalog::{Content, Entry, Journal, entry};
use super::encoding::whole;

pub struct Retained<'a> {
    pub row: &'a str,
    key: &'a str,
    ended: u64,
    pub entry: Entry,
}

impl Retained<'_> {
    fn is_in(&self, generation: u64) -> bool {
        (self.entry.generation..self.ended).contains(&generation)
    }
}

/// Also checks the sums over them, and that none is kept for nothing.
pub fn retained(journal: &Journal) -> Vec<Retained<'_>> {
    let mut all = Vec::new();
    for (row, value) in &journal.rows {
        let Some(rest) = row.strip_prefix("\0r") else { continue };
        let (key, number) = rest.split_once('\0').unwrap();
        assert_eq!(usize::from(number.as_bytes()[0]), number.len() - 1);
        let ended = number.bytes().skip(1).fold(0, |sum, digit| sum * 128 + u64::from(digit));
        let retained = Retained { row, key, ended, entry: whole(value, entry) };
        assert!(ended <= journal.retention.generation);
        assert!(
            journal.retention.is_releasing
                || journal.snapshots.keys().any(|&it| retained.is_in(it))
        );
        all.push(retained);
    }
    let inline_bytes = all.iter().map(|it| match &it.entry.content {
        Content::Inline(bytes) => bytes.len(),
        Content::Extents(_) => 0,
    });
    assert_eq!(
        (all.len(), inline_bytes.sum()),
        (journal.retention.entries, journal.retention.inline_bytes)
    );
    all
}

/// The objects of the snapshot of this generation.
pub fn entries_of(journal: &Journal, generation: u64) -> BTreeMap<String, Entry> {
    let mut entries = journal.entries.clone();
    entries.retain(|_, entry| entry.generation <= generation);
    for Retained { key, entry, .. } in
        retained(journal).into_iter().filter(|it| it.is_in(generation))
    {
        assert!(entries.insert(key.to_owned(), entry).is_none(), "two entries of {key:?}");
    }
    entries
}
