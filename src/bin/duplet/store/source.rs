//! Streams a file, pipe or device into the store.
//!
//! Invariant: only input that was read to its end, without an error, is staged.

use std::fmt::Display;
use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;

use duplet::{ErrorKind, Object, PutOptions, Staged, Store};

use crate::failure::{Failure, Outcome};
use crate::process::check_interrupt;
use crate::progress::Bar;

const SMALL_FILE_BYTES: u64 = 16 << 10;

/// Whose fault a failed put is. A tree goes on past a bad source, but not past a bad store.
pub enum Fault {
    Source(Failure),
    Store(Failure),
}

impl From<duplet::Error> for Fault {
    fn from(error: duplet::Error) -> Self {
        Fault::Store(error.into())
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        let (Fault::Source(failure) | Fault::Store(failure)) = fault;
        failure
    }
}

#[derive(Clone, Copy)]
pub struct Stager<'a> {
    pub store: &'a Store,
    pub bar: &'a Bar,
    pub interrupted: &'a AtomicBool,
}

impl Stager<'_> {
    /// Stages all of `input`, which messages call `name`.
    pub fn stage(
        self,
        input: impl Read,
        name: impl Display,
        options: PutOptions,
    ) -> Result<Staged, Fault> {
        let mut writer = self.store.writer(options)?;
        let mut watched = Watched { input, stager: self, error: None };
        let written = writer.write_from(&mut watched);
        check_interrupt(self.interrupted).map_err(Fault::Store)?;
        if let Some(cause) = watched.error {
            return Err(Fault::Source(Failure::io(format_args!("read {name}"), cause)));
        }
        written?;
        Ok(writer.finish()?)
    }

    /// Stages a regular file, unless it changed since `before` was taken.
    pub fn stage_file(
        self,
        file: &File,
        before: &Metadata,
        name: impl Display,
        options: PutOptions,
    ) -> Result<Staged, Fault> {
        // Files of /proc claim to be empty. Any other that outgrows its size has changed, and
        // chasing its end could take for ever.
        let most_bytes = if before.len() == 0 { u64::MAX } else { before.len() + 1 };
        // The writer feels its way with short reads, which would be most of a small file's cost.
        let buffer_bytes = most_bytes.min(SMALL_FILE_BYTES) as usize;
        let input = BufReader::with_capacity(buffer_bytes, file.take(most_bytes));
        let staged = self.stage(input, &name, options)?;
        let unreadable = |cause| Fault::Source(Failure::io(format_args!("read {name}"), cause));
        let state = |m: &Metadata| (m.len(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec());
        if state(&file.metadata().map_err(unreadable)?) != state(before)
            || staged.size() == most_bytes
        {
            let message = format!(
                "{name} changed while it was read, so any old version is kept; put it again when \
                 it is at rest"
            );
            return Err(Fault::Source(Failure::new(ErrorKind::Changed, message)));
        }
        Ok(staged)
    }
}

/// Whether `file` gives the object's bytes and no more. One that cannot be read does not.
pub fn has_same_bytes(object: &Object, mut file: &File, interrupted: &AtomicBool) -> Outcome<bool> {
    let (mut reader, mut theirs) = (object.reader(), Vec::new());
    loop {
        check_interrupt(interrupted)?;
        let ours = reader.fill_buf()?;
        if ours.is_empty() {
            return Ok(matches!(file.read(&mut [0]), Ok(0)));
        }
        theirs.resize(ours.len(), 0);
        if file.read_exact(&mut theirs).is_err() || theirs != ours {
            return Ok(false);
        }
        reader.consume(theirs.len());
    }
}

/// Counts what is read, stops at Ctrl-C, and keeps the source's error apart from the store's.
struct Watched<'a, R> {
    input: R,
    stager: Stager<'a>,
    error: Option<io::Error>,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        check_interrupt(self.stager.interrupted).map_err(|_| io::ErrorKind::Other)?;
        loop {
            match self.input.read(out) {
                Ok(bytes) => {
                    self.stager.bar.advance(bytes as u64);
                    return Ok(bytes);
                }
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(self.error.insert(cause).kind().into()),
            }
        }
    }
}
