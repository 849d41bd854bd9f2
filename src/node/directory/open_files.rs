//! The files kept open for reading.
//!
//! Invariant: all stores of a process together keep at most a quarter of its descriptors here.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use memmap2::Mmap;
use rustc_hash::FxHashMap;
use rustix::process::{Resource, getrlimit};

use super::cached;
use super::sharing::Promptness;
use crate::format::FileName;
use crate::runtime::{PerProcess, RwLock, Workers};

type Table = FxHashMap<(u64, FileName), Arc<OpenFile>>;

fn table() -> &'static RwLock<Table> {
    static TABLE: PerProcess<RwLock<Table>> = PerProcess::new();
    TABLE.get_or_init(RwLock::default)
}

/// One directory's share of the table.
pub(super) struct OpenFiles {
    owner: u64,
    memory_map: bool,
    /// Closes the files of a file system that may hang over that. Any thread may drop a file.
    closer: Workers,
}

pub(super) struct OpenFile {
    /// `None` only during the drop.
    file: Option<File>,
    promptness: Promptness,
    closer: Workers,
    map: Option<Mmap>,
    used_lately: AtomicBool,
}

impl OpenFiles {
    pub fn new(memory_map: bool) -> Self {
        static NEXT_OWNER: AtomicU64 = AtomicU64::new(0);
        let closer = Workers::new("duplet-close", 1);
        Self { owner: NEXT_OWNER.fetch_add(1, Relaxed), memory_map, closer }
    }

    pub fn are_mapped(&self) -> bool {
        self.memory_map
    }

    pub fn get(
        &self,
        name: FileName,
        promptness: Promptness,
        open: impl FnOnce() -> io::Result<File>,
    ) -> io::Result<Arc<OpenFile>> {
        if let Some(opened) = table().read().get(&(self.owner, name)) {
            opened.used_lately.store(true, Relaxed);
            return Ok(opened.clone());
        }
        let file = open()?;
        let is_shard = matches!(name, FileName::Shard(..));
        let map = if self.memory_map && is_shard { map(&file) } else { None };
        let (file, closer, used_lately) = (Some(file), self.closer.clone(), AtomicBool::new(false));
        // A marker is read to learn which disk is at the location now, so it is never kept. The
        // thread that opened it may as well close it.
        let is_kept = name != FileName::Marker;
        let promptness = if is_kept { promptness } else { Promptness::Opens };
        let opened = Arc::new(OpenFile { file, promptness, closer, map, used_lately });
        if is_kept {
            let mut table = table().write();
            let closed = (make_room(&mut table), table.insert((self.owner, name), opened.clone()));
            // Closing the last handle on a removed file frees its blocks, which can be slow.
            drop(table);
            drop(closed);
        }
        Ok(opened)
    }

    pub fn forget(&self, name: FileName) {
        let closed = table().write().remove(&(self.owner, name));
        drop(closed);
    }
}

impl Drop for OpenFiles {
    fn drop(&mut self) {
        let closed: Table = table().write().extract_if(|key, _| key.0 == self.owner).collect();
        drop(closed);
    }
}

/// Takes a quarter of the files out of a full table, sparing those used since the last time.
fn make_room(table: &mut Table) -> Table {
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let limit = (descriptors / 4).clamp(4, 4096) as usize;
    let mut closed = Table::default();
    while table.len() >= limit {
        let idle = table.extract_if(|_, opened| !opened.used_lately.swap(false, Relaxed));
        closed.extend(idle.take(limit / 4));
    }
    closed
}

#[allow(unsafe_code)]
fn map(file: &File) -> Option<Mmap> {
    // SAFETY: duplet reads only bytes that a commit has named, and never changes or cuts off those.
    // Bytes are copied out of the map before they are verified or used.
    // It cannot stop another program from truncating the file, or a
    // sector from failing; either kills the process, which is why maps are opt-in.
    unsafe { Mmap::map(file) }.ok()
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if self.promptness == Promptness::None {
            let file = self.file.take();
            let _ = self.closer.submit(move || drop(file));
        }
    }
}

impl OpenFile {
    fn file(&self) -> &File {
        self.file.as_ref().expect("the file is open until the drop")
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        match self.mapped(offset, out.len()) {
            Some(bytes) => {
                out.copy_from_slice(bytes);
                Ok(bytes.len())
            }
            None => self.file().read_at(out, offset),
        }
    }

    /// A shard may have grown past its map.
    fn mapped(&self, offset: u64, bytes: usize) -> Option<&[u8]> {
        self.map.as_ref()?.get(usize::try_from(offset).ok()?..)?.get(..bytes)
    }

    pub fn read_cached(&self, offset: u64, out: &mut [u8]) -> bool {
        match self.mapped(offset, out.len()) {
            Some(bytes) => {
                out.copy_from_slice(bytes);
                true
            }
            None => {
                self.promptness == Promptness::OpensAndReads
                    && cached::read(self.file(), offset, out)
            }
        }
    }

    pub fn read_cached_onto(&self, offset: u64, bytes: usize, out: &mut Vec<u8>) -> bool {
        let Some(map) = &self.map else {
            return self.promptness == Promptness::OpensAndReads
                && cached::read_onto(self.file(), offset, bytes, out);
        };
        let mapped = usize::try_from(offset).ok().and_then(|at| map.get(at..)?.get(..bytes));
        out.extend_from_slice(mapped.unwrap_or_default());
        mapped.is_some()
    }
}
