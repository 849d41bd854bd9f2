//! Gives a restored file, folder or link its metadata.
//!
//! A target that has no owners, modes or extended attributes, or keeps them for the owner of the
//! mount, still takes the bytes. What it refuses is counted.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{AtFlags, Gid, Uid};
use rustix::io::Errno;

use crate::Result;
use crate::tree::errors::io_error;
use crate::tree::metadata::{Metadata, is_root};
use crate::tree::tally::{Loss, Tally};

/// `file` is a regular file or a folder.
pub fn give_metadata(file: &File, path: &Path, metadata: &Metadata, tally: &Tally) -> Result<()> {
    let give_owner = || match metadata.owner_to_restore(&file.metadata()?) {
        Some(owner) => std::os::unix::fs::fchown(file, Some(owner.user), Some(owner.group)),
        None => Ok(()),
    };
    // A new owner clears capabilities and set-ID bits, and a mode may forbid setting attributes.
    let owned = give_owner().map_err(|cause| io_error(format_args!("give {path:?} away"), cause));
    let attributed = metadata
        .xattrs
        .apply(file)
        .map_err(|cause| io_error(format_args!("set an extended attribute of {path:?}"), cause));
    if let Err(error) = owned.and(attributed) {
        tally.lose(Loss::OtherMetadata, error);
    }
    forgive_refusal(metadata.stamp.apply(file), path, tally)
}

/// For the symbolic link `name` in `folder`, which will be at `path`.
pub fn give_link_metadata(
    (folder, name): (&File, &OsStr),
    path: &Path,
    metadata: &Metadata,
    tally: &Tally,
) -> Result<()> {
    let itself = AtFlags::SYMLINK_NOFOLLOW;
    if let Some(owner) = metadata.owner.filter(|_| is_root()) {
        let (user, group) = (Uid::from_raw(owner.user), Gid::from_raw(owner.group));
        if let Err(cause) = rustix::fs::chownat(folder, name, Some(user), Some(group), itself) {
            tally.lose(Loss::OtherMetadata, io_error(format_args!("give {path:?} away"), cause));
        }
    }
    let timed = rustix::fs::utimensat(folder, name, &metadata.stamp.times(), itself);
    forgive_refusal(timed.map_err(io::Error::from), path, tally)
}

/// Judges an attempt to set a mode and time.
fn forgive_refusal(outcome: io::Result<()>, path: &Path, tally: &Tally) -> Result<()> {
    let Err(cause) = outcome else { return Ok(()) };
    let refusals =
        [Errno::PERM, Errno::ACCESS, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOSYS, Errno::INVAL];
    let is_refusal = Errno::from_io_error(&cause).is_some_and(|it| refusals.contains(&it));
    let error = io_error(format_args!("set the mode and time of {path:?}"), cause);
    if !is_refusal {
        return Err(error);
    }
    tally.lose(Loss::ModeOrTime, error);
    Ok(())
}
