//! Whether every writer of a node goes through this kernel's one view of it.
//!
//! On a network or FUSE file system, a lock on a directory binds only the users of one mount, and
//! what the kernel has cached may be out of date. No writer can tell whether locks on files reach
//! further, so there they serve only to take turns, and the catalog's claims keep commits safe.
//!
//! Invariant: a writer on such a mount makes [`WRITE_LOCK`] before its claim, and a writer on the
//! machine that has the disk looks for that file after each write to the catalog. So either the
//! first reads what the second wrote, or the second knows to check its claim.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};

/// Empty files, locked together with the node's directory and with its folder of claims.
pub(super) const WRITE_LOCK: &str = "sessions/write.lock";
pub(super) const NEXT_LOCK: &str = "sessions/next.lock";

/// What a file system does without waiting for a device or a server, when it has the answer cached.
/// Only that much may be done on a caller's thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Promptness {
    /// FUSE and network file systems send even an open or a close to their server.
    None,
    /// It opens and closes files. A read may wait whatever its flags: on btrfs, a read that starts
    /// reading ahead waits for the checksums.
    Opens,
    OpensAndReads,
}

pub(super) struct Sharing {
    root: PathBuf,
    /// False until the file system has been looked at.
    is_local: AtomicBool,
    /// A [`Promptness`], which likewise starts as the least.
    promptness: AtomicU8,
    has_remote_writers: AtomicBool,
}

impl Sharing {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root,
            is_local: false.into(),
            promptness: 0.into(),
            has_remote_writers: false.into(),
        }
    }

    /// Whether this kernel's caches show every change at once. Does no I/O.
    pub fn is_local(&self) -> bool {
        self.is_local.load(SeqCst)
    }

    /// Does no I/O.
    pub fn promptness(&self) -> Promptness {
        use Promptness::*;
        [None, Opens, OpensAndReads][usize::from(self.promptness.load(SeqCst))]
    }

    /// Whether a lock on the directory shuts out every writer. Does no I/O.
    pub fn locks_exclude(&self) -> bool {
        self.is_local() && !self.has_remote_writers.load(SeqCst)
    }

    /// Another file system may have been mounted at the location since the last look.
    pub fn look_at_file_system(&self) {
        if let Ok(is_local) = is_local(&self.root) {
            self.is_local.store(is_local, SeqCst);
            let promptness = if is_local { promptness_of(&self.root) } else { Promptness::None };
            self.promptness.store(promptness as u8, SeqCst);
        }
    }

    pub fn look_for_remote_writers(&self) {
        if self.locks_exclude() && self.root.join(WRITE_LOCK).exists() {
            self.has_remote_writers.store(true, SeqCst);
        }
    }
}

/// Whether `path` is on a file system that only one kernel can have mounted, and only once. A kind
/// that is not known here is taken for a shared one, which is slower but safe.
#[cfg(target_os = "linux")]
pub(super) fn is_local(path: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    const LOCAL: [u32; 17] = [
        EXT,
        XFS,
        0x9123_683e, // btrfs
        0x2fc1_2fc1, // ZFS
        0xca45_1a4e, // bcachefs
        0xf2f5_2010, // F2FS
        0x3153_464a, // JFS
        0x5265_4973, // ReiserFS
        0x0000_3434, // NILFS
        0x0000_4d44, // FAT
        0x2011_bab0, // exFAT
        0x7366_746e, // ntfs3
        0x5346_544e, // NTFS
        0x0000_482b, // HFS+
        TMPFS,
        0x8584_58f6, // ramfs
        0x794c_7630, // overlayfs
    ];
    Ok(match kind_of(path)? {
        // FUSE on a block device, such as ntfs-3g, has that device to itself.
        FUSE => rustix::fs::major(fs::metadata(path)?.dev()) != 0,
        kind => LOCAL.contains(&kind),
    })
}

#[cfg(target_os = "linux")]
pub(super) const FUSE: u32 = 0x6573_5546;
/// ext2, ext3 and ext4.
#[cfg(target_os = "linux")]
const EXT: u32 = 0x0000_ef53;
#[cfg(target_os = "linux")]
const XFS: u32 = 0x5846_5342;
#[cfg(target_os = "linux")]
const TMPFS: u32 = 0x0102_1994;

/// For a file system that [`is_local`].
#[cfg(target_os = "linux")]
fn promptness_of(path: &Path) -> Promptness {
    match kind_of(path) {
        Ok(EXT | XFS | TMPFS) => Promptness::OpensAndReads,
        Ok(FUSE) | Err(_) => Promptness::None,
        Ok(_) => Promptness::Opens,
    }
}

#[cfg(not(target_os = "linux"))]
fn promptness_of(_: &Path) -> Promptness {
    Promptness::Opens
}

/// The number by which Linux knows the kind of file system.
#[cfg(target_os = "linux")]
pub(super) fn kind_of(path: &Path) -> io::Result<u32> {
    Ok(rustix::fs::statfs(path)?.f_type as u32)
}

#[cfg(any(target_os = "macos", target_os = "freebsd"))]
pub(super) fn is_local(path: &Path) -> io::Result<bool> {
    const MNT_LOCAL: u64 = 0x1000;
    Ok(u64::from(rustix::fs::statfs(path)?.f_flags) & MNT_LOCAL != 0)
}

#[cfg(not(any(target_os = "linux", target_os = "macos", target_os = "freebsd")))]
pub(super) fn is_local(_: &Path) -> io::Result<bool> {
    Ok(false)
}

/// The file's length as its server has it now, and not as this mount last heard.
pub(super) fn fresh_length(path: &Path) -> io::Result<u64> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
        match statx(CWD, path, AtFlags::STATX_FORCE_SYNC, StatxFlags::SIZE) {
            Err(rustix::io::Errno::NOSYS) => {}
            outcome => return Ok(outcome?.stx_size),
        }
    }
    // Opening a file makes a network file system ask about it.
    Ok(File::open(path)?.metadata()?.len())
}

/// Like [`fresh_length`], for a file that a listing named. Some FUSE programs keep listings and
/// lengths in caches of their own, but all must ask their server to open a file.
pub(super) fn fresh_length_of_listed(path: &Path) -> io::Result<u64> {
    let length = fresh_length(path)?;
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(error),
        _ => Ok(length),
    }
}
