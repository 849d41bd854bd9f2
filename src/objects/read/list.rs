//! Listing keys.

use std::fmt;
use std::sync::Arc;

use crate::catalog::{HasIndex, Scan};
use crate::format::{Entry, PackId};
use crate::index::SnapshotRef;
use crate::objects::info::Info;
use crate::objects::key::{PAST_HIDDEN, is_hidden_from};
use crate::{Layout, Result};

/// The objects of a [listing](crate::Store::list). It ends after its first error.
pub struct List {
    catalog: Arc<dyn HasIndex + Send + Sync>,
    scan: Scan,
    prefix: String,
}

impl List {
    pub(crate) fn new(
        catalog: Arc<dyn HasIndex + Send + Sync>,
        prefix: &str,
        after: Option<&str>,
    ) -> Self {
        let start = after.map_or_else(String::new, |after| format!("{after}\0"));
        Self { catalog, scan: Scan::new(prefix, &start), prefix: prefix.to_owned() }
    }

    pub(super) fn in_snapshot(self, snapshot: SnapshotRef) -> Self {
        Self { scan: self.scan.in_snapshot(snapshot), ..self }
    }

    /// Passes over the keys that come before `key`, without reading them.
    pub fn skip_to(&mut self, key: &str) {
        self.scan.skip_to(key);
    }

    pub(super) fn next_entry(&mut self) -> Result<Option<(String, Entry)>> {
        let next = self.scan.next(&self.catalog)?;
        if next.as_ref().is_some_and(|(key, _)| is_hidden_from(key, &self.prefix)) {
            self.scan.skip_to(PAST_HIDDEN);
            return self.scan.next(&self.catalog);
        }
        Ok(next)
    }

    /// The layout of a pack, or the default one if there is no such pack.
    pub(super) fn layout_of(&self, pack: Option<PackId>) -> Result<Layout> {
        self.catalog.lookup().read(|index| {
            let record = pack.map(|id| index.pack(id)).transpose()?.flatten();
            Ok(record.map_or_else(|| index.state.default_layout().clone(), |it| it.layout.clone()))
        })
    }
}

impl Iterator for List {
    type Item = Result<Info>;

    fn next(&mut self) -> Option<Result<Info>> {
        let next = self.next_entry().transpose()?;
        Some(next.map(|(key, entry)| Info::of(key, entry).0))
    }
}

impl fmt::Debug for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("List").finish_non_exhaustive()
    }
}
