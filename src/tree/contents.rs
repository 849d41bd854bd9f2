//! Reads an object beside a file, to tell whether they have the same bytes.

use std::fs::File;
use std::io::BufRead;
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::errors::unreadable;
use super::metadata::{Holes, Metadata};
use super::tally::Tally;
use crate::{Error, Object, Result};

/// No system takes a longer target, and a link's is read into memory.
const LONGEST_LINK_BYTES: u64 = 4096;

/// Hands over the reader's own buffers with their offsets, so that no byte is copied on the way.
pub fn each_chunk(
    object: &Object,
    range: Range<u64>,
    tally: &Tally,
    mut deliver: impl FnMut(&[u8], u64) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    let (mut offset, mut reader) = (range.start, object.range(range)?);
    loop {
        tally.go_on()?;
        let chunk = reader.fill_buf()?;
        if chunk.is_empty() {
            return Ok(ControlFlow::Continue(()));
        }
        if deliver(chunk, offset)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
        let bytes = chunk.len();
        reader.consume(bytes);
        offset += bytes as u64;
    }
}

/// Whether the regular file at `path`, which is open as `file`, has the object's bytes and no more.
pub fn has_same_bytes(object: &Object, file: &File, path: &Path, tally: &Tally) -> Result<bool> {
    let size = object.info().size();
    let stat = file.metadata().map_err(|cause| unreadable(path, cause))?;
    if stat.len() != size {
        return Ok(false);
    }
    // What is a hole on both sides need not be read.
    let stored = Metadata::of(object.info()).map(|it| it.holes).unwrap_or_default();
    let mut shared = Holes::of(file, &stat);
    shared.largest.retain(|hole| stored.largest.contains(hole));

    let mut theirs = Vec::new();
    for range in shared.data(size) {
        let flow = each_chunk(object, range, tally, |ours, offset| {
            theirs.resize(ours.len(), 0);
            file.read_exact_at(&mut theirs, offset).map_err(|cause| unreadable(path, cause))?;
            Ok(if theirs == ours { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        if flow.is_break() {
            return Ok(false);
        }
    }
    // Files of /proc claim to be empty.
    Ok(file.read_at(&mut [0], size).map_err(|cause| unreadable(path, cause))? == 0)
}

/// The target of the symbolic link that `object` stands for.
pub fn link_target(object: &Object) -> Result<Vec<u8>> {
    let (key, size) = (object.info().key(), object.info().size());
    if size > LONGEST_LINK_BYTES {
        let message = format!("{key:?} is a link to a path of {size} bytes, which is too long");
        return Err(Error::invalid(message));
    }
    let mut target = vec![0; size as usize];
    object.read_exact_at(&mut target, 0)?;
    Ok(target)
}
