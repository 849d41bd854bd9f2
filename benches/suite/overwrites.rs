//! The rows about how long a put can take while upkeep works beside it, on real files.

use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

use duplet::{Batch, Condition, PutOptions, Store};

use super::row::{Measured, Row, Target, Unit, rounded};
use super::trial::Trial;
use super::workloads::{Noise, small_key, timed};

const OBJECT_BYTES: usize = 256 << 10;
const OVERWRITES: u64 = 6000;
/// So many objects fill a pack of the default size.
const BATCH_OBJECTS: usize = 1024;

pub fn rows() -> Vec<Row> {
    const ALLOWANCE: &str = "0.25 s, or 3x the slowest plain synced file";
    vec![
        Row::new(
            [
                "overwrite-tail",
                "99.9th percentile of 6,000 overwrites of 256 KiB, in 1 GiB of live data",
                "their median",
            ],
            Target::AtMost(20.0),
            |trial| {
                let times = Overwrites::in_one_gib(trial)?;
                Ok(Measured::new(Unit::Seconds, [times.quantile(0.999), times.quantile(0.5)]))
            },
        ),
        Row::new(
            ["overwrite-slowest", "the slowest of those overwrites", ALLOWANCE],
            Target::AtMost(1.0),
            |trial| Ok(Overwrites::in_one_gib(trial)?.slowest()),
        ),
        Row::new(
            ["overwrite-large", "the slowest such overwrite in 10 GiB of live data", ALLOWANCE],
            Target::AtMost(1.0),
            |trial| Ok(Overwrites::measure(trial, 10 << 30)?.slowest()),
        ),
    ]
}

pub struct Overwrites {
    /// In rising order.
    puts: Vec<Duration>,
    slowest_plain_file: Duration,
}

impl Overwrites {
    /// Measures them, unless an earlier row has.
    fn in_one_gib(trial: &mut Trial) -> io::Result<&Self> {
        if trial.overwrites.is_none() {
            trial.overwrites = Some(Self::measure(trial, 1 << 30)?);
        }
        Ok(trial.overwrites.as_ref().expect("just measured"))
    }

    fn measure(trial: &Trial, live_bytes: u64) -> io::Result<Self> {
        let objects = trial.settings.shrunk(live_bytes / OBJECT_BYTES as u64) as usize;
        let overwrites = trial.settings.shrunk(OVERWRITES);
        let (rig, noise) = (trial.rig()?, Noise::new());
        let store = rig.open()?;
        fill(&store, objects, &noise)?;
        trial.settle();

        // The plain files go first, while no upkeep competes with them for the disk.
        let (folder, mut slowest_plain_file) = (trial.scratch()?, Duration::ZERO);
        for number in 0..overwrites {
            let time = timed(|| {
                let mut file = File::create(folder.path().join(number.to_string()))?;
                file.write_all(noise.at(number * 4096, OBJECT_BYTES))?;
                file.sync_all()
            })?;
            slowest_plain_file = slowest_plain_file.max(time);
        }
        trial.settle();

        let (mut rng, mut puts) = (fastrand::Rng::with_seed(1), Vec::new());
        for number in 0..overwrites {
            let key = small_key(rng.usize(..objects));
            puts.push(timed(|| Ok(store.put(&key, noise.at(number * 4096, OBJECT_BYTES))?))?);
        }
        puts.sort_unstable();
        Ok(Self { puts, slowest_plain_file })
    }

    /// The least seconds within which this share of the puts finished.
    fn quantile(&self, share: f64) -> f64 {
        self.puts[(self.puts.len() as f64 * share).ceil() as usize - 1].as_secs_f64()
    }

    fn slowest(&self) -> Measured {
        let plain = self.slowest_plain_file.as_secs_f64();
        Measured::new(Unit::Seconds, [self.quantile(1.0), f64::max(0.25, 3.0 * plain)])
            .remark(format!("slowest plain file {} ms", rounded(plain * 1e3)))
    }
}

/// The objects share full packs, so that overwriting them leaves garbage for upkeep to collect.
fn fill(store: &Store, objects: usize, noise: &Noise) -> io::Result<()> {
    for first in (0..objects).step_by(BATCH_OBJECTS) {
        let mut batch = Batch::new();
        for number in first..objects.min(first + BATCH_OBJECTS) {
            let mut writer = store.writer(PutOptions::new())?;
            writer.write_all(noise.at(number as u64 * 4096, OBJECT_BYTES))?;
            batch.put(small_key(number), writer.finish()?, Condition::Always);
        }
        store.commit(batch)?;
    }
    Ok(())
}
