//! Answers the kernel's requests. It refuses writes itself, as the mount is read-only.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyXattr, Request,
};
use parking_lot::Mutex;

use super::freshness::Freshness;
use super::handles::Handles;
use super::inodes::{Inode, Inodes, usual_number};
use super::listing::Listing;
use super::namespace::{Entry, Folder, MAX_NAME_BYTES, Tree, snapshot_entry};
use super::open_file::{OpenFile, StreamLimit};
use super::retries::Retries;
use super::stat::{Mounter, Stat, kind_of};
use crate::{Error, ErrorKind, Object, Store};

/// How long the kernel may trust a name or its attributes.
const TTL: Duration = Duration::from_secs(1);
const MAX_LINK_BYTES: u64 = 4095;

pub struct StoreFiles {
    store: Store,
    freshness: Arc<Freshness>,
    mounter: Mounter,
    inodes: Inodes,
    retries: Retries,
    files: Handles<OpenFile>,
    listings: Handles<Mutex<Listing>>,
    streams: StreamLimit,
}

/// Programs get only a number, so the cause goes to the log.
fn io_error(error: Error) -> Errno {
    tracing::warn!(target: "duplet", "{error}");
    Errno::EIO
}

/// For a look at the catalog. The kernel answers a deleted snapshot's `ESTALE` by looking again.
fn catalog_error(error: Error) -> Errno {
    if error.kind() == ErrorKind::Changed { Errno::ESTALE } else { io_error(error) }
}

/// A lookup can only give the kernel's own number, so `stat` must ask again for a shared one.
fn ttl_of(stat: &Stat) -> Duration {
    if stat.shared_number.is_some() { Duration::ZERO } else { TTL }
}

fn reply_sized(reply: ReplyXattr, room: u32, value: Result<Vec<u8>, Errno>) {
    match value {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= room as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}

impl StoreFiles {
    pub fn new(store: &Store, freshness: Arc<Freshness>) -> Self {
        Self {
            store: store.clone(),
            freshness,
            mounter: Mounter::this_process(),
            inodes: Inodes::new(Folder::top_of(Tree::Live(store.clone()))),
            retries: Retries::default(),
            files: Handles::new(),
            listings: Handles::new(),
            streams: StreamLimit::default(),
        }
    }

    fn look_up(&self, caller: &Request, parent: INodeNo, name: &OsStr) -> Result<Stat, Errno> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::ENAMETOOLONG);
        }
        self.freshness.refresh_if_due();
        let found = match self.inodes.get(parent)? {
            Inode::Folder(folder) => folder.look_up(name),
            Inode::Snapshots => {
                let snapshot =
                    self.store.snapshots().list().into_iter().find(|it| it.name() == name);
                snapshot.map_or(Ok(None), |snapshot| snapshot_entry(&self.store, snapshot))
            }
            Inode::File { .. } => return Err(Errno::ENOTDIR),
        };
        let mut entry = found.map_err(catalog_error)?.ok_or(Errno::ENOENT)?;
        let mut object = None;
        if self.retries.is_under_way(caller)
            && let Entry::File(folder, info) = &mut entry
        {
            let latest = folder.tree.object(info.key()).map_err(catalog_error)?;
            *info = object.insert(latest.ok_or(Errno::ENOENT)?).info().clone();
        }
        let number = self.inodes.remember(&entry);
        if let Some(object) = object {
            self.retries.keep(caller, number, object);
        }
        Ok(self.mounter.stat(number, &entry))
    }

    /// What an inode stands for. A file that is open stays as it was, whatever becomes of its key.
    fn entry(&self, caller: &Request, number: INodeNo) -> Result<Entry, Errno> {
        self.freshness.refresh_if_due();
        match self.inodes.get(number)? {
            Inode::Snapshots => Ok(Entry::Snapshots),
            Inode::Folder(folder) => folder.entry().map_err(catalog_error),
            Inode::File { folder, segment, version } => {
                let stored = folder.tree.info(&format!("{}{segment}", folder.prefix));
                if let Ok(Some(info)) = &stored
                    && info.version() == version
                {
                    return Ok(Entry::File(folder, info.clone()));
                }
                let object = match self.files.find(|file| file.number == number) {
                    Some(file) => file.object.clone(),
                    None => self.kept_or_stale(caller, number, stored.err())?,
                };
                Ok(Entry::File(folder, object.info().clone()))
            }
        }
    }

    /// Opens the inode's own version. If the key has another by now, the kernel is sent to find that,
    /// since the old one's bytes may be gone.
    fn object(&self, caller: &Request, number: INodeNo) -> Result<Object, Errno> {
        self.freshness.refresh_if_due();
        let Inode::File { folder, segment, version } = self.inodes.get(number)? else {
            return Err(Errno::EISDIR);
        };
        let object = match folder.tree.object(&format!("{}{segment}", folder.prefix)) {
            Ok(Some(object)) if object.info().version() == version => object,
            other => self.kept_or_stale(caller, number, other.err())?,
        };
        self.retries.end(caller);
        Ok(object)
    }

    /// For an inode whose version was not found, perhaps because of `error`.
    fn kept_or_stale(
        &self,
        caller: &Request,
        number: INodeNo,
        error: Option<Error>,
    ) -> Result<Object, Errno> {
        if let Some(error) = error {
            return Err(catalog_error(error));
        }
        self.retries.kept(caller, number).ok_or_else(|| {
            self.retries.begin(caller);
            Errno::ESTALE
        })
    }

    fn link_target(&self, caller: &Request, number: INodeNo) -> Result<Vec<u8>, Errno> {
        let object = self.object(caller, number)?;
        if object.info().size() > MAX_LINK_BYTES {
            return Err(Errno::ENAMETOOLONG);
        }
        let mut target = vec![0; object.info().size() as usize];
        object.read_exact_at(&mut target, 0).map_err(io_error)?;
        // The kernel would cut it short, and so follow another path.
        if target.contains(&0) { Err(Errno::EIO) } else { Ok(target) }
    }

    /// Gives `add` the names after `offset`, until it says that the reply is full.
    fn list(
        &self,
        handle: FileHandle,
        offset: u64,
        mut add: impl FnMut(u64, &OsStr, &Entry) -> bool,
    ) -> Result<(), Errno> {
        if offset == 0 {
            self.freshness.refresh_if_due();
        }
        let listing = self.listings.get(handle)?;
        let mut listing = listing.lock();
        for (next_offset, (name, entry)) in listing.after(offset).map_err(io_error)? {
            if add(next_offset, name, entry) {
                break;
            }
        }
        Ok(())
    }
}

impl Filesystem for StoreFiles {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        for capability in [
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_READDIRPLUS_AUTO,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_POSIX_ACL,
        ] {
            // An older kernel does without.
            let _ = config.add_capabilities(capability);
        }
        Ok(())
    }

    fn lookup(&self, caller: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.look_up(caller, parent, name) {
            Ok(stat) => {
                reply.entry_with_ttls(&ttl_of(&stat), &TTL, &stat.attributes, Generation(0))
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _: &Request, number: INodeNo, lookups: u64) {
        self.inodes.forget(number, lookups);
    }

    fn getattr(&self, caller: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.entry(caller, number) {
            Ok(entry) => {
                let mut stat = self.mounter.stat(number, &entry);
                stat.attributes.ino = stat.shared_number.unwrap_or(number);
                reply.attr(&ttl_of(&stat), &stat.attributes);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, caller: &Request, number: INodeNo, reply: ReplyData) {
        match self.link_target(caller, number) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn open(&self, caller: &Request, number: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // An inode's bytes never change, so its cached pages stay good.
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        match self.object(caller, number) {
            Ok(object) => reply.opened(self.files.add(OpenFile::new(number, object)), flags),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.files.get(handle) {
            Ok(file) => file.read(offset, bytes, &self.streams, |outcome| match outcome {
                Ok(bytes) => reply.data(bytes),
                Err(error) => reply.error(io_error(error)),
            }),
            Err(errno) => reply.error(errno),
        }
    }

    /// The kernel asks only for `SEEK_HOLE` and `SEEK_DATA`, by which `cp` keeps a file sparse.
    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let seek = |file: Arc<OpenFile>| {
            i64::try_from(file.seek(offset.try_into().ok()?, whence == libc::SEEK_HOLE)?).ok()
        };
        match self.files.get(handle).and_then(|file| seek(file).ok_or(Errno::ENXIO)) {
            Ok(offset) => reply.offset(offset),
            Err(errno) => reply.error(errno),
        }
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.files.remove(handle);
        reply.ok();
    }

    fn opendir(&self, _: &Request, number: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let folder = match self.inodes.get(number) {
            Ok(Inode::Folder(folder)) => Some(folder),
            Ok(Inode::Snapshots) => None,
            Ok(Inode::File { .. }) => return reply.error(Errno::ENOTDIR),
            Err(errno) => return reply.error(errno),
        };
        let handle = self.listings.add(Mutex::new(Listing::new(&self.store, folder)));
        reply.opened(handle, FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let outcome = self.list(handle, offset, |next_offset, name, entry| {
            reply.add(usual_number(entry), next_offset, kind_of(entry), name)
        });
        match outcome {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let outcome = self.list(handle, offset, |next_offset, name, entry| {
            // The kernel counts a lookup of every name that it is sent, but for these two.
            let is_lookup = name != "." && name != "..";
            let number = if is_lookup { self.inodes.remember(entry) } else { usual_number(entry) };
            let stat = self.mounter.stat(number, entry);
            let (ttl, attributes) = (ttl_of(&stat), &stat.attributes);
            let is_full = reply.add_with_ttls(
                number,
                next_offset,
                name,
                &ttl,
                &TTL,
                attributes,
                Generation(0),
            );
            if is_full && is_lookup {
                self.inodes.forget(number, 1);
            }
            is_full
        });
        match outcome {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.listings.remove(handle);
        reply.ok();
    }

    fn getxattr(
        &self,
        caller: &Request,
        number: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let value = self.entry(caller, number).and_then(|entry| {
            self.mounter
                .extended_attributes(&entry, caller.uid())
                .remove(name)
                .ok_or(Errno::NO_XATTR)
        });
        reply_sized(reply, room, value);
    }

    fn listxattr(&self, caller: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.entry(caller, number).map(|entry| {
            let all = self.mounter.extended_attributes(&entry, caller.uid());
            all.keys().flat_map(|name| name.as_bytes().iter().copied().chain([0])).collect()
        });
        reply_sized(reply, room, names);
    }
}
