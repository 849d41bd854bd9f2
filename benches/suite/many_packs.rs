//! The rows about stores of many packs: opening, `status`, memory and `replace`.
//!
//! The stores are filled on simulated nodes, and copied to real files for the rows that need those.

use std::fs;
use std::hint::black_box;
use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use duplet::_internals::{add_packs_without_shards, copy_to_directory, slow_down_syncs};
use duplet::testing::SimNode;
use duplet::{Batch, Condition, Maintenance, Options, PutOptions, Replacement, Store, Upkeep};

use super::many_keys::compare_peaks;
use super::probe::{self, Probe};
use super::row::{Measured, Row, Target, Unit, rounded};
use super::trial::{Trial, run_upkeep};
use super::turns::median_seconds;
use super::workloads::{Rig, Watch, on_threads, put_in_batches, small_key, timed};

const OPEN_SECONDS: f64 = 0.05;
const OPEN_BYTES: u64 = 64 << 20;
const STATUS_SECONDS: f64 = 0.225;
const SYNC: Duration = Duration::from_millis(8);

pub fn rows() -> Vec<Row> {
    vec![
        Row::new(
            [
                "packs-open",
                "time to open and get one object among 50,000 packs, at the worst length of journal",
                "5,000 packs",
            ],
            Target::AtMost(2.0),
            open,
        ),
        Row::new(
            [
                "packs-million",
                "the same among 1,000,000 packs on simulated nodes, within 50 ms and 64 MiB",
                "5,000 packs",
            ],
            Target::AsNamed,
            open_million,
        ),
        Row::new(
            [
                "packs-status",
                "processor time to open 20,000 packs and take their status, within 0.225 s",
                "listing the shards with their lengths",
            ],
            Target::AsNamed,
            status,
        ),
        Row::new(
            [
                "packs-memory",
                "peak memory of scrub, repair or compact with 25,000 packs",
                "2,500 packs",
            ],
            Target::AtMost(1.5),
            |trial| Ok(compare_peaks(peaks(trial, 25_000)?, peaks(trial, 2500)?)),
        ),
        Row::new(
            [
                "packs-replace",
                "`replace` of a node with 20,000 small shards, on simulated disks with 8 ms syncs",
                "one shard at a time, at two syncs each",
            ],
            Target::AtLeast(8.0),
            replace,
        ),
    ]
}

fn options(disks: &[SimNode]) -> Options {
    Options::new().nodes(disks).cell_bytes(4096).upkeep(Upkeep::Manual)
}

/// Puts a small pinned object, and so a pack, under the key of each number.
fn put_pinned(store: &Store, numbers: Range<usize>) -> io::Result<()> {
    const THREADS: usize = 4;
    const BATCH_OBJECTS: usize = 200;
    let firsts: Vec<usize> = numbers.clone().step_by(BATCH_OBJECTS).collect();
    on_threads(THREADS, |thread| {
        for &first in firsts.iter().skip(thread).step_by(THREADS) {
            let mut batch = Batch::new();
            for number in first..numbers.end.min(first + BATCH_OBJECTS) {
                let mut writer = store.writer(PutOptions::new().pinned(true))?;
                writer.write_all(&number.to_le_bytes())?;
                batch.put(small_key(number), writer.finish()?, Condition::Always);
            }
            store.commit(batch)?;
        }
        Ok(())
    })?;
    Ok(())
}

fn disks_with_packs(trial: &Trial, packs: usize) -> io::Result<Vec<SimNode>> {
    let disks = SimNode::many(trial.layout.nodes());
    let store = options(&disks).create_on_nodes(&trial.layout)?;
    put_pinned(&store, 0..packs)?;
    run_upkeep(&store)?;
    Ok(disks)
}

/// A store whose catalog has `packs`, of which only the one that is read has shards.
struct Catalog {
    disks: Vec<SimNode>,
    key: String,
}

impl Catalog {
    fn new(trial: &Trial, packs: u64) -> io::Result<Self> {
        const BATCH_PACKS: usize = 5000;
        let packs = trial.settings.shrunk(packs) as usize;
        let (disks, real) = (SimNode::many(trial.layout.nodes()), packs / 2);
        let store = options(&disks).create_on_nodes(&trial.layout)?;
        put_pinned(&store, real..real + 1)?;
        for first in (0..packs).step_by(BATCH_PACKS) {
            let numbers = (first..packs.min(first + BATCH_PACKS)).filter(|&number| number != real);
            add_packs_without_shards(&store, numbers.map(small_key).collect())?;
            run_upkeep(&store)?;
        }
        Ok(Self { disks, key: small_key(real) })
    }

    fn on_files(&self, trial: &Trial) -> io::Result<Rig> {
        copied_to_files(trial, &self.disks)
    }
}

fn copied_to_files(trial: &Trial, disks: &[SimNode]) -> io::Result<Rig> {
    let rig = trial.rig()?;
    for (disk, directory) in disks.iter().zip(&rig.nodes) {
        fs::remove_dir_all(directory)?;
        copy_to_directory(disk, directory)?;
    }
    Ok(rig)
}

fn open_and_get(options: &Options, key: &str) -> io::Result<Duration> {
    timed(|| {
        let store = options.clone().open_on_nodes()?;
        store.get(key)?;
        Ok(store)
    })
}

/// The seconds that two stores take to open and get their keys, at each of several lengths of
/// journal. The steps add up to more than a journal holds, so each store passes a checkpoint.
fn at_each_journal_length(
    trial: &Trial,
    stores: [(Options, &str); 2],
) -> io::Result<Vec<[f64; 2]>> {
    const STEPS: usize = 16;
    /// After every key that the stores have.
    const FIRST_NUMBER: usize = 2_000_000;
    let step_objects = trial.settings.shrunk(3000) as usize;
    let mut times = Vec::new();
    for first in (0..STEPS).map(|step| FIRST_NUMBER + step * step_objects) {
        let [large, small] = &stores;
        times.push(median_seconds(
            7,
            [&mut || open_and_get(&large.0, large.1), &mut || open_and_get(&small.0, small.1)],
        )?);
        for (options, _) in &stores {
            let store = options.clone().upkeep(Upkeep::Manual).open_on_nodes()?;
            put_in_batches(&store, first..first + step_objects, 64, &Watch::default())?;
            run_upkeep(&store)?;
        }
    }
    Ok(times)
}

/// Each store's longest time, whatever the length of the other's journal then.
fn slowest(times: &[[f64; 2]]) -> [f64; 2] {
    [0, 1].map(|side| times.iter().map(|both| both[side]).fold(0.0, f64::max))
}

fn quickest_remark(times: &[[f64; 2]]) -> String {
    let [large, small] =
        [0, 1].map(|side| times.iter().map(|both| both[side]).fold(f64::MAX, f64::min));
    format!("at best {} vs {} ms", rounded(large * 1e3), rounded(small * 1e3))
}

fn open(trial: &mut Trial) -> io::Result<Measured> {
    let (large, small) = (Catalog::new(trial, 50_000)?, Catalog::new(trial, 5000)?);
    let rigs = [large.on_files(trial)?, small.on_files(trial)?];
    trial.settle();
    let stores = [(rigs[0].options(), &*large.key), (rigs[1].options(), &*small.key)];
    let times = at_each_journal_length(trial, stores)?;
    Ok(Measured::new(Unit::Seconds, slowest(&times)).remark(quickest_remark(&times)))
}

/// Simulated nodes live in their process's memory, so the peak is taken on a copy in real files.
fn open_million(trial: &mut Trial) -> io::Result<Measured> {
    let (large, small) = (Catalog::new(trial, 1_000_000)?, Catalog::new(trial, 5000)?);
    let stores = [(options(&large.disks), &*large.key), (options(&small.disks), &*small.key)];
    let times = at_each_journal_length(trial, stores)?;
    let number = trial.settings.shrunk(1_000_000) / 2;
    let peak_bytes = probe::peak_bytes(Probe::Get, number, &large.on_files(trial)?)?;
    let seconds = slowest(&times);
    Ok(Measured::new(Unit::Seconds, seconds)
        .remark(format!("{}; {} MiB", quickest_remark(&times), peak_bytes >> 20))
        .provided(seconds[0] <= OPEN_SECONDS && peak_bytes <= OPEN_BYTES))
}

fn status(trial: &mut Trial) -> io::Result<Measured> {
    let packs = trial.settings.shrunk(20_000) as usize;
    let rig = copied_to_files(trial, &disks_with_packs(trial, packs)?)?;
    trial.settle();
    let by_duplet = || match rig.open()?.status()?.healthy {
        true => Ok(()),
        false => Err(io::Error::other("the store is not healthy")),
    };
    let by_listing = || {
        for node in &rig.nodes {
            for entry in fs::read_dir(node.join("shards"))? {
                black_box(entry?.metadata()?.len());
            }
        }
        Ok(())
    };
    let seconds = median_seconds(
        3,
        [&mut || processor_time(&by_duplet), &mut || processor_time(&by_listing)],
    )?;
    Ok(Measured::new(Unit::Seconds, seconds).provided(seconds[0] <= STATUS_SECONDS))
}

/// What one call of `work` costs all threads together, in the kernel too.
fn processor_time(work: &dyn Fn() -> io::Result<()>) -> io::Result<Duration> {
    /// Linux reports the time in hundredths of a second, so `work` is repeated for this many.
    const ENOUGH_TICKS: u32 = 50;
    let ticks = || {
        let facts = fs::read_to_string("/proc/self/stat")?;
        let after_name = facts.rsplit(") ").next().unwrap_or_default();
        let user_and_system = after_name.split(' ').skip(11).take(2);
        user_and_system.map(str::parse::<u32>).sum::<Result<u32, _>>().map_err(io::Error::other)
    };
    let (before, mut calls) = (ticks()?, 0);
    while ticks()? - before < ENOUGH_TICKS {
        work()?;
        calls += 1;
    }
    Ok(Duration::from_millis(10) * (ticks()? - before) / calls)
}

/// The peaks of a scrub and of a repair that read for a few seconds, and of a compaction.
fn peaks(trial: &Trial, packs: u64) -> io::Result<[u64; 3]> {
    const READING_SECONDS: u64 = 8;
    let rig =
        copied_to_files(trial, &disks_with_packs(trial, trial.settings.shrunk(packs) as usize)?)?;
    // Pinned packs are never rewritten, so the compaction gets two small ones to merge.
    for key in ["one", "two"] {
        rig.open()?.put(key, &vec![1; 512 << 10])?;
    }
    Ok([
        probe::peak_bytes(Probe::Scrub, READING_SECONDS, &rig)?,
        probe::peak_bytes(Probe::Repair, READING_SECONDS, &rig)?,
        probe::peak_bytes(Probe::Compact, 0, &rig)?,
    ])
}

fn replace(trial: &mut Trial) -> io::Result<Measured> {
    let shards = trial.settings.shrunk(20_000);
    let disks = disks_with_packs(trial, shards as usize)?;
    disks[0].wipe();
    for disk in &disks {
        slow_down_syncs(disk, SYNC);
    }
    let store = Options::new().nodes(&disks).open_on_nodes()?;
    let time = timed(|| {
        let report = store.replace(&[Replacement::new("node-0")], &Maintenance::new())?;
        if !report.healthy || report.shards_rebuilt != shards {
            return Err(io::Error::other(format!("the replace left the store short: {report:?}")));
        }
        Ok(())
    })?;
    let one_at_a_time = (2 * SYNC).as_secs_f64().recip();
    Ok(Measured::new(Unit::PerSecond, [shards as f64 / time.as_secs_f64(), one_at_a_time]))
}
