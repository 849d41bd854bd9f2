//! The files that show which sessions are alive.
//!
//! Invariant: a session's file is removed only by a holder of its lock. Where that lock may not
//! reach every writer, the file names the mount that made it. Its lock then settles the matter on
//! that mount, and on others the session also counts as alive while the file is fresh.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::locks::{self, Locked};
use super::sharing::Sharing;
use crate::format::Session;
use crate::node::LockGuard;
use crate::node::access::Access;
use crate::node::errors::Step;

/// Holds one file for each session under way.
pub(super) const FOLDER: &str = "sessions";
/// Long enough for a slow source to fill a pack, since each new shard makes the file fresh again.
const LEASE: Duration = Duration::from_secs(3600);
const ATTEMPTS: usize = 8;

struct Held {
    path: PathBuf,
    _lock: Locked,
}

impl Drop for Held {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn path(root: &Path, session: Session) -> PathBuf {
    root.join(FOLDER).join(session.to_string())
}

pub(super) fn try_lock(
    root: &Path,
    session: Session,
    sharing: &Sharing,
) -> io::Result<Option<LockGuard>> {
    let path = path(root, session);
    for _ in 0..ATTEMPTS {
        let (file, is_new) = match Access::within(root)?.create_file(&path) {
            Ok(file) => (file, true),
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            Err(_) => match super::unless_missing(locks::open(&path))? {
                Some(file) => (file, false),
                None => continue,
            },
        };
        let Some(lock) = Locked::try_new(file, &path)? else { return Ok(None) };
        // The last holder may have removed the file between our opening and locking it.
        let metadata = super::unless_missing(lock.0.metadata()).step("look at", &path)?;
        if metadata.is_none_or(|metadata| metadata.nlink() == 0) {
            continue;
        }
        if !sharing.locks_exclude() {
            if is_new {
                // On a full disk it stays empty, and so passes for another mount's.
                let _ = (&lock.0).write_all(this_mount(&lock.0).unwrap_or_default().as_bytes());
            } else if may_be_held_elsewhere(&lock.0) {
                return Ok(None);
            }
        }
        return Ok(Some(Box::new(Held { path, _lock: lock })));
    }
    // Others keep taking it and giving it up.
    Ok(None)
}

/// Removes the files of sessions whose process has died.
pub(super) fn sweep(root: &Path, sharing: &Sharing) {
    for entry in fs::read_dir(root.join(FOLDER)).into_iter().flatten().flatten() {
        if let Some(session) = entry.file_name().to_str().and_then(Session::parse) {
            let _ = try_lock(root, session, sharing);
        }
    }
}

/// Shows other mounts that the session is still at work, if this node has its file.
pub(super) fn renew(root: &Path, session: Session) {
    use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    let _ = utimensat(CWD, path(root, session), &times, AtFlags::SYMLINK_NOFOLLOW);
}

/// The same for all processes that surely see each other's locks on `file`.
fn this_mount(file: &File) -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{} {}\n", boot.trim(), file.metadata().ok()?.dev()))
}

fn may_be_held_elsewhere(file: &File) -> bool {
    let mut maker = String::new();
    if file.take(256).read_to_string(&mut maker).is_ok() && this_mount(file) == Some(maker) {
        return false;
    }
    let Ok(renewed) = file.metadata().and_then(|metadata| metadata.modified()) else {
        return false;
    };
    // The server's clock may be ahead of ours.
    SystemTime::now().duration_since(renewed).unwrap_or_else(|ahead| ahead.duration()) < LEASE
}
