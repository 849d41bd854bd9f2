//! The rows about one large object on real files: put, get, rebuild, and the memory that they take.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use duplet::Store;
use tempfile::TempDir;

use super::probe::{self, Probe};
use super::row::{Measured, Row, Target};
use super::trial::Trial;
use super::turns::median_seconds;
use super::workloads::rig::{files_under, forget_pages};
use super::workloads::{
    Noise, Rig, Watch, check_stream, get_stream, on_threads, put_stream, timed,
};

const OBJECT_BYTES: u64 = 1 << 30;
const CACHED_ROUNDS: usize = 31;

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
            AtLeast(0.7),
            |trial| get(trial, trial.layout.availability() - 1),
        ),
        Row::new(
            ["get-mapped", "cached get with `memory_map`", "`pread`"],
            Target::None,
            get_mapped,
        ),
        Row::new(
            ["get-cold", "get of 1 GiB, not cached", "reading a plain file as `cat` does"],
            Target::None,
            get_cold,
        ),
        Row::new(
            ["rebuild", "rebuild a node", "copying and syncing its files"],
            AtLeast(0.7),
            rebuild,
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
    plain_file: PathBuf,
    _scratch: TempDir,
}

impl LargeObject {
    fn beside(rig: Rig, trial: &Trial) -> io::Result<Self> {
        let bytes = trial.settings.shrunk(OBJECT_BYTES);
        check_stream(&rig.open()?, bytes, &rig.watch)?;
        let scratch = trial.scratch()?;
        let plain_file = scratch.path().join("plain");
        write_plain(&plain_file, bytes, &Noise::new())?;
        Ok(Self { rig, bytes, plain_file, _scratch: scratch })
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
    fn getter<'a>(
        &'a self,
        store: &'a Store,
    ) -> io::Result<impl FnMut() -> io::Result<Duration> + 'a> {
        self.rig.warm()?;
        check_stream(store, self.bytes, &self.rig.watch)?;
        Ok(|| get_stream(store, &self.rig.watch))
    }
}

fn write_plain(path: &Path, bytes: u64, noise: &Noise) -> io::Result<()> {
    let mut file = File::create(path)?;
    noise.write_to(&mut file, bytes, &Watch::default())?;
    file.sync_all()
}

fn put(trial: &mut Trial) -> io::Result<Measured> {
    let bytes = trial.settings.shrunk(OBJECT_BYTES);
    let nodes = trial.layout.nodes();
    let shard_bytes = (bytes as f64 * trial.layout.overhead()) as u64 / nodes as u64;
    let noise = Noise::new();
    let mut last_rig = None;
    let mut by_duplet = || {
        let rig = last_rig.insert(trial.rig()?);
        trial.settle();
        put_stream(&rig.open()?, bytes, &rig.watch)
    };
    let mut by_plain_files = || {
        let dir = trial.scratch()?;
        trial.settle();
        timed(|| {
            on_threads(nodes, |node| {
                write_plain(&dir.path().join(node.to_string()), shard_bytes, &noise)
            })?;
            File::open(&dir)?.sync_all()
        })
    };
    let seconds =
        median_seconds(trial.settings.rounds.into(), [&mut by_duplet, &mut by_plain_files])?;
    trial.large_object = last_rig.map(|rig| LargeObject::beside(rig, trial)).transpose()?;
    Ok(Measured::rates(bytes, seconds))
}

fn cat(path: &Path) -> io::Result<Duration> {
    /// What GNU `cat` reads at a time.
    const CAT_BYTES: usize = 128 << 10;
    let mut buffer = vec![0; CAT_BYTES];
    timed(|| {
        let mut file = File::open(path)?;
        while file.read(&mut buffer)? > 0 {}
        Ok(())
    })
}

fn get(trial: &mut Trial, lost: usize) -> io::Result<Measured> {
    let (object, _) = LargeObject::prepare(trial)?;
    let seconds = object.rig.without(lost, |store| {
        median_seconds(CACHED_ROUNDS, [&mut object.getter(store)?, &mut || cat(&object.plain_file)])
    })?;
    Ok(Measured::rates(object.bytes, seconds))
}

fn get_cold(trial: &mut Trial) -> io::Result<Measured> {
    let (LargeObject { rig, bytes, plain_file, .. }, trial) = LargeObject::prepare(trial)?;
    let mut is_cold = true;
    let mut by_duplet = || {
        is_cold &= rig.evict()?;
        get_stream(&rig.open()?, &rig.watch)
    };
    let mut by_cat = || forget_pages(&File::open(plain_file)?).and_then(|_| cat(plain_file));
    let seconds = median_seconds(trial.settings.rounds.into(), [&mut by_duplet, &mut by_cat])?;
    let measured = Measured::rates(*bytes, seconds);
    Ok(if is_cold { measured } else { measured.remark("the cache could not be dropped".into()) })
}

fn get_mapped(trial: &mut Trial) -> io::Result<Measured> {
    let (object, _) = LargeObject::prepare(trial)?;
    let (mapped, plain) =
        (object.rig.options().memory_map(true).open_on_nodes()?, object.rig.open()?);
    let seconds =
        median_seconds(CACHED_ROUNDS, [&mut object.getter(&mapped)?, &mut object.getter(&plain)?])?;
    Ok(Measured::rates(object.bytes, seconds))
}

/// Both sides read from the page cache, and write to the disk.
fn rebuild(trial: &mut Trial) -> io::Result<Measured> {
    let (LargeObject { rig, .. }, trial) = LargeObject::prepare(trial)?;
    let mut bytes = 0;
    let mut by_duplet = || {
        let seat = rig.wipe_fullest_node()?;
        rig.warm()?;
        trial.settle();
        let time;
        (time, bytes) = rig.rebuild_node(seat)?;
        Ok(time)
    };
    let mut by_copying = || {
        let (files, dir) = (files_under(&rig.nodes[0])?, trial.scratch()?);
        rig.warm()?;
        trial.settle();
        timed(|| {
            on_threads(files.len(), |number| {
                let copy = dir.path().join(number.to_string());
                fs::copy(&files[number], &copy)?;
                File::open(copy)?.sync_all()
            })?;
            File::open(&dir)?.sync_all()
        })
    };
    let seconds = median_seconds(trial.settings.rounds.into(), [&mut by_duplet, &mut by_copying])?;
    Ok(Measured::rates(bytes, seconds))
}

fn memory(trial: &mut Trial) -> io::Result<Measured> {
    trial.large_object = None;
    let peak = probe::peak_bytes(Probe::Stream, trial.settings.shrunk(4 << 30), &trial.rig()?)?;
    Ok(Measured::memory(peak, 64 << 20))
}
