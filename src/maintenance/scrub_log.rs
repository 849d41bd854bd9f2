//! Tells the catalog which packs have been verified, and what they have lost.

use std::ops::Range;
use std::time::Duration;

use super::budget::Budget;
use super::tidy::tidy_catalog;
use crate::ErrorKind;
use crate::catalog::{Catalog, Needs};
use crate::format::PackId;

/// A scrub that is killed repeats about this much of its work.
const COMMIT_EVERY: Duration = Duration::from_secs(2);

/// The result of reading all of one pack.
pub(super) struct Scrubbed {
    pub pack: PackId,
    /// When its first stripe was read, in nanoseconds since 1970.
    pub begun_nanos: u64,
    /// The user bytes that could not be recovered.
    pub lost: Vec<Range<u64>>,
}

pub(super) struct ScrubLog {
    next_commit: Duration,
}

impl ScrubLog {
    pub fn new(catalog: &Catalog) -> Self {
        Self { next_commit: catalog.cluster.config.environment.elapsed() + COMMIT_EVERY }
    }

    pub fn commit_if_due(
        &mut self,
        catalog: &Catalog,
        budget: &Budget,
        results: &mut Vec<Scrubbed>,
    ) {
        if !results.is_empty() && catalog.cluster.config.environment.elapsed() >= self.next_commit {
            self.commit(catalog, budget, results);
        }
    }

    /// Takes and commits `results`. It never fails: a store that cannot be written is still worth
    /// scrubbing.
    pub fn commit(&mut self, catalog: &Catalog, budget: &Budget, results: &mut Vec<Scrubbed>) {
        if results.is_empty() {
            return;
        }
        let (results, mut pause) = (std::mem::take(results), COMMIT_EVERY);
        let needs = Needs { growth_bytes: 64 * results.len() as u64, ..Needs::default() };
        let committed = catalog.commit(needs, move |draft| {
            for Scrubbed { pack, begun_nanos, lost } in results {
                if let Some(pack) = draft.pack_mut(pack)? {
                    (pack.verified_nanos, pack.lost) = (Some(begun_nanos), lost);
                }
            }
            Ok(())
        });
        match committed {
            Ok(_) => tidy_catalog(catalog, budget),
            Err(error) => {
                tracing::warn!(target: "duplet", "cannot remember which packs were verified: {error}");
                if error.kind() == ErrorKind::Busy {
                    pause += catalog.cluster.config.lock_wait;
                }
            }
        }
        self.next_commit = catalog.cluster.config.environment.elapsed() + pause;
    }
}
