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

pub(super) struct FileSink {
    file: File,
    path: PathBuf,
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
    },
    /// `end` is the file's length if all that was offered has been written.
    Append {
        offset: u64,
        end: u64,
    },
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
        let pending = Some(Pending::Create { finished, writeback: Writeback::default() });
        Ok(Self { file, path, pending, sharing: None, share: None })
    }

    pub fn append(path: &Path, offset: u64) -> io::Result<Self> {
        let file = File::options().append(true).open(path).step("append to", path)?;
        let length = file.metadata().step("look at", path)?.len();
        if length != offset {
            let why = format!("the file was changed, and has {length} bytes instead of {offset}");
            return Err(io::Error::new(ErrorKind::InvalidData, why)).step("append to", path);
        }
        let pending = Some(Pending::Append { offset, end: offset });
        Ok(Self { file, path: path.to_owned(), pending, sharing: None, share: None })
    }

    pub fn rewrite(path: &Path, offset: u64) -> io::Result<Self> {
        let mut file = File::options().write(true).open(path).step("write", path)?;
        file.seek(SeekFrom::Start(offset)).step("write", path)?;
        Ok(Self { file, path: path.to_owned(), pending: None, sharing: None, share: None })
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
        let all_bytes = slices.iter().map(|slice| slice.len()).sum();
        if let Some(Pending::Append { end, .. }) = &mut self.pending {
            *end += all_bytes as u64;
        }
        let slices = slices.iter().filter(|slice| !slice.is_empty());
        let mut slices: Vec<_> = slices.map(|slice| IoSlice::new(slice)).collect();
        let mut rest = &mut slices[..];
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
        self.file.sync_data().step("sync", &self.path)
    }

    fn publish(mut self: Box<Self>) -> io::Result<()> {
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
