//! Writing one file, or one append to a journal.

use std::fs::{self, File};
use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::writeback::Writeback;
use crate::node::Sink;

pub(super) struct FileSink {
    file: File,
    /// What a drop must take back.
    pending: Option<Pending>,
}

enum Pending {
    Create { unfinished: PathBuf, finished: PathBuf, writeback: Writeback },
    Append { offset: u64 },
}

impl FileSink {
    pub fn create(unfinished: PathBuf, finished: PathBuf) -> io::Result<Self> {
        let file = File::create(&unfinished)?;
        let writeback = Writeback::default();
        Ok(Self { file, pending: Some(Pending::Create { unfinished, finished, writeback }) })
    }

    pub fn append(path: &Path, offset: u64) -> io::Result<Self> {
        let file = File::options().append(true).open(path)?;
        if file.metadata()?.len() != offset {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the journal was changed"));
        }
        Ok(Self { file, pending: Some(Pending::Append { offset }) })
    }

    pub fn rewrite(path: &Path, offset: u64) -> io::Result<Self> {
        let mut file = File::options().write(true).open(path)?;
        file.seek(SeekFrom::Start(offset))?;
        Ok(Self { file, pending: None })
    }
}

impl Sink for FileSink {
    fn write(&mut self, slices: &[&[u8]]) -> io::Result<()> {
        let all_bytes = slices.iter().map(|slice| slice.len()).sum();
        let slices = slices.iter().filter(|slice| !slice.is_empty());
        let mut slices: Vec<_> = slices.map(|slice| IoSlice::new(slice)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match self.file.write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(bytes) => IoSlice::advance_slices(&mut rest, bytes),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        if let Some(Pending::Create { writeback, .. }) = &mut self.pending {
            writeback.advance(&self.file, all_bytes);
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn publish(mut self: Box<Self>) -> io::Result<()> {
        if let Some(Pending::Create { unfinished, finished, .. }) = &self.pending {
            fs::rename(unfinished, finished)?;
        }
        self.pending = None;
        Ok(())
    }
}

impl Drop for FileSink {
    fn drop(&mut self) {
        // After a failed sync the page cache shows bytes that the disk may never get. Cutting
        // them off makes the node look behind, so that the next writer rewrites its journal.
        let _ = match &self.pending {
            Some(Pending::Create { unfinished, .. }) => fs::remove_file(unfinished),
            Some(Pending::Append { offset }) => self.file.set_len(*offset),
            None => Ok(()),
        };
    }
}
