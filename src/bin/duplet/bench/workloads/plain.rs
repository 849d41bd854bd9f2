//! Plain files, as the baseline: one durable file an object, with no redundancy and no checksum.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind::{InvalidInput, Unsupported};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Cost, Noise, Objects, Scratch, Watch, cost_of};

pub struct PlainFiles {
    /// A new directory in each of those that were given.
    pub dirs: Vec<PathBuf>,
    _scratch: Vec<Scratch>,
}

impl PlainFiles {
    pub fn create(dirs: &[PathBuf]) -> io::Result<Self> {
        let scratch =
            dirs.iter().map(|dir| Scratch::new_in(dir)).collect::<io::Result<Vec<_>>>()?;
        Ok(Self { dirs: scratch.iter().map(|dir| dir.path().into()).collect(), _scratch: scratch })
    }

    /// Writes a large object durably, as one piece in each directory, one after another.
    pub fn put_stream(&self, bytes: u64, watch: &Watch) -> io::Result<Cost> {
        let (noise, piece_bytes) = (Noise::new(), self.piece_bytes(bytes));
        cost_of(|| {
            for (path, start) in self.pieces().zip((0..).map(|piece| piece * piece_bytes)) {
                let length = piece_bytes.min(bytes.saturating_sub(start));
                write_durably(&path, |file| noise.write_to(file, length, watch))?;
            }
            Ok(())
        })
    }

    /// Reads that object as `cat` does, and drops the bytes.
    pub fn get_stream(&self, watch: &Watch) -> io::Result<Cost> {
        /// What GNU `cat` reads at a time.
        const CAT_BYTES: usize = 128 << 10;
        let mut buffer = vec![0; CAT_BYTES];
        cost_of(|| {
            for path in self.pieces() {
                let mut file = File::open(path)?;
                while let bytes @ 1.. = file.read(&mut buffer)? {
                    watch.advance(bytes)?;
                }
            }
            Ok(())
        })
    }

    /// Opens that object, which has `bytes`, for reads that each lie within one block.
    pub fn block_reader(
        &self,
        bytes: u64,
    ) -> io::Result<impl Fn(&mut [u8], u64) -> io::Result<()> + Sync> {
        let files = self.pieces().map(File::open).collect::<io::Result<Vec<_>>>()?;
        let piece_bytes = self.piece_bytes(bytes);
        Ok(move |out: &mut [u8], offset: u64| {
            files[(offset / piece_bytes) as usize].read_exact_at(out, offset % piece_bytes)
        })
    }

    fn piece_bytes(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.dirs.len() as u64).next_multiple_of(super::SMALL_BYTES as u64)
    }

    fn pieces(&self) -> impl Iterator<Item = PathBuf> {
        self.dirs.iter().map(|dir| dir.join(super::STREAM_KEY))
    }

    fn path_of(&self, key: &str) -> PathBuf {
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        self.dirs[hasher.finish() as usize % self.dirs.len()].join(key.replace('/', "-"))
    }
}

impl Objects for PlainFiles {
    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        write_durably(&self.path_of(key), |file| file.write_all(bytes))
    }

    fn get(&self, key: &str) -> io::Result<Vec<u8>> {
        fs::read(self.path_of(key))
    }
}

/// A new file's name is durable only once its directory is synced too.
fn write_durably(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let mut file = File::create(path)?;
    write(&mut file)?;
    file.sync_data()?;
    match File::open(path.parent().unwrap_or(path))?.sync_all() {
        // Some file systems cannot sync a directory.
        Err(cause) if matches!(cause.kind(), InvalidInput | Unsupported) => Ok(()),
        outcome => outcome,
    }
}
