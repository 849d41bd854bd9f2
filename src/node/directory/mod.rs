//! A node in a directory of a local file system.
//!
//! Invariant: every write goes into a folder that only `prepare` makes. The empty mount point of
//! a disk that has gone has no such folder, so the write fails instead of filling the wrong disk.

mod cached;
mod locks;
mod open_files;
mod sink;
mod site;
mod writeback;

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use self::open_files::OpenFiles;
use self::sink::FileSink;
use super::{Area, FileName, Listed, Lock, LockGuard, Medium, NodeIo, Session, Sink, Site};

const UNFINISHED_SUFFIX: &str = ".tmp";

pub(crate) struct Directory {
    root: PathBuf,
    open_files: OpenFiles,
}

impl Directory {
    /// With `memory_map`, shards are read through maps instead of `pread`.
    pub fn new(root: PathBuf, memory_map: bool) -> Self {
        Self { root, open_files: OpenFiles::new(memory_map) }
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
    fn medium(&self) -> Medium {
        Medium::Directory
    }

    fn site(&self) -> io::Result<Site> {
        site::of(&self.root)
    }

    fn prepare(&self) -> io::Result<()> {
        create_dir_durably(&self.root)?;
        for folder in Area::FOLDERS.map(Area::folder).into_iter().chain([locks::FOLDER]) {
            create_dir_durably(&self.root.join(folder))?;
        }
        locks::sweep(&self.root);
        Ok(())
    }

    fn list(&self, area: Area) -> io::Result<Vec<Listed>> {
        let Some(entries) = unless_missing(fs::read_dir(self.root.join(area.folder())))? else {
            return Ok(Vec::new());
        };
        let mut listing = Vec::new();
        for entry in entries {
            let entry = entry?;
            super::note_progress();
            let name = entry.file_name();
            let Some((file, unfinished)) = name.to_str().and_then(|name| parse(area, name)) else {
                continue;
            };
            if let Some(metadata) = unless_missing(entry.metadata())? {
                listing.push(Listed { file, bytes: metadata.len(), unfinished });
            }
        }
        Ok(listing)
    }

    fn read_at(&self, file: FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.open_files.get(file, || File::open(self.path(file, None)))?.read_at(offset, out)
    }

    fn read_cached(&self, file: FileName, offset: u64, out: &mut [u8]) -> bool {
        let opened = self.open_files.get(file, || cached::open(&self.path(file, None)));
        opened.is_ok_and(|opened| opened.read_cached(offset, out))
    }

    fn cached_length(&self, file: FileName) -> Option<u64> {
        Some(cached::open(&self.path(file, None)).ok()?.metadata().ok()?.len())
    }

    fn forget(&self, file: FileName) {
        self.open_files.forget(file);
    }

    fn drop_cache(&self, file: FileName) {
        self.forget(file);
        #[cfg(target_os = "linux")]
        if let Ok(opened) = File::open(self.path(file, None)) {
            let _ = rustix::fs::fadvise(opened, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    fn read_journal(&self, file: FileName, offset: u64, limit_bytes: u64) -> io::Result<Vec<u8>> {
        let mut journal = File::open(self.path(file, None))?;
        let bytes = journal.metadata()?.len().saturating_sub(offset);
        if bytes > limit_bytes {
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, "the journal is too long"));
        }
        journal.seek(SeekFrom::Start(offset))?;
        let mut out = Vec::with_capacity(bytes as usize);
        journal.take(bytes).read_to_end(&mut out)?;
        Ok(out)
    }

    fn create(&self, file: FileName, owner: Session) -> io::Result<Box<dyn Sink>> {
        Ok(Box::new(FileSink::create(self.path(file, Some(owner)), self.path(file, None))?))
    }

    fn append(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>> {
        Ok(Box::new(FileSink::append(&self.path(file, None), offset)?))
    }

    fn rewrite(&self, file: FileName, offset: u64) -> io::Result<Box<dyn Sink>> {
        Ok(Box::new(FileSink::rewrite(&self.path(file, None), offset)?))
    }

    fn sync_area(&self, area: Area) -> io::Result<()> {
        File::open(self.root.join(area.folder()))?.sync_all()
    }

    fn remove(&self, file: FileName, unfinished: Option<Session>) -> io::Result<()> {
        self.forget(file);
        unless_missing(fs::remove_file(self.path(file, unfinished))).map(drop)
    }

    fn try_lock(&self, lock: Lock) -> io::Result<Option<LockGuard>> {
        locks::try_lock(&self.root, lock)
    }
}

fn parse(area: Area, name: &str) -> Option<(FileName, Option<Session>)> {
    match name.strip_suffix(UNFINISHED_SUFFIX) {
        None => Some((FileName::parse(area, name)?, None)),
        Some(stem) => {
            let (file, owner) = stem.rsplit_once('.')?;
            Some((FileName::parse(area, file)?, Some(Session::parse(owner)?)))
        }
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Creates a directory and those above it, and syncs each one's name into its parent.
pub(crate) fn create_dir_durably(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let parent = parent.unwrap_or(Path::new("."));
    if !parent.exists() {
        create_dir_durably(parent)?;
    }
    match fs::create_dir(path) {
        Err(error) if !path.is_dir() => Err(error),
        _ => File::open(parent)?.sync_all(),
    }
}
