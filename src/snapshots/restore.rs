//! Makes objects what they were in a snapshot, by naming the same extents again.
//!
//! Only the keys that have changed since have a retained entry, so only those are written.

use super::table::{find, put_off_expiry};
use crate::catalog::{Draft, HasIndex, Scan};
use crate::format::{Entry, rows};
use crate::index::{SnapshotRef, lifetime};
use crate::objects::{CommitSize, Objects, commit_packs, is_hidden_from, is_under};
use crate::{Error, ErrorKind, Result};

/// One commit changes at most this many keys, and takes no more once they come to this many bytes.
const COMMIT_KEYS: usize = 4096;
const COMMIT_BYTES: u64 = 4 << 20;

/// Each commit keeps the snapshot for a day more, or upkeep could delete it with half of it put back.
/// That also leaves time to rerun a restore that was killed.
const GRACE_NANOS: u64 = 86_400 * 1_000_000_000;

/// What to [restore](crate::Snapshots::restore).
#[derive(Clone, Debug, Default)]
pub struct RestoreSnapshot {
    prefix: String,
    deletes: bool,
}

/// What a [restore](crate::Snapshots::restore) changed. Objects that were as in the snapshot do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// How many objects were put back.
    pub objects: u64,
    /// Their sizes together.
    pub bytes: u64,
    /// How many objects were deleted because the snapshot lacks them.
    pub deleted: u64,
}

impl RestoreSnapshot {
    /// All of the snapshot. Keys that it lacks stay.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the keys under this prefix. It matches whole path segments: `old` or `old/` covers the
    /// key `old` and all of `old/`, but not `older`.
    #[must_use]
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Also deletes the keys under the prefix that the snapshot lacks.
    #[must_use]
    pub fn delete(mut self, deletes: bool) -> Self {
        self.deletes = deletes;
        self
    }
}

enum Change {
    /// Gives an object the entry that is retained in this row.
    PutBack(String),
    Delete(String),
}

struct Restorer<'a> {
    objects: &'a Objects,
    snapshot: SnapshotRef,
    after_commit: &'a dyn Fn(CommitSize),
    pending: Vec<Change>,
    /// About what the pending changes add to the journal.
    pending_bytes: u64,
    done: Restored,
}

pub(crate) fn restore(
    objects: &Objects,
    name: &str,
    options: &RestoreSnapshot,
    after_commit: &dyn Fn(CommitSize),
) -> Result<Restored> {
    // A commit of unknown outcome could otherwise take effect behind the scan.
    objects.catalog.settle()?;
    let state = objects.catalog.state();
    let snapshot = find(state.format, &state.snapshots, name)?;
    let (pending, done) = Default::default();
    let mut restorer =
        Restorer { objects, snapshot, after_commit, pending, pending_bytes: 0, done };
    match restorer.run(options) {
        Ok(()) => Ok(restorer.done),
        Err(error) => Err(restorer.explain(error)),
    }
}

impl Restorer<'_> {
    fn run(&mut self, RestoreSnapshot { prefix, deletes }: &RestoreSnapshot) -> Result<()> {
        let (catalog, generation) = (&self.objects.catalog, self.snapshot.generation);
        let stem = prefix.strip_suffix('/').unwrap_or(prefix);
        let is_covered = |key: &str| is_under(key, prefix) && !is_hidden_from(key, prefix);
        let mut retained = Scan::of_retained(stem);
        while let Some((row, entry)) = retained.next(catalog)? {
            if lifetime(&row, &entry)?.contains(&generation) && is_covered(rows::object_key(&row)?)
            {
                let bytes = row.len() + entry.encode().len();
                self.add(Change::PutBack(row), bytes)?;
            }
        }
        let mut current = Scan::new(stem, "");
        while *deletes && let Some((key, entry)) = current.next(catalog)? {
            if entry.generation > generation
                && is_covered(&key)
                && catalog.lookup().read(|index| self.snapshot.entry(index, &key))?.is_none()
            {
                self.add(Change::Delete(key), 0)?;
            }
        }
        // Even with nothing pending, this shows that the snapshot has outlasted the scans.
        self.commit()
    }

    fn add(&mut self, change: Change, bytes: usize) -> Result<()> {
        if self.pending.len() == COMMIT_KEYS || self.pending_bytes >= COMMIT_BYTES {
            self.commit()?;
        }
        self.pending.push(change);
        self.pending_bytes += bytes as u64;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let (changes, journal_bytes) =
            (std::mem::take(&mut self.pending), std::mem::take(&mut self.pending_bytes));
        let (snapshot, mut done) = (self.snapshot.clone(), self.done);
        let until_nanos = self.objects.catalog.now_nanos().saturating_add(GRACE_NANOS);
        let transaction = move |draft: &mut Draft<'_>| {
            draft.snapshots().require(&snapshot)?;
            put_off_expiry(draft, &snapshot.record.name, until_nanos);
            changes.iter().try_for_each(|change| change.apply(draft, &mut done))?;
            Ok(done)
        };
        (self.done, _) = commit_packs(self.objects, &mut [], journal_bytes, transaction)?;
        (self.after_commit)(CommitSize { journal_bytes, ..CommitSize::default() });
        Ok(())
    }

    /// Keeps an error from saying that nothing was changed, once something has been.
    fn explain(&self, error: Error) -> Error {
        let Restored { objects, deleted, .. } = self.done;
        if objects + deleted == 0 {
            return error;
        }
        let kind = if error.is_refusal() { ErrorKind::Unavailable } else { error.kind() };
        let context =
            format!("the restore stopped after it had changed {} keys", objects + deleted);
        error.of_one_step().within(context).with_kind(kind)
    }
}

impl Change {
    fn apply(&self, draft: &mut Draft<'_>, done: &mut Restored) -> Result<()> {
        match self {
            Self::Delete(key) => {
                let old = draft.get(key)?;
                done.deleted += u64::from(old.is_some());
                draft.replace(key, old.as_ref(), None)
            }
            Self::PutBack(row) => {
                // Maintenance may have moved its bytes since the scan.
                let (key, kept) = (rows::object_key(row)?, draft.get(row)?);
                let kept = kept.ok_or_else(|| {
                    Error::corrupt(format!("the catalog has lost a snapshot's entry for {key:?}"))
                })?;
                let old = draft.get(key)?;
                if old.as_ref().is_some_and(|old| is_same_object(old, &kept)) {
                    return Ok(());
                }
                done.objects += 1;
                done.bytes += kept.body.size();
                let version = draft.new_version(old.as_ref().map(|old| old.version));
                draft.replace(key, old.as_ref(), Some(&Entry { version, ..kept }))
            }
        }
    }
}

/// Whether they differ only in their versions, as after an earlier restore.
fn is_same_object(one: &Entry, other: &Entry) -> bool {
    (&one.body, &one.attributes, one.is_pinned) == (&other.body, &other.attributes, other.is_pinned)
}
