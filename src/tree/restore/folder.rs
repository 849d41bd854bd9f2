//! The folders that a restore writes into.
//!
//! Invariant: every folder below the target is opened from its parent's descriptor, by one plain
//! name, without following a link. Whatever the keys say, and whatever links are there or appear
//! meanwhile, nothing outside the target is reached.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::finish::give_metadata;
use crate::tree::errors::io_error;
use crate::tree::metadata::Metadata;
use crate::tree::tally::Tally;
use crate::{Error, ErrorKind, Remedy, Result};

/// An open folder. It takes its own metadata when dropped, since each entry made in it would
/// change the time, and the mode may forbid making any.
pub struct Folder<'a> {
    pub handle: File,
    /// Keeps the folder above open, so that it is finished after this one.
    parent: Option<Arc<Self>>,
    /// For messages only.
    pub path: PathBuf,
    pub key: String,
    metadata: Option<Metadata>,
    device: u64,
    /// Whether it is the target, or on another file system than its parent, which it then syncs.
    is_top: bool,
    tally: &'a Tally<'a>,
}

impl<'a> Folder<'a> {
    /// Opens the target, making it if need be. One that was there keeps its own metadata.
    pub fn root(
        path: &Path,
        key: &str,
        metadata: Option<Metadata>,
        tally: &'a Tally,
    ) -> Result<Self> {
        let is_new = !path.exists();
        let metadata = metadata.filter(|_| is_new);
        let open = || {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::DirBuilder::new()
                .recursive(true)
                .mode(first_mode(&metadata).into())
                .create(path)?;
            let handle = File::open(path)?;
            io::Result::Ok((handle.metadata()?.dev(), handle))
        };
        if !is_new && !path.is_dir() {
            return Err(Error::invalid(format!(
                "{path:?} is not a directory, so no tree can go there"
            )));
        }
        let (device, handle) =
            open().map_err(|cause| io_error(format_args!("make {path:?}"), cause))?;
        let (path, key) = (path.to_owned(), key.to_owned());
        Ok(Self { handle, parent: None, path, key, metadata, device, is_top: true, tally })
    }

    /// Opens the folder `name` within this one, making it if need be.
    pub fn child(
        self: &Arc<Self>,
        name: &OsStr,
        key: &str,
        metadata: Option<Metadata>,
        overwrite: bool,
    ) -> Result<Self> {
        let path = self.path.join(name);
        let failed = |cause: Errno| io_error(format_args!("make the folder {path:?}"), cause);
        let make = || {
            let mode = Mode::from_raw_mode(first_mode(&metadata) as _);
            rustix::fs::mkdirat(&self.handle, name, mode).map(|()| self.tally.note_change())
        };
        match self.kind_of(name).map_err(failed)? {
            Some(FileType::Directory) => {}
            None => make()
                .or_else(|e| if e == Errno::EXIST { Ok(()) } else { Err(e) })
                .map_err(failed)?,
            Some(_) if overwrite => {
                rustix::fs::unlinkat(&self.handle, name, AtFlags::empty()).map_err(failed)?;
                make().map_err(failed)?;
            }
            Some(kind) => {
                let what = if kind == FileType::Symlink {
                    "a link, which is never followed"
                } else {
                    "a file"
                };
                let message = format!("{path:?} is {what}; overwriting puts a folder there");
                return Err(Error::new(ErrorKind::Conflict, message).with_remedy(Remedy::Overwrite));
            }
        }
        let handle = open_folder(&self.handle, name).map_err(failed)?;
        if metadata.is_some() {
            // An earlier run may have left it read-only. If this fails, so will the files in it.
            let _ = allow_owner(&handle);
        }
        let device = handle.metadata().map_or(self.device, |stat| stat.dev());
        let (key, is_top) = (key.to_owned(), device != self.device);
        Ok(Self {
            handle,
            parent: Some(self.clone()),
            path,
            key,
            metadata,
            device,
            is_top,
            tally: self.tally,
        })
    }

    /// The target of the restore.
    pub fn top(&self) -> &Self {
        self.parent.as_ref().map_or(self, |parent| parent.top())
    }

    /// What `name` itself is, if it exists.
    pub fn kind_of(&self, name: &OsStr) -> Result<Option<FileType>, Errno> {
        match rustix::fs::statat(&self.handle, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(FileType::from_raw_mode(stat?.st_mode))),
        }
    }

    /// Makes durable all that was written to the folder's file system: one wait, not one a file.
    fn sync_file_system(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(&self.handle)?;
        #[cfg(not(target_os = "linux"))]
        rustix::fs::sync();
        Ok(())
    }
}

impl Drop for Folder<'_> {
    fn drop(&mut self) {
        if let Some(metadata) = &self.metadata
            && let Err(error) = give_metadata(&self.handle, &self.path, metadata, self.tally)
        {
            self.tally.leave_out(&self.key, error);
        }
        if self.is_top
            && let Err(cause) = self.sync_file_system()
        {
            self.tally.abort(io_error(format_args!("sync {:?}", self.path), cause));
        }
    }
}

/// Opens the folder `name` in `parent`, unless that is a link.
pub fn open_folder(parent: &File, name: &OsStr) -> Result<File, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    rustix::fs::openat(parent, name, flags, Mode::empty()).map(File::from)
}

/// A folder that may turn out to be private starts so.
fn first_mode(metadata: &Option<Metadata>) -> u16 {
    if metadata.is_some() { 0o700 } else { 0o777 }
}

fn allow_owner(folder: &File) -> io::Result<()> {
    match folder.metadata()?.permissions().mode() {
        mode if mode & 0o700 == 0o700 => Ok(()),
        mode => folder.set_permissions(Permissions::from_mode(mode | 0o700)),
    }
}
