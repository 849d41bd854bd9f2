//! Small objects, and small reads of large ones.

use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use duplet::{Batch, Condition, Object, PutOptions, Store};

use super::{Latencies, Noise, Watch};

pub const SMALL_BYTES: usize = 4096;

pub fn small_key(number: usize) -> String {
    format!("objects/{:04}/{number:08}", number / 1000)
}

/// Puts small objects under new keys for `time`, each durable on its own.
pub fn put_small(
    store: &Store,
    threads: usize,
    time: Duration,
    watch: &Watch,
) -> io::Result<Latencies> {
    let (noise, run) = (Noise::new(), fastrand::u32(..));
    Latencies::measure(threads, usize::MAX, time, |number| {
        let bytes = noise.at((number * SMALL_BYTES) as u64, SMALL_BYTES);
        store.put(&format!("{run:08x}/{number:08}"), bytes)?;
        watch.advance(SMALL_BYTES)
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
    let noise = Noise::new();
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

/// Reads `reads` blocks of `objects`, one at a time. Every call reads the same blocks, which are
/// scattered, and all different if there are enough.
pub fn read_at_random(objects: &[Object], reads: usize, watch: &Watch) -> io::Result<Latencies> {
    /// A prime, so that its multiples visit every block before any comes twice.
    const STRIDE: u128 = 2_654_435_761;
    Latencies::measure(1, reads, Duration::MAX, |number| {
        let object = &objects[number % objects.len()];
        let blocks = object.info().size() / SMALL_BYTES as u64;
        let block = ((number / objects.len()) as u128 * STRIDE % u128::from(blocks)) as u64;
        object.read_exact_at(&mut [0; SMALL_BYTES], block * SMALL_BYTES as u64)?;
        watch.advance(SMALL_BYTES)
    })
}
