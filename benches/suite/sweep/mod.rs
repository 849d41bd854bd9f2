//! Puts and cached gets of every size, to show whether speed falls off a cliff anywhere.

mod chart;

use std::fmt::Write;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io};

use serde_json::{Value, json};

use super::floor::{Floor, coded_bytes};
use super::page::Section;
use super::row::{Measured, rounded};
use super::trial::{FAST_TURN_BYTES, Trial, run_upkeep};
use super::turns::median_costs;
use super::workloads::{Cost, Objects, PlainFiles, Watch, cache, get_objects, put_up_to};

pub const NAME: &str = "sweep";
pub const DESCRIPTION: &str = "puts and cached gets of 1 KiB to 64 MiB, on 1 and 32 threads";

const KIB: usize = 1 << 10;
/// A put changes its way above 32 KiB and at 1 MiB, so sizes lie close on both sides of those.
const SIZES_IN_KIB: [usize; 12] = [1, 4, 16, 32, 40, 64, 256, 800, 1024, 4096, 16_384, 65_536];
const THREADS: [usize; 2] = [1, 32];
const PUT_TURN: Duration = Duration::from_millis(400);
const GET_TURN: Duration = Duration::from_millis(60);
const GET_ROUNDS: usize = 5;

/// The cost of one object of one size, on one number of threads.
struct Point {
    bytes: usize,
    threads: usize,
    /// By duplet, by the floor and as a plain file.
    put: [Cost; 3],
    /// By duplet, and of the plain file.
    get: [Cost; 2],
}

pub struct Sweep {
    layout: String,
    points: Vec<Point>,
}

impl Sweep {
    pub fn measure(trial: &Trial) -> io::Result<Self> {
        let largest = trial.settings.shrunk(64 << 20) as usize;
        let mut points = Vec::new();
        for threads in THREADS {
            for bytes in SIZES_IN_KIB.map(|kib| kib * KIB).into_iter().filter(|&it| it <= largest) {
                let (started, point) = (Instant::now(), Point::measure(trial, bytes, threads)?);
                eprintln!("[{:5.1} s] {}", started.elapsed().as_secs_f64(), point.markdown());
                points.push(point);
            }
        }
        Ok(Self { layout: trial.layout.to_string(), points })
    }

    pub fn markdown(&self) -> String {
        let mut text = format!(
            "On `{}`, against:\n\n\
             | size | threads | put: the floor | put: a synced file | get: `fs::read` |\n\
             |---|---|---|---|---|\n",
            self.layout
        );
        for point in &self.points {
            _ = writeln!(text, "{}", point.markdown());
        }
        text
    }

    pub fn json(&self) -> Value {
        let point = |point: &Point| {
            let [floor, file, get] = point.comparisons();
            json!({
                "bytes": point.bytes,
                "threads": point.threads,
                "put_against_floor": floor,
                "put_against_file": file,
                "get_against_file": get,
            })
        };
        json!({ "layout": self.layout, "points": self.points.iter().map(point).collect::<Vec<_>>() })
    }

    /// Replaces the sweep in `page`, and draws it beside the page.
    pub fn write_page(&self, page: &Path) -> io::Result<()> {
        fs::write(page.with_file_name("sweep.svg"), chart::draw(self))?;
        let text = format!("![Speed of {DESCRIPTION}](sweep.svg)\n\n{}", self.markdown());
        Section::read(page, NAME)?.replace(page, &text)
    }
}

impl Point {
    /// The gets read what the last round of puts stored.
    fn measure(trial: &Trial, bytes: usize, threads: usize) -> io::Result<Self> {
        let watch = Watch::default();
        let turn_bytes = trial.coded((bytes * threads) as u64).max(FAST_TURN_BYTES);
        let put_into = |objects: &dyn Objects| {
            trial.settle_to_write(turn_bytes)?;
            put_up_to(objects, bytes, threads, usize::MAX, PUT_TURN, &watch)
        };
        let (mut stored, mut written) = (None, None);
        let mut by_duplet = || {
            stored = None;
            let rig = trial.rig()?;
            let store = rig.open()?;
            let (puts, keys) = put_into(&store)?;
            // Left to the background, upkeep would fall into another side's turn.
            run_upkeep(&store)?;
            stored = Some((rig, keys));
            Ok(puts.cost_each())
        };
        let mut by_floor = || {
            let rig = trial.rig()?;
            let floor = Floor::on(&rig)?;
            trial.settle_to_write(turn_bytes)?;
            floor.put(coded_bytes(&trial.layout, bytes), threads, PUT_TURN)
        };
        let mut as_files = || {
            written = None;
            let files = trial.plain_files()?;
            let (puts, keys) = put_into(&files)?;
            written = Some((files, keys));
            Ok(puts.cost_each())
        };
        let rounds = trial.settings.rounds.into();
        let put = median_costs(rounds, [&mut by_duplet, &mut by_floor, &mut as_files])?;

        let ((rig, mut keys), (files, mut names)): (_, (PlainFiles, _)) =
            stored.zip(written).expect("there is at least one round");
        // Neither side may have the smaller share of the processor's cache to fill.
        let count = keys.len().min(names.len());
        keys.truncate(count);
        names.truncate(count);
        rig.warm()?;
        cache::warm(&files.dirs, &watch)?;
        let store = rig.open()?;
        let get_from = |objects: &dyn Objects, keys: &[String]| {
            Ok(get_objects(objects, keys, threads, GET_TURN, &watch)?.cost_each())
        };
        let get = median_costs(
            GET_ROUNDS,
            [&mut || get_from(&store, &keys), &mut || get_from(&files, &names)],
        )?;
        Ok(Self { bytes, threads, put, get })
    }

    fn comparisons(&self) -> [Measured; 3] {
        let [duplet, floor, file] = self.put;
        [[duplet, floor], [duplet, file], self.get].map(|it| Measured::rates(self.bytes as u64, it))
    }

    fn markdown(&self) -> String {
        let cells =
            self.comparisons().map(|it| format!("**{}x** ({})", rounded(it.ratio()), it.details()));
        format!("| {} | {} | {} |", size_name(self.bytes), self.threads, cells.join(" | "))
    }
}

fn size_name(bytes: usize) -> String {
    if bytes < KIB * KIB {
        format!("{} KiB", bytes / KIB)
    } else {
        format!("{} MiB", bytes / KIB / KIB)
    }
}
