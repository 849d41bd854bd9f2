//! `get`: an object, a range of it, or a tree comes out of the store.
//!
//! Invariant: the exit code is 0 only if every byte asked for was written, or the reader of
//! standard output left of its own accord.

use std::io::{self, BufRead, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use duplet::Object;
use duplet::tree::{Metadata, Prefix, Restore, Source};
use serde_json::json;

use super::list::info_json;
use super::open::SourceFlags;
use super::target::Target;
use super::watching::{conclude_tree, watch};
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::process::{catch_interrupts, check_interrupt};
use crate::progress::Bar;
use crate::units::{format_size, parse_size};

/// How much is read through one recovery set at a time.
const VIA_CHUNK_BYTES: u64 = 4 << 20;

#[derive(clap::Args)]
#[command(
    override_usage = "duplet get [OPTIONS] <STORE> <KEY> [FILE]
       duplet get -r [OPTIONS] <STORE> <PREFIX> <DIR>",
    after_help = "Examples:
  duplet get vault tax/2024.pdf tax.pdf
  duplet get vault projects.tar --range 0:1M | tar t
  duplet get -r vault photos ~/restored"
)]
pub struct Get {
    #[command(flatten)]
    source: SourceFlags,
    /// The object's key; with -r, the prefix of the tree's keys
    key: String,
    /// A file, pipe or device [default: standard output]; with -r, a directory
    #[arg(required_if_eq("recursive", "true"))]
    file: Option<PathBuf>,
    /// Restore a tree, skipping the files that are identical
    #[arg(short, long)]
    recursive: bool,
    /// With -r: replace the files that differ
    #[arg(long, requires = "recursive")]
    overwrite: bool,
    /// Read only these bytes; without a LENGTH, up to the end
    #[arg(long, value_name = "START:LENGTH", value_parser = parse_span, conflicts_with = "recursive")]
    range: Option<Span>,
    /// Use only this recovery set of each part, counted from 0
    #[arg(long, value_name = "SET", conflicts_with = "recursive")]
    via: Option<usize>,
    /// Read through memory maps; a bad sector then kills the command
    #[arg(long)]
    mmap: bool,
}

impl Get {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.source.open(self.mmap, console)?;
        let path = self.file.as_deref().unwrap_or(Path::new("-"));
        if self.recursive {
            return self.restore(&*store, path, console);
        }
        let object = store.object(&self.key).map_err(|error| {
            match store.list(Prefix::new(&self.key).folder(), None).next() {
                Some(Ok(_)) if error.kind() == duplet::ErrorKind::NotFound => Failure::new(
                    error.kind(),
                    format!("{:?} is a prefix, not a key; add -r to restore the tree", self.key),
                ),
                _ => error.into(),
            }
        })?;
        let range = self.range.unwrap_or_default().within(&object)?;
        if path.is_dir() && path != Path::new("-") {
            return Err(Failure::usage(format!("{path:?} is a directory; name a file in it")));
        }
        self.copy(&object, range, path, console)
    }

    fn restore(&self, source: &dyn Source, directory: &Path, console: &Console) -> Outcome {
        let (restore, bar) =
            (Restore::new().overwrite(self.overwrite), console.progress("get", None));
        let prefix = Prefix::new(&self.key);
        let report = restore.run(source, &prefix, directory, &watch(console, &bar, |_| {}));
        bar.finish();
        let report = report?;
        let json = json!({ "without_mode_or_time": report.without_mode_or_time });
        conclude_tree(report, ("restored", ""), json, console)
    }

    fn copy(&self, object: &Object, range: Range<u64>, path: &Path, console: &Console) -> Outcome {
        let unwritable = |cause| match path == Path::new("-") {
            true => Failure::io("write to standard output", cause),
            false => Failure::io(format_args!("write {path:?}"), cause),
        };
        let mode = Metadata::of(object.info())
            .filter(|it| !it.is_symlink() && !self.key.ends_with('/'))
            .map_or(0o666, |it| it.permissions() & 0o777);
        let target = Target::open(path, mode).map_err(unwritable)?;
        let is_stdout = matches!(target, Target::Stdout(_));
        // Only a draft needs tidying up, and a write to a pipe may block past any flag.
        let is_draft = matches!(target, Target::Replacement { .. });
        let interrupted = if is_draft { catch_interrupts() } else { Arc::default() };
        let total_bytes = range.end - range.start;
        let bar = if target.is_terminal() {
            Bar::hidden()
        } else {
            console.progress("get", Some(total_bytes))
        };

        let (mut has_begun, mut reader_left) = (false, false);
        let deliver = |chunk: &[u8]| {
            check_interrupt(&interrupted)?;
            has_begun = true;
            bar.advance(chunk.len() as u64);
            target.file().write_all(chunk).map_err(|cause| {
                reader_left = cause.kind() == io::ErrorKind::BrokenPipe;
                unwritable(cause)
            })
        };
        let copied = match self.via {
            Some(set) => each_chunk_via(object, set, range, deliver),
            None => each_chunk(object.range(range)?, deliver),
        };
        match copied {
            Err(_) if is_stdout && reader_left => return Ok(Exit::Done),
            Err(failure) if is_stdout && has_begun => {
                // An error in JSON would pass for more of the object.
                console.error(format_args!("{failure}; the output is cut short"));
                return Ok(failure.exit());
            }
            copied => copied?,
        }
        target.finish().map_err(unwritable)?;
        if !is_stdout {
            let mut json = info_json(object.info());
            json["bytes_written"] = total_bytes.into();
            console.summarize(&json, format!("wrote {path:?}: {}", format_size(total_bytes)))?;
        }
        Ok(Exit::Done)
    }
}

/// Hands over the reader's own buffers, so that no byte is copied on the way.
fn each_chunk(
    mut reader: impl BufRead,
    mut deliver: impl FnMut(&[u8]) -> Outcome<()>,
) -> Outcome<()> {
    loop {
        let chunk = reader.fill_buf()?;
        if chunk.is_empty() {
            return Ok(());
        }
        deliver(chunk)?;
        let bytes = chunk.len();
        reader.consume(bytes);
    }
}

fn each_chunk_via(
    object: &Object,
    set: usize,
    mut range: Range<u64>,
    mut deliver: impl FnMut(&[u8]) -> Outcome<()>,
) -> Outcome<()> {
    let mut chunk = vec![0; (range.end - range.start).min(VIA_CHUNK_BYTES) as usize];
    // An empty range is read too, so that a set that does not exist is always refused.
    loop {
        chunk.truncate((range.end - range.start).min(VIA_CHUNK_BYTES) as usize);
        object.read_via(set, &mut chunk, range.start)?;
        deliver(&chunk)?;
        range.start += chunk.len() as u64;
        if range.is_empty() {
            return Ok(());
        }
    }
}

/// A range as typed, before the object's size is known.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub start: u64,
    pub length: Option<u64>,
}

impl Span {
    fn within(self, object: &Object) -> Outcome<Range<u64>> {
        let (key, size) = (object.info().key(), object.info().size());
        match self.length.map_or(Some(size), |length| self.start.checked_add(length)) {
            Some(end) if self.start <= end && end <= size => Ok(self.start..end),
            _ => Err(Failure::usage(format!(
                "the range goes past the end of {key:?}, which has {size} bytes; keep START + \
                 LENGTH within that, or leave LENGTH out"
            ))),
        }
    }
}

pub fn parse_span(text: &str) -> Result<Span, String> {
    let (start, length) = text.split_once(':').ok_or("write START:LENGTH, such as 4096:1M")?;
    let length = if length.is_empty() { None } else { Some(parse_size(length)?) };
    Ok(Span { start: parse_size(start)?, length })
}
