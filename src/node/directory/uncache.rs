//! Makes the next read of a file come from its device, as far as this process can see to that.

use std::fs::File;
use std::io;
use std::path::Path;

/// Forgets the file's pages here, and in whatever a FUSE program serves the file from.
#[cfg(target_os = "linux")]
pub(super) fn drop_all_caches(path: &Path) {
    use super::sharing::{FUSE, kind_of};
    flush_and_drop(path);
    if kind_of(path).is_ok_and(|kind| kind == FUSE)
        && let Ok(path) = path.canonicalize()
        && let Some(mount) = super::mounts::Mounts::read().holding(&path)
        && let Some(source) = mount.fuse_source()
    {
        if source.is_dir() {
            flush_and_drop(&source.join(mount.inner_path(&path)));
        } else {
            // ntfs-3g and its like read their device through the page cache, and do not say where
            // on it a file lies. Opening the device usually takes root.
            flush_and_drop(source);
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn drop_all_caches(_: &Path) {}

#[cfg(target_os = "linux")]
fn flush_and_drop(path: &Path) {
    use rustix::fs::{Mode, OFlags};
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    if let Ok(file) = rustix::fs::open(path, flags, Mode::empty()).map(File::from) {
        // A page that is not yet written cannot be dropped, as after a node was copied by hand.
        let _ = file.sync_data();
        drop_pages(&file);
    }
}

/// Reads past the page cache. The file is opened each time, which costs little beside a long read.
#[cfg(target_os = "linux")]
pub(super) fn read_direct(path: &Path, offset: u64, out: &mut [u8]) -> io::Result<usize> {
    use rustix::fs::{Mode, OFlags};
    let flags = OFlags::RDONLY | OFlags::DIRECT | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::io::pread(rustix::fs::open(path, flags, Mode::empty())?, out, offset)?)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn read_direct(_: &Path, _: u64, _: &mut [u8]) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Forgets what this kernel has read of the file.
pub(super) fn drop_pages(_file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(_file, 0, None, rustix::fs::Advice::DontNeed);
}
