//! A store's named snapshots, and all that can be done with them.

use super::handle::Store;
use crate::Result;
use crate::maintenance::release_now;
use crate::objects::{CommitSize, View};
use crate::snapshots::{self, RestoreSnapshot, Restored, Snapshot, SnapshotOptions};

/// The named snapshots of a store in format 2. [`Store::snapshots`] gives them.
///
/// A snapshot keeps the whole store as it was at one moment. It shares its bytes with the store and
/// with other snapshots, survives the same losses, and is scrubbed, repaired and moved like the rest.
/// What is overwritten or deleted later [takes space](crate::Status::snapshot_bytes) until the last
/// snapshot that has it goes.
///
/// ```
/// use duplet::{RestoreSnapshot, SnapshotOptions};
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// store.put("photos/cat.jpg", b"a cat")?;
/// store.snapshots().create("monday", SnapshotOptions::new())?;
/// store.delete("photos/cat.jpg")?;
/// assert_eq!(store.snapshots().view("monday")?.get("photos/cat.jpg")?, b"a cat");
///
/// store.snapshots().restore("monday", &RestoreSnapshot::new().prefix("photos"))?;
/// store.snapshots().delete(&["monday"])?;
/// assert_eq!(store.get("photos/cat.jpg")?, b"a cat");
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Snapshots<'a>(&'a Store);

impl Store {
    /// Takes, lists, reads, restores and deletes named snapshots.
    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots(self)
    }
}

impl Snapshots<'_> {
    /// Keeps the store as it is now, with every commit that has returned in any process. It is one
    /// small commit, however many objects there are.
    ///
    /// A name is 1 to 255 bytes without a slash or a control character, and is not `.` or `..`. A store
    /// may have 10,000 snapshots.
    ///
    /// # Errors
    /// [`Conflict`](crate::ErrorKind::Conflict) if a snapshot that has not expired has the name;
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a bad name, or one snapshot too many;
    /// [`Unsupported`](crate::ErrorKind::Unsupported) on format 1. Otherwise as for [`Store::commit`].
    pub fn create(&self, name: &str, options: SnapshotOptions) -> Result<Snapshot> {
        let snapshot = snapshots::create(self.0.catalog(), name, options)?;
        self.after_commit(CommitSize::default());
        Ok(snapshot)
    }

    /// The snapshots that this handle knows of, the oldest first. It does no I/O, so
    /// [`Store::refresh`] first to include those of other processes.
    pub fn list(&self) -> Vec<Snapshot> {
        self.0.catalog().state().snapshots.iter().map(|it| Snapshot(it.record)).collect()
    }

    /// Reads one of the snapshots that [`list`](Self::list) gives. The view costs nothing to keep.
    /// Once the snapshot is deleted, its reads give [`Changed`](crate::ErrorKind::Changed).
    ///
    /// # Errors
    /// [`NotFound`](crate::ErrorKind::NotFound); [`Unsupported`](crate::ErrorKind::Unsupported) on format 1.
    pub fn view(&self, name: &str) -> Result<View> {
        let state = self.0.catalog().state();
        let snapshot = snapshots::find(state.format, &state.snapshots, name)?;
        Ok(View::of_snapshot(&self.0.objects, snapshot))
    }

    /// Puts back each object that has been overwritten or deleted since the snapshot, with its
    /// attributes and a new version. It reads and writes no pack. What it overwrites or deletes is gone,
    /// unless another snapshot has it.
    ///
    /// Each commit changes up to 4,096 keys, so others may see a larger restore part-way. After any
    /// failure, a rerun does the rest. So that it can, each commit puts off the snapshot's
    /// [expiry](SnapshotOptions::expires_in) until a day later, unless that is later already.
    ///
    /// # Errors
    /// As for [`view`](Self::view) and [`Store::commit`], and [`Changed`](crate::ErrorKind::Changed) if
    /// the snapshot is deleted meanwhile. An error that would say that nothing was changed is
    /// [`Unavailable`](crate::ErrorKind::Unavailable) once something has been.
    pub fn restore(&self, name: &str, options: &RestoreSnapshot) -> Result<Restored> {
        snapshots::restore(&self.0.objects, name, options, &|size| self.after_commit(size))
    }

    /// Deletes all of these snapshots or none, even on full disks, and then lets go of what only they
    /// held. That reads the entries which all snapshots retain, and frees space as deleting those objects
    /// would. If it is cut short, [upkeep](crate::Upkeep) does the rest.
    ///
    /// # Errors
    /// As for [`view`](Self::view) and [`Store::commit`].
    pub fn delete(&self, names: &[&str]) -> Result<()> {
        snapshots::delete(self.0.catalog(), names.iter().map(ToString::to_string).collect())?;
        release_now(&self.0.objects);
        self.after_commit(CommitSize::default());
        Ok(())
    }

    fn after_commit(&self, size: CommitSize) {
        self.0.objects.activity.note_commit();
        self.0.upkeeper.after_commit(&self.0.objects, size);
    }
}
