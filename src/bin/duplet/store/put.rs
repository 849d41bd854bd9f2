//! `put`: a file, a stream or a tree goes into the store.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use duplet::{Batch, Condition, PutOptions, Staged, Store};

use super::list::info_json;
use super::open::StoreFlags;
use super::prefix::Prefix;
use super::privacy::{Audience, Privacy};
use super::source::Stager;
use super::tree::{self, SaveFlags};
use super::upkeep::finish_upkeep;
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::process::catch_interrupts;
use crate::progress::Bar;
use crate::units::format_size;

#[derive(clap::Args)]
#[command(
    override_usage = "duplet put [OPTIONS] <STORE> <KEY> <FILE>
       duplet put -r [OPTIONS] <STORE> <PREFIX> <DIR>",
    after_help = "Examples:
  duplet put vault tax/2024.pdf ~/tax.pdf
  tar c projects | duplet put vault projects.tar - --layout rs:4+3
  duplet put -r vault photos ~/Pictures --delete"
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
        let mut options = PutOptions::new();
        if let Some(spec) = &self.layout {
            options = options.layout(spec.parse()?);
        }
        let store = self.store.open()?;
        if self.recursive {
            let (prefix, flags, pinned) = (Prefix::new(&self.key), self.tree, self.pinned);
            let (root, has_layout) = (self.file, self.layout.is_some());
            let save = tree::Save {
                store: store.clone(),
                prefix,
                root,
                options,
                has_layout,
                pinned,
                flags,
            };
            return save.run(console).inspect(|_| finish_upkeep(&store, console));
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
    if metadata.is_file() {
        let reach = if is_stdin { Audience::Everyone } else { Audience::above(path) };
        Privacy::new(store, console).check(&name, reach.reading(&metadata));
    }
    let bar = if file.is_terminal() {
        console.note("reading from the terminal; Ctrl-D ends the object");
        Bar::hidden()
    } else {
        console.progress("put", metadata.is_file().then_some(metadata.len()))
    };
    // Ctrl-C also ends a pipe's producer. Were it caught, that could pass for the end of the input.
    let interrupted = if metadata.is_file() { catch_interrupts() } else { Arc::default() };
    let stager = Stager { store, bar: &bar, interrupted: &interrupted };
    Ok(match metadata.is_file() && !is_stdin {
        true => stager.stage_file(&file, &metadata, &name, options)?,
        false => stager.stage(&file, &name, options)?,
    })
}
