//! The modes, owners, times and extended attributes that a restore by this process would give.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use fuser::{FileAttr, FileType, INodeNo};
use rustix::process::{getegid, geteuid};

use super::inodes::hashed;
use super::namespace::Entry;
use crate::Info;
use crate::tree::{Metadata, Owner};

/// The size of read that programs are advised to make: as much as the kernel reads ahead.
const READ_BYTES: u32 = 128 << 10;
const SECTOR_BYTES: u64 = 512;

/// Who mounted the store, and when. That stands in for what an object does not say.
pub struct Mounter {
    owner: Owner,
    umask: u32,
    time: SystemTime,
}

pub struct Stat {
    pub attributes: FileAttr,
    /// The inode number that all names of a hard-linked file show. To the kernel each name stays an
    /// inode of its own, since nothing but an attribute says that their bytes are the same.
    pub shared_number: Option<INodeNo>,
}

impl Mounter {
    pub fn this_process() -> Self {
        // The system call can only read the mask by changing it, under other threads' feet.
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let umask = status.lines().find_map(|line| line.strip_prefix("Umask:"));
        Self {
            owner: Owner { user: geteuid().as_raw(), group: getegid().as_raw() },
            umask: umask.and_then(|it| u32::from_str_radix(it.trim(), 8).ok()).unwrap_or(0o077),
            time: SystemTime::now(),
        }
    }

    fn is_root(&self) -> bool {
        self.owner.user == 0
    }

    pub fn stat(&self, number: INodeNo, entry: &Entry) -> Stat {
        let (info, metadata) = (info_of(entry), metadata_of(entry));
        let metadata = metadata.as_ref();
        let snapshot = match entry {
            Entry::Snapshots => None,
            Entry::Folder(folder, _) | Entry::File(folder, _) => folder.tree.identity(),
        };
        let kind = kind_given(entry, metadata);
        let owner = metadata.and_then(Metadata::owner).filter(|_| self.is_root());
        let owner = owner.unwrap_or(self.owner);
        let permissions = match (metadata, kind) {
            (_, FileType::Symlink) => 0o777,
            (Some(metadata), _) => metadata.permissions_for(owner),
            (None, FileType::Directory) => 0o777 & !self.umask,
            (None, _) => 0o666 & !self.umask,
        };
        let stored = info.map(Info::committed).or(snapshot.map(|(_, created)| created));
        let stored = stored.unwrap_or(self.time);
        let modified = metadata.map_or(stored, Metadata::modified);
        let size = info.map_or(0, Info::size);
        let link = metadata.and_then(Metadata::hard_link).filter(|_| kind == FileType::RegularFile);
        let attributes = FileAttr {
            ino: number,
            size,
            blocks: (size - metadata.map_or(0, Metadata::hole_bytes)).div_ceil(SECTOR_BYTES),
            atime: modified,
            mtime: modified,
            ctime: stored,
            crtime: stored,
            kind,
            perm: permissions as u16,
            // For a folder, 1 tells `find` that the number of its subfolders is not known.
            nlink: link.map_or(1, |link| link.names.clamp(1, u32::MAX.into()) as u32),
            uid: owner.user,
            gid: owner.group,
            rdev: 0,
            blksize: READ_BYTES,
            flags: 0,
        };
        let shared_number =
            link.map(|link| hashed(&(snapshot, link.id, size, modified, permissions)));
        Stat { attributes, shared_number }
    }

    /// Those that the user `caller` may see.
    pub fn extended_attributes(
        &self,
        entry: &Entry,
        caller: Option<u32>,
    ) -> BTreeMap<OsString, Vec<u8>> {
        let mut all =
            metadata_of(entry).map(|it| it.extended_attributes().clone()).unwrap_or_default();
        all.retain(|name, _| match name.as_bytes() {
            name if name.starts_with(b"trusted.") => self.is_root() && caller == Some(0),
            name if name.starts_with(b"security.") => self.is_root(),
            _ => true,
        });
        all
    }
}

pub fn kind_of(entry: &Entry) -> FileType {
    kind_given(entry, metadata_of(entry).as_ref())
}

fn kind_given(entry: &Entry, metadata: Option<&Metadata>) -> FileType {
    match entry {
        Entry::File(..) if metadata.is_some_and(Metadata::is_symlink) => FileType::Symlink,
        Entry::File(..) => FileType::RegularFile,
        Entry::Folder(..) | Entry::Snapshots => FileType::Directory,
    }
}

fn info_of(entry: &Entry) -> Option<&Info> {
    match entry {
        Entry::Snapshots => None,
        Entry::Folder(_, own) => own.as_ref().filter(|info| info.size() == 0),
        Entry::File(_, info) => Some(info),
    }
}

fn metadata_of(entry: &Entry) -> Option<Metadata> {
    Metadata::of(info_of(entry)?)
}
