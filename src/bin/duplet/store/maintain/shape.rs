//! `add`, `drain`, `rebalance`, `convert` and `compact`: changing where and how data lies.

use std::ffi::OsString;
use std::path::Path;

use duplet::tree::Prefix;
use duplet::{Layout, Location, NodeState, Store};
use serde_json::json;

use super::job::{Aim, Job, Limits};
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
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
        let locations = self.nodes.iter().map(|node| locate(&store, node));
        let names = store.add(locations.collect::<Outcome<Vec<_>>>()?)?;
        let warnings = store.status()?.warnings;
        warnings.iter().for_each(|warning| console.warn(warning));
        let next =
            self.store.command("`duplet rebalance STORE` moves a fair share of the data over");
        let text = format!("added as {}; {next}", names.join(", "));
        console.summarize(&json!({ "added": names, "warnings": warnings }), text)?;
        Ok(Exit::Done)
    }
}

/// The name of one of the store's nodes stands for that node, unless a directory here has that name.
fn locate(store: &Store, node: &OsString) -> Outcome<Location> {
    let named = store.health().nodes.into_iter().find(|it| *node == *it.name);
    match named.filter(|_| !Path::new(node).exists()) {
        None => Ok(Location::new(node)),
        Some(known) if matches!(known.state, NodeState::Online | NodeState::Stale) => {
            Ok(Location::new(known.location))
        }
        Some(known) => Err(Failure::usage(format!(
            "{0} is in the store already, and is {1}; `duplet replace` gives it a new disk, and \
             ./{0} would name a directory",
            known.name, known.state
        ))),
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
