//! The rows about named snapshots: taking one, and working beside many.

use std::hint::black_box;
use std::io;
use std::time::Duration;

use duplet::{SnapshotOptions, Store};

use super::many_objects::Crowd;
use super::row::{Measured, Row, Target, Unit};
use super::trial::{Trial, run_upkeep};
use super::turns::median_seconds;
use super::workloads::{Noise, Rig, SMALL_BYTES, Watch, put_in_batches, small_key, timed};

const SNAPSHOTS: usize = 100;
const OBJECTS: u64 = 20_000;
const ROUNDS: usize = 11;

pub fn rows() -> Vec<Row> {
    use Target::{AtLeast, AtMost};
    vec![
        Row::new(
            ["snapshot-create", "time to take a snapshot of 1,000,000 objects", "one 4 KiB put"],
            AtMost(2.0),
            create,
        ),
        Row::new(
            ["snapshot-put", "durable 4 KiB overwrite, with 100 snapshots", "no snapshot"],
            AtLeast(0.8),
            put,
        ),
        Row::new(
            ["snapshot-get", "cached 4 KiB get, with 100 snapshots", "no snapshot"],
            AtLeast(0.8),
            get,
        ),
    ]
}

fn create(trial: &mut Trial) -> io::Result<Measured> {
    const KEY: &str = "beside the snapshots";
    let (crowd, trial) = Crowd::prepare(trial)?;
    let (store, noise, mut names) = (crowd.rig.open()?, Noise::new(), Vec::new());
    run_upkeep(&store)?;
    trial.settle();
    let mut take = || {
        let name = names.len().to_string();
        let time = timed(|| Ok(store.snapshots().create(&name, SnapshotOptions::new())?));
        names.push(name);
        time
    };
    // The key is new each time, so that the put retains nothing.
    let mut put = || {
        let time = timed(|| Ok(store.put(KEY, noise.at(0, SMALL_BYTES))?));
        store.delete(KEY)?;
        time
    };
    let seconds = median_seconds(SNAPSHOTS + 1, [&mut take, &mut put])?;
    // Other rows use the same store.
    store.snapshots().delete(&names.iter().map(String::as_str).collect::<Vec<_>>())?;
    Ok(Measured::new(Unit::Seconds, seconds))
}

/// A store of small objects, of which a different hundredth was overwritten on each of 100 nights.
struct Aged {
    store: Store,
    objects: usize,
    /// The key that is overwritten next.
    next: usize,
    _rig: Rig,
}

impl Aged {
    /// One with a snapshot of each night, and one with none.
    fn pair(trial: &Trial) -> io::Result<[Self; 2]> {
        let pair = [Self::new(trial, true)?, Self::new(trial, false)?];
        trial.settle();
        Ok(pair)
    }

    fn new(trial: &Trial, takes_snapshots: bool) -> io::Result<Self> {
        let (rig, watch) = (trial.rig()?, Watch::default());
        let (store, nightly) =
            (rig.open()?, trial.settings.shrunk(OBJECTS / SNAPSHOTS as u64) as usize);
        let objects = nightly * SNAPSHOTS;
        put_in_batches(&store, 0..objects, SMALL_BYTES, &watch)?;
        for night in 0..SNAPSHOTS {
            put_in_batches(&store, night * nightly..(night + 1) * nightly, SMALL_BYTES, &watch)?;
            if takes_snapshots {
                store.snapshots().create(&night.to_string(), SnapshotOptions::new())?;
            }
        }
        run_upkeep(&store)?;
        rig.warm()?;
        Ok(Self { store, objects, next: 0, _rig: rig })
    }

    /// The time of one put. Each goes to a key that the snapshots have, and so retains an entry.
    fn overwrite(&mut self, noise: &Noise) -> io::Result<Duration> {
        /// Shares no factor with the number of objects, so no key comes twice.
        const STRIDE: usize = 7919;
        let puts = (self.objects / 2 / ROUNDS).max(1);
        let mut put = |_| {
            self.next = (self.next + STRIDE) % self.objects;
            self.store.put(&small_key(self.next), noise.at(0, SMALL_BYTES)).map(drop)
        };
        Ok(timed(|| Ok((0..puts).try_for_each(&mut put)?))? / puts as u32)
    }

    /// The time of one get, over all keys in random order.
    fn get_all(&self) -> io::Result<Duration> {
        let mut keys: Vec<_> = (0..self.objects).map(small_key).collect();
        fastrand::shuffle(&mut keys);
        let get = |key: &String| self.store.get(key).map(|bytes| drop(black_box(bytes)));
        Ok(timed(|| Ok(keys.iter().try_for_each(get)?))? / keys.len() as u32)
    }
}

fn put(trial: &mut Trial) -> io::Result<Measured> {
    let ([mut with, mut without], noise) = (Aged::pair(trial)?, Noise::new());
    let seconds = median_seconds(
        ROUNDS,
        [&mut || with.overwrite(&noise), &mut || without.overwrite(&noise)],
    )?;
    Ok(Measured::new(Unit::PerSecond, seconds.map(f64::recip)))
}

fn get(trial: &mut Trial) -> io::Result<Measured> {
    let [with, without] = Aged::pair(trial)?;
    let seconds = median_seconds(ROUNDS, [&mut || with.get_all(), &mut || without.get_all()])?;
    Ok(Measured::new(Unit::PerSecond, seconds.map(f64::recip)))
}
