//! An entry under a name of its own, until it is whole.

use std::ffi::{OsStr, OsString};
use std::fs::File;

use rustix::fs::AtFlags;
use rustix::io::Errno;

/// A name that no other entry has.
pub fn draft_name() -> OsString {
    format!(".duplet-partial-{:016x}", fastrand::u64(..)).into()
}

/// A name for an unfinished entry, which is removed unless published. `tempfile` works by paths,
/// and so would follow links.
pub struct Draft<'a> {
    folder: &'a File,
    pub name: OsString,
    pub exists: bool,
}

impl<'a> Draft<'a> {
    pub fn new(folder: &'a File) -> Self {
        Self { folder, name: draft_name(), exists: false }
    }

    pub fn publish(mut self, name: &OsStr, replaces: bool) -> rustix::io::Result<()> {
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
