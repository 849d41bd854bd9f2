//! Restores one file or link into an open folder.
//!
//! Invariant: an entry appears under its name whole, by a rename. What was there is never written
//! to, so neither a symbolic link nor a hard link carries a write elsewhere.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{AtFlags, Dir, DirEntry, FileType, Mode, OFlags, Stat};

use super::draft::Draft;
use super::finish::{give_link_metadata, give_metadata};
use super::folder::{Folder, open_folder};
use super::links::{Links, Restored};
use crate::tree::contents::{each_chunk, has_same_bytes, link_target};
use crate::tree::errors::io_error;
use crate::tree::metadata::{Holes, Metadata, Stamp, Xattrs};
use crate::tree::tally::{Loss, Tally};
use crate::{Error, ErrorKind, Object, Remedy, Result};

/// The smallest hole that most file systems can make.
const BLOCK_BYTES: u64 = 4096;

pub struct Entry<'a> {
    pub folder: &'a Folder<'a>,
    pub name: &'a OsStr,
    pub object: &'a Object,
    pub metadata: Option<&'a Metadata>,
    pub overwrite: bool,
    pub tally: &'a Tally<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placed {
    Written,
    /// As another name of a file that was restored before.
    Linked,
    Identical,
}

/// What has an entry's name already.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occupant {
    Nothing,
    EmptyFolder,
    /// A file or link that differs.
    Other,
    /// The same bytes, with other metadata.
    SameBytes,
    Same,
}

impl Entry<'_> {
    pub fn place(&self, links: &Links) -> Result<Placed> {
        let size = self.object.info().size();
        let first_name = self
            .metadata
            .filter(|it| !it.is_symlink())
            .and_then(|metadata| Some(links.first_name(metadata.hard_link?, size, metadata.stamp)));
        let Some(first_name) = first_name else { return self.place_alone(self.occupant()?) };
        let mut first = first_name.lock();
        if let Some(first) = &*first
            && self.stat().is_ok_and(|stat| first.is(&stat))
        {
            self.tally.advance(size);
            return Ok(Placed::Identical);
        }
        let occupant = self.occupant()?;
        if let Some(first) = &*first
            && (self.overwrite || occupant == Occupant::Nothing)
        {
            match first.link_into(self.folder) {
                Ok(draft) => {
                    self.tally.advance(size);
                    return self.publish(draft, occupant).map(|()| Placed::Linked);
                }
                Err(cause) => {
                    let action = format!("make {:?} a hard link", self.path());
                    self.tally.lose(Loss::OtherMetadata, io_error(action, cause));
                }
            }
        }
        let placed = self.place_alone(occupant)?;
        if (placed == Placed::Written || (first.is_none() && occupant == Occupant::Same))
            && let Ok(stat) = self.stat()
            && let Ok(path) = self.path().strip_prefix(&self.folder.top().path)
        {
            *first = Some(Restored { path: path.to_owned(), stat });
        }
        Ok(placed)
    }

    fn place_alone(&self, occupant: Occupant) -> Result<Placed> {
        if matches!(occupant, Occupant::Same | Occupant::SameBytes) {
            self.tally.advance(self.object.info().size());
            return Ok(Placed::Identical);
        }
        let mut draft = Draft::new(&self.folder.handle);
        match self.metadata {
            Some(metadata) if metadata.is_symlink() => self.draft_link(&mut draft, metadata)?,
            _ => self.draft_file(&mut draft, occupant != Occupant::Nothing)?,
        }
        self.publish(draft, occupant).map(|()| Placed::Written)
    }

    fn publish(&self, draft: Draft, occupant: Occupant) -> Result<()> {
        if occupant == Occupant::EmptyFolder {
            rustix::fs::unlinkat(&self.folder.handle, self.name, AtFlags::REMOVEDIR)
                .map_err(|cause| self.failed(cause))?;
        }
        draft.publish(self.name, occupant != Occupant::Nothing).map_err(|cause| self.failed(cause))
    }

    /// Fails if it differs and may not be replaced.
    fn occupant(&self) -> Result<Occupant> {
        match self.folder.kind_of(self.name).map_err(|cause| self.failed(cause))? {
            None => Ok(Occupant::Nothing),
            Some(FileType::Directory) if self.overwrite && self.folder_is_empty() => {
                Ok(Occupant::EmptyFolder)
            }
            Some(FileType::Directory) => Err(self.conflict("is a folder; move it away")),
            Some(kind) => match self.compare(kind)? {
                Occupant::Other if !self.overwrite => {
                    Err(self.conflict("exists and differs").with_remedy(Remedy::Overwrite))
                }
                occupant => Ok(occupant),
            },
        }
    }

    fn folder_is_empty(&self) -> bool {
        let is_dots = |entry: DirEntry| [c".", c".."].contains(&entry.file_name());
        let opened = open_folder(&self.folder.handle, self.name).and_then(Dir::new);
        opened.is_ok_and(|mut all| all.all(|entry| entry.is_ok_and(is_dots)))
    }

    /// Compares bytes, not sizes and times: a restore is often wanted because a file has rotted.
    fn compare(&self, kind: FileType) -> Result<Occupant> {
        let folder = &self.folder.handle;
        if self.metadata.is_some_and(Metadata::is_symlink) {
            return Ok(match rustix::fs::readlinkat(folder, self.name, []) {
                Ok(target) if target.as_bytes() == link_target(self.object)? => Occupant::Same,
                _ => Occupant::Other,
            });
        }
        if kind != FileType::RegularFile {
            return Ok(Occupant::Other);
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = match rustix::fs::openat(folder, self.name, flags, Mode::empty()) {
            Ok(file) => File::from(file),
            Err(_) if self.overwrite => return Ok(Occupant::Other),
            Err(cause) => {
                return Err(io_error(format_args!("compare with {:?}", self.path()), cause));
            }
        };
        let stat = file.metadata().map_err(|cause| self.failed(cause))?;
        let has_metadata = self.metadata.is_none_or(|it| has_metadata(&file, &stat, it));
        if self.overwrite && !has_metadata {
            return Ok(Occupant::Other);
        }
        match has_same_bytes(self.object, &file, &self.path(), self.tally) {
            Ok(true) if has_metadata => Ok(Occupant::Same),
            Ok(true) => Ok(Occupant::SameBytes),
            Err(error) if error.kind() != ErrorKind::Io => Err(error),
            _ => Ok(Occupant::Other),
        }
    }

    fn draft_file(&self, draft: &mut Draft, replaces: bool) -> Result<()> {
        let mode = Mode::from_raw_mode(if self.metadata.is_some() { 0o600 } else { 0o666 });
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let created = rustix::fs::openat(&self.folder.handle, &draft.name, flags, mode);
        let file = File::from(created.map_err(|cause| self.failed(cause))?);
        draft.exists = true;
        self.write_bytes(&file, self.metadata.map_or(&Holes::default(), |it| &it.holes))?;
        if let Some(metadata) = self.metadata {
            give_metadata(&file, &self.path(), metadata, self.tally)?;
        }
        // A power cut must not trade the old file for an empty one. New files are synced together.
        if replaces { file.sync_all().map_err(|cause| self.failed(cause)) } else { Ok(()) }
    }

    /// The listed holes are not read. If there were more, every block of zeros becomes one.
    fn write_bytes(&self, file: &File, holes: &Holes) -> Result<()> {
        let (size, mut done_bytes) = (self.object.info().size(), 0);
        let write = if holes.are_all_listed() { File::write_all_at } else { write_but_for_zeros };
        for range in holes.data(size) {
            let _ = each_chunk(self.object, range, self.tally, |chunk, offset| {
                write(file, chunk, offset).map_err(|cause| self.failed(cause))?;
                let end = offset + chunk.len() as u64;
                self.tally.advance(end - std::mem::replace(&mut done_bytes, end));
                Ok(ControlFlow::Continue(()))
            })?;
        }
        if holes.total_bytes > 0 {
            self.tally.advance(size - done_bytes);
            file.set_len(size).map_err(|cause| self.failed(cause))?;
        }
        Ok(())
    }

    fn draft_link(&self, draft: &mut Draft, metadata: &Metadata) -> Result<()> {
        let folder = &self.folder.handle;
        rustix::fs::symlinkat(link_target(self.object)?, folder, &draft.name)
            .map_err(|cause| self.failed(cause))?;
        draft.exists = true;
        give_link_metadata((folder, &draft.name), &self.path(), metadata, self.tally)
    }

    fn stat(&self) -> rustix::io::Result<Stat> {
        rustix::fs::statat(&self.folder.handle, self.name, AtFlags::SYMLINK_NOFOLLOW)
    }

    fn path(&self) -> PathBuf {
        self.folder.path.join(self.name)
    }

    fn failed(&self, cause: impl Into<io::Error>) -> Error {
        io_error(format_args!("write {:?}", self.path()), cause)
    }

    fn conflict(&self, problem: &str) -> Error {
        Error::new(ErrorKind::Conflict, format!("{:?} {problem}", self.path()))
    }
}

/// Whether `file` has all that a restore would give it.
fn has_metadata(file: &File, stat: &fs::Metadata, metadata: &Metadata) -> bool {
    let actual = Xattrs::read(file).unwrap_or_default();
    metadata.stamp == Stamp::new(stat)
        && metadata.owner_to_restore(stat).is_none()
        && metadata.xattrs.restorable().all(|(name, value)| actual.0.get(name) == Some(value))
}

/// Leaves out the blocks that are all zeros, which a new file reads as anyway.
fn write_but_for_zeros(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    let (mut unwritten, mut at) = (0, 0);
    while at < bytes.len() {
        let block_bytes = BLOCK_BYTES - (offset + at as u64) % BLOCK_BYTES;
        let end = bytes.len().min(at + block_bytes as usize);
        if bytes[at..end] == [0; BLOCK_BYTES as usize][..end - at] {
            file.write_all_at(&bytes[unwritten..at], offset + unwritten as u64)?;
            unwritten = end;
        }
        at = end;
    }
    file.write_all_at(&bytes[unwritten..], offset + unwritten as u64)
}
