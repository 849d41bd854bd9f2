//! `duplet bench`: layouts side by side, and beside plain files, on the user's own disks.
//!
//! Invariant: it writes only inside new directories of its own, and removes them however it ends,
//! short of being killed.

mod figures;
mod report;
mod survey;
// The project's own benchmarks run the same workloads, and some that this command does not.
#[allow(dead_code)]
mod workloads;

use std::collections::BTreeSet;
use std::io;
use std::path::{PathBuf, absolute};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use clap::value_parser;
use duplet::{Advice, ErrorKind, Layout, Options};

use self::report::{Column, Report, Runs};
use self::survey::{Samples, Survey};
use self::workloads::{SMALL_BYTES, Scratch, Watch};
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::process::catch_interrupts;
use crate::text::count;
use crate::units::{format_size, parse_size};

/// The most nodes that a store can have.
const MOST_NODES: usize = 256;
/// Each thread holds a whole object in memory, and together they may hold this much.
const MOST_BYTES_IN_MEMORY: u64 = 4 << 30;
/// For when the directories leave `plan` nothing to compare.
const USUAL_LAYOUTS: [&str; 3] = ["simplex:3", "fvy", "rs:4+3"];

#[derive(clap::Args)]
#[command(after_help = "\
Every put is durable, and every get verified. A cold figure is given only if the system fetched the \
bytes from the disk; a cached one is taken with all of them in its cache.

Example:
  duplet bench /mnt/a /mnt/b /mnt/c /mnt/d
  duplet bench /mnt/a /mnt/b /mnt/c /mnt/d --layout fvy --layout rs:2+2 --size 1G
  duplet bench /mnt/a /mnt/b /mnt/c --object-size 100kB,3MB --threads 1,8,32 --runs 5")]
pub struct Bench {
    /// A directory on each disk; nodes are dealt out to them in turn
    #[arg(value_name = "DIR", default_value = ".")]
    dirs: Vec<PathBuf>,
    /// A layout to measure; give the flag once for each [default: those that `plan` offers for the
    /// directories; for one directory simplex:3, fvy and rs:4+3]
    #[arg(long = "layout", value_name = "SPEC")]
    layouts: Vec<String>,
    /// The size of the large object, and about the most that any other workload writes
    #[arg(long, value_name = "BYTES", default_value = "256M", value_parser = parse_size)]
    size: u64,
    /// The sizes of the many small objects, separated by commas
    #[arg(long = "object-size", value_name = "BYTES", default_value = "4K,256K", value_delimiter = ',', value_parser = parse_size)]
    object_sizes: Vec<u64>,
    /// How many threads put or get those objects at once, separated by commas
    #[arg(long, value_name = "N", default_value = "1,16", value_delimiter = ',', value_parser = value_parser!(u16).range(1..=1024))]
    threads: Vec<u16>,
    /// How often everything is measured
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..=100))]
    runs: u16,
    /// Nodes away during the degraded get [default: as many as the layout survives]
    #[arg(long, value_name = "N")]
    lost: Option<usize>,
}

impl Bench {
    pub fn run(mut self, console: &Console) -> Outcome {
        // The nodes that go missing are those that it takes away itself.
        console.hush_library_warnings();
        self.check_sizes()?;
        let named: Vec<Layout> =
            self.layouts.iter().map(|spec| spec.parse()).collect::<Result<_, _>>()?;
        self.dirs = self.writable_dirs()?;
        let layouts = if named.is_empty() { self.default_layouts()? } else { named };
        for layout in &layouts {
            self.check(layout, console)?;
        }
        let report = self.measure(layouts, console)?;
        console.report(&report.json(), report.table())?;
        Ok(Exit::Done)
    }

    /// Each run goes through all layouts, so that a busy minute does not fall on one of them alone.
    fn measure(&self, layouts: Vec<Layout>, console: &Console) -> Outcome<Report> {
        let interrupted = catch_interrupts();
        // The JSON has fields for these two, whatever sizes are asked for.
        let puts = self.sizes_and_threads((SMALL_BYTES, self.most_threads()));
        let gets = self.sizes_and_threads((SMALL_BYTES, 1));
        let run_on = |name: &str, run, work: &dyn Fn(&Survey) -> io::Result<Samples>| {
            let bar = console.progress(&format!("{name}, run {run} of {}", self.runs), None);
            let counter = bar.clone();
            let on_bytes = Arc::new(move |bytes| counter.advance(bytes));
            let samples = work(&Survey {
                dirs: &self.dirs,
                bytes: self.size,
                puts: &puts,
                gets: &gets,
                watch: Watch { interrupted: interrupted.clone(), on_bytes: Some(on_bytes) },
                announce: &|step| bar.set_remark(step),
            });
            if interrupted.load(Ordering::Relaxed) {
                let message = "interrupted; nothing was left behind";
                return Err(Failure::new(ErrorKind::Cancelled, message));
            }
            samples.map_err(|cause| Failure::io(format_args!("measure {name}"), cause))
        };

        let column = |layout: Layout| Column {
            lost: self.lost.unwrap_or(layout.survives()),
            layout,
            runs: Runs::default(),
        };
        let mut columns: Vec<Column> = layouts.into_iter().map(column).collect();
        let mut plain_files = Runs::default();
        for run in 1..=self.runs {
            for Column { layout, lost, runs } in &mut columns {
                runs.0.push(run_on(&layout.to_string(), run, &|it| it.of_layout(layout, *lost))?);
            }
            plain_files.0.push(run_on("plain files", run, &|it| it.of_plain_files())?);
        }
        Ok(Report { bytes: self.size, most_threads: self.most_threads(), columns, plain_files })
    }

    /// Each object size with each number of threads, and one more pair, in order.
    fn sizes_and_threads(&self, also: (usize, usize)) -> Vec<(usize, usize)> {
        let pairs = self.object_sizes.iter().flat_map(|&bytes| {
            self.threads.iter().map(move |&threads| (bytes as usize, threads.into()))
        });
        pairs.chain([also]).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn most_threads(&self) -> usize {
        self.threads.iter().copied().max().map_or(1, usize::from)
    }

    /// What the threads have under way when each is at one of the largest objects.
    fn bytes_at_once(&self) -> u64 {
        let largest = self.object_sizes.iter().copied().max().unwrap_or_default();
        largest.saturating_mul(self.most_threads() as u64)
    }

    fn check_sizes(&self) -> Outcome<()> {
        if self.size < SMALL_BYTES as u64 {
            let message = "the large object is too small; give a --size of 4K or more";
            return Err(Failure::usage(message));
        }
        if self.object_sizes.contains(&0) {
            return Err(Failure::usage(
                "an empty object has no speed; give an --object-size of 1 or more",
            ));
        }
        if self.bytes_at_once() > MOST_BYTES_IN_MEMORY {
            return Err(Failure::usage(format!(
                "{} would hold {} in memory, and the limit is {}; \
                 give a smaller --object-size or fewer --threads",
                count(self.most_threads(), "thread"),
                format_size(self.bytes_at_once()),
                format_size(MOST_BYTES_IN_MEMORY)
            )));
        }
        Ok(())
    }

    /// The directories as absolute paths, once each is known to be writable.
    fn writable_dirs(&self) -> Outcome<Vec<PathBuf>> {
        let writable = |dir: &PathBuf| {
            Scratch::new_in(dir).and_then(|_| absolute(dir)).map_err(|cause| {
                Failure::usage(format!(
                    "cannot write in {dir:?}: {cause}; name a directory on each disk"
                ))
            })
        };
        self.dirs.iter().map(writable).collect()
    }

    /// Those that `duplet plan` offers, and that survive `--lost`.
    fn default_layouts(&self) -> Outcome<Vec<Layout>> {
        let free_bytes = self.nodes(self.dirs.len()).node_free_bytes()?;
        let sizes: Vec<u64> = free_bytes.into_iter().map(Option::unwrap_or_default).collect();
        let advice = Advice::for_sizes(&sizes, None)?;
        let offered = advice.choices().iter().map(|choice| choice.layout.clone());
        let least_losses = self.lost.unwrap_or(0).max(1);
        let offered: Vec<_> = offered.filter(|layout| layout.survives() >= least_losses).collect();
        if offered.is_empty() {
            return Ok(USUAL_LAYOUTS.map(str::parse).into_iter().collect::<Result<_, _>>()?);
        }
        Ok(offered)
    }

    /// Stands for a store whose `nodes` are dealt out to the directories.
    fn nodes(&self, nodes: usize) -> Options {
        Options::new().nodes(self.dirs.iter().cycle().take(nodes))
    }

    /// Refuses now what would otherwise fail minutes in, or fill a disk.
    fn check(&self, layout: &Layout, console: &Console) -> Outcome<()> {
        let nodes = layout.nodes().max(self.dirs.len());
        if nodes > MOST_NODES {
            return Err(Failure::usage(format!(
                "{layout} would run on {nodes} nodes, and a store has at most {MOST_NODES}; \
                 choose a smaller layout or fewer directories"
            )));
        }
        if let Some(lost) = self.lost.filter(|&lost| lost > layout.survives()) {
            return Err(Failure::usage(format!(
                "{layout} is not sure to survive {lost} lost nodes; give a --lost of {} or less",
                layout.survives()
            )));
        }
        let (bytes, flag) = (self.size, "--size").max((self.bytes_at_once(), "--object-size"));
        let needed = (bytes as f64 * layout.overhead() / nodes as f64) as u64;
        // Nodes on one file system or pool, as on subvolumes of it, each get a share of its space.
        for (dir, share) in self.dirs.iter().zip(self.nodes(nodes).node_free_bytes()?) {
            if let Some(share) = share.filter(|&share| share < needed) {
                return Err(Failure::usage(format!(
                    "{layout} needs {} for each node, and {dir:?} has {} free for each; \
                     give a smaller {flag}",
                    format_size(needed),
                    format_size(share)
                )));
            }
        }
        let disks = self.nodes(nodes).node_disks()?.into_iter().collect::<BTreeSet<_>>().len();
        if disks < layout.nodes() {
            console.note(format_args!(
                "the {} nodes of {layout} share {}, so its figures are not those of a disk a node",
                layout.nodes(),
                count(disks, "disk")
            ));
        }
        Ok(())
    }
}
