//! Remembers where each hard-linked file was first restored, and links its other names to that.
//!
//! Invariant: a new name is given only to the very file that this restore wrote or verified.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Stat};

use super::draft::Draft;
use super::folder::{Folder, open_folder};
use crate::tree::metadata::{HardLink, Stamp};

/// The names of one file take turns at this, so that only the first of them writes it.
pub type FirstName = Arc<Mutex<Option<Restored>>>;

/// The id of the link, and the size and stamp that all of its names must have.
type FileId = (u64, u64, Stamp);

/// Each file's first name, and how many of its names have been met.
#[derive(Default)]
pub struct Links(Mutex<HashMap<FileId, (FirstName, u64)>>);

impl Links {
    /// A file is forgotten once all of its names have asked.
    pub fn first_name(&self, link: HardLink, size: u64, stamp: Stamp) -> FirstName {
        let (file, mut files) = ((link.id, size, stamp), self.0.lock());
        let (first, names_met) = files.entry(file).or_default();
        *names_met += 1;
        let first = first.clone();
        if *names_met >= link.names {
            files.remove(&file);
        }
        first
    }
}

/// A file that is in its place.
pub struct Restored {
    /// From the target of the restore.
    pub path: PathBuf,
    pub stat: Stat,
}

impl Restored {
    pub fn is(&self, other: &Stat) -> bool {
        (self.stat.st_dev, self.stat.st_ino) == (other.st_dev, other.st_ino)
    }

    /// A draft in `folder` that is another name of this file.
    pub fn link_into<'a>(&self, folder: &'a Folder) -> io::Result<Draft<'a>> {
        // Its folder may have been closed long ago, and is found again without following a link.
        let mut names = self.path.iter();
        let name = names.next_back().unwrap_or_default();
        let top: File = folder.top().handle.try_clone()?;
        let from = names.try_fold(top, |parent, name| open_folder(&parent, name))?;

        let mut draft = Draft::new(&folder.handle);
        rustix::fs::linkat(&from, name, &folder.handle, &draft.name, AtFlags::empty())?;
        draft.exists = true;
        if !self.is(&rustix::fs::statat(&folder.handle, &draft.name, AtFlags::SYMLINK_NOFOLLOW)?) {
            return Err(io::Error::other("its other name has been replaced"));
        }
        Ok(draft)
    }
}
