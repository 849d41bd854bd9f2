//! The rows about objects of 4 KiB on real files.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::time::Duration;

use duplet::Store;

use super::row::{Measured, Row, Target, Unit, rounded};
use super::trial::Trial;
use super::turns::median_seconds;
use super::workloads::{
    Noise, Rig, SMALL_BYTES, Watch, on_threads, put_in_batches, put_small, small_key, timed,
};

const ROUNDS: usize = 11;
const TURN: Duration = Duration::from_millis(300);

pub fn rows() -> Vec<Row> {
    use Target::{AtLeast, AtMost};
    vec![
        Row::new(
            ["small-put", "durable 4 KiB put, one thread", "an append and sync on each node"],
            AtLeast(0.8),
            put,
        ),
        Row::new(
            ["small-put-threads", "durable 4 KiB put, 64 threads", "one thread"],
            AtLeast(20.0),
            put_on_threads,
        ),
        Row::new(
            ["small-get", "time of a cached 4 KiB get", "`pread` and a checksum"],
            AtMost(4.0),
            get,
        ),
        Row::new(
            ["small-get-mapped", "cached 4 KiB get with `memory_map`", "`pread`"],
            Target::None,
            get_mapped,
        ),
    ]
}

/// The time from one finished put to the next.
fn put_interval(store: &Store, threads: usize) -> io::Result<Duration> {
    let puts = put_small(store, threads, TURN, &Watch::default())?;
    Ok(Duration::from_secs_f64(puts.per_second().recip()))
}

/// One plain file in each node's directory, to append to and sync.
struct Logs {
    files: Vec<File>,
    noise: Noise,
}

impl Logs {
    const APPENDS: u32 = 100;

    fn on(rig: &Rig) -> io::Result<Self> {
        let files = rig.nodes.iter().map(|node| File::create(node.join("plain")));
        Ok(Self { files: files.collect::<io::Result<_>>()?, noise: Noise::new() })
    }

    /// The time for an object, if one thread goes from node to node.
    fn in_turn(&self) -> io::Result<Duration> {
        let step = |_| {
            self.files
                .iter()
                .try_for_each(|mut file| file.write_all(self.noise.at(0, SMALL_BYTES)))?;
            self.files.iter().try_for_each(File::sync_data)
        };
        Ok(timed(|| (0..Self::APPENDS).try_for_each(step))? / Self::APPENDS)
    }

    /// The time for an object, if each node has a thread and `objects` share a sync.
    fn at_once(&self, objects: usize) -> io::Result<Duration> {
        let all_done = Barrier::new(self.files.len());
        let appender = |node: usize| {
            let mut file = &self.files[node];
            let step = |_| {
                let written = file.write_all(self.noise.at(0, objects * SMALL_BYTES));
                let synced = written.and_then(|()| file.sync_data());
                // A thread that fails must still meet the others.
                all_done.wait();
                synced
            };
            (0..Self::APPENDS).map(step).collect::<Vec<_>>().into_iter().collect::<io::Result<()>>()
        };
        Ok(timed(|| on_threads(self.files.len(), appender))? / Self::APPENDS / objects as u32)
    }
}

/// The floor appends to the nodes in turn or all at once, whichever is faster.
fn put(trial: &mut Trial) -> io::Result<Measured> {
    let rig = trial.rig()?;
    let (store, logs) = (rig.open()?, Logs::on(&rig)?);
    trial.settle();
    let [duplet, in_turn, at_once] = median_seconds(
        ROUNDS,
        [&mut || put_interval(&store, 1), &mut || logs.in_turn(), &mut || logs.at_once(1)],
    )?;
    Ok(Measured::new(Unit::PerSecond, [duplet, in_turn.min(at_once)].map(f64::recip)))
}

/// Each side has a store of its own, so that neither does the other's packing. The remark gives
/// the same ratio for plain appends, which shows what the disk allows.
fn put_on_threads(trial: &mut Trial) -> io::Result<Measured> {
    const THREADS: usize = 64;
    let rigs = [trial.rig()?, trial.rig()?];
    let (many, one, logs) = (rigs[0].open()?, rigs[1].open()?, Logs::on(&rigs[1])?);
    trial.settle();
    let [many, one, plain_many, plain_one] = median_seconds(
        ROUNDS,
        [
            &mut || put_interval(&many, THREADS),
            &mut || put_interval(&one, 1),
            &mut || logs.at_once(THREADS),
            &mut || logs.at_once(1),
        ],
    )?;
    let remark = format!("plain appends {}x", rounded(plain_one / plain_many));
    Ok(Measured::new(Unit::PerSecond, [many, one].map(f64::recip)).remark(remark))
}

/// The objects that the gets choose from, in the order in which they do.
struct Gets(Vec<(usize, String)>);

impl Gets {
    /// Closes the store again, so that a get finds nothing left over from its put.
    fn put_into(rig: &Rig, trial: &Trial) -> io::Result<Self> {
        let objects = trial.settings.shrunk(10_000) as usize;
        put_in_batches(&rig.open()?, 0..objects, SMALL_BYTES, &rig.watch)?;
        rig.warm()?;
        let mut order: Vec<_> = (0..objects).map(|number| (number, small_key(number))).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        Ok(Self(order))
    }

    /// The mean time of `get`.
    fn time(&self, mut get: impl FnMut(usize, &str) -> io::Result<()>) -> io::Result<Duration> {
        Ok(timed(|| self.0.iter().try_for_each(|(number, key)| get(*number, key)))?
            / self.0.len() as u32)
    }

    fn time_on(&self, store: &Store) -> io::Result<Duration> {
        self.time(|_, key| Ok(black_box(store.get(key)).map(drop)?))
    }
}

fn get(trial: &mut Trial) -> io::Result<Measured> {
    let (rig, dir) = (trial.rig()?, trial.scratch()?);
    let gets = Gets::put_into(&rig, trial)?;
    let store = rig.open()?;
    let mut file = File::create_new(dir.path().join("plain"))?;
    Noise::new().write_to(&mut file, (gets.0.len() * SMALL_BYTES) as u64, &rig.watch)?;
    let mut block = [0; SMALL_BYTES];
    let mut by_pread = || {
        gets.time(|number, _| {
            file.read_exact_at(&mut block, (number * SMALL_BYTES) as u64)?;
            black_box(crc32fast::hash(&block));
            Ok(())
        })
    };
    trial.settle();
    let seconds = median_seconds(3 * ROUNDS, [&mut || gets.time_on(&store), &mut by_pread])?;
    Ok(Measured::new(Unit::Seconds, seconds))
}

fn get_mapped(trial: &mut Trial) -> io::Result<Measured> {
    let rig = trial.rig()?;
    let gets = Gets::put_into(&rig, trial)?;
    let (mapped, plain) = (rig.options().memory_map(true).open_on_nodes()?, rig.open()?);
    let seconds =
        median_seconds(3 * ROUNDS, [&mut || gets.time_on(&mapped), &mut || gets.time_on(&plain)])?;
    Ok(Measured::new(Unit::PerSecond, seconds.map(f64::recip)))
}
