//! Reads the folders of a source tree.
//!
//! Invariant: entries come in the byte order of their keys, so that one pass beside the store's
//! listing finds what is new, changed and gone. A folder is listed whole or not at all. No link is
//! followed, but for the root itself.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::errors::unreadable;
use super::exclude::Exclude;
use super::metadata::Xattrs;
use super::names::key_segment;
use super::prefix::Prefix;
use crate::{Error, Result};

/// The part of a directory that belongs to a tree.
pub struct Scope<'a> {
    pub directory: &'a Path,
    pub prefix: &'a Prefix,
    exclude: &'a Exclude,
    /// The file system that the walk keeps to, if it keeps to one.
    device: Option<u64>,
}

/// An entry of the source.
#[derive(Clone)]
pub struct Found {
    pub key: String,
    pub path: PathBuf,
    pub kind: FileType,
    is_root: bool,
}

/// A folder as it was at one moment.
pub struct Listing {
    pub stat: Metadata,
    pub xattrs: io::Result<Xattrs>,
    pub is_mount_point: bool,
    /// Sought only for a root that is no mount point itself.
    pub mount_above: Option<String>,
    /// Whether it is on a file system that the walk keeps out of. It then shows no entries.
    pub is_foreign: bool,
    /// Those that are not excluded.
    pub entries: Vec<Found>,
}

impl<'a> Scope<'a> {
    pub fn new(
        directory: &'a Path,
        prefix: &'a Prefix,
        exclude: &'a Exclude,
        one_file_system: bool,
    ) -> Result<Self> {
        let stat = fs::metadata(directory).map_err(|cause| unreadable(directory, cause))?;
        if !stat.is_dir() {
            return Err(Error::invalid(format!("{directory:?} is not a directory")));
        }
        Ok(Self { directory, prefix, exclude, device: one_file_system.then(|| stat.dev()) })
    }

    pub fn root(&self) -> Found {
        let (key, path) = (self.prefix.folder().to_owned(), self.directory.to_owned());
        Found { key, path, kind: FileType::Directory, is_root: true }
    }

    /// Whether a key below the prefix is excluded.
    pub fn excludes(&self, key: &str) -> bool {
        self.exclude.covers(&key[self.prefix.folder().len()..])
    }

    /// The sizes of the regular files below `folder`, as far as they can be read while `goes_on`.
    pub fn measure(&self, folder: &Found, goes_on: &dyn Fn() -> bool) -> u64 {
        let Ok(listing) = folder.list(self) else { return 0 };
        let size = |found: &Found| match found.kind {
            FileType::Directory => self.measure(found, goes_on),
            FileType::RegularFile => fs::symlink_metadata(&found.path).map_or(0, |it| it.len()),
            _ => 0,
        };
        listing.entries.iter().take_while(|_| goes_on()).map(size).fold(0, u64::saturating_add)
    }

    fn is_foreign(&self, stat: &Metadata) -> bool {
        self.device.is_some_and(|device| device != stat.dev())
    }
}

impl Found {
    pub fn is_root(&self) -> bool {
        self.is_root
    }

    pub fn is_folder(&self) -> bool {
        self.kind == FileType::Directory
    }

    /// Whether the entry was deleted or renamed after its folder was listed.
    pub fn has_vanished(&self) -> bool {
        use io::ErrorKind::{NotADirectory, NotFound};
        fs::symlink_metadata(&self.path)
            .is_err_and(|cause| matches!(cause.kind(), NotFound | NotADirectory))
    }

    /// Opens a regular file. The name may have gone to a link or a pipe since it was listed.
    pub fn open(&self) -> io::Result<(File, Metadata)> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(&self.path, flags, Mode::empty())?);
        match file.metadata()? {
            metadata if metadata.is_file() => Ok((file, metadata)),
            _ => Err(io::Error::other("it is no longer a regular file")),
        }
    }

    /// Whether it is the directory of some store's node.
    pub fn is_node(&self) -> bool {
        self.is_folder() && self.path.join("duplet.node").exists()
    }

    /// Reads a folder, all through one descriptor, so that a mount or an unmount cannot mix the
    /// facts of two directories.
    pub fn list(&self, scope: &Scope) -> io::Result<Listing> {
        let mut flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        flags.set(OFlags::NOFOLLOW, !self.is_root);
        let folder = match rustix::fs::open(&self.path, flags, Mode::empty()) {
            Ok(folder) => File::from(folder),
            // Another user's mount need not be readable to be passed over.
            Err(cause) => match fs::symlink_metadata(&self.path) {
                Ok(stat) if !self.is_root && stat.is_dir() && scope.is_foreign(&stat) => {
                    return Ok(Listing::new(stat, Ok(Xattrs::default()), true, scope));
                }
                _ => return Err(cause.into()),
            },
        };
        let stat = folder.metadata()?;
        let is_mount_point = is_mount_point(&folder, &stat)?;
        let mut listing = Listing::new(stat, Xattrs::read(&folder), is_mount_point, scope);
        if self.is_root && !is_mount_point {
            listing.mount_above = mount_above(&self.path);
        }
        if !listing.is_foreign {
            listing.entries = self.read_entries(folder, scope)?;
        }
        Ok(listing)
    }

    fn read_entries(&self, folder: File, scope: &Scope) -> io::Result<Vec<Found>> {
        let (mut names, mut entries) = (Dir::new(folder)?, Vec::new());
        while let Some(entry) = names.read().transpose()? {
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name == "." || name == ".." {
                continue;
            }
            let mut kind = entry.file_type();
            if kind == FileType::Unknown {
                kind = match rustix::fs::statat(names.fd()?, name, AtFlags::SYMLINK_NOFOLLOW) {
                    Err(Errno::NOENT) => continue,
                    stat => FileType::from_raw_mode(stat?.st_mode),
                };
            }
            let slash = if kind == FileType::Directory { "/" } else { "" };
            let key = [&self.key, &*key_segment(name), slash].concat();
            if !scope.exclude.matches(&key[scope.prefix.folder().len()..]) {
                entries.push(Found { key, path: self.path.join(name), kind, is_root: false });
            }
        }
        entries.sort_unstable_by(|one, two| one.key.cmp(&two.key));
        // A name that is deleted and made again during the listing may be given twice.
        entries.dedup_by(|one, two| one.key == two.key);
        Ok(entries)
    }
}

impl Listing {
    fn new(
        stat: Metadata,
        xattrs: io::Result<Xattrs>,
        is_mount_point: bool,
        scope: &Scope,
    ) -> Self {
        let is_foreign = scope.is_foreign(&stat);
        Self { stat, xattrs, is_mount_point, mount_above: None, is_foreign, entries: Vec::new() }
    }

    /// A disk that was just formatted has a `lost+found`, and counts as empty too.
    pub fn is_empty(&self) -> bool {
        self.entries.iter().all(|entry| entry.path.ends_with("lost+found"))
    }
}

/// Keeps the attributes within their limit.
const LONGEST_PATH_BYTES: usize = 4096;

fn is_mount_point(folder: &File, metadata: &Metadata) -> io::Result<bool> {
    // Device numbers miss a bind mount within one file system, and take a subvolume for a mount.
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{StatxAttributes, StatxFlags, statx};
        if let Ok(stat) = statx(folder, "", AtFlags::EMPTY_PATH, StatxFlags::empty())
            && stat.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT)
        {
            return Ok(stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
        }
    }
    let parent = rustix::fs::statat(folder, "..", AtFlags::empty())?;
    Ok(parent.st_dev as u64 != metadata.dev())
}

/// The nearest mount point above `root`, unless that is `/`.
fn mount_above(root: &Path) -> Option<String> {
    let root = fs::canonicalize(root).ok()?;
    let mut above = root.ancestors().skip(1).filter(|path| path.parent().is_some());
    let nearest = above.find(|path| is_mounted_at(path).unwrap_or(false))?;
    Some(key_segment(nearest.as_os_str()).into_owned())
        .filter(|path| path.len() <= LONGEST_PATH_BYTES)
}

pub fn is_mounted_at(path: &Path) -> io::Result<bool> {
    let folder = File::open(path)?;
    is_mount_point(&folder, &folder.metadata()?)
}
