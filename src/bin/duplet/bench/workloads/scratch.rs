//! A directory for one workload, which is removed with all that is in it.

use std::path::{Path, absolute};
use std::{fs, io};

use tempfile::TempDir;

use super::cache::files_under;
use super::on_threads;

/// A file system that trims what it frees can wait for the device at every removal. One at a time,
/// those waits would take many times as long as the workload did.
const MOST_REMOVERS: usize = 16;
const LEAST_FILES_EACH: usize = 64;

pub struct Scratch(TempDir);

impl Scratch {
    /// Its name says where it came from, if a kill leaves it behind.
    pub fn new_in(dir: &Path) -> io::Result<Self> {
        tempfile::Builder::new().prefix("duplet-bench-").tempdir_in(absolute(dir)?).map(Self)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl AsRef<Path> for Scratch {
    fn as_ref(&self) -> &Path {
        self.path()
    }
}

impl Drop for Scratch {
    /// The `TempDir` then removes the folders, and whatever this has not.
    fn drop(&mut self) {
        let files = files_under(self.path()).unwrap_or_default();
        let files_each = files.len().div_ceil(MOST_REMOVERS).max(LEAST_FILES_EACH);
        let shares: Vec<_> = files.chunks(files_each).collect();
        _ = on_threads(shares.len(), |share| shares[share].iter().try_for_each(fs::remove_file));
    }
}
