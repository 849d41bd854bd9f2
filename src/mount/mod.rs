//! A store as read-only files, through FUSE. It is for Linux, and links no C library.
//!
//! Keys appear as a [restore](crate::tree::Restore) would give them, and each snapshot under
//! `.snapshots/NAME`. A file that is open gives the bytes of one version, or an I/O error.
//!
//! ```no_run
//! let store = duplet::Store::open("vault")?;
//! let mounted = duplet::mount::Mount::new().start(&store, "/mnt/vault")?;
//! assert_eq!(std::fs::read("/mnt/vault/photos/cat.jpg")?, store.get("photos/cat.jpg")?);
//! mounted.unmount()?;
//! # Ok::<(), duplet::Error>(())
//! ```

mod filesystem;
mod freshness;
mod handles;
mod inodes;
mod listing;
mod mount_point;
mod namespace;
mod open_file;
mod retries;
mod stat;

use std::io;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};

use self::filesystem::StoreFiles;
use self::freshness::Freshness;
use crate::{Error, ErrorKind, Result, Store};

/// This many requests may wait for a disk before the next one has to queue.
const THREADS: usize = 8;

/// How to mount a store.
#[derive(Clone, Debug, Default)]
pub struct Mount {
    allow_other: bool,
}

impl Mount {
    /// A mount that only this process's user can enter.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets other users in, as far as each file's owner, mode and access control list do. Unless the
    /// process is root's, that needs `user_allow_other` in `/etc/fuse.conf`.
    #[must_use]
    pub fn allow_other(mut self, allow_other: bool) -> Self {
        self.allow_other = allow_other;
        self
    }

    /// Mounts the store on an empty directory, and serves it from threads of its own. They
    /// [refresh](Store::refresh) the handle, and warn through `tracing` of what they cannot read.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput) if the directory is missing, is not empty, or overlaps
    /// a node; [`Io`](ErrorKind::Io) if FUSE is missing or refuses.
    pub fn start(&self, store: &Store, directory: impl AsRef<Path>) -> Result<Mounted> {
        let directory = mount_point::check(store, directory.as_ref())?;
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName("duplet".into()),
            MountOption::RO,
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::DefaultPermissions,
        ];
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(THREADS);

        let no_thread = |cause| Error::io("start the mount's threads", cause);
        let freshness = Freshness::start(store).map_err(no_thread)?;
        let files = StoreFiles::new(store, freshness);
        let mut session = Session::new(files, &directory, &config)
            .map_err(|cause| refusal(&directory, &cause))?;
        let unmounter = session.unmount_callable();
        let server = thread::Builder::new().spawn(|| session.run()).map_err(no_thread)?;
        Ok(Mounted { directory, unmounter, server: Some(server) })
    }
}

fn refusal(directory: &Path, cause: &io::Error) -> Error {
    let said = cause.to_string();
    let advice = match cause.kind() {
        _ if said.contains("user_allow_other") => "",
        io::ErrorKind::NotFound => {
            "; FUSE is needed: install the package fuse3, and give a container the device /dev/fuse"
        }
        io::ErrorKind::PermissionDenied => {
            "; this user must be able to open /dev/fuse, which the package fuse3 arranges"
        }
        _ => "",
    };
    Error::new(ErrorKind::Io, format!("cannot mount on {directory:?}: {}{advice}", said.trim()))
}

/// A mounted store. Dropping it unmounts it.
#[derive(Debug)]
#[must_use = "dropping it unmounts the store"]
pub struct Mounted {
    directory: PathBuf,
    unmounter: SessionUnmounter,
    server: Option<JoinHandle<io::Result<()>>>,
}

impl Mounted {
    /// False once the mount has ended by itself, as after `umount`.
    pub fn is_serving(&self) -> bool {
        self.server.as_ref().is_some_and(|server| !server.is_finished())
    }

    /// Frees the directory at once, even if it is in use. Files that are open stay readable until they
    /// are closed, or this process ends.
    ///
    /// # Errors
    /// [`Io`](ErrorKind::Io) if the system refuses, or if the mount had ended with an error.
    pub fn unmount(mut self) -> Result<()> {
        let directory = &self.directory;
        self.unmounter
            .unmount()
            .map_err(|cause| Error::io(format_args!("unmount {directory:?}"), cause))?;
        let Some(ended) = self.server.take_if(|server| server.is_finished()) else { return Ok(()) };
        let outcome = ended.join().unwrap_or_else(|_| Err(io::Error::other("a thread panicked")));
        outcome.map_err(|cause| Error::io(format_args!("go on serving {directory:?}"), cause))
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = self.unmounter.unmount();
    }
}
