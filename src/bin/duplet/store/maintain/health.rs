//! `scrub`, `repair` and `replace`: finding damage and mending it.

use std::ffi::OsString;
use std::time::Duration;

use duplet::{Location, Maintenance, Replacement};

use super::job::{Aim, Job, Limits};
use crate::console::Console;
use crate::failure::{Failure, Outcome};
use crate::store::new_nodes::warn_of_other_files;
use crate::store::open::{ReadFlags, StoreFlags};
use crate::text::count;
use crate::units::parse_duration;

#[derive(clap::Args)]
struct Age {
    /// Read only the data not verified for this long, such as 30d
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    older_than: Option<Duration>,
}

impl Age {
    fn limit(&self, maintenance: Maintenance) -> Maintenance {
        match self.older_than {
            Some(age) => maintenance.older_than(age),
            None => maintenance,
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet scrub vault
  duplet scrub vault --older-than 30d --max-time 1h --bwlimit 50M

Exits with 0 if healthy, 3 if redundancy is short, and 1 if some data cannot be read.")]
pub struct Scrub {
    #[command(flatten)]
    read: ReadFlags,
    #[command(flatten)]
    age: Age,
    #[command(flatten)]
    limits: Limits,
}

impl Scrub {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.read.open(console)?;
        Job { name: "scrub", aim: Aim::Check, store: &self.read.store, limits: &self.limits }
            .run(console, |maintenance| store.scrub(&self.age.limit(maintenance)))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet repair vault
  duplet repair vault --known    # after a scrub, or when a disk is back

Exits with 0 if healthy, 3 if redundancy is still short, and 1 if some data cannot be read.")]
pub struct Repair {
    #[command(flatten)]
    store: StoreFlags,
    /// Mend only what is already known to be missing or damaged
    #[arg(long, conflicts_with = "older_than")]
    known: bool,
    #[command(flatten)]
    age: Age,
    #[command(flatten)]
    limits: Limits,
}

impl Repair {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.store.open()?;
        Job { name: "repair", aim: Aim::Mend, store: &self.store, limits: &self.limits }
            .run(console, |all| store.repair(&self.age.limit(all).known_only(self.known)))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet replace vault node-2    # a new disk is mounted where the old one was
  duplet replace vault node-2 node-5 --with /mnt/h/vault --with /mnt/i/vault

Without --with, a node that is well stays as it is. Exits with 0 if healthy, 3 if redundancy is still
short, 1 if some data cannot be read, and 6 if --max-time left an old disk in use.")]
pub struct Replace {
    #[command(flatten)]
    store: StoreFlags,
    /// The lost or failing nodes, by name (such as node-2) or location
    #[arg(value_name = "NODE", required = true)]
    nodes: Vec<String>,
    /// An empty directory for each NODE, in the same order [default: its old location]
    #[arg(long = "with", value_name = "NEW", value_hint = clap::ValueHint::DirPath)]
    successors: Vec<OsString>,
    #[command(flatten)]
    limits: Limits,
}

impl Replace {
    pub fn run(self, console: &Console) -> Outcome {
        let seats = self.nodes.iter().map(Replacement::new);
        let replacements: Vec<_> = match self.successors.len() {
            0 => seats.collect(),
            given if given == self.nodes.len() => {
                seats.zip(&self.successors).map(|(old, new)| old.with(Location::new(new))).collect()
            }
            given => {
                return Err(Failure::usage(format!(
                    "{} to replace, but {}; give --with once for each, or not at all",
                    count(self.nodes.len(), "node"),
                    count(given, "new location"),
                )));
            }
        };
        let store = self.store.open()?;
        warn_of_other_files(&self.successors, console);
        Job { name: "replace", aim: Aim::Replace, store: &self.store, limits: &self.limits }
            .run(console, |maintenance| store.replace(&replacements, &maintenance))
    }
}
