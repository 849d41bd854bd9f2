//! The STORE argument, and the flags that say how to open it.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

use duplet::tree::Source;
use duplet::{Options, Store, View};

use crate::console::Console;
use crate::failure::Outcome;
use crate::text::shell_word;
use crate::units::{parse_duration, parse_nonzero_duration};

const HEADING: &str = "Opening the store";

#[derive(clap::Args)]
pub struct StoreFlags {
    /// The store's directory, which holds duplet.toml
    #[arg(value_name = "STORE", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// How long to wait for another writer to give way
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    #[arg(help_heading = HEADING)]
    lock_wait: Duration,
    /// How long a node that is needed may make no progress before it counts as hung
    #[arg(long, value_name = "TIME", value_parser = parse_timeout, help_heading = HEADING)]
    io_timeout: Option<Duration>,
    /// How long to wait for a sleeping disk before going on without it
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = parse_duration)]
    #[arg(help_heading = HEADING)]
    wake_time: Duration,
}

impl StoreFlags {
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn options(&self) -> Options {
        let options = Options::new().lock_wait(self.lock_wait).wake_time(self.wake_time);
        match self.io_timeout {
            Some(timeout) => options.io_timeout(timeout),
            None => options,
        }
    }

    pub fn open(&self) -> Outcome<OpenStore> {
        Ok(OpenStore(self.options().open(&self.directory)?))
    }

    /// A command such as `duplet repair STORE`, made ready to paste into a shell.
    pub fn command(&self, template: &str) -> String {
        template.replacen("STORE", &shell_word(&self.directory.to_string_lossy()), 1)
    }
}

/// A store that a command may write to. However the command ends, a disk that has missed its
/// commits then gets the time to wake and catch up.
pub struct OpenStore(Store);

impl Deref for OpenStore {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}

impl Drop for OpenStore {
    fn drop(&mut self) {
        // The library warns of a node that stays behind, and the commits are durable without it.
        let _ = self.0.catch_up_nodes();
    }
}

/// The flags of a command that only reads.
#[derive(clap::Args)]
pub struct ReadFlags {
    #[command(flatten)]
    pub store: StoreFlags,
    /// Open even with too few nodes to be sure that the newest changes are seen
    #[arg(long, help_heading = HEADING)]
    stale_ok: bool,
}

impl ReadFlags {
    pub fn options(&self) -> Options {
        self.store.options().stale_ok(self.stale_ok)
    }

    pub fn open(&self, console: &Console) -> Outcome<Store> {
        self.open_with(self.options(), console)
    }

    pub fn open_with(&self, options: Options, console: &Console) -> Outcome<Store> {
        let store = options.open(&self.store.directory)?;
        if !store.is_current() {
            console.warn(
                "too few nodes are present to be sure that this is current: recent puts may be \
                 missing, and deleted or overwritten objects may be back",
            );
        }
        Ok(store)
    }
}

/// The flags of a command that reads objects.
#[derive(clap::Args)]
pub struct SourceFlags {
    #[command(flatten)]
    read: ReadFlags,
    /// Read the store as this snapshot has it
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
}

impl SourceFlags {
    /// The snapshot, or the store as it is at one moment.
    pub fn view(&self, console: &Console) -> Outcome<View> {
        let store = self.read.open(console)?;
        Ok(self.snapshot_of(&store)?.unwrap_or_else(|| store.view()))
    }

    /// The snapshot, or the store as it goes on, so that what others write meanwhile cannot fail a long read.
    pub fn open(&self, memory_map: bool, console: &Console) -> Outcome<Box<dyn Source>> {
        let store = self.read.open_with(self.read.options().memory_map(memory_map), console)?;
        Ok(match self.snapshot_of(&store)? {
            Some(snapshot) => Box::new(snapshot),
            None => Box::new(store),
        })
    }

    fn snapshot_of(&self, store: &Store) -> Outcome<Option<View>> {
        Ok(self.snapshot.as_ref().map(|name| store.snapshots().view(name)).transpose()?)
    }
}

pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    parse_nonzero_duration(text, "every node would count as hung; give a time above zero")
}
