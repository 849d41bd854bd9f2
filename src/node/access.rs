//! Who owns a node's files, and who else may use them.
//!
//! Invariant: what duplet makes in a directory takes that directory's owner, group and permissions,
//! whoever runs the command and whatever the umask. Only what this process has itself just made is
//! given away, and through its descriptor, so a link that was put in its place gains nothing.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::OFlags;
use rustix::process::{getegid, geteuid};

use crate::format::Area;
use crate::node::errors::Step;

pub(super) const ROOT_USER: u32 = 0;
pub(super) const STICKY: u32 = 0o1000;
const SET_GROUP: u32 = 0o2000;

/// The owner, group and permissions of a directory or a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Access {
    pub user: u32,
    pub group: u32,
    pub mode: u32,
}

impl Access {
    pub fn of(metadata: &Metadata) -> Self {
        Self { user: metadata.uid(), group: metadata.gid(), mode: metadata.mode() & 0o7777 }
    }

    pub fn of_this_process(mode: u32) -> Self {
        Self { user: geteuid().as_raw(), group: getegid().as_raw(), mode }
    }

    /// What things that are made in `directory` take after.
    pub fn within(directory: &Path) -> io::Result<Self> {
        let access = Self::of(&fs::metadata(directory).step("look at", directory)?);
        if access.mode & STICKY == 0 {
            return Ok(access);
        }
        // A place like /tmp is everyone's to write in, but what they make there stays their own.
        Ok(match fs::metadata(directory.join(Area::Catalog.folder())) {
            Ok(catalog) => Self::of(&catalog),
            Err(_) => Self::of_this_process(access.mode & 0o755),
        })
    }

    pub fn is_private(self) -> bool {
        self.mode & 0o077 == 0
    }

    /// Whether the permissions alone show that `user` may read, whatever groups it is in.
    pub fn plainly_lets_read(self, user: u32) -> bool {
        let needed = if user == self.user { 0o400 } else { 0o044 };
        self.mode & needed == needed
    }

    pub fn private(self) -> Self {
        Self { mode: 0o700, ..self }
    }

    pub fn for_file(self) -> Self {
        Self { mode: self.mode & 0o666 | 0o600, ..self }
    }

    fn for_folder(self) -> Self {
        Self { mode: self.mode & (SET_GROUP | 0o777) | 0o700, ..self }
    }

    /// Makes a file that does not exist yet, and opens it for writing.
    pub fn create_file(self, path: &Path) -> io::Result<File> {
        let access = self.for_file();
        let mut options = File::options();
        options.write(true).create_new(true).mode(access.mode);
        let file = options.open(path).step("create", path)?;
        if let Err(error) = access.give_to(&file, path) {
            let _ = fs::remove_file(path);
            return Err(error);
        }
        Ok(file)
    }

    /// Makes a folder that does not exist yet. Its name is not yet durable.
    pub fn create_folder(self, path: &Path) -> io::Result<()> {
        let access = self.for_folder();
        DirBuilder::new().mode(access.mode).create(path).step("create the folder", path)?;
        let flags = (OFlags::DIRECTORY | OFlags::NOFOLLOW).bits() as i32;
        let folder = File::options().read(true).custom_flags(flags).open(path).step("open", path);
        folder.and_then(|folder| access.give_to(&folder, path)).inspect_err(|_| {
            // Left there, it would pass for a finished one.
            let _ = fs::remove_dir(path);
        })
    }

    /// Goes as far as this user and the file system are able to. `path` is only for messages.
    pub fn give_to(self, file: &File, path: &Path) -> io::Result<()> {
        let now = Self::of(&file.metadata().step("look at", path)?);
        let mut mode = self.mode;
        if now.user != self.user {
            is_done(fchown(file, Some(self.user), None)).step("set the owner of", path)?;
        }
        if now.group != self.group
            && !is_done(fchown(file, None, Some(self.group))).step("set the group of", path)?
        {
            // The rights of one group must not pass to another, which gets only everyone's.
            mode = mode & !0o070 | (mode & 0o007) << 3;
        }
        if now.mode != mode {
            let outcome = file.set_permissions(Permissions::from_mode(mode));
            is_done(outcome).step("set the permissions of", path)?;
        }
        Ok(())
    }
}

/// Only root may give a file away, exFAT has no owners, and a container knows only some users.
fn is_done(outcome: io::Result<()>) -> io::Result<bool> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match outcome {
        Ok(()) => Ok(true),
        Err(error) if matches!(error.kind(), PermissionDenied | Unsupported | InvalidInput) => {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
