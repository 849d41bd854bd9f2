//! Many objects of one size, and small reads of a large one.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use duplet::{Batch, Condition, Object, PutOptions, Store};

use super::{Latencies, Noise, Watch};

pub const SMALL_BYTES: usize = 4096;

/// Somewhere to keep objects: a store, or the plain files that it is compared with.
pub trait Objects: Sync {
    /// Returns once the object is durable.
    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()>;

    fn get(&self, key: &str) -> io::Result<Vec<u8>>;
}

impl Objects for Store {
    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        Ok(Store::put(self, key, bytes).map(drop)?)
    }

    fn get(&self, key: &str) -> io::Result<Vec<u8>> {
        Ok(Store::get(self, key)?)
    }
}

pub fn small_key(number: usize) -> String {
    format!("objects/{:04}/{number:08}", number / 1000)
}

/// Puts objects of `bytes` under new keys for `time`, each durable on its own.
pub fn put_objects(
    objects: &(impl Objects + ?Sized),
    bytes: usize,
    threads: usize,
    time: Duration,
    watch: &Watch,
) -> io::Result<Latencies> {
    Ok(put_up_to(objects, bytes, threads, usize::MAX, time, watch)?.0)
}

/// Like [`put_objects`], with at most `most` on each thread. Also returns their keys.
pub fn put_up_to(
    objects: &(impl Objects + ?Sized),
    bytes: usize,
    threads: usize,
    most: usize,
    time: Duration,
    watch: &Watch,
) -> io::Result<(Latencies, Vec<String>)> {
    let (noise, run, keys) = (Noise::covering(bytes), fastrand::u32(..), Mutex::new(Vec::new()));
    let puts = Latencies::measure(threads, most, time, |number| {
        let key = format!("{run:08x}/{number:08}");
        objects.put(&key, noise.at(number as u64 * bytes as u64, bytes))?;
        keys.lock().expect("no workload panics").push(key);
        watch.advance(bytes)
    })?;
    Ok((puts, keys.into_inner().expect("no workload panics")))
}

/// Gets `keys`, round and round, for `time`.
pub fn get_objects(
    objects: &(impl Objects + ?Sized),
    keys: &[String],
    threads: usize,
    time: Duration,
    watch: &Watch,
) -> io::Result<Latencies> {
    Latencies::measure(threads, usize::MAX, time, |number| {
        watch.advance(objects.get(&keys[number % keys.len()])?.len())
    })
}

/// Stores an object of `bytes` under the [`small_key`] of each number, many to a commit.
pub fn put_in_batches(
    store: &Store,
    numbers: Range<usize>,
    bytes: usize,
    watch: &Watch,
) -> io::Result<()> {
    const BATCH_OBJECTS: usize = 5000;
    let noise = Noise::covering(bytes);
    for first in numbers.clone().step_by(BATCH_OBJECTS) {
        let mut batch = Batch::new();
        for number in first..numbers.end.min(first + BATCH_OBJECTS) {
            let mut writer = store.writer(PutOptions::new())?;
            writer.write_all(noise.at((number * bytes) as u64, bytes))?;
            batch.put(small_key(number), writer.finish()?, Condition::Always);
            watch.advance(bytes)?;
        }
        store.commit(batch)?;
    }
    Ok(())
}

/// Reads `reads` [scattered](scattered_block) blocks of `objects`, one at a time.
pub fn read_at_random(objects: &[Object], reads: usize, watch: &Watch) -> io::Result<Latencies> {
    Latencies::measure(1, reads, Duration::MAX, |number| {
        let object = &objects[number % objects.len()];
        let offset = scattered_block(number / objects.len(), object.info().size());
        object.read_exact_at(&mut [0; SMALL_BYTES], offset)?;
        watch.advance(SMALL_BYTES)
    })
}

/// Where a whole block of an object of `bytes` starts. Numbers give different blocks while there are
/// enough.
pub fn scattered_block(number: usize, bytes: u64) -> u64 {
    /// A prime, so that its multiples visit every block before any comes twice.
    const STRIDE: u128 = 2_654_435_761;
    let blocks = bytes / SMALL_BYTES as u64;
    (number as u128 * STRIDE % u128::from(blocks)) as u64 * SMALL_BYTES as u64
}
