//! Puts files into the system's cache and takes them out, and shows that a read was cold.
//!
//! Invariant: a figure counts as cold only if the system says that it fetched the bytes from
//! storage. Asking it to drop pages proves nothing on tmpfs, ZFS or a FUSE mount.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use super::Watch;
use super::cost::fetched_bytes;

/// Drops the files under `dirs` from the cache, and runs `read`. Gives `None` unless that made the
/// system fetch at least `bytes`.
pub fn cold<T>(
    dirs: &[PathBuf],
    bytes: u64,
    read: impl FnOnce() -> io::Result<T>,
) -> io::Result<Option<T>> {
    if !evict(dirs)? {
        return Ok(None);
    }
    let before = fetched_bytes();
    let outcome = read()?;
    Ok((fetched_bytes() - before >= bytes).then_some(outcome))
}

/// Has the system forget the files under `dirs`. Returns false where that is known not to work.
pub fn evict(dirs: &[PathBuf]) -> io::Result<bool> {
    let mut forgotten = true;
    each_file(dirs, |file| forget_pages(&file).map(|done| forgotten &= done))?;
    Ok(forgotten)
}

/// Reads the files under `dirs` into the cache.
pub fn warm(dirs: &[PathBuf], watch: &Watch) -> io::Result<()> {
    each_file(dirs, |mut file| watch.advance(io::copy(&mut file, &mut io::sink())? as usize))
}

fn each_file(dirs: &[PathBuf], mut visit: impl FnMut(File) -> io::Result<()>) -> io::Result<()> {
    for dir in dirs.iter().filter(|dir| dir.exists()) {
        for path in files_under(dir)? {
            match File::open(path) {
                // An open store may have tidied it away since the listing.
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                file => visit(file?)?,
            }
        }
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn forget_pages(file: &File) -> io::Result<bool> {
    /// It has a cache of its own, and some releases count a read from there as fetched.
    const ZFS: rustix::fs::FsWord = 0x2fc1_2fc1;
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(rustix::fs::fstatfs(file)?.f_type != ZFS)
}

#[cfg(not(target_os = "linux"))]
fn forget_pages(_: &File) -> io::Result<bool> {
    Ok(false)
}

pub fn files_under(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in walkdir::WalkDir::new(dir) {
        let entry = entry?;
        if entry.file_type().is_file() {
            files.push(entry.into_path());
        }
    }
    Ok(files)
}
