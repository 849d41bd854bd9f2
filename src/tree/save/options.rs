//! How a directory is to be stored.

use crate::Layout;
use crate::tree::exclude::Exclude;
use crate::tree::prefix::Prefix;

/// Stores a directory as a tree, or brings a stored tree up to date.
///
/// A file is not read if its size, mode, owner, modification time, change time and inode are as they
/// were stored. One that was only renamed, or is another name of a hard-linked file, shares the bytes
/// that the store has. Work is committed at least every 8 seconds, so a rerun carries on from where
/// a killed run stopped. A file that changes while it is read keeps its old version.
#[derive(Clone, Debug, Default)]
pub struct Save {
    pub(super) layout: Option<Layout>,
    pub(super) pinned: bool,
    pub(super) force: bool,
    pub(super) checksum: bool,
    pub(super) ignore_inode: bool,
    pub(super) exclude: Exclude,
    pub(super) one_file_system: bool,
    pub(super) dry_run: bool,
    pub(super) delete: bool,
    pub(super) max_delete: Option<u64>,
    pub(super) skips_snapshot: bool,
    forgotten_mounts: Vec<Prefix>,
}

impl Save {
    /// Stores what is new or changed, in the store's default layout, and deletes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Writes in this [layout](crate::PutOptions::layout). Unchanged files stay in theirs.
    #[must_use]
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = Some(layout);
        self
    }

    /// Stores each regular file [pinned](crate::PutOptions::pinned).
    #[must_use]
    pub fn pinned(mut self, pinned: bool) -> Self {
        self.pinned = pinned;
        self
    }

    /// Stores the files that have not changed, too.
    #[must_use]
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// Compares the bytes of every file that has its stored size, whatever its times say.
    #[must_use]
    pub fn checksum(mut self, checksum: bool) -> Self {
        self.checksum = checksum;
        self
    }

    /// Takes no notice of inode numbers and change times. Where a file system does not keep them from
    /// one mount to the next, every run would otherwise read every file.
    #[must_use]
    pub fn ignore_inode(mut self, ignore_inode: bool) -> Self {
        self.ignore_inode = ignore_inode;
        self
    }

    /// Passes over these paths. Keys that they match are not deleted either.
    #[must_use]
    pub fn exclude(mut self, exclude: Exclude) -> Self {
        self.exclude = exclude;
        self
    }

    /// Stores a folder on another file system without its contents, and deletes no key below it.
    #[must_use]
    pub fn one_file_system(mut self, one_file_system: bool) -> Self {
        self.one_file_system = one_file_system;
        self
    }

    /// Changes nothing. The report and the [events](crate::tree::Event) say what would be done.
    #[must_use]
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// Deletes the keys whose files are gone. Keys stay below an entry that was left out and below a
    /// mount point whose disk is away, and all stay if the directory has no files.
    #[must_use]
    pub fn delete(mut self, delete: bool) -> Self {
        self.delete = delete;
        self
    }

    /// Deletes no more than this many keys, folders included, and reports the rest as left out.
    #[must_use]
    pub fn max_delete(mut self, keys: u64) -> Self {
        self.max_delete = Some(keys);
        self
    }

    /// Whether to take a [snapshot](crate::tree::Report::snapshot) before deleting more than half of the
    /// files, which is the default. It expires in seven days, or gives way when a write needs its space.
    #[must_use]
    pub fn safety_snapshot(mut self, safety_snapshot: bool) -> Self {
        self.skips_snapshot = !safety_snapshot;
        self
    }

    /// Says that the disk which was mounted at this folder's key is gone for good, so that the folder
    /// counts as any other. It may be given several times.
    #[must_use]
    pub fn forget_mount(mut self, folder: Prefix) -> Self {
        self.forgotten_mounts.push(folder);
        self
    }

    pub(super) fn forgets_mount(&self, key: &str) -> bool {
        self.forgotten_mounts.iter().any(|prefix| prefix.folder() == key)
    }
}
