//! Streams a regular file into the store.
//!
//! Invariant: only a file that was read to its end, without an error or a change, is staged.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::errors::unreadable;
use super::metadata::find_holes;
use super::tally::Tally;
use super::watch::{Event, Watch};
use crate::{Error, ErrorKind, PutOptions, Result, Staged, Store, Writer};

const SMALL_FILE_BYTES: u64 = 16 << 10;

/// Stages the bytes of one regular file, without its metadata. Its holes are not read, and
/// [take little space](Writer::write_zeros).
///
/// # Errors
/// [`Changed`](ErrorKind::Changed) if the file changes while it is read, [`Io`](ErrorKind::Io) if it
/// cannot be read, [`InvalidInput`](ErrorKind::InvalidInput) if it is not a regular file, or as for
/// [`Writer::finish`].
pub fn stage_file(
    store: &Store,
    path: impl AsRef<Path>,
    options: PutOptions,
    watch: &Watch<'_>,
) -> Result<Staged> {
    let (path, tally) = (path.as_ref(), Tally::new(watch));
    let failed = |cause| unreadable(path, cause);
    if !fs::metadata(path).map_err(failed)?.is_file() {
        return Err(Error::invalid(format!("{path:?} is not a regular file")));
    }
    let file = File::open(path).map_err(failed)?;
    let stat = file.metadata().map_err(failed)?;
    tally.set_total(stat.len());
    let input = Input { file: &file, path, stat: &stat };
    input.stage(store, options, &tally).map_err(|(Fault::Source(it) | Fault::Store(it))| it)
}

/// Whose fault a failed put is. A tree goes on past a bad source, but not past a bad store.
pub(super) enum Fault {
    Source(Error),
    Store(Error),
}

/// An open regular file, and how it stood before any of it was read.
#[derive(Clone, Copy)]
pub(super) struct Input<'a> {
    pub file: &'a File,
    pub path: &'a Path,
    pub stat: &'a fs::Metadata,
}

impl Input<'_> {
    pub fn stage(self, store: &Store, options: PutOptions, tally: &Tally) -> Result<Staged, Fault> {
        tally.tell(Event::Storing(self.path, self.stat));
        let (mut writer, size) = (store.writer(options).map_err(Fault::Store)?, self.stat.len());
        writer.expect_bytes(size.min(self.stat.blocks().saturating_mul(512)));
        let mut at = 0;
        for hole in find_holes(self.file, self.stat) {
            self.copy(at, hole.start - at, &mut writer, tally)?;
            writer.write_zeros(hole.end - hole.start).map_err(Fault::Store)?;
            tally.advance(hole.end - hole.start);
            at = hole.end;
        }
        // Files of /proc claim to be empty. Any other that outgrows its size has changed, and
        // chasing its end could take for ever.
        let most_bytes = if size == 0 { u64::MAX } else { size - at + 1 };
        if self.copy(at, most_bytes, &mut writer, tally)? == most_bytes {
            return Err(Fault::Source(self.changed()));
        }
        self.check_at_rest().map_err(Fault::Source)?;
        writer.finish().map_err(Fault::Store)
    }

    /// Fails if the file has changed since it was opened.
    pub fn check_at_rest(self) -> Result<()> {
        let state = |it: &fs::Metadata| {
            (it.len(), it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec())
        };
        let now = self.file.metadata().map_err(|cause| unreadable(self.path, cause))?;
        if state(&now) == state(self.stat) { Ok(()) } else { Err(self.changed()) }
    }

    /// Copies from `offset` until `most_bytes` or the file's end, and returns how many that was.
    fn copy(
        self,
        offset: u64,
        most_bytes: u64,
        writer: &mut Writer,
        tally: &Tally,
    ) -> Result<u64, Fault> {
        let (mut file, failed) = (self.file, |cause| Fault::Source(unreadable(self.path, cause)));
        // Only a search for holes moves a file's position, and it cannot move one that will not seek.
        if self.stat.blocks().saturating_mul(512) < self.stat.len()
            && let Err(cause) = file.seek(SeekFrom::Start(offset))
            && cause.kind() != io::ErrorKind::NotSeekable
        {
            return Err(failed(cause));
        }
        // The writer feels its way with short reads, which would be most of a small file's cost.
        let buffer_bytes = most_bytes.min(SMALL_FILE_BYTES) as usize;
        let input = BufReader::with_capacity(buffer_bytes, file.take(most_bytes));
        let mut watched = Watched { input, tally, error: None };
        let written = writer.write_from(&mut watched);
        tally.go_on().map_err(Fault::Store)?;
        watched.error.map_or(written.map_err(Fault::Store), |cause| Err(failed(cause)))
    }

    fn changed(self) -> Error {
        let message = format!(
            "{:?} changed while it was read, so any old version is kept; put it again when it is \
             at rest",
            self.path
        );
        Error::new(ErrorKind::Changed, message)
    }
}

/// Counts what is read, stops when told to, and keeps the source's error apart from the store's.
struct Watched<'a, R> {
    input: R,
    tally: &'a Tally<'a>,
    error: Option<io::Error>,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.tally.go_on()?;
        loop {
            match self.input.read(out) {
                Ok(bytes) => {
                    self.tally.advance(bytes as u64);
                    return Ok(bytes);
                }
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(self.error.insert(cause).kind().into()),
            }
        }
    }
}
