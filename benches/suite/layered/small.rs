//! Objects far smaller than a stripe of a wide code, put one by one on real files.

use std::hint::black_box;
use std::io;
use std::ops::Add;
use std::os::unix::fs::MetadataExt;

use duplet::{Layout, Store};
use walkdir::WalkDir;

use crate::suite::row::{Measured, Unit};
use crate::suite::trial::{Settings, Trial, run_upkeep};
use crate::suite::turns::median_costs;
use crate::suite::workloads::{Cost, Noise, Rig, cost_of, small_key};

const OBJECTS: u64 = 10_000;
const OBJECT_BYTES: usize = 64 << 10;
/// The two stores take turns, so that a busy moment of the disk falls on both.
const TURNS: usize = 4;

/// The disk that they take against the layout's overhead, and the time of a put and of a get
/// against that on `other`.
pub fn measure(layout: &Layout, other: &Layout, settings: &Settings) -> io::Result<[Measured; 3]> {
    let count = (settings.shrunk(OBJECTS) as usize).next_multiple_of(TURNS);
    let [ours, theirs] = [layout, other].map(|it| Trial::new(it.clone(), settings.clone()));
    let rigs = [ours.rig()?, theirs.rig()?];
    let (stores, noise) = ([rigs[0].open()?, rigs[1].open()?], Noise::new());

    let mut puts = [Vec::new(), Vec::new()];
    for turn in 0..TURNS {
        for side in [turn % 2, 1 - turn % 2] {
            ours.settle();
            puts[side].push(cost_of(|| {
                for number in turn * count / TURNS..(turn + 1) * count / TURNS {
                    stores[side].put(&small_key(number), noise.at(number as u64, OBJECT_BYTES))?;
                }
                run_upkeep(&stores[side])
            })?);
        }
    }
    let puts =
        puts.map(|turns| turns.into_iter().reduce(Cost::add).expect("there are turns") / count);
    drop(stores);

    let used_bytes = bytes_on_disk(&rigs[0])? as f64;
    let disk = [used_bytes, (count * OBJECT_BYTES) as f64 * layout.overhead()];

    let mut keys: Vec<String> = (0..count).map(small_key).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    rigs.iter().try_for_each(Rig::warm)?;
    let stores = [rigs[0].open()?, rigs[1].open()?];
    let get = |store: &Store| {
        Ok(cost_of(|| keys.iter().try_for_each(|key| Ok(black_box(store.get(key)).map(drop)?)))?
            / count)
    };
    let gets = median_costs(3, [&mut || get(&stores[0]), &mut || get(&stores[1])])?;
    Ok([Measured::new(Unit::Bytes, disk), Measured::times(puts), Measured::times(gets)])
}

/// The blocks of every file on the nodes, the catalog's included.
fn bytes_on_disk(rig: &Rig) -> io::Result<u64> {
    const SECTOR_BYTES: u64 = 512;
    let entries = rig.nodes.iter().flat_map(WalkDir::new);
    entries.map(|entry| Ok(entry?.metadata()?.blocks() * SECTOR_BYTES)).sum()
}
