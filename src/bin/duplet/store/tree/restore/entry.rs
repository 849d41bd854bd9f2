//! Restores one file or link into an open folder.
//!
//! Invariant: an entry appears under its name whole, by a rename. What was there is never written
//! to, so neither a symbolic link nor a hard link carries a write elsewhere.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use duplet::{ErrorKind, Object};
use rustix::fs::{AtFlags, Dir, DirEntry, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::folder::Folder;
use crate::failure::{Failure, Outcome};
use crate::process::check_interrupt;
use crate::progress::Bar;
use crate::store::get::each_chunk;
use crate::store::source::has_same_bytes;
use crate::store::target::UNFINISHED;
use crate::store::tree::Stamp;
use crate::store::tree::tally::Tally;

/// No system takes a longer target, and a link's is read into memory.
const LONGEST_LINK_BYTES: u64 = 4096;

pub struct Entry<'a> {
    pub folder: &'a Folder<'a>,
    pub name: &'a OsStr,
    pub object: &'a Object,
    pub overwrite: bool,
    pub bar: &'a Bar,
    pub tally: &'a Tally,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placed {
    Written,
    Identical,
}

impl Entry<'_> {
    pub fn place(&self) -> Outcome<Placed> {
        let existing = self.folder.kind_of(self.name).map_err(|cause| self.failed(cause))?;
        match existing {
            Some(FileType::Directory) if self.overwrite && self.folder_is_empty() => {}
            Some(FileType::Directory) => return Err(self.conflict("is a folder; move it away")),
            Some(kind) if self.is_identical(kind)? => {
                self.bar.advance(self.object.info().size());
                return Ok(Placed::Identical);
            }
            Some(_) if !self.overwrite => {
                return Err(self.conflict("exists and differs; --overwrite replaces it"));
            }
            _ => {}
        }
        let mut draft = Draft::new(self.folder);
        match self.stamp() {
            Some(stamp) if stamp.is_link() => self.draft_link(&mut draft, stamp)?,
            stamp => self.draft_file(&mut draft, stamp, existing.is_some())?,
        }
        if existing == Some(FileType::Directory) {
            rustix::fs::unlinkat(&self.folder.handle, self.name, AtFlags::REMOVEDIR)
                .map_err(|cause| self.failed(cause))?;
        }
        draft.publish(self.name, existing.is_some()).map_err(|cause| self.failed(cause))?;
        Ok(Placed::Written)
    }

    fn folder_is_empty(&self) -> bool {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let opened = rustix::fs::openat(&self.folder.handle, self.name, flags, Mode::empty());
        let is_dots = |entry: DirEntry| [c".", c".."].contains(&entry.file_name());
        opened.and_then(Dir::new).is_ok_and(|mut all| all.all(|entry| entry.is_ok_and(is_dots)))
    }

    /// Compares bytes, not sizes and times: a restore is often wanted because a file has rotted.
    fn is_identical(&self, kind: FileType) -> Outcome<bool> {
        let (folder, stamp) = (&self.folder.handle, self.stamp());
        if stamp.is_some_and(Stamp::is_link) {
            let Ok(target) = rustix::fs::readlinkat(folder, self.name, []) else {
                return Ok(false);
            };
            return Ok(target.as_bytes() == self.link_target()?);
        }
        if kind != FileType::RegularFile {
            return Ok(false);
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let opened = rustix::fs::openat(folder, self.name, flags, Mode::empty());
        let file = match opened {
            Ok(file) => File::from(file),
            Err(_) if self.overwrite => return Ok(false),
            Err(cause) => {
                return Err(Failure::io(format_args!("compare with {:?}", self.path()), cause));
            }
        };
        let metadata = file.metadata().map_err(|cause| self.failed(cause))?;
        let wants_stamp = self.overwrite && stamp.is_some_and(|s| s != Stamp::new(&metadata));
        if wants_stamp || metadata.len() != self.object.info().size() {
            return Ok(false);
        }
        has_same_bytes(self.object, &file, &self.tally.stop)
    }

    fn draft_file(&self, draft: &mut Draft, stamp: Option<Stamp>, replaces: bool) -> Outcome<()> {
        let mode = Mode::from_raw_mode(if stamp.is_some() { 0o600 } else { 0o666 });
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let created = rustix::fs::openat(&self.folder.handle, &draft.name, flags, mode);
        let mut file = File::from(created.map_err(|cause| self.failed(cause))?);
        draft.exists = true;
        each_chunk(self.object.reader(), |chunk| {
            check_interrupt(&self.tally.stop)?;
            self.bar.advance(chunk.len() as u64);
            file.write_all(chunk).map_err(|cause| self.failed(cause))
        })?;
        let stamped = stamp.map_or(Ok(()), |stamp| stamp.apply(&file));
        self.tally.forgive_refused_stamp(&self.path(), stamped)?;
        // A power cut must not trade the old file for an empty one. New files are synced together.
        if replaces { file.sync_all().map_err(|cause| self.failed(cause)) } else { Ok(()) }
    }

    fn draft_link(&self, draft: &mut Draft, stamp: Stamp) -> Outcome<()> {
        let folder = &self.folder.handle;
        rustix::fs::symlinkat(self.link_target()?, folder, &draft.name)
            .map_err(|cause| self.failed(cause))?;
        draft.exists = true;
        let timed =
            rustix::fs::utimensat(folder, &draft.name, &stamp.times(), AtFlags::SYMLINK_NOFOLLOW);
        self.tally.forgive_refused_stamp(&self.path(), timed.map_err(io::Error::from))
    }

    fn link_target(&self) -> Outcome<Vec<u8>> {
        let size = self.object.info().size();
        if size > LONGEST_LINK_BYTES {
            return Err(self.failed(Errno::NAMETOOLONG));
        }
        let mut target = vec![0; size as usize];
        self.object.read_exact_at(&mut target, 0)?;
        Ok(target)
    }

    fn stamp(&self) -> Option<Stamp> {
        Stamp::of(self.object.info())
    }

    fn path(&self) -> PathBuf {
        self.folder.path.join(self.name)
    }

    fn failed(&self, cause: impl Into<io::Error>) -> Failure {
        Failure::io(format_args!("write {:?}", self.path()), cause)
    }

    fn conflict(&self, problem: &str) -> Failure {
        let message = format!("{:?} {problem}", self.path());
        Failure::new(ErrorKind::Conflict, message)
    }
}

/// A name that no other entry has.
pub fn draft_name() -> OsString {
    format!("{UNFINISHED}{:016x}", fastrand::u64(..)).into()
}

/// A name for an unfinished entry, which is removed unless published. `tempfile` works by paths,
/// and so would follow links.
struct Draft<'a> {
    folder: &'a File,
    name: OsString,
    exists: bool,
}

impl<'a> Draft<'a> {
    fn new(folder: &'a Folder) -> Self {
        Self { folder: &folder.handle, name: draft_name(), exists: false }
    }

    fn publish(mut self, name: &OsStr, replaces: bool) -> rustix::io::Result<()> {
        let folder = self.folder;
        // Another process may have made the file while the draft was written.
        #[cfg(any(target_os = "linux", target_vendor = "apple"))]
        if !replaces {
            let flags = rustix::fs::RenameFlags::NOREPLACE;
            match rustix::fs::renameat_with(folder, &self.name, folder, name, flags) {
                Err(Errno::EXIST) => return Err(Errno::EXIST),
                Err(_) => {} // Not every file system has the flag.
                Ok(()) => self.exists = false,
            }
        }
        if self.exists {
            if !replaces && rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok() {
                return Err(Errno::EXIST);
            }
            rustix::fs::renameat(folder, &self.name, folder, name)?;
            self.exists = false;
        }
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if self.exists {
            let _ = rustix::fs::unlinkat(self.folder, &self.name, AtFlags::empty());
        }
    }
}
