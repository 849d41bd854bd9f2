//! The rows about one large object on real files: put, get, rebuild, and the memory that they take.

use std::fs::{self, File};
use std::io;

use duplet::Store;

use super::probe::{self, Probe};
use super::row::{Measured, Row, Target, rounded};
use super::trial::Trial;
use super::turns::median_costs;
use super::workloads::cache::{self, cold, files_under};
use super::workloads::{
    Cost, Noise, PlainFiles, Rig, Watch, check_stream, cost_of, get_stream, on_threads, put_stream,
};

const OBJECT_BYTES: u64 = 1 << 30;
const STREAM_BUDGET_BYTES: u64 = 64 << 20;
const CACHED_ROUNDS: usize = 15;
const COLD_ROUNDS: usize = 5;

pub fn rows() -> Vec<Row> {
    use Target::{AtLeast, AtMost};
    vec![
        Row::new(
            ["put", "durable put of 1 GiB", "as many coded bytes, written and synced"],
            AtLeast(0.9),
            put,
        ),
        Row::new(
            ["get", "verified get of 1 GiB, cached", "reading a plain file as `cat` does"],
            AtLeast(1.0),
            |trial| get(trial, 0),
        ),
        Row::new(
            [
                "get-degraded",
                "cached get with k-1 nodes lost",
                "reading a plain file as `cat` does",
            ],
            AtLeast(0.8),
            |trial| get(trial, trial.layout.availability() - 1),
        ),
        Row::new(
            ["get-mapped", "cached get with `memory_map`", "`pread`"],
            Target::None,
            get_mapped,
        ),
        Row::new(
            [
                "get-cold",
                "get of 1 GiB, not cached, in at most 4x the CPU time",
                "reading a plain file as `cat` does",
            ],
            AtLeast(0.9),
            get_cold,
        ),
        Row::new(
            ["rebuild", "rebuild a node", "copying and syncing its files"],
            AtLeast(0.7),
            rebuild,
        ),
        Row::new(
            ["memory-cold", "peak memory, get of 1 GiB that is not cached", "the budget"],
            AtMost(1.0),
            memory_cold,
        ),
        Row::new(
            ["memory-stream", "peak memory, 4 GiB in and out", "the budget"],
            AtMost(1.0),
            memory,
        ),
    ]
}

/// A store that holds the object, and a plain file of the same bytes.
pub struct LargeObject {
    rig: Rig,
    bytes: u64,
    plain: PlainFiles,
}

impl LargeObject {
    fn beside(rig: Rig, trial: &Trial) -> io::Result<Self> {
        let bytes = trial.settings.shrunk(OBJECT_BYTES);
        check_stream(&rig.open()?, bytes, &rig.watch)?;
        let plain = trial.plain_files()?;
        plain.put_stream(bytes, &rig.watch)?;
        Ok(Self { rig, bytes, plain })
    }

    /// Makes it, unless an earlier row has.
    fn prepare(trial: &mut Trial) -> io::Result<(&Self, &Trial)> {
        if trial.large_object.is_none() {
            let rig = trial.rig()?;
            put_stream(&rig.open()?, trial.settings.shrunk(OBJECT_BYTES), &rig.watch)?;
            trial.large_object = Some(Self::beside(rig, trial)?);
        }
        Ok((trial.large_object.as_ref().expect("just made"), trial))
    }

    /// A side that gets the object from `store`, which is checked and warmed first.
    fn getter<'a>(&'a self, store: &'a Store) -> io::Result<impl FnMut() -> io::Result<Cost> + 'a> {
        self.rig.warm()?;
        check_stream(store, self.bytes, &self.rig.watch)?;
        Ok(|| get_stream(store, &self.rig.watch))
    }
}

/// Writes what `bytes` come to once they are coded, as one new file a node, and makes those durable.
pub fn write_coded(trial: &Trial, bytes: u64) -> io::Result<Cost> {
    let (dir, noise, nodes) = (trial.scratch()?, Noise::new(), trial.layout.nodes());
    let shard_bytes = trial.coded(bytes) / nodes as u64;
    trial.settle_to_write(trial.coded(bytes))?;
    cost_of(|| {
        on_threads(nodes, |node| {
            let mut file = File::create(dir.path().join(node.to_string()))?;
            noise.write_to(&mut file, shard_bytes, &Watch::default())?;
            file.sync_all()
        })?;
        File::open(&dir)?.sync_all()
    })
}

fn put(trial: &mut Trial) -> io::Result<Measured> {
    let bytes = trial.settings.shrunk(OBJECT_BYTES);
    let mut last_rig = None;
    let mut by_duplet = || {
        let rig = last_rig.insert(trial.rig()?);
        trial.settle_to_write(trial.coded(bytes))?;
        put_stream(&rig.open()?, bytes, &rig.watch)
    };
    let rounds = trial.settings.rounds.into();
    let costs = median_costs(rounds, [&mut by_duplet, &mut || write_coded(trial, bytes)])?;
    trial.large_object = last_rig.map(|rig| LargeObject::beside(rig, trial)).transpose()?;
    Ok(Measured::rates(bytes, costs))
}

fn get(trial: &mut Trial, lost: usize) -> io::Result<Measured> {
    let (object @ LargeObject { rig, plain, .. }, _) = LargeObject::prepare(trial)?;
    cache::warm(&plain.dirs, &rig.watch)?;
    let costs = rig.without(lost, |store| {
        median_costs(
            CACHED_ROUNDS,
            [&mut object.getter(store)?, &mut || plain.get_stream(&rig.watch)],
        )
    })?;
    Ok(Measured::rates(object.bytes, costs))
}

fn get_cold(trial: &mut Trial) -> io::Result<Measured> {
    const MOST_CPU: f64 = 4.0;
    let (LargeObject { rig, bytes, plain }, _) = LargeObject::prepare(trial)?;
    let not_cold = || io::Error::other("the reads did not reach a disk; give a --dir on one");
    let mut by_duplet =
        || cold(&rig.nodes, *bytes, || get_stream(&rig.open()?, &rig.watch))?.ok_or_else(not_cold);
    let mut by_cat =
        || cold(&plain.dirs, *bytes, || plain.get_stream(&rig.watch))?.ok_or_else(not_cold);
    let costs = median_costs(COLD_ROUNDS, [&mut by_duplet, &mut by_cat])?;
    let cpu = costs[0].cpu.div_duration_f64(costs[1].cpu);
    let measured = Measured::rates(*bytes, costs).remark(format!("{}x the CPU", rounded(cpu)));
    Ok(measured.provided(cpu <= MOST_CPU))
}

fn get_mapped(trial: &mut Trial) -> io::Result<Measured> {
    let (object, _) = LargeObject::prepare(trial)?;
    let (mapped, plain) =
        (object.rig.options().memory_map(true).open_on_nodes()?, object.rig.open()?);
    let costs =
        median_costs(CACHED_ROUNDS, [&mut object.getter(&mapped)?, &mut object.getter(&plain)?])?;
    Ok(Measured::rates(object.bytes, costs))
}

/// Both sides read from the page cache, and write to the disk.
fn rebuild(trial: &mut Trial) -> io::Result<Measured> {
    let (LargeObject { rig, bytes: object_bytes, .. }, trial) = LargeObject::prepare(trial)?;
    let mut bytes = 0;
    let mut by_duplet = || {
        let seat = rig.wipe_fullest_node()?;
        rig.warm()?;
        trial.settle_to_write(*object_bytes)?;
        let cost;
        (cost, bytes) = rig.rebuild_node(seat)?;
        Ok(cost)
    };
    let mut by_copying = || {
        let (files, dir) = (files_under(&rig.nodes[0])?, trial.scratch()?);
        rig.warm()?;
        trial.settle_to_write(*object_bytes)?;
        cost_of(|| {
            on_threads(files.len(), |number| {
                let copy = dir.path().join(number.to_string());
                fs::copy(&files[number], &copy)?;
                File::open(copy)?.sync_all()
            })?;
            File::open(&dir)?.sync_all()
        })
    };
    let costs = median_costs(trial.settings.rounds.into(), [&mut by_duplet, &mut by_copying])?;
    Ok(Measured::rates(bytes, costs))
}

fn memory_cold(trial: &mut Trial) -> io::Result<Measured> {
    let (LargeObject { rig, bytes, .. }, _) = LargeObject::prepare(trial)?;
    cache::evict(&rig.nodes)?;
    Ok(Measured::memory(probe::peak_bytes(Probe::Read, *bytes, rig)?, STREAM_BUDGET_BYTES))
}

fn memory(trial: &mut Trial) -> io::Result<Measured> {
    trial.large_object = None;
    let peak = probe::peak_bytes(Probe::Stream, trial.settings.shrunk(4 << 30), &trial.rig()?)?;
    Ok(Measured::memory(peak, STREAM_BUDGET_BYTES))
}
