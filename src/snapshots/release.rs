//! Deletes the retained entries that no snapshot sees any more, in steps of bounded size.
//!
//! Invariant: while such an entry exists, the catalog has a release that is yet to come to it. So any
//! process can go on where another has died. No later snapshot can see such an entry, and the commit
//! that deletes one checks again that none does.

use crate::Result;
use crate::catalog::{Draft, HasIndex};
use crate::format::rows::{self, Table};
use crate::format::{Entry, Release, RowKey};
use crate::index::{IndexReader, lifetime};
use crate::objects::{Objects, commit_packs};

/// One step reads at most this many entries, outside the commit lock.
const STEP_READ_ENTRIES: usize = 1 << 16;

/// Its commit deletes about this many entries and extents together, or one entry that has more.
const STEP_DELETED_ROWS: usize = 4096;

/// What one step is to commit.
struct Step {
    release: Release,
    unseen: Vec<RowKey>,
    /// `None` at the end of the pass.
    next_row: Option<RowKey>,
}

/// Makes sure that a whole pass over the retained entries follows this commit.
pub(super) fn request_release(draft: &mut Draft<'_>) {
    let release = match &draft.retention().release {
        // Starting over at once could keep it from ever reaching the last keys.
        Some(under_way) => Some(Release { repeats: true, ..under_way.clone() }),
        None => new_pass(draft),
    };
    draft.set_release(release);
}

/// Takes the next step of the release, if one is under way. Returns the bytes that it freed.
pub(crate) fn release_some(objects: &Objects) -> Result<u64> {
    let Some(step) = objects.catalog.lookup().read(Step::read)? else { return Ok(0) };
    // It frees more than it adds, so it may use the reserve of a node that is full.
    Ok(commit_packs(objects, &mut [], 0, move |draft| step.apply(draft))?.1)
}

fn new_pass(draft: &mut Draft<'_>) -> Option<Release> {
    (draft.retention().entries > 0).then(|| Release {
        begun_nanos: draft.new_version(None).nanos,
        next_row: Table::Retained.prefix().into(),
        repeats: false,
    })
}

impl Step {
    fn read(index: &IndexReader<'_>) -> Result<Option<Self>> {
        let Some(release) = index.state.retention.release.clone() else { return Ok(None) };
        let mut retained = index.rows(Table::Retained.prefix(), &release.next_row)?;
        let (mut unseen, mut read_entries, mut deleted_rows) = (Vec::new(), 0, 0);
        while let Some((row, value)) = retained.next()? {
            if read_entries == STEP_READ_ENTRIES || deleted_rows >= STEP_DELETED_ROWS {
                return Ok(Some(Self { release, unseen, next_row: Some(row) }));
            }
            read_entries += 1;
            let lifetime = Entry::generation_of(&row, &value)?..rows::split_retained(&row)?.1;
            if !index.state.snapshots.any_sees(lifetime) {
                deleted_rows += 1 + Entry::decode(&row, &value)?.body.extents().len();
                unseen.push(row);
            }
        }
        Ok(Some(Self { release, unseen, next_row: None }))
    }

    fn apply(self, draft: &mut Draft<'_>) -> Result<()> {
        let snapshots = draft.snapshots();
        for row in &self.unseen {
            if let Some(entry) = draft.get(row)?
                && !snapshots.any_sees(lifetime(row, &entry)?)
            {
                draft.replace(row, Some(&entry), None)?;
            }
        }
        // Another process may have taken the same step.
        let is_where_it_was = |now: &Release| {
            now.begun_nanos == self.release.begun_nanos && now.next_row == self.release.next_row
        };
        let Some(release) = draft.retention().release.clone().filter(is_where_it_was) else {
            return Ok(());
        };
        let release = match self.next_row {
            Some(next_row) => Some(Release { next_row, ..release }),
            None if release.repeats => new_pass(draft),
            None => None,
        };
        draft.set_release(release);
        Ok(())
    }
}
