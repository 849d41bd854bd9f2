//! `cp` and `mv`: copy or rename a key or a prefix, moving no data.

use duplet::Store;
use duplet::tree::{Report, Transfer, Watch};
use serde_json::json;

use super::open::StoreFlags;
use super::upkeep::finish_upkeep;
use super::watching::{conclude, watch};
use crate::console::Console;
use crate::failure::Outcome;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet cp vault notes.txt notes.old
  duplet cp -r vault projects/site projects/site-2025")]
pub struct Cp {
    #[command(flatten)]
    flags: TransferFlags,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet mv vault inbox/tax.pdf tax/
  duplet mv -r vault photos/2019 archive/photos/2019")]
pub struct Mv {
    #[command(flatten)]
    flags: TransferFlags,
}

#[derive(clap::Args)]
struct TransferFlags {
    #[command(flatten)]
    store: StoreFlags,
    /// A key; with -r, a prefix
    from: String,
    /// The new key, or its folder with a slash at the end; with -r, the prefix that takes the place
    /// of FROM
    to: String,
    /// Take the prefix's own key and every key below it
    #[arg(short, long)]
    recursive: bool,
    /// Replace the keys that exist
    #[arg(long)]
    overwrite: bool,
}

type Call = fn(&Transfer, &Store, &str, &str, &Watch<'_>) -> duplet::Result<Report>;

impl Cp {
    pub fn run(self, console: &Console) -> Outcome {
        self.flags.run(Transfer::copy, ["cp", "copied"], console)
    }
}

impl Mv {
    pub fn run(self, console: &Console) -> Outcome {
        self.flags.run(Transfer::rename, ["mv", "moved"], console)
    }
}

impl TransferFlags {
    fn run(&self, call: Call, [name, verb]: [&str; 2], console: &Console) -> Outcome {
        let (store, bar) = (self.store.open()?, console.progress(name, None));
        let transfer = Transfer::new().recursive(self.recursive).overwrite(self.overwrite);
        let report = call(&transfer, &store, &self.from, &self.to, &watch(console, &bar, |_| {}));
        bar.finish();
        let exit = conclude(report?, (verb, ""), json!({}), console)?;
        if self.recursive {
            finish_upkeep(&store, console);
        }
        Ok(exit)
    }
}
