//! A node in a directory.
//!
//! Invariant: every write goes into a folder that only `prepare` makes. The empty mount point of
//! a disk that has gone has no such folder, so the write fails instead of filling the wrong disk.

mod cached;
mod folders;
mod listing;
mod lock_thread;
mod locks;
mod mounts;
mod open_files;
mod sessions;
mod sharing;
mod sink;
mod site;
#[cfg(test)]
mod tests;
mod uncache;
mod writeback;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::runtime::Mutex;

use self::folders::Wanted;
pub(crate) use self::folders::create_dir_durably;
use self::listing::{ShardFolder, UNFINISHED_SUFFIX, for_each_file, unless_missing};
use self::open_files::{OpenFile, OpenFiles};
use self::sharing::{Promptness, Sharing};
use self::sink::FileSink;
use super::access::{self, Access};
use super::errors::Step;
use super::seam::ShardFilter;
use super::{Capabilities, Listed, Lock, LockGuard, NodeIo, ShardListing, Sink, Site};
use crate::format::{Area, FileName, Session};

pub(crate) struct Directory {
    root: PathBuf,
    open_files: OpenFiles,
    sharing: Arc<Sharing>,
    /// What the next `prepare` is to make of the directory, if it is about to become a node.
    wanted: Mutex<Option<Wanted>>,
    /// Whether a marker has been read here, so that its absence means that the disk has gone.
    was_marked: AtomicBool,
    /// Whether the file system has turned out to take no direct reads of whole pages.
    refuses_direct: AtomicBool,
}

impl Directory {
    /// With `memory_map`, shards are read through maps instead of `pread`.
    pub fn new(root: PathBuf, memory_map: bool) -> Self {
        Self {
            sharing: Arc::new(Sharing::new(root.clone())),
            root,
            open_files: OpenFiles::new(memory_map),
            wanted: Mutex::new(None),
            was_marked: AtomicBool::new(false),
            refuses_direct: AtomicBool::new(false),
        }
    }

    /// Waits until no other process edits a file in `directory`, which need not be a node. On a
    /// network file system that takes a file there, which is called `lock_file`.
    pub fn lock_for_editing(directory: &Path, lock_file: &str) -> io::Result<LockGuard> {
        locks::wait_for(directory, lock_file)
    }

    /// Gives `new`, which is to replace the file at `path`, that file's owner and permissions.
    /// Without such a file they are its directory's, as is the owner in place of root.
    pub fn pass_access_on(path: &Path, new: &File) -> io::Result<()> {
        let fresh = Access::within(path.parent().unwrap_or(path))?.for_file();
        let access = match fs::metadata(path).map(|old| Access::of(&old)) {
            Ok(old) if old.user == access::ROOT_USER && fresh.user != old.user => {
                Access { mode: old.mode, ..fresh }
            }
            Ok(old) => old,
            Err(_) => fresh,
        };
        access.give_to(new, path)
    }

    /// Opens a journal with `open`. If the journal is another user's, as one is that release 1 wrote
    /// as root, a copy first takes its place. The caller holds the write lock.
    fn open_journal(
        &self,
        journal: FileName,
        open: impl Fn(&Path) -> io::Result<FileSink>,
    ) -> io::Result<Box<dyn Sink>> {
        let (path, share) = (self.path(journal, None), locks::share(&self.root, &self.sharing)?);
        let sink = match open(&path) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                let bytes = fs::read(&path).map_err(|_| error)?;
                let mut copy = self.create(journal, Session { begun: 0, nonce: 0 })?;
                copy.write(&[&bytes])?;
                copy.sync()?;
                copy.publish()?;
                // Or a crash could bring the old file back, without what is appended to the copy.
                self.sync_area(journal.area())?;
                open(&path)?
            }
            outcome => outcome?,
        };
        Ok(Box::new(sink.watching(&self.sharing).holding(share)))
    }

    /// Opens a file for reading, if that takes no waiting.
    fn open_promptly(&self, file: FileName) -> io::Result<Arc<OpenFile>> {
        let promptness = self.sharing.promptness();
        self.open_files.get(file, promptness, || match promptness {
            Promptness::None => Err(ErrorKind::WouldBlock.into()),
            Promptness::Opens | Promptness::OpensAndReads => cached::open(&self.path(file, None)),
        })
    }

    fn path(&self, file: FileName, unfinished: Option<Session>) -> PathBuf {
        let name = match unfinished {
            None => file.to_string(),
            Some(owner) => format!("{file}.{owner}{UNFINISHED_SUFFIX}"),
        };
        self.root.join(file.area().folder()).join(name)
    }
}

impl NodeIo for Directory {
    fn capabilities(&self) -> Capabilities {
        Capabilities::DIRECTORY
    }

    fn locks_exclude(&self) -> bool {
        self.sharing.locks_exclude()
    }

    fn site(&self) -> io::Result<Site> {
        site::of(&self.root)
    }

    fn expect_to_join(&self, others: &[&Site]) {
        *self.wanted.lock() = Wanted::like_most_of(others);
        self.was_marked.store(false, SeqCst);
    }

    fn expect_to_be_private(&self) {
        *self.wanted.lock() = Some(Wanted::Private);
    }

    fn prepare(&self) -> io::Result<()> {
        if self.was_marked.load(SeqCst) {
            let marker = self.path(FileName::Marker, None);
            fs::metadata(&marker).step("find the node's marker", &marker)?;
        }
        let wanted = *self.wanted.lock();
        folders::prepare(&self.root, wanted)?;
        *self.wanted.lock() = None;
        self.sharing.look_at_file_system();
        if !self.sharing.is_local() {
            locks::announce_remote_writer(&self.root)?;
        }
        self.sharing.look_for_remote_writers();
        sessions::sweep(&self.root, &self.sharing);
        Ok(())
    }

    fn list(&self, area: Area) -> io::Result<Vec<Listed>> {
        if area == Area::Catalog {
            self.sharing.look_at_file_system();
        }
        let (folder, mut listing) = (self.root.join(area.folder()), Vec::new());
        // Commits rest on these two listings. `list_shards` sees to the shards that grow.
        let must_ask = matches!(area, Area::Claims | Area::Catalog) && !self.sharing.is_local();
        for_each_file(&folder, area, |entry, file, unfinished| {
            let bytes = match must_ask {
                true => sharing::fresh_length_of_listed(&entry.path())?,
                false => entry.metadata()?.len(),
            };
            listing.push(Listed { file, bytes, unfinished });
            Ok(())
        })?;
        Ok(listing)
    }

    fn list_shards(&self, is_wanted: ShardFilter<'_>) -> io::Result<ShardListing> {
        ShardFolder::open(&self.root, &self.sharing)?
            .map_or(Ok(ShardListing::default()), |it| it.list(is_wanted))
    }

    fn find_shards(&self, shards: &[FileName]) -> io::Result<ShardListing> {
        ShardFolder::open(&self.root, &self.sharing)?
            .map_or(Ok(ShardListing::default()), |it| it.find(shards))
    }

    fn read_at(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let open = || {
            let path = self.path(file, None);
            let opened = File::open(&path).step("open", &path)?;
            if file == FileName::Marker {
                self.was_marked.store(true, SeqCst);
            }
            Ok(opened)
        };
        let outcome =
            self.open_files.get(file, self.sharing.promptness(), open)?.read_at(offset, out);
        outcome.or_else(|error| Err(error).step("read", &self.path(file, None)))
    }

    fn can_read_direct(&self) -> bool {
        // Only there is it known what is cached, and a map is the user's choice of the cache.
        self.sharing.promptness() == Promptness::OpensAndReads
            && !self.open_files.are_mapped()
            && !self.refuses_direct.load(SeqCst)
    }

    fn read_direct(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        uncache::read_direct(&self.path(file, None), offset, out).inspect_err(|error| {
            self.refuses_direct.fetch_or(error.kind() == ErrorKind::InvalidInput, SeqCst);
        })
    }

    fn read_cached(&self, file: FileName, offset: u64, out: &mut [u8]) -> bool {
        self.open_promptly(file).is_ok_and(|opened| opened.read_cached(offset, out))
    }

    fn read_cached_onto(
        &self,
        file: FileName,
        offset: u64,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        self.open_promptly(file).is_ok_and(|opened| opened.read_cached_onto(offset, bytes, out))
    }

    fn cached_length(&self, file: FileName) -> Option<u64> {
        if self.sharing.promptness() == Promptness::None {
            return None;
        }
        Some(cached::open(&self.path(file, None)).ok()?.metadata().ok()?.len())
    }

    fn forget(&self, file: FileName) {
        self.open_files.forget(file);
    }

    fn drop_cache(&self, file: FileName) {
        self.forget(file);
        uncache::drop_all_caches(&self.path(file, None));
    }

    fn read_journal(&self, file: FileName, offset: u64, limit_bytes: u64) -> io::Result<Vec<u8>> {
        let path = self.path(file, None);
        let mut journal = File::open(&path).step("open", &path)?;
        let length = if self.sharing.is_local() {
            journal.metadata().map(|metadata| metadata.len())
        } else {
            uncache::drop_pages(&journal);
            sharing::fresh_length(&path)
        };
        let bytes = length.step("look at", &path)?.saturating_sub(offset);
        if bytes > limit_bytes {
            let why = format!("the journal is too long: {bytes} bytes, of at most {limit_bytes}");
            return Err(io::Error::new(ErrorKind::FileTooLarge, why)).step("read", &path);
        }
        journal.seek(SeekFrom::Start(offset)).step("read", &path)?;
        let mut out = Vec::with_capacity(bytes as usize);
        journal.take(bytes).read_to_end(&mut out).step("read", &path)?;
        Ok(out)
    }

    fn create(&self, file: FileName, owner: Session) -> io::Result<Box<dyn Sink>> {
        let (unfinished, finished) = (self.path(file, Some(owner)), self.path(file, None));
        let share = match file {
            FileName::Journal(..) | FileName::Marker => locks::share(&self.root, &self.sharing)?,
            _ => None,
        };
        let sink =
            FileSink::create(unfinished, finished, Access::within(&self.root)?)?.holding(share);
        if file.area() == Area::Shards && !self.sharing.locks_exclude() {
            sessions::renew(&self.root, owner);
        }
        Ok(Box::new(match file.area() {
            Area::Claims | Area::Catalog => sink.watching(&self.sharing),
            _ => sink,
        }))
    }

    fn append(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>> {
        if let FileName::Shard(..) = file {
            return Ok(Box::new(FileSink::append(&self.path(file, None), offset)?));
        }
        self.open_journal(file, |path| FileSink::append(path, offset))
    }

    fn rewrite(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>> {
        self.open_journal(file, |path| FileSink::rewrite(path, offset))
    }

    fn sync_area(&self, area: Area) -> io::Result<()> {
        folders::sync(&self.root.join(area.folder()))
    }

    fn remove(&self, file: FileName, unfinished: Option<Session>) -> io::Result<()> {
        self.forget(file);
        let path = self.path(file, unfinished);
        unless_missing(fs::remove_file(&path)).step("remove", &path).map(drop)
    }

    fn try_lock(&self, lock: Lock) -> io::Result<Option<LockGuard>> {
        self.sharing.look_at_file_system();
        self.sharing.look_for_remote_writers();
        match lock {
            Lock::Write => locks::try_write(&self.root, &self.sharing),
            Lock::Next => locks::try_next(&self.root, &self.sharing),
            Lock::Session(session) => sessions::try_lock(&self.root, session, &self.sharing),
        }
    }
}
