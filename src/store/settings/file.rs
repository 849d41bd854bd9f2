//! `duplet.toml` as a file.
//!
//! Invariant: the file is only ever replaced whole, by one editor at a time, and nothing is moved
//! or overwritten until the new text is on the disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::Settings;
use crate::node::{Directory, LockGuard, create_dir_durably};
use crate::text::read_text;
use crate::{Error, ErrorKind, Reason, Result};

pub const FILE_NAME: &str = "duplet.toml";
const LOCK_FILE_NAME: &str = "duplet.toml.lock";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// The settings in `directory` and their text; nothing if there is no such file.
pub fn read(directory: &Path) -> Result<(Settings, String)> {
    let path = directory.join(FILE_NAME);
    if !path.try_exists().unwrap_or(true) {
        return Ok(Default::default());
    }
    let unreadable = |error: Error| error.with_reason(Reason::UnreadableSettings);
    let text = read_text(&path, MAX_FILE_BYTES, "settings file").map_err(unreadable)?;
    let settings = Settings::parse(&text)
        .map_err(|error| unreadable(error.within(format_args!("{path:?}"))))?;
    Ok((settings, text))
}

/// Whether an error of [`read`] will last: the file is garbled, or is not this user's to read.
pub fn is_unusable(error: &Error) -> bool {
    error.kind() == ErrorKind::InvalidInput
        || error.io_error().is_some_and(|cause| cause.kind() == io::ErrorKind::PermissionDenied)
}

/// What becomes of the file that is replaced.
pub enum Old {
    Discard,
    /// It gets another name, and the user is told so after this reason.
    Keep(String),
}

/// Keeps other editors out, so that two commands at once do not undo each other.
pub struct Editor<'a> {
    directory: &'a Path,
    _lock: LockGuard,
}

impl<'a> Editor<'a> {
    pub fn of(directory: &'a Path) -> Result<Self> {
        let lock = Directory::lock_for_editing(directory, LOCK_FILE_NAME);
        Ok(Self { directory, _lock: lock.map_err(|cause| cannot_write(directory, cause))? })
    }

    /// Makes the directory first, if it is missing.
    pub fn creating(directory: &'a Path) -> Result<Self> {
        create_dir_durably(directory).map_err(|cause| cannot_write(directory, cause))?;
        Self::of(directory)
    }

    pub fn replace(self, text: &str, old: Old) -> Result<()> {
        let (directory, path) = (self.directory, self.directory.join(FILE_NAME));
        let write = || -> io::Result<()> {
            let mut new = NamedTempFile::new_in(directory)?;
            Directory::pass_access_on(&path, new.as_file())?;
            new.write_all(text.as_bytes())?;
            new.as_file().sync_all()?;
            if let Old::Keep(why) = old {
                let aside = unused_name(directory);
                fs::rename(&path, &aside)?;
                tracing::warn!(target: "duplet", "{why}; that file is now {aside:?}");
            }
            new.persist(&path)?;
            File::open(directory)?.sync_all()
        };
        write().map_err(|cause| cannot_write(directory, cause))
    }
}

/// `duplet.toml.old`, or else `duplet.toml.old.2` and on.
fn unused_name(directory: &Path) -> PathBuf {
    let (mut path, mut number) = (directory.join(format!("{FILE_NAME}.old")), 1);
    while path.symlink_metadata().is_ok() {
        number += 1;
        path = directory.join(format!("{FILE_NAME}.old.{number}"));
    }
    path
}

fn cannot_write(directory: &Path, cause: io::Error) -> Error {
    Error::io(format_args!("write {:?}", directory.join(FILE_NAME)), cause)
}
