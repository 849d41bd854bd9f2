//! What locality buys on simulated disks: reads with a disk dead, and its rebuild.
//!
//! Invariant: a rate is counted over a window that opens once the work is under way, and the speed
//! of a rebuild is what the new disk took in that window.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};
use std::{io, thread};

use duplet::testing::SimNode;
use duplet::{ErrorKind, Layout, Maintenance, Object, Options, Replacement, Report, Store};

use crate::suite::trial::{Settings, finished};
use crate::suite::workloads::{Noise, SMALL_BYTES, Watch, on_threads, put_stream, small_key};

/// Each has a pack of its own, so the dead disk has held every kind of column.
const OBJECTS: usize = 36;
/// An object's bytes for each node that Reed-Solomon would fill with data.
const OBJECT_BYTES_PER_NODE: u64 = 2 << 20;
/// Enough to keep every disk busy.
const READERS_PER_DISK: usize = 8;
/// A write this long is of a shard, and not of the catalog.
const LEAST_COLUMN_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub struct DiskKind {
    /// Its part of a row's name.
    pub name: &'static str,
    pub description: &'static str,
    latency: Duration,
    bytes_per_second: u64,
    window: Duration,
}

pub const DISK_KINDS: [DiskKind; 2] = [
    DiskKind {
        name: "flash",
        description: "disks that do not seek",
        latency: Duration::from_micros(100),
        bytes_per_second: 25_000_000,
        window: Duration::from_millis(800),
    },
    DiskKind {
        name: "seek",
        description: "disks that seek",
        latency: Duration::from_millis(8),
        bytes_per_second: 200_000_000,
        window: Duration::from_millis(1500),
    },
];

/// What one layout does.
pub struct Figures {
    /// Bytes read from the other nodes for each byte rebuilt.
    pub rebuild_reads: f64,
    /// For each of [`DISK_KINDS`].
    pub by_kind: Vec<Speeds>,
}

pub struct Speeds {
    pub dead: Rates,
    pub rebuilding: Rates,
    pub rebuilding_alone: Rates,
    pub put_bytes_per_second: f64,
}

pub struct Rates {
    pub reads_per_second: f64,
    pub rebuilt_bytes_per_second: f64,
}

impl Figures {
    pub fn measure(layout: &Layout, settings: &Settings) -> io::Result<Self> {
        let data_nodes = (layout.nodes() - layout.survives()) as u64;
        let object_bytes =
            settings.shrunk(data_nodes * OBJECT_BYTES_PER_NODE).max(1 << 20) as usize;
        let (disks, store) = Disks::create(layout)?;
        let noise = Noise::covering(object_bytes);
        for number in 0..OBJECTS {
            store.put(&small_key(number), noise.at(0, object_bytes))?;
        }
        drop(store);

        disks.0[0].wipe();
        let report = rebuild(&disks.open()?, &Maintenance::new())?;
        let read_bytes: u64 = disks.0[1..].iter().map(|it| it.take_counts().shard_bytes_read).sum();
        let rebuilt_bytes = report.bytes_written as f64;
        // A limit on a rebuild counts all that it reads and writes.
        let moved_per_byte = (report.bytes_read + report.bytes_written) as f64 / rebuilt_bytes;
        finished(report)?;

        let speeds = |kind: DiskKind| {
            let half_speed = (kind.bytes_per_second as f64 / 2.0 * moved_per_byte) as u64;
            let gently = Maintenance::new().bytes_per_second(half_speed);
            let readers = READERS_PER_DISK * layout.nodes();
            let (empty, store) = Disks::create(layout)?;
            empty.slow_down(kind);
            let put_bytes = 8 * object_bytes as u64;
            let put = put_stream(&store, put_bytes, &Watch::default())?;
            Ok(Speeds {
                dead: disks.after_loss(kind, readers, None)?,
                rebuilding: disks.after_loss(kind, readers, Some(gently))?,
                rebuilding_alone: disks.after_loss(kind, 0, Some(Maintenance::new()))?,
                put_bytes_per_second: put_bytes as f64 / put.wall.as_secs_f64(),
            })
        };
        let by_kind = DISK_KINDS.into_iter().map(speeds).collect::<io::Result<_>>()?;
        Ok(Self { rebuild_reads: read_bytes as f64 / rebuilt_bytes, by_kind })
    }
}

struct Disks(Vec<SimNode>);

impl Disks {
    fn create(layout: &Layout) -> io::Result<(Self, Store)> {
        let disks = SimNode::many(layout.nodes());
        let store = Options::new().nodes(&disks).create_on_nodes(layout)?;
        Ok((Self(disks), store))
    }

    fn open(&self) -> io::Result<Store> {
        Ok(Options::new().nodes(&self.0).open_on_nodes()?)
    }

    fn slow_down(&self, kind: DiskKind) {
        self.0.iter().for_each(|disk| disk.limit_speed(kind.latency, kind.bytes_per_second));
    }

    /// Loses the first disk. With `maintenance` an empty one takes its place, and is rebuilt.
    fn after_loss(
        &self,
        kind: DiskKind,
        readers: usize,
        maintenance: Option<Maintenance>,
    ) -> io::Result<Rates> {
        let lost = &self.0[0];
        lost.wipe();
        if maintenance.is_none() {
            lost.disconnect();
        }
        let store = self.open()?;
        let (is_over, reads) = (Arc::new(AtomicBool::new(false)), AtomicU64::new(0));
        if maintenance.is_some() {
            // Seats the new disk while that still takes no time.
            let is_started = Arc::new(AtomicBool::new(false));
            let flag = is_started.clone();
            let briefly = Maintenance::new().cancel_when(is_started).on_progress(move |now| {
                flag.store(now.done_bytes() > 0, Relaxed);
            });
            rebuild_until_cancelled(&store, &briefly)?;
        }
        let objects = (0..OBJECTS).map(|number| store.object(&small_key(number)));
        let objects: Vec<Object> = objects.collect::<Result<_, _>>()?;
        self.slow_down(kind);

        let rates = thread::scope(|scope| {
            lost.take_counts();
            let rebuilding = scope.spawn(|| match maintenance {
                Some(it) => rebuild_until_cancelled(&store, &it.cancel_when(is_over.clone())),
                None => Ok(()),
            });
            // The readers would hold up its listing of the nodes for longer than the window.
            while !rebuilding.is_finished() && lost.take_counts().bytes_written < LEAST_COLUMN_BYTES
            {
                thread::sleep(Duration::from_millis(5));
            }
            let reading = scope.spawn(|| {
                on_threads(readers, |number| read_until(&is_over, &objects, number, &reads))
            });
            let take =
                || (Instant::now(), reads.swap(0, Relaxed), lost.take_counts().bytes_written);
            thread::sleep(kind.window / 3);
            let (opened, ..) = take();
            thread::sleep(kind.window);
            let (closed, reads, rebuilt_bytes) = take();
            is_over.store(true, Relaxed);
            self.0.iter().for_each(SimNode::unlimit_speed);
            reading.join().expect("a reader panicked")?;
            rebuilding.join().expect("the rebuild panicked")?;
            let seconds = (closed - opened).as_secs_f64();
            Ok(Rates {
                reads_per_second: reads as f64 / seconds,
                rebuilt_bytes_per_second: rebuilt_bytes as f64 / seconds,
            })
        });
        lost.heal();
        rates
    }
}

fn rebuild(store: &Store, maintenance: &Maintenance) -> duplet::Result<Report> {
    store.replace(&[Replacement::new("node-0")], maintenance)
}

fn rebuild_until_cancelled(store: &Store, maintenance: &Maintenance) -> io::Result<()> {
    match rebuild(store, maintenance) {
        Err(error) if error.kind() == ErrorKind::Cancelled => Ok(()),
        outcome => finished(outcome?),
    }
}

fn read_until(
    is_over: &AtomicBool,
    objects: &[Object],
    seed: usize,
    reads: &AtomicU64,
) -> io::Result<()> {
    let mut random = fastrand::Rng::with_seed(seed as u64);
    while !is_over.load(Relaxed) {
        let object = &objects[random.usize(..objects.len())];
        let block = random.u64(..object.info().size() / SMALL_BYTES as u64);
        object.read_exact_at(&mut [0; SMALL_BYTES], block * SMALL_BYTES as u64)?;
        reads.fetch_add(1, Relaxed);
    }
    Ok(())
}
