//! What the rows of one layout share: the settings, and the stores that are slow to fill.

use std::hint::black_box;
use std::path::PathBuf;
use std::{env, io};

use clap::value_parser;
use duplet::{Layout, Maintenance, Report, Store};
use memmap2::MmapMut;

use super::many_objects::Crowd;
use super::overwrites::Overwrites;
use super::s3::Servers;
use super::streams::LargeObject;
use super::trees::Tree;
use super::workloads::{PlainFiles, Rig, Scratch, Watch};

/// About what a fast disk takes in a turn of under half a second.
pub const FAST_TURN_BYTES: u64 = 512 << 20;

#[derive(clap::Args, Clone)]
pub struct Settings {
    /// Where the stores and plain files go; it should be on a real disk
    #[arg(long, default_value_os_t = env::temp_dir())]
    pub dir: PathBuf,
    /// Divide every size and count by this, for a quick look
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=1000))]
    pub shrink: u64,
    /// Rounds of the sweep, and of the rows that write gigabytes; the median counts
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u16).range(1..))]
    pub rounds: u16,
    /// The `duplet` command, for the row that runs it
    #[arg(long, value_name = "PATH")]
    pub command: Option<PathBuf>,
    /// The MinIO server, for the rows of `duplet serve`
    #[arg(long, value_name = "PATH", default_value = "minio")]
    pub minio: PathBuf,
}

impl Settings {
    pub fn shrunk(&self, amount: u64) -> u64 {
        amount.div_ceil(self.shrink)
    }
}

pub struct Trial {
    pub layout: Layout,
    pub settings: Settings,
    pub large_object: Option<LargeObject>,
    pub small_tree: Option<Tree>,
    pub crowd: Option<Crowd>,
    pub overwrites: Option<Overwrites>,
    pub servers: Option<Servers>,
}

impl Trial {
    pub fn new(layout: Layout, settings: Settings) -> Self {
        Self {
            layout,
            settings,
            large_object: None,
            small_tree: None,
            crowd: None,
            overwrites: None,
            servers: None,
        }
    }

    /// An empty store.
    pub fn rig(&self) -> io::Result<Rig> {
        Rig::create(std::slice::from_ref(&self.settings.dir), &self.layout, Watch::default())
    }

    /// An empty place for plain files, on the same disk.
    pub fn plain_files(&self) -> io::Result<PlainFiles> {
        PlainFiles::create(std::slice::from_ref(&self.settings.dir))
    }

    /// An empty directory on the same disk.
    pub fn scratch(&self) -> io::Result<Scratch> {
        Scratch::new_in(&self.settings.dir)
    }

    /// Lets earlier writes and deletions reach the disk, so that the next side does not pay for them.
    pub fn settle(&self) {
        rustix::fs::sync();
    }

    /// Like `settle`, before a side that writes about `bytes`. A virtual machine may hand free memory
    /// back to its host, and the side that has to fetch it again runs several times slower. So that
    /// much is touched and freed first.
    pub fn settle_to_write(&self, bytes: u64) -> io::Result<()> {
        const MARGIN_BYTES: u64 = 256 << 20;
        self.settle();
        let mut memory = MmapMut::map_anon((bytes + MARGIN_BYTES) as usize)?;
        #[cfg(target_os = "linux")]
        let _ = memory.advise(memmap2::Advice::HugePage);
        memory.iter_mut().step_by(4096).for_each(|byte| *byte = 1);
        black_box(&memory);
        Ok(())
    }

    /// What `bytes` come to once they are coded.
    pub fn coded(&self, bytes: u64) -> u64 {
        (bytes as f64 * self.layout.overhead()) as u64
    }
}

/// Does all the upkeep that is due, so that none is left for what is measured next.
pub fn run_upkeep(store: &Store) -> io::Result<()> {
    finished(store.run_upkeep(&Maintenance::new())?)
}

pub fn finished(report: Report) -> io::Result<()> {
    match report.failures.into_iter().next() {
        Some(failure) => Err(failure.into()),
        None => Ok(()),
    }
}
