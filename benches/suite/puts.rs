//! The rows about durable puts of middling sizes: their rate, and the bytes that they write.

use std::io;
use std::time::Duration;

use duplet::Store;

use super::floor::{Floor, coded_bytes};
use super::row::{Measured, Row, Target, Unit};
use super::trial::{FAST_TURN_BYTES, Trial, run_upkeep};
use super::turns::median_costs;
use super::workloads::{Watch, put_objects, put_up_to};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const ROUNDS: usize = 7;
const TURN: Duration = Duration::from_millis(400);

/// Objects of one size, which each thread puts one after another.
#[derive(Clone, Copy)]
struct Load {
    bytes: usize,
    threads: usize,
}

pub fn rows() -> Vec<Row> {
    let rates = [
        (64 * KIB, 1, 0.5),
        (100_000, 8, 0.6),
        (4 * KIB, 32, 0.7),
        (16 * KIB, 32, 0.7),
        (64 * KIB, 32, 0.7),
        (256 * KIB, 32, 0.7),
        (MIB, 32, 0.7),
        (4 * MIB, 32, 0.7),
    ];
    // 73 KiB is just over a whole number of blocks on each node, so it has the most padding.
    let amplifications = [
        (64 * KIB, 1, 1.25),
        (73 * KIB, 1, 1.25),
        (MIB, 1, 1.25),
        (4 * KIB, 32, 2.0),
        (32 * KIB, 32, 2.0),
    ];
    let rates = rates.map(|(bytes, threads, least)| {
        let load = Load { bytes, threads };
        let (name, what) = load.describe();
        Row::new(
            [&format!("puts-{name}"), &format!("durable put of {what}"), "the floor"],
            Target::AtLeast(least),
            move |trial| load.rate(trial),
        )
    });
    let amplifications = amplifications.map(|(bytes, threads, most)| {
        let load = Load { bytes, threads };
        let (name, what) = load.describe();
        let what = format!("bytes written for puts of {what}, with upkeep");
        Row::new(
            [&format!("written-{name}"), &what, "the layout's overhead"],
            Target::AtMost(most),
            move |trial| load.bytes_written(trial),
        )
    });
    rates.into_iter().chain(amplifications).collect()
}

impl Load {
    /// "64k-1" and "64 KiB, 1 thread".
    fn describe(self) -> (String, String) {
        let Self { bytes, threads } = self;
        let (count, letter, unit) = match bytes {
            _ if bytes.is_multiple_of(MIB) => (bytes / MIB, 'm', "MiB"),
            _ if bytes.is_multiple_of(KIB) => (bytes / KIB, 'k', "KiB"),
            _ => (bytes / 1000, 'k', "kB"),
        };
        let plural = if threads == 1 { "" } else { "s" };
        (format!("{count}{letter}-{threads}"), format!("{count} {unit}, {threads} thread{plural}"))
    }

    fn rate(self, trial: &mut Trial) -> io::Result<Measured> {
        let rig = trial.rig()?;
        let (store, floor) = (rig.open()?, Floor::on(&rig)?);
        let mut by_duplet = || {
            trial.settle_to_write(FAST_TURN_BYTES)?;
            let puts = put_objects(&store, self.bytes, self.threads, TURN, &Watch::default())?;
            // Left to the background, upkeep would fall into the floor's turn.
            run_upkeep(&store)?;
            Ok(puts.cost_each())
        };
        let mut by_floor = || {
            trial.settle_to_write(FAST_TURN_BYTES)?;
            floor.put(coded_bytes(&trial.layout, self.bytes), self.threads, TURN)
        };
        let costs = median_costs(ROUNDS, [&mut by_duplet, &mut by_floor])?;
        Ok(Measured::rates(self.bytes as u64, costs))
    }

    /// Counts every byte that a node was given: shards, journals and runs.
    fn bytes_written(self, trial: &mut Trial) -> io::Result<Measured> {
        let written =
            |store: &Store| -> u64 { store.counters().iter().map(|node| node.bytes_written).sum() };
        let rig = trial.rig()?;
        let store = rig.open()?;
        let before = written(&store);
        // Enough objects that upkeep would merge them if each left a small pack.
        let total_bytes = trial.settings.shrunk((128 * MIB).max(1024 * self.bytes) as u64);
        let each = (total_bytes as usize).div_ceil(self.bytes * self.threads);
        put_up_to(&store, self.bytes, self.threads, each, Duration::MAX, &Watch::default())?;
        run_upkeep(&store)?;
        let coded = (each * self.threads * self.bytes) as f64 * trial.layout.overhead();
        Ok(Measured::new(Unit::Bytes, [(written(&store) - before) as f64, coded]))
    }
}
