//! The rows about `duplet serve`, beside MinIO on as many directories of the same disk.
//!
//! Each round starts each server afresh and runs every load on it, while the other is not running.

// The tests use the rest of it.
#[allow(dead_code)]
mod client;
mod load;
mod server;

use std::io;
use std::time::Duration;

use self::load::{Crowd, Load};
use self::server::{Kind, Server};
use super::row::{Measured, Row, Target, Unit};
use super::trial::Trial;

const CONNECTIONS: usize = 16;
const CROWD: usize = 500;

/// The size of an object, as a row's name and its description give it, and how many are sent at once.
const LOADS: [(u64, &str, &str, usize); 3] = [
    (4 << 10, "4k", "4 KiB, 16 connections", CONNECTIONS),
    (1 << 20, "1m", "1 MiB, 16 connections", CONNECTIONS),
    (1 << 30, "1g", "1 GiB", 1),
];

/// Every round of each kind of server.
pub struct Servers([Vec<Round>; 3]);

struct Round {
    /// Bytes a second of the puts and of the gets, for each load.
    rates: Vec<[f64; 2]>,
    peak_bytes: u64,
    crowd: Crowd,
    crowd_peak_bytes: u64,
}

pub fn rows() -> Vec<Row> {
    let mut rows = Vec::new();
    for (load, (_, name, what, connections)) in LOADS.into_iter().enumerate() {
        for (step, verb) in ["put", "get"].into_iter().enumerate() {
            let target = Target::AtLeast(if connections > 1 { 2.0 } else { 1.2 });
            let (name, what) = (format!("s3-{verb}-{name}"), format!("S3 {verb} of {what}"));
            rows.push(Row::new([&name, &what, "MinIO"], target, move |trial| {
                let [duplet, direct, cached] =
                    Servers::of(trial)?.medians(|it| it.rates[load][step]);
                Ok(Measured::new(Unit::BytesPerSecond, [duplet, direct.max(cached)]))
            }));
        }
    }
    let memory = ["s3-memory", "peak memory of the server over those six", "MinIO"];
    rows.push(Row::new(memory, Target::AtMost(0.33), |trial| {
        let [duplet, direct, cached] = Servers::of(trial)?.medians(|it| it.peak_bytes as f64);
        Ok(Measured::new(Unit::Bytes, [duplet, direct.min(cached)]))
    }));
    let crowd = [
        "s3-crowd",
        "peak memory with 500 clients that put and get 4 KiB, 1 MiB and 8 MiB",
        "MinIO",
    ];
    rows.push(Row::new(crowd, Target::AtMost(1.0), |trial| {
        let servers = Servers::of(trial)?;
        let [duplet, direct, cached] = servers.medians(|it| it.crowd_peak_bytes as f64);
        let slowest = servers.medians(|it| it.crowd.slowest.as_secs_f64());
        let rates = servers.medians(|it| it.crowd.bytes_per_second / 1e6);
        let remark = format!(
            "slowest request {:.1} vs {:.1} s; {:.0} vs {:.0} MB/s",
            slowest[0],
            slowest[1].min(slowest[2]),
            rates[0],
            rates[1].max(rates[2])
        );
        Ok(Measured {
            remark: Some(remark),
            ..Measured::new(Unit::Bytes, [duplet, direct.min(cached)])
        })
    }));
    rows
}

impl Servers {
    fn of(trial: &mut Trial) -> io::Result<&Self> {
        if trial.servers.is_none() {
            let mut rounds = [const { Vec::new() }; 3];
            for _ in 0..trial.settings.rounds {
                for (kind, rounds) in Kind::ALL.into_iter().zip(&mut rounds) {
                    rounds.push(Round::run(trial, kind)?);
                }
            }
            trial.servers = Some(Self(rounds));
        }
        Ok(trial.servers.as_ref().expect("it was just filled"))
    }

    fn medians(&self, figure: impl Fn(&Round) -> f64) -> [f64; 3] {
        self.0.each_ref().map(|rounds| {
            let mut figures: Vec<f64> = rounds.iter().map(&figure).collect();
            figures.sort_by(f64::total_cmp);
            figures[(figures.len() - 1) / 2].midpoint(figures[figures.len() / 2])
        })
    }
}

impl Round {
    fn run(trial: &Trial, kind: Kind) -> io::Result<Self> {
        let (server, mut rates) = (Server::start(trial, kind)?, Vec::new());
        let time = Duration::from_secs(2) / trial.settings.shrink as u32;
        for (bytes, name, _, connections) in LOADS {
            let (bytes, time) = match connections {
                1 => (trial.settings.shrunk(bytes), Duration::ZERO),
                _ => (bytes, time),
            };
            let load = Load { client: &server.client, name, bytes, connections, time };
            trial.settle_to_write(trial.coded(trial.settings.shrunk(1 << 30)))?;
            let (puts, counts) = load.put()?;
            // The first pass brings the objects into the cache of a server that writes past it.
            load.get(&counts)?;
            rates.push([puts, load.get(&counts)?]);
        }
        let peak_bytes = server.peak_bytes()?;
        trial.settle();
        let crowd =
            Crowd::run(&server.client, trial.settings.shrunk(CROWD as u64) as usize, 2 * time)?;
        Ok(Self { rates, peak_bytes, crowd, crowd_peak_bytes: server.peak_bytes()? })
    }
}
