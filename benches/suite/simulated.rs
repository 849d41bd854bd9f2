//! The rows that need a disk a node: on simulated disks, which take real time but no CPU.
//!
//! "One such disk" is the speed that the disks are set to, which no reader of one disk can beat.

use std::io;
use std::time::Duration;

use duplet::testing::SimNode;
use duplet::{Object, Options, Store};

use super::row::{Measured, Row, Target, Unit};
use super::trial::Trial;
use super::workloads::{
    Latencies, Noise, STREAM_KEY, Watch, get_stream, on_threads, put_stream, read_at_random,
    small_key,
};

const LATENCY: Duration = Duration::from_micros(100);
const BYTES_PER_SECOND: u64 = 25_000_000;

pub fn rows() -> Vec<Row> {
    use Target::{AtLeastPerNode, AtLeastPerWay, AtMost};
    let rows = [
        Row::new(
            ["sim-hot", "one hot part, on simulated disks", "one such disk"],
            AtLeastPerWay(0.9),
            hot,
        ),
        Row::new(
            ["sim-stream", "one large stream, on simulated disks", "one such disk"],
            AtLeastPerNode(0.85),
            stream,
        ),
        Row::new(
            [
                "sim-slow",
                "99th percentile of 4 KiB reads with one disk 50 times slower, at most 10% extra reads",
                "all disks well",
            ],
            AtMost(2.0),
            slow_disk,
        ),
    ];
    rows.into_iter().map(|row| Row { most_layouts: usize::MAX, ..row }).collect()
}

/// New disks, with a store that `fill` has written to.
fn disks_with(
    trial: &Trial,
    fill: impl FnOnce(&Store) -> io::Result<()>,
) -> io::Result<Vec<SimNode>> {
    let disks = SimNode::many(trial.layout.nodes());
    fill(&Options::new().nodes(&disks).create_on_nodes(&trial.layout)?)?;
    Ok(disks)
}

fn store_with_stream(trial: &Trial, bytes: u64) -> io::Result<Store> {
    let disks = disks_with(trial, |store| put_stream(store, bytes, &Watch::default()).map(drop))?;
    let store = Options::new().nodes(&disks).open_on_nodes()?;
    disks.iter().for_each(|disk| disk.limit_speed(LATENCY, BYTES_PER_SECOND));
    Ok(store)
}

fn hot(trial: &mut Trial) -> io::Result<Measured> {
    const READ_BYTES: usize = 64 << 10;
    const READERS: usize = 32;
    let object = store_with_stream(trial, 16 << 20)?.object(STREAM_KEY)?;
    let reads = Latencies::measure(READERS, usize::MAX, Duration::from_millis(1500), |_| {
        Ok(object.read_exact_at(&mut vec![0; READ_BYTES], 0)?)
    })?;
    let one_read = LATENCY.as_secs_f64() + READ_BYTES as f64 / BYTES_PER_SECOND as f64;
    Ok(Measured::new(Unit::PerSecond, [reads.per_second(), one_read.recip()]))
}

fn stream(trial: &mut Trial) -> io::Result<Measured> {
    let bytes = trial.settings.shrunk(384 << 20);
    let time = get_stream(&store_with_stream(trial, bytes)?, &Watch::default())?.wall;
    Ok(Measured::new(
        Unit::BytesPerSecond,
        [bytes as f64 / time.as_secs_f64(), BYTES_PER_SECOND as f64],
    ))
}

/// Reads the same blocks from three copies of one store at once. Once each store has come to know
/// its disks, the first disk of one turns slow and that of another is pulled.
fn slow_disk(trial: &mut Trial) -> io::Result<Measured> {
    const SEEK: Duration = Duration::from_millis(1);
    const SLOWDOWN: u32 = 50;
    // Each has a pack of its own, so the slow disk holds every kind of column.
    const OBJECTS: usize = 32;
    let original = disks_with(trial, |store| {
        let bytes = Noise::new().at(0, 1 << 20).repeat(2);
        Ok((0..OBJECTS).try_for_each(|number| store.put(&small_key(number), &bytes).map(drop))?)
    })?;
    let reads = trial.settings.shrunk(2000).max(200) as usize;
    let mishaps: [fn(&SimNode); 3] = [
        |disk| disk.limit_speed(SEEK * SLOWDOWN, BYTES_PER_SECOND / u64::from(SLOWDOWN)),
        |_| {},
        SimNode::disconnect,
    ];
    let outcomes = on_threads(mishaps.len(), |case| {
        let disks = SimNode::many(original.len());
        disks.iter().zip(&original).for_each(|(copy, disk)| copy.restore(&disk.snapshot()));
        let store = Options::new().nodes(&disks).open_on_nodes()?;
        let objects = (0..OBJECTS).map(|number| store.object(&small_key(number)));
        let objects: Vec<Object> = objects.collect::<Result<_, _>>()?;
        let take_reads = || disks.iter().map(|disk| disk.take_counts().reads).sum::<u64>();

        disks.iter().for_each(|disk| disk.limit_speed(SEEK, BYTES_PER_SECOND));
        read_at_random(&objects, reads / 10, &Watch::default())?;
        mishaps[case](&disks[0]);
        take_reads();
        let times = read_at_random(&objects, reads, &Watch::default())?;
        Ok((times.percentile(99).as_secs_f64(), take_reads() as f64))
    })?;
    let [(slow, reads), (well, _), (_, reads_avoiding)] = outcomes[..] else { unreachable!() };
    let extra = 100.0 * (reads / reads_avoiding - 1.0);
    let measured = Measured::new(Unit::Seconds, [slow, well]);
    Ok(measured.remark(format!("{extra:+.0}% reads")).provided(extra <= 10.0))
}
