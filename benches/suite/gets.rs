//! The rows about cached gets of whole objects of middling size.

use std::hint::black_box;
use std::io;

use super::row::{Measured, Row, Target, rounded};
use super::trial::Trial;
use super::turns::median_costs;
use super::workloads::{Noise, Objects, cost_of, put_in_batches, small_key};

/// More than a processor's cache holds for one core, so that both sides read from main memory.
const ALL_OBJECTS_BYTES: u64 = 128 << 20;
const ROUNDS: usize = 15;

pub fn rows() -> Vec<Row> {
    let row = |(bytes, short, long)| {
        let (name, what) =
            (format!("get-{short}"), format!("time of a cached `Store::get` of {long}"));
        Row::new([&name, &what, "`fs::read`"], Target::AtMost(1.5), move |trial| get(trial, bytes))
    };
    [(256 << 10, "256k", "256 KiB"), (1 << 20, "1m", "1 MiB"), (4 << 20, "4m", "4 MiB")]
        .map(row)
        .into()
}

/// The remark is for one object that is read again and again, and so stays in the processor's cache.
fn get(trial: &Trial, bytes: usize) -> io::Result<Measured> {
    let count = trial.settings.shrunk(ALL_OBJECTS_BYTES / bytes as u64) as usize;
    let (rig, files, noise) = (trial.rig()?, trial.plain_files()?, Noise::covering(bytes));
    put_in_batches(&rig.open()?, 0..count, bytes, &rig.watch)?;
    let (store, mut keys) = (rig.open()?, (0..count).map(small_key).collect::<Vec<_>>());
    for (number, key) in keys.iter().enumerate() {
        files.put(key, noise.at((number * bytes) as u64, bytes))?;
        if store.get(key)? != files.get(key)? {
            return Err(io::Error::other(format!("{key:?} differs from what was put")));
        }
    }
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    rig.warm()?;
    trial.settle();

    let compare = |keys: &[String]| {
        let get_from = |objects: &dyn Objects| {
            let get = |key: &String| black_box(objects.get(key)).map(drop);
            Ok(cost_of(|| keys.iter().try_for_each(get))? / keys.len())
        };
        median_costs(ROUNDS, [&mut || get_from(&store), &mut || get_from(&files)])
            .map(Measured::times)
    };
    let again = compare(&vec![keys[0].clone(); count])?;
    Ok(compare(&keys)?.remark(format!("one object again and again {}x", rounded(again.ratio()))))
}
