//! Writing one file, or one append to a journal or a shard.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::locks::Locked;
use super::sharing::Sharing;
use super::writeback::Writeback;
use crate::node::Sink;
use crate::node::access::Access;
use crate::node::errors::Step;

/// A long write to a new file ends on a multiple of this. Linux then caches the file in large pieces,
/// which are cheaper to fill, to write out and to read. A shard's header and checksums would
/// otherwise put every write out of step.
const ALIGNMENT_BYTES: u64 = 64 << 10;

pub(super) struct FileSink {
    file: File,
    path: PathBuf,
    /// The rest of the last write, which goes out with the next one or with the sync.
    held_back: Vec<u8>,
    /// What a drop must take back.
    pending: Option<Pending>,
    /// For a write that the catalog counts on, after which it must know of any other writer.
    sharing: Option<Arc<Sharing>>,
    share: Option<Locked>,
}

enum Pending {
    Create {
        finished: PathBuf,
        writeback: Writeback,
        /// The file's length once all that was offered has been written.
        end: u64,
    },
    /// `end` is the file's length if all that was offered has been written.
    Append { offset: u64, end: u64 },
}

impl FileSink {
    pub fn create(path: PathBuf, finished: PathBuf, access: Access) -> io::Result<Self> {
        let file = match access.create_file(&path) {
            // An earlier attempt may be another user's, or still be open for a write that hung.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                super::unless_missing(fs::remove_file(&path)).step("remove", &path)?;
                access.create_file(&path)?
            }
            outcome => outcome?,
        };
        let pending = Pending::Create { finished, writeback: Writeback::default(), end: 0 };
        Ok(Self::new(file, path, Some(pending)))
    }

    pub fn append(path: &Path, offset: u64) -> io::Result<Self> {
        let file = File::options().append(true).open(path).step("append to", path)?;
        let length = file.metadata().step("look at", path)?.len();
        if length != offset {
            let why = format!("the file was changed, and has {length} bytes instead of {offset}");
            return Err(io::Error::new(ErrorKind::InvalidData, why)).step("append to", path);
        }
        Ok(Self::new(file, path.to_owned(), Some(Pending::Append { offset, end: offset })))
    }

    pub fn rewrite(path: &Path, offset: u64) -> io::Result<Self> {
        let mut file = File::options().write(true).open(path).step("write", path)?;
        file.seek(SeekFrom::Start(offset)).step("write", path)?;
        Ok(Self::new(file, path.to_owned(), None))
    }

    fn new(file: File, path: PathBuf, pending: Option<Pending>) -> Self {
        Self { file, path, held_back: Vec::new(), pending, sharing: None, share: None }
    }

    /// Keeps a share of the write lock until the write has ended or was taken back.
    pub fn holding(mut self, share: Option<Locked>) -> Self {
        self.share = share;
        self
    }

    /// Makes publishing look for writers on other machines.
    pub fn watching(mut self, sharing: &Arc<Sharing>) -> Self {
        self.sharing = Some(sharing.clone());
        self
    }
}

impl Sink for FileSink {
    fn write(&mut self, slices: &[&[u8]]) -> io::Result<()> {
        let offered_bytes: usize = slices.iter().map(|slice| slice.len()).sum();
        let mut due_bytes = offered_bytes;
        if let Some(Pending::Create { end, .. } | Pending::Append { end, .. }) = &mut self.pending {
            *end += offered_bytes as u64;
        }
        if let Some(Pending::Create { end, .. }) = self.pending
            && offered_bytes as u64 >= 2 * ALIGNMENT_BYTES
        {
            due_bytes -= (end % ALIGNMENT_BYTES) as usize;
        }
        let earlier = std::mem::take(&mut self.held_back);
        let (all_bytes, mut due) = (earlier.len() + due_bytes, vec![IoSlice::new(&earlier)]);
        for slice in slices {
            let (now, later) = slice.split_at(due_bytes.min(slice.len()));
            due_bytes -= now.len();
            due.push(IoSlice::new(now));
            self.held_back.extend_from_slice(later);
        }
        due.retain(|slice| !slice.is_empty());
        let mut rest = &mut due[..];
        while !rest.is_empty() {
            match self.file.write_vectored(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()).step("write", &self.path),
                Ok(bytes) => IoSlice::advance_slices(&mut rest, bytes),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).step("write", &self.path),
            }
        }
        if let Some(Pending::Create { writeback, .. }) = &mut self.pending {
            writeback.advance(&self.file, all_bytes);
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.write(&[])?;
        self.file.sync_data().step("sync", &self.path)
    }

    fn publish(mut self: Box<Self>) -> io::Result<()> {
        self.write(&[])?;
        if let Some(Pending::Create { finished, .. }) = &self.pending {
            fs::rename(&self.path, finished).step("rename", &self.path)?;
        }
        self.pending = None;
        if let Some(sharing) = &self.sharing {
            sharing.look_for_remote_writers();
        }
        Ok(())
    }
}

impl Drop for FileSink {
    fn drop(&mut self) {
        match self.pending {
            Some(Pending::Create { .. }) => _ = fs::remove_file(&self.path),
            // After a failed sync the page cache shows bytes that the disk may never get. Cutting
            // them off makes the node look behind, so that the next writer rewrites its journal.
            Some(Pending::Append { offset, end }) => {
                // Any other length is the doing of a writer that our lock did not reach.
                let is_ours = |length| (offset..=end).contains(&length);
                if self.file.metadata().map_or(true, |metadata| is_ours(metadata.len())) {
                    let _ = self.file.set_len(offset);
                }
            }
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_writes_end_in_step_and_the_sync_has_every_byte() {
        let dir = tempfile::tempdir().unwrap();
        let (path, mut random) = (dir.path().join("unfinished"), fastrand::Rng::with_seed(1));
        let access = Access::within(dir.path()).unwrap();
        let mut sink = FileSink::create(path.clone(), dir.path().join("finished"), access).unwrap();
        let mut all = Vec::new();
        for length in [131_136, 200_001, 7, 0, 524_800, 70_000, 131_072] {
            let mut bytes = vec![0; length];
            random.fill(&mut bytes);
            sink.write(&bytes.chunks(50_000).collect::<Vec<_>>()).unwrap();
            all.extend(bytes);
            let held_back = if length >= 131_072 { all.len() % 65_536 } else { 0 };
            assert!(fs::read(&path).unwrap() == all[..all.len() - held_back], "after {length}");
        }
        sink.sync().unwrap();
        assert!(fs::read(&path).unwrap() == all);
    }
}
