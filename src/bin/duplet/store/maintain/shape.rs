//! `add`, `drain`, `rebalance`, `convert` and `compact`: changing where and how data lies.

use std::ffi::OsString;

use duplet::tree::Prefix;
use duplet::{Layout, Location};
use serde_json::json;

use super::job::{Aim, Job, Limits};
use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::store::new_nodes::{warn_of_missing_mounts, warn_of_other_files};
use crate::store::open::StoreFlags;

/// The arguments of every command that moves data.
#[derive(clap::Args)]
struct Mover {
    #[command(flatten)]
    store: StoreFlags,
    #[command(flatten)]
    limits: Limits,
}

impl Mover {
    fn job(&self, name: &'static str, aim: Aim) -> Job<'_> {
        Job { name, aim, store: &self.store, limits: &self.limits }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet add vault /mnt/h/vault && duplet rebalance vault")]
pub struct Add {
    #[command(flatten)]
    store: StoreFlags,
    /// An empty directory on each new disk, or s3://ALIAS/BUCKET/PREFIX; or a node whose drain is to
    /// be called off
    #[arg(value_name = "NODE", required = true, value_hint = clap::ValueHint::DirPath)]
    nodes: Vec<OsString>,
}

impl Add {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.store.open()?;
        warn_of_missing_mounts(&self.nodes, &self.store, console);
        warn_of_other_files(&self.nodes, console);
        let earlier = store.counters();
        let names = store.add(self.nodes.iter().map(Location::new))?;
        for (given, name) in self.nodes.iter().zip(&names) {
            if *given != **name && earlier.iter().any(|it| *given == *it.node) {
                console.warn(format_args!(
                    "{given:?} was taken for a directory, since the node of that name is not being \
                     drained; to undo that, drain {name}"
                ));
            }
        }
        let warnings = store.status()?.warnings;
        warnings.iter().for_each(|warning| console.warn(warning));
        let next =
            self.store.command("`duplet rebalance STORE` moves a fair share of the data over");
        let text = format!("added as {}; {next}", names.join(", "));
        console.summarize(&json!({ "added": names, "warnings": warnings }), text)?;
        Ok(Exit::Done)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet drain vault node-3")]
pub struct Drain {
    #[command(flatten)]
    mover: Mover,
    /// The node to take out of the store, by name (such as node-2) or location
    node: String,
}

impl Drain {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.mover.store.open()?;
        self.mover
            .job("drain", Aim::MoveAll)
            .run(console, |maintenance| store.drain(&self.node, &maintenance))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet rebalance vault --bwlimit 100M")]
pub struct Rebalance {
    #[command(flatten)]
    mover: Mover,
}

impl Rebalance {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.mover.store.open()?;
        self.mover
            .job("rebalance", Aim::Move)
            .run(console, |maintenance| store.rebalance(&maintenance))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet convert vault --layout simplex:3
  duplet convert vault --layout rs:4+3 --prefix archive")]
pub struct Convert {
    #[command(flatten)]
    mover: Mover,
    /// The new layout; without --prefix, it also becomes the default
    #[arg(long, value_name = "SPEC")]
    layout: String,
    /// Only this key, and the keys below it; whole path segments must match
    #[arg(long)]
    prefix: Option<String>,
}

impl Convert {
    pub fn run(self, console: &Console) -> Outcome {
        let layout: Layout = self.layout.parse()?;
        let store = self.mover.store.open()?;
        let prefix = self.prefix.as_deref().map(Prefix::new);
        if let Some(prefix) = &prefix {
            prefix.check_exists(&*store)?;
        }
        let folder = prefix.as_ref().map(Prefix::folder);
        self.mover
            .job("convert", Aim::MoveAll)
            .run(console, |limits| store.convert(&layout, folder, &limits))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet compact vault")]
pub struct Compact {
    #[command(flatten)]
    mover: Mover,
}

impl Compact {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.mover.store.open()?;
        self.mover.job("compact", Aim::Move).run(console, |maintenance| store.compact(&maintenance))
    }
}
