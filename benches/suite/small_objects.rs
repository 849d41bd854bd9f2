//! The rows about objects of 4 KiB on real files.

use std::fs::File;
use std::hint::black_box;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use duplet::Store;

use super::floor::Floor;
use super::row::{Measured, Row, Target, rounded};
use super::trial::Trial;
use super::turns::median_costs;
use super::workloads::{
    Cost, Noise, Rig, SMALL_BYTES, Watch, cost_of, put_in_batches, put_objects, small_key,
};

const ROUNDS: usize = 11;
const TURN: Duration = Duration::from_millis(300);

pub fn rows() -> Vec<Row> {
    use Target::{AtLeast, AtMost};
    vec![
        Row::new(
            ["small-put", "durable 4 KiB put, one thread", "an append and sync on each node"],
            AtLeast(0.9),
            put,
        ),
        Row::new(
            ["small-put-threads", "durable 4 KiB put, 64 threads", "one thread"],
            AtLeast(20.0),
            put_on_threads,
        ),
        Row::new(
            ["small-get", "time of a cached 4 KiB get", "`pread` and a checksum"],
            AtMost(4.0),
            get,
        ),
        Row::new(
            ["small-get-mapped", "cached 4 KiB get with `memory_map`", "`pread`"],
            Target::None,
            get_mapped,
        ),
    ]
}

fn cost_of_put(store: &Store, threads: usize) -> io::Result<Cost> {
    Ok(put_objects(store, SMALL_BYTES, threads, TURN, &Watch::default())?.cost_each())
}

/// The floor appends the whole object on each node, as the catalog does.
fn put(trial: &mut Trial) -> io::Result<Measured> {
    let rig = trial.rig()?;
    let (store, floor) = (rig.open()?, Floor::on(&rig)?);
    trial.settle();
    let costs = median_costs(
        ROUNDS,
        [&mut || cost_of_put(&store, 1), &mut || floor.put(SMALL_BYTES, 1, TURN)],
    )?;
    Ok(Measured::per_second(1, costs))
}

/// Each side has a store of its own, so that neither does the other's packing. The remark gives
/// the same ratio for plain appends, which shows what the disk allows.
fn put_on_threads(trial: &mut Trial) -> io::Result<Measured> {
    const THREADS: usize = 64;
    let rigs = [trial.rig()?, trial.rig()?];
    let (many, one, floor) = (rigs[0].open()?, rigs[1].open()?, Floor::on(&rigs[1])?);
    trial.settle();
    let [many, one, plain_many, plain_one] = median_costs(
        ROUNDS,
        [
            &mut || cost_of_put(&many, THREADS),
            &mut || cost_of_put(&one, 1),
            &mut || floor.put(SMALL_BYTES, THREADS, TURN),
            &mut || floor.put(SMALL_BYTES, 1, TURN),
        ],
    )?;
    let remark =
        format!("plain appends {}x", rounded(plain_one.wall.div_duration_f64(plain_many.wall)));
    Ok(Measured::per_second(1, [many, one]).remark(remark))
}

/// The objects that the gets choose from, in the order in which they do.
struct Gets(Vec<(usize, String)>);

impl Gets {
    /// Closes the store again, so that a get finds nothing left over from its put.
    fn put_into(rig: &Rig, trial: &Trial) -> io::Result<Self> {
        let objects = trial.settings.shrunk(10_000) as usize;
        put_in_batches(&rig.open()?, 0..objects, SMALL_BYTES, &rig.watch)?;
        rig.warm()?;
        let mut order: Vec<_> = (0..objects).map(|number| (number, small_key(number))).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        Ok(Self(order))
    }

    /// The mean cost of `get`.
    fn time(&self, mut get: impl FnMut(usize, &str) -> io::Result<()>) -> io::Result<Cost> {
        Ok(cost_of(|| self.0.iter().try_for_each(|(number, key)| get(*number, key)))?
            / self.0.len())
    }

    fn time_on(&self, store: &Store) -> io::Result<Cost> {
        self.time(|_, key| Ok(black_box(store.get(key)).map(drop)?))
    }
}

fn get(trial: &mut Trial) -> io::Result<Measured> {
    let (rig, dir) = (trial.rig()?, trial.scratch()?);
    let gets = Gets::put_into(&rig, trial)?;
    let store = rig.open()?;
    let mut file = File::create_new(dir.path().join("plain"))?;
    Noise::new().write_to(&mut file, (gets.0.len() * SMALL_BYTES) as u64, &rig.watch)?;
    let mut block = [0; SMALL_BYTES];
    let mut by_pread = || {
        gets.time(|number, _| {
            file.read_exact_at(&mut block, (number * SMALL_BYTES) as u64)?;
            black_box(crc32fast::hash(&block));
            Ok(())
        })
    };
    trial.settle();
    let costs = median_costs(3 * ROUNDS, [&mut || gets.time_on(&store), &mut by_pread])?;
    Ok(Measured::times(costs))
}

fn get_mapped(trial: &mut Trial) -> io::Result<Measured> {
    let rig = trial.rig()?;
    let gets = Gets::put_into(&rig, trial)?;
    let (mapped, plain) = (rig.options().memory_map(true).open_on_nodes()?, rig.open()?);
    let costs =
        median_costs(3 * ROUNDS, [&mut || gets.time_on(&mapped), &mut || gets.time_on(&plain)])?;
    Ok(Measured::per_second(1, costs))
}
