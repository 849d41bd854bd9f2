//! `duplet plan`: the layouts that suit some disks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use duplet::{Advice, Choice, Layout, Options};
use serde_json::{Value, json};

use super::{layout_json, reads_per_cell, rebuild_costs};
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::text::{count, table};
use crate::units::{format_size, parse_size};

const LEGEND: &str = "\
nodes     how many of the nodes each stripe lies on
reading   lost nodes that all data survives
writing   nodes that can be away while the store still takes writes
ways      disjoint ways to read a part, in parallel
rebuild   cells read for each cell rebuilt";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("disks").required(true), after_help = "Example:
  duplet plan --nodes 7
  duplet plan --sizes 4TB,4TB,2TB,2TB,1TB --survive 2
  duplet plan /mnt/a /mnt/b /mnt/c /mnt/d")]
pub struct Plan {
    /// The directories that will be the nodes; their free space counts
    #[arg(value_name = "NODE", group = "disks")]
    directories: Vec<PathBuf>,
    /// The number of nodes, all of one size
    #[arg(long, value_name = "N", group = "disks")]
    nodes: Option<usize>,
    /// The nodes' sizes, separated by commas
    #[arg(long, group = "disks", value_delimiter = ',', value_parser = parse_size)]
    sizes: Vec<u64>,
    /// The lost nodes to survive [default: 1, 2 from four nodes on, 3 from seven]
    #[arg(long, value_name = "F")]
    survive: Option<usize>,
}

impl Plan {
    pub fn run(mut self, console: &Console) -> Outcome {
        if !self.directories.is_empty() {
            self.sizes = free_bytes(&self.directories)?;
            let disks = Options::new().nodes(&self.directories).node_disks()?;
            for path in self.directories.iter().filter(|path| !path.exists()) {
                console.note(format_args!(
                    "{path:?} does not exist; counting the disk that it would be made on"
                ));
            }
            if disks.iter().collect::<BTreeSet<_>>().len() < disks.len() {
                console.warn(
                    "some of these directories share a disk: they divide its space, and are lost \
                     together if it fails",
                );
            }
        }
        let advice = match self.nodes {
            Some(nodes) => Advice::for_nodes(nodes, self.survive)?,
            None => Advice::for_sizes(&self.sizes, self.survive)?,
        };
        let nodes = self.nodes.unwrap_or(self.sizes.len());
        let heading =
            ["layout", "nodes", "disk", "usable", "reading", "writing", "ways", "rebuild", ""];
        let (layouts, rows): (Vec<_>, Vec<_>) =
            advice.choices().iter().map(|x| describe(x, nodes)).unzip();
        let rows = [vec![heading.map(String::from).to_vec()], rows].concat();
        let recommended = advice.recommended().to_string();
        let text = format!(
            "For {}, surviving the loss of {}, `duplet init` takes {recommended}.\n\n{}\n{LEGEND}",
            count(nodes, "node"),
            advice.survives(),
            table("lrrrrrrrl", &rows),
        );
        let json = json!({
            "nodes": nodes, "survives": advice.survives(), "recommended": recommended, "layouts": layouts,
        });
        console.report(&json, text)?;
        Ok(Exit::Done)
    }
}

/// The first choice of `duplet plan` for these nodes. If one cannot be measured, as a bucket
/// cannot, they count as equal.
pub fn advise(nodes: &[impl AsRef<Path>]) -> Outcome<Layout> {
    let advice = match free_bytes(nodes) {
        Ok(sizes) => Advice::for_sizes(&sizes, None)?,
        Err(_) => Advice::for_nodes(nodes.len(), None)?,
    };
    Ok(advice.recommended().clone())
}

fn describe(choice: &Choice, nodes: usize) -> (Value, Vec<String>) {
    let layout = &choice.layout;
    let rebuild = reads_per_cell(layout, &rebuild_costs(layout));
    let more = json!({
        "survives_writing": choice.survives_writing,
        "usable_bytes": choice.usable_bytes,
        "rebuild_reads": rebuild,
    });
    let remark = match (layout.is_xor(), layout.is_direct()) {
        (false, _) => "for cold data",
        (_, false) => "reads need decoding",
        _ => "",
    };
    let in_nodes = || format!("{:.2} nodes", nodes as f64 / layout.overhead());
    let row = vec![
        layout.to_string(),
        layout.nodes().to_string(),
        format!("{:.2}x", layout.overhead()),
        choice.usable_bytes.map_or_else(in_nodes, format_size),
        layout.survives().to_string(),
        choice.survives_writing.to_string(),
        layout.availability().to_string(),
        rebuild.map_or("-".into(), |reads| format!("{reads:.2}")),
        remark.into(),
    ];
    (layout_json(layout, more), row)
}

/// Each directory's share of the free space of its file system or pool.
fn free_bytes(directories: &[impl AsRef<Path>]) -> Outcome<Vec<u64>> {
    let directories: Vec<&Path> = directories.iter().map(AsRef::as_ref).collect();
    for directory in &directories {
        if directory.as_os_str().as_encoded_bytes().starts_with(b"s3://") {
            return Err(Failure::usage("a bucket has no size to measure; use --nodes or --sizes"));
        }
        if directory.ancestors().find(|path| path.exists()).is_some_and(|path| !path.is_dir()) {
            return Err(Failure::usage(format!(
                "cannot measure {directory:?}: not a directory; give a directory"
            )));
        }
    }
    let shares = Options::new().nodes(directories.iter().copied()).node_free_bytes();
    let shares = shares.map_err(|error| Failure::usage(format!("{error}; give a directory")))?;
    Ok(shares.into_iter().map(Option::unwrap_or_default).collect())
}
