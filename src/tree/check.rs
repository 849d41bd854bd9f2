//! Lists how a tree and a directory differ, and changes neither.

use std::collections::HashMap;
use std::fs;
use std::iter::Peekable;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::FileType;

use super::contents::{has_same_bytes, link_target};
use super::errors::unreadable;
use super::exclude::Exclude;
use super::metadata::{Metadata, Owner, Stamp, Xattrs};
use super::prefix::Prefix;
use super::source::Source;
use super::tally::Tally;
use super::walk::{Found, Scope};
use super::watch::Watch;
use crate::{Error, Info, List, Result};

/// Compares a tree with a directory: the one that it was saved from, or a restored copy.
///
/// Files are judged by their size and metadata, as far as a restore by this process would set that.
/// A folder's time is not compared, since any change within it alters that, and nor is the metadata
/// of the directory itself.
#[derive(Clone, Debug, Default)]
pub struct Check {
    checksum: bool,
    exclude: Exclude,
    one_file_system: bool,
}

/// What a [`Check`] has found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Comparison {
    /// How many files and symbolic links are the same.
    pub same: u64,
    /// In the order of their keys. A key has one at most: the first of the kinds that applies.
    pub differences: Vec<Difference>,
    /// The entries that could not be compared, in the order of their [keys](Error::key).
    pub left_out: Vec<Error>,
}

/// A key at which a tree and a directory differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The key that the entry has, or would have.
    pub key: String,
    /// How they differ.
    pub kind: DifferenceKind,
}

/// How an entry of a tree differs from that of a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DifferenceKind {
    /// The directory lacks it.
    OnlyInStore,
    /// The tree lacks it.
    OnlyInDirectory,
    /// One is a regular file, and the other is a symbolic link, a pipe or a device.
    Kind,
    /// Their sizes differ.
    Size,
    /// Their bytes differ, or the targets of two symbolic links.
    Contents,
    /// Their modification times differ.
    Time,
    /// Their permissions differ.
    Mode,
    /// Their owners differ. Only root is told of this.
    Owner,
    /// Their extended attributes differ.
    ExtendedAttributes,
    /// In the tree it is another name of an earlier file, and in the directory it is not.
    HardLink,
}

impl Check {
    /// Reads only symbolic links, and the objects that have no metadata to go by.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also compares the bytes of every file.
    #[must_use]
    pub fn checksum(mut self, checksum: bool) -> Self {
        self.checksum = checksum;
        self
    }

    /// Passes over these paths, on both sides.
    #[must_use]
    pub fn exclude(mut self, exclude: Exclude) -> Self {
        self.exclude = exclude;
        self
    }

    /// Passes over what is in a folder on another file system, on both sides.
    #[must_use]
    pub fn one_file_system(mut self, one_file_system: bool) -> Self {
        self.one_file_system = one_file_system;
        self
    }

    /// Compares the keys under `prefix` with `directory`.
    ///
    /// # Errors
    /// [`NotFound`](crate::ErrorKind::NotFound) if the prefix covers no key, and any error in reading
    /// the catalog or `directory` itself.
    pub fn run(
        &self,
        source: &dyn Source,
        prefix: &Prefix,
        directory: impl AsRef<Path>,
        watch: &Watch<'_>,
    ) -> Result<Comparison> {
        let scope = Scope::new(directory.as_ref(), prefix, &self.exclude, self.one_file_system)?;
        prefix.check_is_tree(source)?;
        let (tally, stored) = (Tally::new(watch), source.list(prefix.folder(), None).peekable());
        let (differences, first_names) = Default::default();
        let checksum = self.checksum;
        let mut walk = Walk {
            source,
            scope: &scope,
            checksum,
            tally: &tally,
            stored,
            differences,
            first_names,
        };
        walk.entry(&scope.root())?;
        walk.advance(None)?;
        let differences = walk.differences;
        let report = tally.finish()?;
        let comparison =
            Comparison { same: report.unchanged, differences, left_out: report.left_out };
        report.stopped_by.map_or(Ok(comparison), Err)
    }
}

struct Walk<'a> {
    source: &'a dyn Source,
    scope: &'a Scope<'a>,
    checksum: bool,
    tally: &'a Tally<'a>,
    stored: Peekable<List>,
    differences: Vec<Difference>,
    /// By the id of each hard link, the device and inode of its first name in the directory.
    first_names: HashMap<u64, (u64, u64)>,
}

impl Walk<'_> {
    fn entry(&mut self, found: &Found) -> Result<()> {
        self.tally.go_on()?;
        let stored = self.advance(Some(&found.key))?;
        if found.is_folder() {
            return self.folder(found, stored);
        }
        match stored.map(|stored| self.file(found, &stored)) {
            None if found.kind == FileType::Socket => {}
            None => self.differ(&found.key, DifferenceKind::OnlyInDirectory),
            Some(Ok(None)) => self.tally.unchanged(),
            Some(Ok(Some(kind))) => self.differ(&found.key, kind),
            Some(Err(error)) => self.tally.leave_out(&found.key, error),
        }
        Ok(())
    }

    fn folder(&mut self, found: &Found, stored: Option<Info>) -> Result<()> {
        // Keys below a folder imply it, even if it has no object.
        let is_stored = stored.is_some() || found.is_root() || self.is_next_below(&found.key);
        if !is_stored && found.is_node() {
            self.tally.note(format_args!("skipped {:?}: a node of a store", found.path));
            return Ok(());
        }
        let listing = match found.list(self.scope) {
            Ok(listing) => listing,
            Err(cause) if found.is_root() => return Err(unreadable(&found.path, cause)),
            Err(cause) => {
                self.tally.leave_out(&found.key, unreadable(&found.path, cause));
                return self.pass_over(&found.key);
            }
        };
        if !is_stored {
            self.differ(&found.key, DifferenceKind::OnlyInDirectory);
        } else if !found.is_root()
            && let Some(stored) = stored.as_ref().and_then(Metadata::of)
            && let Some(kind) = compare_rights(&stored, &listing.stat, listing.xattrs.ok())
        {
            self.differ(&found.key, kind);
        }
        if listing.is_foreign {
            return self.pass_over(&found.key);
        }
        listing.entries.iter().try_for_each(|entry| self.entry(entry))
    }

    fn file(&mut self, found: &Found, info: &Info) -> Result<Option<DifferenceKind>> {
        let (path, stored) = (&found.path, Metadata::of(info));
        let failed = |cause| unreadable(path, cause);
        let is_link = stored.as_ref().is_some_and(Metadata::is_symlink);
        if found.kind != if is_link { FileType::Symlink } else { FileType::RegularFile } {
            return Ok(Some(DifferenceKind::Kind));
        }
        let (file, stat) = match is_link {
            true => (None, fs::symlink_metadata(path).map_err(failed)?),
            false => found.open().map(|(file, stat)| (Some(file), stat)).map_err(failed)?,
        };
        if file.is_some() && stat.len() != info.size() {
            return Ok(Some(DifferenceKind::Size));
        }
        let object = || self.source.object(info.key());
        let has_same_contents = match &file {
            None => {
                fs::read_link(path).map_err(failed)?.as_os_str().as_bytes()
                    == link_target(&object()?)?
            }
            Some(_) if stored.is_some() && !self.checksum => true,
            Some(file) => has_same_bytes(&object()?, file, path, self.tally)?,
        };
        self.tally.advance(info.size());
        if !has_same_contents {
            return Ok(Some(DifferenceKind::Contents));
        }
        let Some(stored) = stored else { return Ok(None) };
        let identity = (stat.dev(), stat.ino());
        let first_name =
            stored.hard_link.map(|it| *self.first_names.entry(it.id).or_insert(identity));
        if stored.modified() != Stamp::new(&stat).modified() {
            return Ok(Some(DifferenceKind::Time));
        }
        let xattrs = file.as_ref().map(Xattrs::read).transpose().map_err(failed)?;
        let is_unlinked = first_name.is_some_and(|first| first != identity);
        Ok(compare_rights(&stored, &stat, xattrs)
            .or(is_unlinked.then_some(DifferenceKind::HardLink)))
    }

    /// Moves the listing past `key`, or to its end, and gives what is stored under `key`.
    fn advance(&mut self, key: Option<&str>) -> Result<Option<Info>> {
        let is_later = |info: &Info| key.is_some_and(|key| info.key() > key);
        while let Some(info) = self.stored.next_if(|info| !info.as_ref().is_ok_and(is_later)) {
            let info = info?;
            if Some(info.key()) == key {
                return Ok(Some(info));
            }
            if !self.scope.excludes(info.key()) {
                self.differ(info.key(), DifferenceKind::OnlyInStore);
            }
        }
        Ok(None)
    }

    fn is_next_below(&mut self, folder: &str) -> bool {
        matches!(self.stored.peek(), Some(Ok(next)) if next.key().starts_with(folder))
    }

    fn pass_over(&mut self, folder: &str) -> Result<()> {
        while self.is_next_below(folder) {
            self.stored.next().transpose()?;
        }
        Ok(())
    }

    fn differ(&mut self, key: &str, kind: DifferenceKind) {
        self.differences.push(Difference { key: key.to_owned(), kind });
    }
}

/// Compares the mode, the owner, and any `xattrs` that could be read.
fn compare_rights(
    stored: &Metadata,
    stat: &fs::Metadata,
    xattrs: Option<Xattrs>,
) -> Option<DifferenceKind> {
    // Release 1 stored neither owners nor extended attributes.
    let xattrs = xattrs.filter(|_| stored.owner.is_some());
    let permissions = Stamp::new(stat).permissions();
    let as_restored = stored.permissions_for(Owner::of(stat));
    if !stat.is_symlink() && ![stored.permissions(), as_restored].contains(&permissions) {
        Some(DifferenceKind::Mode)
    } else if stored.owner_to_restore(stat).is_some() {
        Some(DifferenceKind::Owner)
    } else if xattrs.is_some_and(|xattrs| !xattrs.restorable().eq(stored.xattrs.restorable())) {
        Some(DifferenceKind::ExtendedAttributes)
    } else {
        None
    }
}
