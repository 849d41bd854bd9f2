//! Where a single `get` writes.
//!
//! Invariant: a regular file is replaced in one step, by a whole and synced copy, or left alone.
//! Pipes, devices and open descriptors cannot be replaced, and are written in place.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use tempfile::NamedTempFile;

/// What the names of unfinished files start with.
const UNFINISHED: &str = ".duplet-partial-";

/// As many as Linux follows.
const MOST_LINKS: usize = 40;

pub enum Target {
    Stdout(File),
    InPlace(File),
    Replacement { draft: NamedTempFile, path: PathBuf },
}

impl Target {
    pub fn stdout() -> io::Result<Self> {
        // `Stdout` itself would search the bytes for line ends.
        Ok(Target::Stdout(io::stdout().as_fd().try_clone_to_owned()?.into()))
    }

    /// A file that is new gets `mode`, less the umask. One that exists keeps its own.
    pub fn open(path: &Path, mode: u32) -> io::Result<Self> {
        if ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|name| path == Path::new(name)) {
            return Self::stdout();
        }
        let existing = match fs::metadata(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
            found => Some(found?),
        };
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Ok(Target::InPlace(File::options().write(true).open(path)?));
        }
        let Some(path) = follow_links(path)? else {
            return Ok(Target::InPlace(File::options().append(true).open(path)?));
        };
        let draft = tempfile::Builder::new()
            .prefix(UNFINISHED)
            .permissions(Permissions::from_mode(if existing.is_some() { 0o600 } else { mode }))
            .tempfile_in(folder_of(&path))?;
        if let Some(existing) = existing {
            // A rename would go through where a write is forbidden.
            rustix::fs::access(&path, Access::WRITE_OK)?;
            // Only root may give a file away, and some file systems have no owners or modes.
            let _ = std::os::unix::fs::fchown(&draft, None, Some(existing.gid()));
            let _ = std::os::unix::fs::fchown(&draft, Some(existing.uid()), None);
            let _ =
                draft.as_file().set_permissions(Permissions::from_mode(existing.mode() & 0o777));
        }
        Ok(Target::Replacement { draft, path })
    }

    pub fn file(&self) -> &File {
        match self {
            Target::Stdout(file) | Target::InPlace(file) => file,
            Target::Replacement { draft, .. } => draft.as_file(),
        }
    }

    pub fn is_terminal(&self) -> bool {
        self.file().is_terminal()
    }

    /// Makes what was written durable, under its name.
    pub fn finish(self) -> io::Result<()> {
        match self {
            Target::InPlace(file) if file.metadata()?.file_type().is_block_device() => {
                file.sync_all()
            }
            Target::Stdout(_) | Target::InPlace(_) => Ok(()),
            Target::Replacement { draft, path } => {
                draft.as_file().sync_all()?;
                draft.persist(&path)?;
                // A folder that may be written but not read cannot be synced.
                File::open(folder_of(&path)).map_or(Ok(()), |folder| folder.sync_all())
            }
        }
    }
}

/// The name at the end of a chain of links, which need not exist. `None` if the chain passes
/// through an open descriptor, whose holder would not see a replacement.
fn follow_links(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = path.to_owned();
    for _ in 0..MOST_LINKS {
        let folder = fs::canonicalize(folder_of(&path))?;
        if folder.ends_with("fd") && (folder.starts_with("/proc") || folder.starts_with("/dev/fd"))
        {
            return Ok(None);
        }
        match fs::read_link(&path) {
            Ok(next) => path = folder.join(next),
            Err(_) => return Ok(Some(path)),
        }
    }
    Err(rustix::io::Errno::LOOP.into())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
