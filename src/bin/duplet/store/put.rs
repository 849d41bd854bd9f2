//! `put`: a file, a stream or a tree goes into the store.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use duplet::tree::{self, Event, Prefix, Save};
use duplet::{Batch, Condition, Layout, PutOptions, Staged, Store};

use super::list::info_json;
use super::open::StoreFlags;
use super::privacy::Privacy;
use super::save::SaveFlags;
use super::upkeep::finish_upkeep;
use super::watching::watch;
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::process::{catch_interrupts, check_interrupt};
use crate::progress::Bar;
use crate::units::format_size;

#[derive(clap::Args)]
#[command(
    override_usage = "duplet put [OPTIONS] <STORE> <KEY> <FILE>
       duplet put -r [OPTIONS] <STORE> <PREFIX> <DIR>",
    after_help = "Examples:
  duplet put vault tax/2024.pdf ~/tax.pdf
  tar c projects | duplet put vault projects.tar - --layout rs:4+3
  duplet put -r vault photos ~/Pictures --delete --exclude '*.tmp'"
)]
pub struct Put {
    #[command(flatten)]
    store: StoreFlags,
    /// The object's key; with -r, the prefix of the tree's keys
    key: String,
    /// A file, pipe or device, or - for standard input; with -r, a directory
    file: PathBuf,
    /// Store a tree, skipping the files that have not changed
    #[arg(short, long)]
    recursive: bool,
    /// Write in this layout instead of the store's default
    #[arg(long, value_name = "SPEC")]
    layout: Option<String>,
    /// Give each file a pack of its own, so that `duplet pir` can serve it
    #[arg(long)]
    pinned: bool,
    #[command(flatten)]
    tree: SaveFlags,
}

impl Put {
    pub fn run(self, console: &Console) -> Outcome {
        let (mut options, mut save) = (PutOptions::new(), Save::new().pinned(self.pinned));
        if let Some(spec) = &self.layout {
            let layout: Layout = spec.parse()?;
            (options, save) = (options.layout(layout.clone()), save.layout(layout));
        }
        let store = self.store.open()?;
        if self.recursive {
            let exit = self.tree.run(save, &store, &Prefix::new(&self.key), &self.file, console)?;
            if !self.tree.dry_run {
                finish_upkeep(&store, console);
            }
            return Ok(exit);
        }
        // A stream cannot be read twice, so a bad key is refused before the first byte.
        Store::check_key(&self.key)?;
        let staged = stage(&store, &self.file, options.pinned(self.pinned), console)?;
        let mut batch = Batch::new();
        batch.put(&self.key, staged, Condition::Always);
        for info in store.commit(batch)? {
            let text = format!("stored {:?}: {}", info.key(), format_size(info.size()));
            console.summarize(&info_json(&info), text)?;
        }
        Ok(Exit::Done)
    }
}

fn stage(store: &Store, path: &Path, options: PutOptions, console: &Console) -> Outcome<Staged> {
    let is_stdin = path == Path::new("-");
    let (name, file) = match is_stdin {
        true => ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
        false => (format!("{path:?}"), File::open(path)),
    };
    let unreadable = |cause| Failure::io(format_args!("read {name}"), cause);
    let file = file.map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(Failure::usage(format!("{name} is a directory; add -r to store a tree")));
    }
    let bar = if file.is_terminal() {
        console.note("reading from the terminal; Ctrl-D ends the object");
        Bar::hidden()
    } else {
        console.progress("put", metadata.is_file().then_some(metadata.len()))
    };
    let privacy = Privacy::new(store, console);
    if metadata.is_file() && !is_stdin {
        let watch = watch(console, &bar, |event| {
            if let Event::Storing(path, metadata) = event {
                privacy.check_file(path, metadata);
            }
        });
        return Ok(tree::stage_file(store, path, options, &watch)?);
    }
    // Ctrl-C also ends a pipe's producer. Were it caught, that could pass for the end of the input.
    let mut interrupted = Arc::default();
    if metadata.is_file() {
        privacy.check_open_file(&name, &metadata);
        interrupted = catch_interrupts();
    }
    let mut stream = Stream { file, bar: &bar, interrupted: &interrupted, error: None };
    let mut writer = store.writer(options)?;
    let written = writer.write_from(&mut stream);
    check_interrupt(&interrupted)?;
    if let Some(cause) = stream.error {
        return Err(unreadable(cause));
    }
    written?;
    Ok(writer.finish()?)
}

/// Moves the bar, ends early at Ctrl-C, and keeps the input's error apart from the store's.
struct Stream<'a> {
    file: File,
    bar: &'a Bar,
    interrupted: &'a AtomicBool,
    error: Option<io::Error>,
}

impl Read for Stream<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        check_interrupt(self.interrupted).map_err(|_| io::ErrorKind::Other)?;
        match self.file.read(out) {
            Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                Err(self.error.insert(cause).kind().into())
            }
            read => read.inspect(|&bytes| self.bar.advance(bytes as u64)),
        }
    }
}
