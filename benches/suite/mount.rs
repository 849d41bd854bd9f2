//! The rows about `duplet mount`. They need FUSE and bindfs.
//!
//! Every round has a new mount, so the kernel's cache of the mount is empty. The files behind it are
//! cached. CPU time includes the process that serves the mount, from its start to its end.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use duplet::Store;

use super::probe::peak_bytes_of;
use super::row::{Measured, Row, Target};
use super::trees::{Tree, command, put_tree};
use super::trial::Trial;
use super::turns::median_costs;
use super::workloads::cache::warm;
use super::workloads::{Cost, Scratch, Watch, cost_of, put_in_batches, small_key, timed};

const PIECE_BYTES: usize = 1 << 20;
/// Makes `find` ask for every file's attributes, and print a byte for it.
const WITH_STAT: &[&str] = &["-type", "f", "-size", "+0", "-printf", "."];
const NAMES_ONLY: &[&str] = &["-type", "f", "-printf", "."];

pub fn rows() -> Vec<Row> {
    let (bindfs, target) = ("`bindfs` over plain files", Target::AtLeast(0.8));
    vec![
        Row::new(["mount-read", "reading 1 GiB through the mount", bindfs], target, read),
        Row::new(
            ["mount-find", "`find` over 100,000 files of the mount", bindfs],
            target,
            |trial| find_files(trial, NAMES_ONLY),
        ),
        Row::new(
            ["mount-stat", "`find -size` over 100,000 files of the mount", bindfs],
            target,
            |trial| find_files(trial, WITH_STAT),
        ),
        Row::new(
            [
                "mount-memory",
                "peak memory of the mount, after `find -size` over 1,000,000 files",
                "the budget",
            ],
            Target::AtMost(1.0),
            memory,
        ),
    ]
}

fn read(trial: &mut Trial) -> io::Result<Measured> {
    let pieces = trial.settings.shrunk(1024) as usize;
    let bytes = pieces * PIECE_BYTES;
    let costs = compare(trial, &Tree::new(trial, &[bytes])?, |top| {
        let (mut file, mut piece) = (File::open(top.join(small_key(0)))?, vec![0; PIECE_BYTES]);
        (0..pieces).try_for_each(|_| file.read_exact(&mut piece))
    })?;
    Ok(Measured::rates(bytes as u64, costs))
}

fn find_files(trial: &mut Trial, tests: &[&str]) -> io::Result<Measured> {
    let (source @ &Tree { files, .. }, trial) = Tree::of_small_files(trial)?;
    Ok(Measured::per_second(files, compare(trial, source, |top| find(top, tests, files))?))
}

fn memory(trial: &mut Trial) -> io::Result<Measured> {
    let (files, home) = (trial.settings.shrunk(1_000_000) as usize, trial.scratch()?);
    put_in_batches(&Store::create(home.path(), &trial.layout)?, 0..files, 64, &Watch::default())?;
    let mounted = Mounted::new(trial, command(trial)?.arg("mount").arg(home.path()))?;
    find(mounted.point.path(), WITH_STAT, files)?;
    Ok(Measured::memory(peak_bytes_of(mounted.server.id())?, 256 << 20))
}

fn find(top: &Path, tests: &[&str], files: usize) -> io::Result<()> {
    let found =
        Command::new("find").arg(top).args(tests).stderr(Stdio::inherit()).output()?.stdout.len();
    let wrong = || io::Error::other(format!("find saw {found} of {files} files"));
    (found == files).then_some(()).ok_or_else(wrong)
}

/// What `work` costs on the stored `source`, and on the faster of bindfs's two modes.
fn compare(
    trial: &Trial,
    source: &Tree,
    work: impl Fn(&Path) -> io::Result<()>,
) -> io::Result<[Cost; 2]> {
    let home = trial.scratch()?;
    let store = home.path().join("store");
    put_tree(trial, source, &store)?;
    let source = source.dir.path();
    warm(&[store.clone(), source.to_owned()], &Watch::default())?;
    let through = |server: &mut Command, folder: &str| {
        let mut wall = Duration::ZERO;
        let with_server = cost_of(|| {
            let mounted = Mounted::new(trial, server)?;
            wall = timed(|| work(&mounted.point.path().join(folder)))?;
            Ok(())
        })?;
        Ok(Cost { wall, cpu: with_server.cpu })
    };
    let bindfs = |flags: &[&str]| {
        through(
            Command::new("bindfs").args(["-f", "-r", "--no-allow-other"]).args(flags).arg(source),
            "",
        )
    };
    let [duplet, one_thread, threads] = median_costs(
        5,
        [
            &mut || through(command(trial)?.arg("mount").arg(&store), "tree"),
            &mut || bindfs(&[]),
            &mut || bindfs(&["--multithreaded"]),
        ],
    )?;
    Ok([duplet, if one_thread.wall < threads.wall { one_thread } else { threads }])
}

struct Mounted {
    server: Child,
    point: Scratch,
}

impl Mounted {
    /// `server` takes the mount point as its last argument, and stays in the foreground.
    fn new(trial: &Trial, server: &mut Command) -> io::Result<Self> {
        let (point, started) = (trial.scratch()?, Instant::now());
        let device = fs::metadata(point.path())?.dev();
        let child = server.arg(point.path()).stdout(Stdio::null()).spawn();
        let child =
            child.map_err(|cause| io::Error::other(format!("cannot run {server:?}: {cause}")))?;
        let mut mounted = Self { server: child, point };
        while fs::metadata(mounted.point.path())?.dev() == device {
            if mounted.server.try_wait()?.is_some() || started.elapsed() > Duration::from_secs(60) {
                return Err(io::Error::other(format!("{server:?} mounted nothing")));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(mounted)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if matches!(self.server.try_wait(), Ok(None)) {
            let pid = rustix::process::Pid::from_child(&self.server);
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
            let _ = self.server.wait();
        }
    }
}
