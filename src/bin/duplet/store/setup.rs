//! `init` and `attach`: the two commands that write a STORE directory.

use std::ffi::OsString;

use clap::ValueHint;
use duplet::{Layout, Location, Store};
use serde_json::json;

use super::new_nodes::{
    warn_if_store_looks_like_a_node, warn_of_missing_mounts, warn_of_other_files,
};
use super::open::{ReadFlags, StoreFlags};
use super::status::node_json;
use crate::codes::Wishes;
use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::text::count;

/// A store with no nodes named gets the layout for this many, and as many nodes as that needs.
const TRIAL_NODES: usize = 7;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet init vault /mnt/a/vault /mnt/b/vault /mnt/c/vault /mnt/d/vault
  duplet init vault /mnt/disk{1..7}/vault --layout simplex:3
  duplet init vault /mnt/disk{1..12}/vault --prefer balanced --survive 3
  duplet init trial    # seven nodes inside trial/, to try things out")]
pub struct Init {
    #[command(flatten)]
    store: StoreFlags,
    /// A directory on each disk, or s3://ALIAS/BUCKET/PREFIX [default: STORE/node-0 and on]
    #[arg(value_name = "NODE", value_hint = ValueHint::DirPath)]
    nodes: Vec<OsString>,
    /// How data and parity are spread, such as rs:4+2 or copies:3
    /// [default: what `duplet plan` advises for the nodes; with none, simplex:3]
    #[arg(long, value_name = "SPEC", conflicts_with_all = ["prefer", "survive"])]
    layout: Option<String>,
    #[command(flatten)]
    wishes: Wishes,
    /// Let only the owner read the nodes' directories, and those of nodes that join later
    #[arg(long)]
    private: bool,
}

impl Init {
    pub fn run(self, console: &Console) -> Outcome {
        let (layout, advice): (Layout, _) = match &self.layout {
            Some(spec) => (spec.parse()?, None),
            None => {
                let advice = match self.nodes.len() {
                    0 => self.wishes.for_nodes(TRIAL_NODES)?,
                    _ => self.wishes.for_locations(&self.nodes)?,
                };
                (advice.recommended().clone(), Some(advice))
            }
        };
        warn_of_missing_mounts(&self.nodes, &self.store, console);
        warn_of_other_files(&self.nodes, console);
        warn_if_store_looks_like_a_node(&self.nodes, &self.store, console);
        let options = self.store.options().nodes(self.nodes.iter().map(Location::new));
        let options = options.private(self.private);
        let store = options.create(self.store.directory(), &layout)?;
        let exit = report("created", &store, &self.store, console)?;
        if let Some((roomier, percent)) = advice.as_ref().and_then(|it| self.wishes.roomier(it))
            && roomier.layout.nodes() <= self.nodes.len().max(layout.nodes())
        {
            let convert = format!("duplet convert STORE --layout {}", roomier.layout);
            console.note(format_args!(
                "`--prefer balanced` would hold {percent:.0}% more, with fewer ways to read; \
                 `{}` changes to it",
                self.store.command(&convert)
            ));
        }
        Ok(exit)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet attach vault /mnt/*/vault")]
pub struct Attach {
    #[command(flatten)]
    read: ReadFlags,
    /// The store's nodes, in any order; disks that were replaced may be among them
    #[arg(value_name = "NODE", required = true, value_hint = ValueHint::DirPath)]
    nodes: Vec<OsString>,
}

impl Attach {
    pub fn run(self, console: &Console) -> Outcome {
        let options = self.read.options().nodes(self.nodes.iter().map(Location::new));
        let flags = &self.read.store;
        report("attached", &options.attach(flags.directory())?, flags, console)
    }
}

fn report(verb: &str, store: &Store, flags: &StoreFlags, console: &Console) -> Outcome {
    let status = store.status()?;
    status.warnings.iter().for_each(|warning| console.warn(warning));
    let layout = &status.layout;
    if !status.healthy {
        let is_short = status.survives < layout.survives();
        let what = if is_short { "redundancy is short" } else { "the store needs attention" };
        console.warn(format_args!("{what}; see `{}`", flags.command("duplet status STORE")));
    }
    let json = json!({
        "layout": layout.to_string(),
        "overhead": layout.overhead(),
        "survives": status.survives,
        "survives_domains": status.survives_domains,
        "nodes": status.nodes.iter().map(node_json).collect::<Vec<_>>(),
        "warnings": status.warnings,
    });
    let text = format!(
        "{verb} {:?}: {} on {layout}, which uses {:.2}x the data's size; the store survives {}",
        flags.directory(),
        count(status.nodes.iter().filter(|node| node.name.is_some()).count(), "node"),
        layout.overhead(),
        count(status.survives, if status.healthy { "lost node" } else { "more lost node" }),
    );
    console.summarize(&json, text)?;
    Ok(Exit::Done)
}
