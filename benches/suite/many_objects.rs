//! The rows about scale: a tree of many small files, and a store of a million objects.

use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use duplet::Store;

use super::probe::{self, Probe};
use super::row::{Measured, Row, Target, Unit};
use super::trial::Trial;
use super::turns::median_seconds;
use super::workloads::rig::files_under;
use super::workloads::{Noise, Rig, Watch, put_in_batches, small_key, timed};

const OBJECTS: u64 = 1_000_000;
const OBJECT_BYTES: usize = 64;

pub fn rows() -> Vec<Row> {
    use Target::{AtLeast, AtMost};
    vec![
        Row::new(
            [
                "tree",
                "`put -r` of 100,000 files of 1 KiB, into under 1,000 files",
                "`cp -r` and `sync`",
            ],
            AtLeast(1.0),
            tree,
        ),
        Row::new(
            [
                "open",
                "time to open and get one of 1,000,000 objects, within 0.1 s",
                "100,000 objects",
            ],
            AtMost(2.0),
            open,
        ),
        Row::new(
            ["memory-objects", "peak memory, putting and listing 1,000,000 objects", "the budget"],
            AtMost(1.0),
            |trial| Ok(Measured::memory(Crowd::prepare(trial)?.0.peak_bytes, 256 << 20)),
        ),
    ]
}

fn tree(trial: &mut Trial) -> io::Result<Measured> {
    const FILE_BYTES: usize = 1024;
    let missing = || io::Error::other("this row runs the duplet command; name it with --command");
    let duplet = trial.settings.command.as_deref().ok_or_else(missing)?;
    let (source, noise) = (trial.scratch()?, Noise::new());
    let files = trial.settings.shrunk(100_000) as usize;
    for number in 0..files {
        let path = source.path().join(small_key(number));
        fs::create_dir_all(path.parent().expect("a key has folders"))?;
        fs::write(path, noise.at((number * FILE_BYTES) as u64, FILE_BYTES))?;
    }

    // Everything stays until the end: ext4 is slow to create files where it has just deleted some.
    let copies = trial.scratch()?;
    let new_place = || copies.path().join(format!("{:016x}", fastrand::u64(..)));
    let mut stored_files = 0;
    let mut by_duplet = || {
        let store = new_place();
        run(Command::new(duplet)
            .arg("init")
            .arg(&store)
            .args(["--layout", &trial.layout.to_string()]))?;
        trial.settle();
        let time = run(Command::new(duplet).args(["put", "-r"]).args([
            &store,
            Path::new("tree"),
            source.path(),
        ]))?;
        stored_files = files_under(&store)?.len();
        Ok(time)
    };
    let mut by_copying = || {
        trial.settle();
        let time = run(Command::new("cp").arg("-r").args([source.path(), &new_place()]))?;
        Ok(time + run(&mut Command::new("sync"))?)
    };
    let seconds = median_seconds(trial.settings.rounds.into(), [&mut by_duplet, &mut by_copying])?;
    let measured = Measured::new(Unit::PerSecond, seconds.map(|seconds| files as f64 / seconds));
    Ok(measured.remark(format!("{stored_files} files")).provided(stored_files < 1000))
}

fn run(command: &mut Command) -> io::Result<Duration> {
    timed(|| {
        let output = command.output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        let failure = || io::Error::other(format!("{command:?} failed: {}", complaint.trim()));
        output.status.success().then_some(()).ok_or_else(failure)
    })
}

/// A store of many objects, and the memory that it took to fill.
pub struct Crowd {
    rig: Rig,
    objects: usize,
    peak_bytes: u64,
}

impl Crowd {
    fn new(trial: &Trial, objects: u64) -> io::Result<Self> {
        let (rig, objects) = (trial.rig()?, trial.settings.shrunk(objects));
        let peak_bytes = probe::peak_bytes(Probe::Objects, objects, &rig)?;
        Ok(Self { rig, objects: objects as usize, peak_bytes })
    }

    /// Makes the large one, unless an earlier row has.
    fn prepare(trial: &mut Trial) -> io::Result<(&Self, &Trial)> {
        if trial.crowd.is_none() {
            trial.crowd = Some(Self::new(trial, OBJECTS)?);
        }
        Ok((trial.crowd.as_ref().expect("just made"), trial))
    }

    fn open_and_get(&self) -> io::Result<Duration> {
        let key = small_key(fastrand::usize(..self.objects));
        timed(|| {
            let store = self.rig.open()?;
            store.get(&key)?;
            Ok(store)
        })
    }
}

pub fn fill_and_list(store: &Store, objects: usize) -> io::Result<()> {
    put_in_batches(store, 0..objects, OBJECT_BYTES, &Watch::default())?;
    let listed = store.list("", None).try_fold(0, |count, info| info.map(|_| count + 1))?;
    let wrong = || io::Error::other(format!("{objects} objects were put, but {listed} are listed"));
    (listed == objects).then_some(()).ok_or_else(wrong)
}

fn open(trial: &mut Trial) -> io::Result<Measured> {
    let (large, trial) = Crowd::prepare(trial)?;
    let small = Crowd::new(trial, OBJECTS / 10)?;
    large.rig.warm()?;
    small.rig.warm()?;
    let seconds = median_seconds(15, [&mut || large.open_and_get(), &mut || small.open_and_get()])?;
    Ok(Measured::new(Unit::Seconds, seconds).provided(seconds[0] <= 0.1))
}
