//! `snapshot`: takes, lists, restores and deletes named snapshots.

use std::time::{Duration, SystemTime};

use duplet::tree::Prefix;
use duplet::{ErrorKind, RestoreSnapshot, Restored, SnapshotOptions};
use serde_json::{Value, json};

use super::open::{ReadFlags, StoreFlags};
use super::upkeep::finish_upkeep;
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::text::{count, table};
use crate::units::{format_size, format_time, parse_duration};

#[derive(clap::Subcommand)]
pub enum Snapshot {
    /// Keep the whole store as it is now; writes no data
    Create(Create),
    /// List the snapshots, the oldest first
    List(List),
    /// Put back what a snapshot has; moves no data
    Restore(Restore),
    /// Delete snapshots, and let their space go
    Delete(Delete),
}

impl Snapshot {
    pub fn run(self, console: &Console) -> Outcome {
        match self {
            Self::Create(command) => command.run(console)?,
            Self::List(command) => command.run(console)?,
            Self::Restore(command) => command.run(console)?,
            Self::Delete(command) => command.run(console)?,
        }
        Ok(Exit::Done)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet snapshot create vault before-sorting
  duplet snapshot create vault nightly-$(date +%F) --expires 30d

What is later overwritten or deleted takes space until the last snapshot that has it goes.")]
pub struct Create {
    #[command(flatten)]
    store: StoreFlags,
    /// Up to 255 bytes, without a slash
    name: String,
    /// Have it deleted once it is this old, such as 30d
    #[arg(long, value_name = "TIME", value_parser = parse_lifetime)]
    expires: Option<Duration>,
}

/// Elsewhere a bare number is seconds, but whoever writes `--expires 30` means days.
fn parse_lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = parse_duration(text)?;
    if !lifetime.is_zero() && !text.contains(char::is_alphabetic) {
        return Err(format!("give a unit, as in {}d for days", text.trim()));
    }
    Ok(lifetime)
}

impl Create {
    fn run(self, console: &Console) -> Outcome<()> {
        let options = SnapshotOptions::new();
        let options = self.expires.map_or(options, |lifetime| options.expires_in(lifetime));
        let snapshot = self.store.open()?.snapshots().create(&self.name, options)?;
        let mut text = format!("took the snapshot {:?}", snapshot.name());
        if let Some(time) = snapshot.expires() {
            text += &format!(", which expires at {}", format_time(time));
        }
        console.summarize(&to_json(&snapshot), text)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet snapshot list vault
  duplet snapshot list vault --json | jq -r '.snapshots[].name'")]
pub struct List {
    #[command(flatten)]
    read: ReadFlags,
}

impl List {
    fn run(self, console: &Console) -> Outcome<()> {
        let snapshots = self.read.open(console)?.snapshots().list();
        let json = json!({ "snapshots": snapshots.iter().map(to_json).collect::<Vec<_>>() });
        if snapshots.is_empty() {
            console.note("there are no snapshots");
            return console.report(&json, "");
        }
        let mut rows = vec![["name", "created", "expires"].map(String::from).to_vec()];
        for snapshot in &snapshots {
            let has_expired = snapshot.expires().is_some_and(|time| time <= SystemTime::now());
            let expires = match (snapshot.expires().map(format_time), snapshot.gives_way()) {
                (Some(time), _) if has_expired => {
                    format!("{time}: EXPIRED, and goes with the next write")
                }
                (Some(time), true) => format!("{time}, or when space runs out"),
                (Some(time), false) => time,
                (None, true) => "when space runs out".to_owned(),
                (None, false) => "never".to_owned(),
            };
            rows.push(vec![snapshot.name().to_owned(), format_time(snapshot.created()), expires]);
        }
        console.report(&json, table("lll", &rows))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet snapshot restore vault nightly-2026-05-01 photos/2019
  duplet snapshot restore vault before-sorting --delete

What it overwrites or deletes is gone, unless another snapshot has it. It is safe to interrupt, and
a rerun does the rest.")]
pub struct Restore {
    #[command(flatten)]
    store: StoreFlags,
    /// The snapshot
    name: String,
    /// Only this key, and the keys below it; whole path segments must match
    prefix: Option<String>,
    /// Also delete the keys there that the snapshot lacks
    #[arg(long)]
    delete: bool,
}

impl Restore {
    fn run(self, console: &Console) -> Outcome<()> {
        let (store, text) = (self.store.open()?, self.prefix.unwrap_or_default());
        let (view, prefix) = (store.snapshots().view(&self.name)?, Prefix::new(&text));
        let is_lacking = prefix.objects(&view).next().transpose()?.is_none();
        if is_lacking && !self.delete && !prefix.is_everything() {
            let message = format!(
                "the snapshot {:?} has no key under {prefix}; a prefix matches whole path segments",
                self.name
            );
            return Err(Failure::new(ErrorKind::NotFound, message));
        }
        let (options, spinner) =
            (RestoreSnapshot::new().prefix(text).delete(self.delete), console.spinner("restore"));
        let restored = store.snapshots().restore(&self.name, &options);
        spinner.finish();
        let Restored { objects, bytes, deleted, .. } = restored?;
        finish_upkeep(&store, console);
        let mut text = format!("restored {} ({})", count(objects, "object"), format_size(bytes));
        if self.delete {
            text += &format!(", deleted {deleted}");
        }
        console.summarize(&json!({ "restored": objects, "bytes": bytes, "deleted": deleted }), text)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet snapshot delete vault before-sorting nightly-2026-05-01

It works on full disks. If a name is wrong, none is deleted. Small objects are stored together, so
their space comes back with upkeep, or at once with `duplet compact`.")]
pub struct Delete {
    #[command(flatten)]
    store: StoreFlags,
    /// The snapshots
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
}

impl Delete {
    fn run(self, console: &Console) -> Outcome<()> {
        let mut names: Vec<_> = self.names.iter().map(String::as_str).collect();
        names.sort_unstable();
        names.dedup();
        let (store, spinner) = (self.store.open()?, console.spinner("delete"));
        let deleted = store.snapshots().delete(&names);
        spinner.finish();
        deleted?;
        let text = format!("deleted {}", count(names.len(), "snapshot"));
        console.summarize(&json!({ "deleted": names.len() }), text)
    }
}

fn to_json(snapshot: &duplet::Snapshot) -> Value {
    json!({
        "name": snapshot.name(),
        "created": format_time(snapshot.created()),
        "expires": snapshot.expires().map(format_time),
        "gives_way": snapshot.gives_way(),
    })
}
