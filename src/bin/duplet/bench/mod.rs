//! `duplet bench`: layouts side by side, on the user's own disks.
//!
//! Invariant: it writes only inside new directories of its own, and removes them however it ends,
//! short of being killed.

mod figures;
mod survey;
mod workloads;

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use clap::value_parser;
use duplet::{ErrorKind, Layout};
use serde_json::json;

use self::figures::Figures;
use self::survey::Survey;
use self::workloads::{SMALL_BYTES, scratch_in};
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::process::catch_interrupts;
use crate::units::{format_size, parse_size};

/// The most nodes that a store can have.
const MOST_NODES: usize = 256;

#[derive(clap::Args)]
#[command(after_help = "\
A cold figure is taken after the store's pages were dropped from the system's cache, and a cached \
one with all of them in it. Every put is durable, and every get verified.

Example:
  duplet bench /mnt/a /mnt/b /mnt/c /mnt/d --layout fvy --layout rs:2+2 --size 1G")]
pub struct Bench {
    /// A directory on each disk; nodes are dealt out to them in turn
    #[arg(value_name = "DIR", default_value = ".")]
    dirs: Vec<PathBuf>,
    /// A layout to measure; give the flag once for each
    #[arg(long = "layout", value_name = "SPEC", default_values = ["simplex:3", "fvy", "rs:4+3"])]
    layouts: Vec<String>,
    /// The size of the large object
    #[arg(long, value_name = "BYTES", default_value = "256M", value_parser = parse_size)]
    size: u64,
    /// Threads that put small objects at once
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(1..=1024))]
    threads: u16,
    /// Nodes away during the degraded get [default: as many as the layout survives]
    #[arg(long, value_name = "N")]
    lost: Option<usize>,
}

impl Bench {
    pub fn run(self, console: &Console) -> Outcome {
        // The nodes that go missing are those that it takes away itself.
        console.hush_library_warnings();
        if self.size < SMALL_BYTES as u64 {
            return Err(Failure::usage(
                "the large object is too small; give a --size of 4K or more",
            ));
        }
        let layouts: Vec<Layout> =
            self.layouts.iter().map(|spec| spec.parse()).collect::<Result<_, _>>()?;
        let disks = self.disks()?;
        for layout in &layouts {
            self.check(layout, &disks, console)?;
        }

        let interrupted = catch_interrupts();
        let mut columns = Vec::new();
        for layout in layouts {
            let survey = Survey {
                dirs: &self.dirs,
                layout: &layout,
                bytes: self.size,
                threads: self.threads.into(),
                lost: self.lost.unwrap_or(layout.survives()),
            };
            let figures = survey.run(console, &interrupted);
            if interrupted.load(Ordering::Relaxed) {
                return Err(Failure::new(
                    ErrorKind::Cancelled,
                    "interrupted; nothing was left behind",
                ));
            }
            columns.push(
                figures.map_err(|cause| Failure::io(format_args!("measure {layout}"), cause))?,
            );
        }
        let layouts: Vec<_> = columns.iter().map(Figures::to_json).collect();
        let json = json!({ "size": self.size, "threads": self.threads, "layouts": layouts });
        console.report(&json, figures::table(&columns, self.size, self.threads))?;
        Ok(Exit::Done)
    }

    /// The disk under each directory, once the directory is known to be writable.
    fn disks(&self) -> Outcome<Vec<Disk>> {
        let disk = |dir: &PathBuf| -> std::io::Result<Disk> {
            let space = rustix::fs::statvfs(dir)?;
            let device = scratch_in(dir)?.path().metadata()?.dev();
            Ok(Disk { device, free_bytes: space.f_bavail.saturating_mul(space.f_frsize) })
        };
        let refuse = |dir, cause| {
            Failure::usage(format!(
                "cannot write in {dir:?}: {cause}; name a directory on each disk"
            ))
        };
        self.dirs.iter().map(|dir| disk(dir).map_err(|cause| refuse(dir, cause))).collect()
    }

    /// Refuses now what would otherwise fail minutes in, or fill a disk.
    fn check(&self, layout: &Layout, disks: &[Disk], console: &Console) -> Outcome<()> {
        let nodes = layout.nodes().max(disks.len());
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
        let mut nodes_on: BTreeMap<u64, usize> = BTreeMap::new();
        for disk in disks.iter().cycle().take(nodes) {
            *nodes_on.entry(disk.device).or_default() += 1;
        }
        for (dir, disk) in self.dirs.iter().zip(disks) {
            let share = nodes_on[&disk.device] as f64 / nodes as f64;
            let needed = (self.size as f64 * layout.overhead() * share) as u64;
            if needed > disk.free_bytes {
                return Err(Failure::usage(format!(
                    "{layout} needs {} in {dir:?}, which has {} free; give a smaller --size",
                    format_size(needed),
                    format_size(disk.free_bytes)
                )));
            }
        }
        if nodes_on.len() < layout.nodes() {
            console.note(format_args!(
                "the {} nodes of {layout} share {}, so its figures are not those of a disk a node",
                layout.nodes(),
                crate::text::count(nodes_on.len(), "disk")
            ));
        }
        Ok(())
    }
}

struct Disk {
    device: u64,
    free_bytes: u64,
}
