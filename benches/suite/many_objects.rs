//! The rows about a store of a million objects.

use std::io;

use duplet::Store;

use super::probe::{self, Probe};
use super::row::{Measured, Row, Target};
use super::trial::Trial;
use super::turns::median_costs;
use super::workloads::{Cost, Rig, Watch, cost_of, put_in_batches, small_key};

const OBJECTS: u64 = 1_000_000;
const OBJECT_BYTES: usize = 64;

pub fn rows() -> Vec<Row> {
    use Target::AtMost;
    vec![
        Row::new(
            [
                "open",
                "time to open and get one of 1,000,000 objects, within 0.1 s",
                "100,000 objects",
            ],
            AtMost(2.0),
            open,
        ),
        Row::new(
            ["memory-objects", "peak memory, putting and listing 1,000,000 objects", "the budget"],
            AtMost(1.0),
            |trial| Ok(Measured::memory(Crowd::prepare(trial)?.0.peak_bytes, 256 << 20)),
        ),
    ]
}

/// A store of many objects, and the memory that it took to fill.
pub struct Crowd {
    pub rig: Rig,
    objects: usize,
    peak_bytes: u64,
}

impl Crowd {
    fn new(trial: &Trial, objects: u64) -> io::Result<Self> {
        let (rig, objects) = (trial.rig()?, trial.settings.shrunk(objects));
        let peak_bytes = probe::peak_bytes(Probe::Objects, objects, &rig)?;
        Ok(Self { rig, objects: objects as usize, peak_bytes })
    }

    /// Makes the large one, unless an earlier row has.
    pub fn prepare(trial: &mut Trial) -> io::Result<(&Self, &Trial)> {
        if trial.crowd.is_none() {
            trial.crowd = Some(Self::new(trial, OBJECTS)?);
        }
        Ok((trial.crowd.as_ref().expect("just made"), trial))
    }

    fn open_and_get(&self) -> io::Result<Cost> {
        let key = small_key(fastrand::usize(..self.objects));
        cost_of(|| {
            let store = self.rig.open()?;
            store.get(&key)?;
            Ok(store)
        })
    }
}

pub fn fill_and_list(store: &Store, objects: usize) -> io::Result<()> {
    put_in_batches(store, 0..objects, OBJECT_BYTES, &Watch::default())?;
    let listed = store.list("", None).try_fold(0, |count, info| info.map(|_| count + 1))?;
    let wrong = || io::Error::other(format!("{objects} objects were put, but {listed} are listed"));
    (listed == objects).then_some(()).ok_or_else(wrong)
}

fn open(trial: &mut Trial) -> io::Result<Measured> {
    let (large, trial) = Crowd::prepare(trial)?;
    let small = Crowd::new(trial, OBJECTS / 10)?;
    large.rig.warm()?;
    small.rig.warm()?;
    let costs = median_costs(15, [&mut || large.open_and_get(), &mut || small.open_and_get()])?;
    Ok(Measured::times(costs).provided(costs[0].wall.as_secs_f64() <= 0.1))
}
