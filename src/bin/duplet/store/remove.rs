//! `rm`: deletes keys, or all under a prefix.
//!
//! Invariant: keys named one by one go together or not at all, so a mistyped key deletes nothing.

use duplet::tree::Prefix;
use duplet::{Batch, Condition, ErrorKind, Info, Store};
use serde_json::json;

use super::open::StoreFlags;
use super::upkeep::finish_upkeep;
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::text::{count, printable};
use crate::units::format_size;

/// Bounds the memory of a delete, and how long it keeps other writers waiting.
const DELETES_A_COMMIT: usize = 4096;

#[derive(clap::Args)]
#[command(
    override_usage = "duplet rm [OPTIONS] <STORE> <KEY>...
       duplet rm -r [OPTIONS] <STORE> <PREFIX>",
    after_help = "Examples:
  duplet rm vault tax/2016.pdf tax/2017.pdf
  duplet rm -r vault photos/2019 --dry-run"
)]
pub struct Rm {
    #[command(flatten)]
    store: StoreFlags,
    /// The keys to delete; with -r, one prefix
    #[arg(value_name = "KEY", required_unless_present = "all")]
    keys: Vec<String>,
    /// Delete the prefix's own key and every key below it
    #[arg(short, long)]
    recursive: bool,
    /// With -r: allow the empty prefix, which deletes everything
    #[arg(long, requires = "recursive")]
    all: bool,
    /// Pass over keys that do not exist
    #[arg(short, long)]
    force: bool,
    /// List what would be deleted, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

#[derive(Default)]
struct Removed {
    objects: u64,
    bytes: u64,
    /// Kept only by a dry run.
    keys: Vec<String>,
}

impl Rm {
    pub fn run(self, console: &Console) -> Outcome {
        let mut removed = Removed::default();
        if self.recursive {
            let prefix = self.prefix()?;
            let store = self.store.open()?;
            let outcome = self.remove_under(&store, &prefix, &mut removed);
            outcome.map_err(|failure| failure.after_deleting(removed.objects))?;
            finish_upkeep(&store, console);
        } else {
            let store = self.store.open()?;
            self.remove(&store, &self.look_up(&store)?, &mut removed)?;
        }
        let Removed { objects, bytes, keys } = removed;
        let amount = format!("{} ({})", count(objects, "object"), format_size(bytes));
        let mut json = json!({ "deleted": objects, "bytes": bytes, "dry_run": self.dry_run });
        if self.dry_run {
            let lines: Vec<_> = keys.iter().map(|key| printable(key)).collect();
            json["keys"] = json!(keys);
            console.report(&json, lines.join("\n"))?;
            console.note(format_args!("would delete {amount}"));
        } else {
            console.summarize(&json, format_args!("deleted {amount}"))?;
        }
        Ok(Exit::Done)
    }

    fn prefix(&self) -> Outcome<Prefix> {
        let prefix = match &self.keys[..] {
            [] => Prefix::new(""),
            [text] => Prefix::new(text),
            _ => return Err(Failure::usage("rm -r takes one prefix; run it once for each")),
        };
        if prefix.is_everything() && !self.all {
            return Err(Failure::usage(
                "an empty prefix deletes every key; add --all to mean that",
            ));
        }
        Ok(prefix)
    }

    fn look_up(&self, store: &Store) -> Outcome<Vec<Info>> {
        let keys: std::collections::BTreeSet<_> = self.keys.iter().collect();
        let mut infos = Vec::new();
        for key in keys {
            match store.info(key) {
                Err(error) if error.kind() == ErrorKind::NotFound && self.force => {}
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    let message = format!(
                        "no such key {key:?}, so nothing was deleted; -r deletes a prefix, and \
                         --force passes over missing keys"
                    );
                    return Err(Failure::new(error.kind(), message));
                }
                info => infos.push(info?),
            }
        }
        Ok(infos)
    }

    fn remove_under(&self, store: &Store, prefix: &Prefix, removed: &mut Removed) -> Outcome<()> {
        if !self.force {
            prefix.check_exists(store)?;
        }
        let mut objects = prefix.objects(store).peekable();
        while objects.peek().is_some() {
            let infos: duplet::Result<Vec<_>> = objects.by_ref().take(DELETES_A_COMMIT).collect();
            self.remove(store, &infos?, removed)?;
        }
        Ok(())
    }

    fn remove(&self, store: &Store, infos: &[Info], removed: &mut Removed) -> Outcome<()> {
        let keys = infos.iter().map(Info::key);
        match self.dry_run {
            true => removed.keys.extend(keys.map(String::from)),
            false => delete_together(store, keys)?,
        }
        removed.objects += infos.len() as u64;
        removed.bytes += infos.iter().map(Info::size).sum::<u64>();
        Ok(())
    }
}

/// Deletes the keys in one commit.
fn delete_together<'a>(store: &Store, keys: impl Iterator<Item = &'a str>) -> Outcome<()> {
    let mut batch = Batch::new();
    for key in keys {
        batch.delete(key, Condition::Always);
    }
    if !batch.is_empty() {
        store.commit(batch)?;
    }
    Ok(())
}
