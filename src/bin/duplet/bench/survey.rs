//! Runs every workload once, on one layout or on plain files.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use duplet::Layout;

use super::figures::{Cache, Sample, Workload};
use super::workloads::cache::{self, cold};
use super::workloads::{
    Cost, Latencies, Noise, Objects, PlainFiles, Rig, SMALL_BYTES, STREAM_KEY, Watch, check_stream,
    cost_of, get_objects, get_stream, on_threads, put_in_batches, put_stream, put_up_to,
    scattered_block, small_key,
};

/// Enough for a 99th percentile.
const MOST_READS: usize = 1000;
const PUT_TIME: Duration = Duration::from_secs(1);
const COLD_TIME: Duration = Duration::from_secs(1);
const CACHED_TIME: Duration = Duration::from_millis(100);
/// However small the large object is, puts may write this much, so that they get up to speed.
const LEAST_PUT_BYTES: u64 = 16 << 20;

pub type Samples = BTreeMap<Workload, Sample>;

pub struct Survey<'a> {
    pub dirs: &'a [PathBuf],
    /// The size of the large object, and about the most that any workload writes.
    pub bytes: u64,
    /// The puts of many objects, each as their size and the number of threads.
    pub puts: &'a [(usize, usize)],
    /// The cached gets, likewise. Each size is also read cold, by one thread.
    pub gets: &'a [(usize, usize)],
    pub watch: Watch,
    /// Told of each step as it begins.
    pub announce: &'a (dyn Fn(&str) + Sync),
}

impl Survey<'_> {
    pub fn of_layout(&self, layout: &Layout, lost: usize) -> io::Result<Samples> {
        let mut samples = self.large_object(layout, lost)?;
        // Each workload has a fresh store, so that none pays for another's upkeep or needs more room.
        let new_rig = || Rig::create(self.dirs, layout, self.watch.clone());
        for &(bytes, threads) in self.puts {
            let rig = new_rig()?;
            self.put_objects(&mut samples, &rig.open()?, bytes, threads)?;
        }
        for gets in self.gets.chunk_by(|a, b| a.0 == b.0) {
            let (rig, bytes) = (new_rig()?, gets[0].0);
            let keys = self.keys(bytes);
            (self.announce)("gets");
            put_in_batches(&rig.open()?, 0..keys.len(), bytes, &self.watch)?;
            self.get_objects(&mut samples, &rig.open()?, &rig.nodes, keys, gets)?;
        }
        Ok(samples)
    }

    pub fn of_plain_files(&self) -> io::Result<Samples> {
        let mut samples = self.large_file()?;
        for &(bytes, threads) in self.puts {
            self.put_objects(&mut samples, &PlainFiles::create(self.dirs)?, bytes, threads)?;
        }
        for gets in self.gets.chunk_by(|a, b| a.0 == b.0) {
            /// Files that are synced at the same time share the file system's commits.
            const WRITERS: usize = 16;
            let (files, bytes) = (PlainFiles::create(self.dirs)?, gets[0].0);
            let (keys, noise) = (self.keys(bytes), Noise::covering(bytes));
            (self.announce)("gets");
            on_threads(WRITERS, |writer| {
                for (number, key) in keys.iter().enumerate().skip(writer).step_by(WRITERS) {
                    files.put(key, noise.at(number as u64 * bytes as u64, bytes))?;
                    self.watch.advance(bytes)?;
                }
                Ok(())
            })?;
            self.get_objects(&mut samples, &files, &files.dirs, keys, gets)?;
        }
        Ok(samples)
    }

    fn large_object(&self, layout: &Layout, lost: usize) -> io::Result<Samples> {
        let (watch, mut samples) = (&self.watch, Samples::new());
        let rig = Rig::create(self.dirs, layout, watch.clone())?;
        (self.announce)("put");
        let put = put_stream(&rig.open()?, self.bytes, watch)?;
        samples.insert(Workload::Put, Sample::of_stream(self.bytes, put));

        let mut get_without = |lost, workload| {
            rig.without(lost, |store| {
                self.get_stream(&mut samples, workload, &rig.nodes, || get_stream(store, watch))?;
                check_stream(store, self.bytes, watch)
            })
        };
        get_without(0, Workload::Get)?;
        if lost > 0 {
            get_without(lost, Workload::DegradedGet)?;
        }

        let object = rig.open()?.object(STREAM_KEY)?;
        self.read_ranges(&mut samples, &rig.nodes, |out, at| Ok(object.read_exact_at(out, at)?))?;
        drop(object);

        if layout.survives() > 0 {
            (self.announce)("rebuild");
            let seat = rig.wipe_fullest_node()?;
            cache::evict(&rig.nodes)?;
            let (cost, bytes) = rig.rebuild_node(seat)?;
            samples.insert(Workload::Rebuild, Sample::of_stream(bytes, cost));
        }
        Ok(samples)
    }

    fn large_file(&self) -> io::Result<Samples> {
        let (files, mut samples) = (PlainFiles::create(self.dirs)?, Samples::new());
        (self.announce)("put");
        let put = files.put_stream(self.bytes, &self.watch)?;
        samples.insert(Workload::Put, Sample::of_stream(self.bytes, put));
        self.get_stream(&mut samples, Workload::Get, &files.dirs, || {
            files.get_stream(&self.watch)
        })?;
        self.read_ranges(&mut samples, &files.dirs, files.block_reader(self.bytes)?)?;
        Ok(samples)
    }

    fn get_stream(
        &self,
        samples: &mut Samples,
        workload: fn(Cache) -> Workload,
        dirs: &[PathBuf],
        get: impl Fn() -> io::Result<Cost>,
    ) -> io::Result<()> {
        (self.announce)("get");
        if let Some(cost) = cold(dirs, self.bytes, &get)? {
            samples.insert(workload(Cache::Cold), Sample::of_stream(self.bytes, cost));
        }
        // A second pass may choose other nodes than the first did, so all of them are read in.
        cache::warm(dirs, &self.watch)?;
        samples.insert(workload(Cache::Cached), Sample::of_stream(self.bytes, get()?));
        Ok(())
    }

    fn read_ranges(
        &self,
        samples: &mut Samples,
        dirs: &[PathBuf],
        read_at: impl Fn(&mut [u8], u64) -> io::Result<()> + Sync,
    ) -> io::Result<()> {
        (self.announce)("ranges");
        let read = |number| {
            read_at(&mut [0; SMALL_BYTES], scattered_block(number, self.bytes))?;
            self.watch.advance(SMALL_BYTES)
        };
        let reads = self.count_of(SMALL_BYTES);
        if let Some(reads) = each_cold(dirs, SMALL_BYTES, reads, read)? {
            samples.insert(Workload::Range(Cache::Cold), reads.into());
        }
        cache::warm(dirs, &self.watch)?;
        let reads = Latencies::measure(1, reads, Duration::MAX, read)?;
        samples.insert(Workload::Range(Cache::Cached), reads.into());
        Ok(())
    }

    fn put_objects(
        &self,
        samples: &mut Samples,
        objects: &impl Objects,
        bytes: usize,
        threads: usize,
    ) -> io::Result<()> {
        (self.announce)("puts");
        let most = self.bytes.max(LEAST_PUT_BYTES) / (bytes * threads) as u64;
        let (puts, _) = put_up_to(objects, bytes, threads, most as usize, PUT_TIME, &self.watch)?;
        samples.insert(Workload::Puts { bytes, threads }, puts.into());
        Ok(())
    }

    /// `gets` are all of one size, which the objects of `keys` have.
    fn get_objects(
        &self,
        samples: &mut Samples,
        objects: &impl Objects,
        dirs: &[PathBuf],
        mut keys: Vec<String>,
        gets: &[(usize, usize)],
    ) -> io::Result<()> {
        let bytes = gets[0].0;
        fastrand::shuffle(&mut keys);
        let get = |number: usize| self.watch.advance(objects.get(&keys[number])?.len());
        if let Some(gets) = each_cold(dirs, bytes, keys.len(), get)? {
            samples.insert(Workload::Gets { bytes, cache: Cache::Cold, threads: 1 }, gets.into());
        }
        cache::warm(dirs, &self.watch)?;
        for &(_, threads) in gets {
            let gets = get_objects(objects, &keys, threads, CACHED_TIME, &self.watch)?;
            samples.insert(Workload::Gets { bytes, cache: Cache::Cached, threads }, gets.into());
        }
        Ok(())
    }

    fn keys(&self, object_bytes: usize) -> Vec<String> {
        (0..self.count_of(object_bytes)).map(small_key).collect()
    }

    /// How many different things of `bytes` a workload reads.
    fn count_of(&self, bytes: usize) -> usize {
        (self.bytes / bytes as u64).clamp(1, MOST_READS as u64) as usize
    }
}

/// Empties the cache before each of up to `most` reads, since one read fetches its neighbours too.
/// A read that still fetched nothing is left out, and if most are there is no figure.
fn each_cold(
    dirs: &[PathBuf],
    bytes: usize,
    most: usize,
    read: impl Fn(usize) -> io::Result<()>,
) -> io::Result<Option<Latencies>> {
    let (started, mut costs, mut tries) = (Instant::now(), Vec::new(), 0);
    while tries < most && started.elapsed() < COLD_TIME {
        costs.extend(cold(dirs, bytes as u64, || cost_of(|| read(tries)))?);
        tries += 1;
    }
    Ok(Latencies::of_each(&costs).filter(|_| 2 * costs.len() > tries))
}
