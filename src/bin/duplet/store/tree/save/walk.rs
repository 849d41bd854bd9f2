//! Reads the folders of a source tree.
//!
//! Invariant: entries come in the byte order of their keys, so that one pass beside the store's
//! listing finds what is new, changed and gone. A folder is listed whole or not at all. No link is
//! followed, but for the root itself.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use duplet::Version;
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::mounts::{is_mount_point, mount_above};
use crate::store::tree::names::escape;

/// An entry of the source.
pub struct Found {
    pub key: String,
    pub path: PathBuf,
    pub kind: FileType,
    /// The version of the stored file or folder whose name this folder or file has taken.
    pub replaces: Option<Version>,
    is_root: bool,
}

/// A folder as it was at one moment.
pub struct Listing {
    pub metadata: Metadata,
    pub is_mount_point: bool,
    /// Sought only for a root that is no mount point itself.
    pub mount_above: Option<String>,
    pub entries: Vec<Found>,
}

impl Found {
    pub fn root(path: &Path, key: &str) -> Self {
        let (key, path) = (key.to_owned(), path.to_owned());
        Self { key, path, kind: FileType::Directory, replaces: None, is_root: true }
    }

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

    /// Reads a folder, all through one descriptor, so that a mount or an unmount cannot mix the
    /// facts of two directories.
    pub fn list(&self) -> io::Result<Listing> {
        let mut flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        flags.set(OFlags::NOFOLLOW, !self.is_root);
        let folder = File::from(rustix::fs::open(&self.path, flags, Mode::empty())?);
        let metadata = folder.metadata()?;
        let is_mount_point = is_mount_point(&folder, &metadata)?;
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
            let key = [&self.key, &*escape(name), slash].concat();
            entries.push(Found {
                key,
                path: self.path.join(name),
                kind,
                replaces: None,
                is_root: false,
            });
        }
        entries.sort_unstable_by(|one, two| one.key.cmp(&two.key));
        // A name that is deleted and made again during the listing may be given twice.
        entries.dedup_by(|one, two| one.key == two.key);
        let mount_above =
            if self.is_root && !is_mount_point { mount_above(&self.path) } else { None };
        Ok(Listing { metadata, is_mount_point, mount_above, entries })
    }
}

impl Listing {
    /// A disk that was just formatted has a `lost+found`, and counts as empty too.
    pub fn is_empty(&self) -> bool {
        self.entries.iter().all(|entry| entry.path.ends_with("lost+found"))
    }
}
