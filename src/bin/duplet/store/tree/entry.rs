//! Restores one file or link into an open folder.
//!
//! Invariant: an entry appears under its name whole, by a rename. What was there is never written
//! to, so neither a symbolic link nor a hard link carries a write elsewhere.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::sync::atomic::AtomicBool;

use duplet::{ErrorKind, Object};
use rustix::fs::{AtFlags, FileType, Mode, OFlags};

use super::folder::Folder;
use super::stamp::Stamp;
use crate::failure::{Failure, Outcome};
use crate::process::check_interrupt;
use crate::progress::Bar;
use crate::store::get::each_chunk;
use crate::store::target::UNFINISHED;

/// No system takes a longer target, and a link's is read into memory.
const LONGEST_LINK_BYTES: u64 = 4096;

pub struct Entry<'a> {
    pub folder: &'a Folder<'a>,
    pub name: &'a OsStr,
    pub object: &'a Object,
    pub overwrite: bool,
    pub bar: &'a Bar,
    pub stop: &'a AtomicBool,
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
        draft.publish(self.name, existing.is_some()).map_err(|cause| self.failed(cause))?;
        Ok(Placed::Written)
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
        let Ok(mut file) = opened.map(File::from) else { return Ok(false) };
        let metadata = file.metadata().map_err(|cause| self.failed(cause))?;
        let wants_stamp = self.overwrite && stamp.is_some_and(|s| s != Stamp::new(&metadata));
        if wants_stamp || metadata.len() != self.object.info().size() {
            return Ok(false);
        }
        let (mut reader, mut theirs) = (self.object.reader(), Vec::new());
        loop {
            check_interrupt(self.stop)?;
            let ours = reader.fill_buf()?;
            if ours.is_empty() {
                return Ok(true);
            }
            theirs.resize(ours.len(), 0);
            if file.read_exact(&mut theirs).is_err() || theirs != ours {
                return Ok(false);
            }
            reader.consume(theirs.len());
        }
    }

    fn draft_file(&self, draft: &mut Draft, stamp: Option<Stamp>, replaces: bool) -> Outcome<()> {
        let mode = Mode::from_raw_mode(if stamp.is_some() { 0o600 } else { 0o666 });
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let created = rustix::fs::openat(&self.folder.handle, &draft.name, flags, mode);
        let mut file = File::from(created.map_err(|cause| self.failed(cause))?);
        draft.exists = true;
        each_chunk(self.object.reader(), |chunk| {
            check_interrupt(self.stop)?;
            self.bar.advance(chunk.len() as u64);
            file.write_all(chunk).map_err(|cause| self.failed(cause))
        })?;
        stamp.map_or(Ok(()), |stamp| stamp.apply(&file)).map_err(|cause| self.failed(cause))?;
        // A power cut must not trade the old file for an empty one. New files are synced together.
        if replaces { file.sync_all().map_err(|cause| self.failed(cause)) } else { Ok(()) }
    }

    fn draft_link(&self, draft: &mut Draft, stamp: Stamp) -> Outcome<()> {
        let folder = &self.folder.handle;
        rustix::fs::symlinkat(self.link_target()?, folder, &draft.name)
            .map_err(|cause| self.failed(cause))?;
        draft.exists = true;
        rustix::fs::utimensat(folder, &draft.name, &stamp.times(), AtFlags::SYMLINK_NOFOLLOW)
            .map_err(|cause| self.failed(cause))
    }

    fn link_target(&self) -> Outcome<Vec<u8>> {
        let size = self.object.info().size();
        if size > LONGEST_LINK_BYTES {
            return Err(self.failed(rustix::io::Errno::NAMETOOLONG));
        }
        let mut target = vec![0; size as usize];
        self.object.read_exact_at(&mut target, 0)?;
        Ok(target)
    }

    fn stamp(&self) -> Option<Stamp> {
        Stamp::of(self.object.info())
    }

    fn failed(&self, cause: impl Into<io::Error>) -> Failure {
        Failure::io(format_args!("write {:?}", self.folder.path.join(self.name)), cause)
    }

    fn conflict(&self, problem: &str) -> Failure {
        let message = format!("{:?} {problem}", self.folder.path.join(self.name));
        Failure::new(ErrorKind::Conflict, message)
    }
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
        let name = format!("{UNFINISHED}{:016x}", fastrand::u64(..)).into();
        Self { folder: &folder.handle, name, exists: false }
    }

    fn publish(mut self, name: &OsStr, replaces: bool) -> rustix::io::Result<()> {
        let folder = self.folder;
        // Two keys are one name where case does not count; the second must not replace the first.
        #[cfg(any(target_os = "linux", target_vendor = "apple"))]
        if !replaces {
            let flags = rustix::fs::RenameFlags::NOREPLACE;
            match rustix::fs::renameat_with(folder, &self.name, folder, name, flags) {
                Err(rustix::io::Errno::EXIST) => return Err(rustix::io::Errno::EXIST),
                Err(_) => {} // Not every file system has the flag.
                Ok(()) => self.exists = false,
            }
        }
        if self.exists {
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
