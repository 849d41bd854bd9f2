//! The rows about maintenance in a store of many keys: what it reads, and the memory that it takes.

use std::fs;
use std::io::{self, Write};

use duplet::testing::SimNode;
use duplet::{Batch, Condition, Maintenance, Options, PutOptions, Store, Upkeep};

use super::probe::{self, Probe};
use super::row::{Measured, Row, Target, Unit};
use super::trial::{Trial, finished, run_upkeep};
use super::workloads::{Noise, Watch, put_in_batches, small_key};

const OBJECT_BYTES: usize = 64;
const MEMORY_BYTES: u64 = 128 << 20;

pub fn rows() -> Vec<Row> {
    vec![
        Row::new(
            [
                "keys-compact",
                "bytes of the catalog read to compact one pack among 500,000 keys",
                "50,000 keys",
            ],
            Target::AtMost(2.0),
            |trial| {
                let bytes = [catalog_read(trial, 500_000)?, catalog_read(trial, 50_000)?];
                Ok(Measured::new(Unit::Bytes, bytes.map(|bytes| bytes as f64)))
            },
        ),
        Row::new(
            [
                "keys-memory",
                "peak memory of scrub, repair or compact with 2,000,000 objects, within 128 MiB",
                "200,000 objects",
            ],
            Target::AtMost(1.5),
            |trial| Ok(compare_peaks(peaks(trial, 2_000_000)?, peaks(trial, 200_000)?)),
        ),
    ]
}

/// Fills the store with upkeep done as it falls due, so that none is left over.
fn fill(store: &Store, objects: usize) -> io::Result<()> {
    const STEP_OBJECTS: usize = 20_000;
    for first in (0..objects).step_by(STEP_OBJECTS) {
        let numbers = first..objects.min(first + STEP_OBJECTS);
        put_in_batches(store, numbers, OBJECT_BYTES, &Watch::default())?;
        run_upkeep(store)?;
    }
    Ok(())
}

/// One large pack, whose keys are spread among all others, is nearly emptied. A handle with cold
/// caches then does the upkeep that this makes due.
fn catalog_read(trial: &Trial, keys: u64) -> io::Result<u64> {
    const LARGE_OBJECTS: usize = 512;
    const LARGE_BYTES: usize = 384 << 10;
    const KEPT_ONE_IN: usize = 16;
    let keys = trial.settings.shrunk(keys) as usize;
    let disks = SimNode::many(trial.layout.nodes());
    let options = Options::new().nodes(&disks).upkeep(Upkeep::Manual);
    let store = options.clone().create_on_nodes(&trial.layout)?;
    let key = |number: usize| format!("{}-{number}", small_key(number * keys / LARGE_OBJECTS));
    let (noise, mut puts, mut deletes) = (Noise::new(), Batch::new(), Batch::new());
    for number in 0..LARGE_OBJECTS {
        let mut writer = store.writer(PutOptions::new())?;
        writer.write_all(noise.at(number as u64, LARGE_BYTES))?;
        puts.put(key(number), writer.finish()?, Condition::Always);
        if number % KEPT_ONE_IN != 0 {
            deletes.delete(key(number), Condition::Always);
        }
    }
    store.commit(puts)?;
    fill(&store, keys)?;
    // Otherwise the smaller store could have many of the keys in its journal, where they are free.
    finished(store.compact(&Maintenance::new())?)?;
    store.commit(deletes)?;
    drop(store);

    let store = options.open_on_nodes()?;
    // This opens an epoch, which reads every node's journal whatever comes next.
    store.settle()?;
    let take_bytes = || -> u64 {
        let counts = disks.iter().map(SimNode::take_counts);
        counts.map(|counts| counts.bytes_read - counts.shard_bytes_read).sum()
    };
    take_bytes();
    let report = store.run_upkeep(&Maintenance::new())?;
    if report.bytes_freed < (LARGE_OBJECTS * LARGE_BYTES) as u64 {
        return Err(io::Error::other(format!("upkeep did not compact the pack: {report:?}")));
    }
    Ok(take_bytes())
}

/// The peaks of a scrub, of a repair of one node's shards, and of a compaction that finds every
/// pack half dead.
fn peaks(trial: &Trial, objects: u64) -> io::Result<[u64; 3]> {
    const BATCH_DELETES: usize = 10_000;
    // Fewer would stay in the catalog, and leave the jobs no pack to work on.
    let (rig, objects) = (trial.rig()?, trial.settings.shrunk(objects).max(5000) as usize);
    let open = || rig.options().upkeep(Upkeep::Manual).open_on_nodes();
    fill(&open()?, objects)?;
    let scrub = probe::peak_bytes(Probe::Scrub, 0, &rig)?;
    for shard in fs::read_dir(rig.nodes[0].join("shards"))? {
        fs::remove_file(shard?.path())?;
    }
    let repair = probe::peak_bytes(Probe::Repair, 0, &rig)?;
    let store = open()?;
    for first in (0..objects).step_by(2 * BATCH_DELETES) {
        let mut batch = Batch::new();
        for number in (first..objects.min(first + 2 * BATCH_DELETES)).step_by(2) {
            batch.delete(small_key(number), Condition::Always);
        }
        store.commit(batch)?;
        duplet::_internals::checkpoint_if_due(&store)?;
    }
    drop(store);
    Ok([scrub, repair, probe::peak_bytes(Probe::Compact, 0, &rig)?])
}

/// From the peaks of a scrub, a repair and a compaction in each of two stores.
pub fn compare_peaks(large: [u64; 3], small: [u64; 3]) -> Measured {
    let each = ["scrub", "repair", "compact"].iter().zip(large.iter().zip(small));
    let each: Vec<_> = each
        .map(|(job, (large, small))| format!("{job} {} vs {}", large >> 20, small >> 20))
        .collect();
    let highest = [large, small].map(|peaks| peaks.into_iter().max().unwrap_or(0));
    Measured::new(Unit::Bytes, highest.map(|bytes| bytes as f64))
        .remark(each.join(", "))
        .provided(highest[0] < MEMORY_BYTES)
}
