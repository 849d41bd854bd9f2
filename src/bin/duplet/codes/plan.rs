//! `duplet plan`: the layouts that suit some disks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use duplet::{Advice, Choice, Options, Preference};
use serde_json::{Value, json};

use super::{layout_json, reads_per_cell, rebuild_costs};
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::text::{count, table};
use crate::units::{format_size, parse_size};

const PREFERENCES: &str = "\
reads     For data in use: the most ways round a busy, slow or dead disk.
balanced  More space, with one cheap way round a disk, and costlier ones round a second.
space     For cold data: going round a dead disk takes reads from most of the others.";

const LEGEND: &str = "\
spans            how many of the nodes each stripe lies on
1 GB takes       the disk that it uses, on all nodes together
may fail         lost nodes that all data survives
may be away      nodes that can be away while the store still takes writes
ways             disjoint ways to read a part, in parallel
rebuilding 1 GB  what is read from the other nodes to rebuild that much of a lost one";

/// What `plan` and `init` choose a layout by.
#[derive(clap::Args)]
pub struct Wishes {
    /// What matters most [default: reads]
    #[arg(long, value_enum, ignore_case = true)]
    prefer: Option<Prefer>,
    /// How many nodes may fail [default: 1 of up to 3 nodes, 2 of 4 to 6, and 3 of more]
    #[arg(long, value_name = "F")]
    survive: Option<usize>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
enum Prefer {
    /// The most ways around a slow or dead disk: a PIR array code
    #[default]
    Reads,
    /// More room for data, and still two reads to rebuild a block: a layered code
    Balanced,
    /// The most room for data: Reed-Solomon, as in RAID-Z
    Space,
}

impl Prefer {
    const ALL: [Self; 3] = [Self::Reads, Self::Balanced, Self::Space];

    fn name(self) -> &'static str {
        match self {
            Self::Reads => "reads",
            Self::Balanced => "balanced",
            Self::Space => "space",
        }
    }

    fn preference(self) -> Preference {
        match self {
            Self::Reads => Preference::Reads,
            Self::Balanced => Preference::Balanced,
            Self::Space => Preference::Space,
        }
    }
}

impl Wishes {
    /// For nodes of equal size.
    pub fn for_nodes(&self, nodes: usize) -> Outcome<Advice> {
        Ok(Advice::for_nodes(nodes, self.survive)?.prefer(self.preference()))
    }

    /// If a node cannot be measured, as a bucket cannot, all count as equal.
    pub fn for_locations(&self, nodes: &[impl AsRef<Path>]) -> Outcome<Advice> {
        match free_bytes(nodes) {
            Ok(sizes) => self.for_sizes(&sizes),
            Err(_) => self.for_nodes(nodes.len()),
        }
    }

    /// For a user who has stated no preference: the layered code, and the percentage more that it holds.
    pub fn roomier<'a>(&self, advice: &'a Advice) -> Option<(&'a Choice, f64)> {
        let room = |it: &Choice| it.usable_bytes.map_or(it.layout.overhead().recip(), |x| x as f64);
        let balanced = advice.choice(Preference::Balanced);
        let percent = 100.0 * (room(balanced) / room(advice.choice(Preference::Reads)) - 1.0);
        (self.prefer.is_none() && percent.is_finite() && percent >= 1.0)
            .then_some((balanced, percent))
    }

    fn for_sizes(&self, sizes: &[u64]) -> Outcome<Advice> {
        Ok(Advice::for_sizes(sizes, self.survive)?.prefer(self.preference()))
    }

    fn preference(&self) -> Preference {
        self.prefer.unwrap_or_default().preference()
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("disks").required(true), after_help = "Example:
  duplet plan --nodes 7
  duplet plan --sizes 4TB,4TB,2TB,2TB,1TB --survive 2
  duplet plan /mnt/a /mnt/b /mnt/c /mnt/d --all")]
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
    #[command(flatten)]
    wishes: Wishes,
    /// List every layout that suits, and those that survive one more loss
    #[arg(long)]
    all: bool,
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
            Some(nodes) => self.wishes.for_nodes(nodes)?,
            None => self.wishes.for_sizes(&self.sizes)?,
        };
        let nodes = self.nodes.unwrap_or(self.sizes.len());
        let costed = |choice| Costed::new(choice, nodes);
        let preferred = Prefer::ALL.map(|it| (it.name(), costed(advice.choice(it.preference()))));
        let all: Vec<_> = advice.choices().iter().map(costed).collect();

        let (prefer, recommended) = (self.wishes.prefer.unwrap_or_default(), advice.recommended());
        let flag = |name: &str, value: Option<String>| value.map(|it| format!(" --{name} {it}"));
        let flags = [
            flag("prefer", self.wishes.prefer.map(|it| it.name().to_owned())),
            flag("survive", self.wishes.survive.map(|losses| losses.to_string())),
        ];
        let text = format!(
            "For {}, surviving the loss of {}, `duplet init{}` takes {recommended}.\n\n{}\n\
             {PREFERENCES}\n\n{}",
            count(nodes, "node"),
            advice.survives(),
            flags.into_iter().flatten().collect::<String>(),
            short_table(&preferred),
            if self.all { full_table(&all) } else { "`--all` lists more layouts.".to_owned() },
        );
        let choices = preferred.iter().map(|(name, it)| ((*name).to_owned(), it.json()));
        let json = json!({
            "nodes": nodes,
            "survives": advice.survives(),
            "prefer": prefer.name(),
            "recommended": recommended.to_string(),
            "choices": choices.collect::<serde_json::Map<_, _>>(),
            "layouts": all.iter().map(Costed::json).collect::<Value>(),
        });
        console.report(&json, text)?;
        Ok(Exit::Done)
    }
}

/// A choice, and what it gives on the user's nodes.
struct Costed<'a> {
    choice: &'a Choice,
    nodes: usize,
    rebuild_reads: Option<f64>,
}

impl<'a> Costed<'a> {
    fn new(choice: &'a Choice, nodes: usize) -> Self {
        let rebuild_reads = reads_per_cell(&choice.layout, &rebuild_costs(&choice.layout));
        Self { choice, nodes, rebuild_reads }
    }

    fn json(&self) -> Value {
        let more = json!({
            "survives_writing": self.choice.survives_writing,
            "usable_bytes": self.choice.usable_bytes,
            "rebuild_reads": self.rebuild_reads,
        });
        layout_json(&self.choice.layout, more)
    }

    fn space(&self) -> String {
        let in_disks = || format!("{:.1} disks", self.nodes as f64 / self.choice.layout.overhead());
        self.choice.usable_bytes.map_or_else(in_disks, format_size)
    }

    fn rebuild(&self) -> String {
        self.rebuild_reads.map_or("-".into(), |reads| format!("reads {reads:.1} GB"))
    }
}

fn short_table(preferred: &[(&str, Costed<'_>)]) -> String {
    let heading =
        ["--prefer", "layout", "space that fits", "disks that may fail", "rebuilding 1 GB"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    for (name, it) in preferred {
        let layout = &it.choice.layout;
        let survives = layout.survives().to_string();
        rows.push(vec![(*name).to_owned(), layout.to_string(), it.space(), survives, it.rebuild()]);
    }
    table("llrrr", &rows)
}

fn full_table(all: &[Costed<'_>]) -> String {
    let heading =
        "layout,spans,1 GB takes,space that fits,may fail,may be away,ways,rebuilding 1 GB,";
    let mut rows = vec![heading.split(',').map(String::from).collect()];
    for it in all {
        let layout = &it.choice.layout;
        let remark = match (layout.is_xor(), layout.is_direct()) {
            (false, _) => "for cold data",
            (_, false) => "reads need decoding",
            _ => "",
        };
        rows.push(vec![
            layout.to_string(),
            layout.nodes().to_string(),
            format!("{:.2} GB", layout.overhead()),
            it.space(),
            layout.survives().to_string(),
            it.choice.survives_writing.to_string(),
            layout.availability().to_string(),
            it.rebuild(),
            remark.into(),
        ]);
    }
    format!("{}\n{LEGEND}", table("lrrrrrrrl", &rows))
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
    let shares = shares.map_err(|error| match error.io_error().map(std::io::Error::kind) {
        // The process is out of threads or memory, for which no argument is to blame.
        Some(std::io::ErrorKind::OutOfMemory) => error.into(),
        _ => Failure::usage(format!("{error}; give a directory")),
    })?;
    Ok(shares.into_iter().map(Option::unwrap_or_default).collect())
}
