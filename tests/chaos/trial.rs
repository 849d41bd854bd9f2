//! The life of one store: its rounds, who works in them, and which disks are wiped when.
//!
//! Invariant: the test never takes more than the store owes. It wipes disks only from a store that
//! began the round healthy, and so every acknowledged object must be readable at every instant.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::Length;
use crate::clients::{Mirror, all_keys};
use crate::disks::Disks;
use crate::log::{Checked, Halt, Totals};
use crate::maintenance::Agenda;
use crate::model::Model;
use crate::process::{Binary, Runner};
use crate::status::{Seat, Status};

/// The layouts that a store is converted between. It begins with the first.
#[derive(Clone, Copy)]
pub struct Family {
    pub layouts: &'static [&'static str],
    /// What the widest of them needs.
    pub nodes: usize,
    /// What the weakest of them survives.
    pub survives: usize,
}

const FAMILIES: [Family; 4] = [
    Family { layouts: &["simplex:2", "copies:2", "rs:2+1"], nodes: 3, survives: 1 },
    Family { layouts: &["fvy", "copies:3", "rs:2+2"], nodes: 4, survives: 2 },
    Family { layouts: &["simplex:2", "fvy", "copies:4"], nodes: 4, survives: 1 },
    Family { layouts: &["simplex:3", "fvy", "rs:3+2"], nodes: 7, survives: 2 },
];

const MOST_FINDINGS_SHOWN: usize = 5;

pub struct Trial<'a> {
    directory: TempDir,
    pub family: Family,
    pub runner: Runner<'a>,
    pub model: Mutex<Model>,
    pub mirror: Mutex<Mirror>,
    pub disks: Mutex<Disks>,
    /// The seat whose disk is wiped while this round's jobs run, if one is.
    pub wiped_seat: Mutex<Option<String>>,
}

impl<'a> Trial<'a> {
    pub fn new(binary: &'a Binary, length: Length, totals: &'a Totals, rng: &mut Rng) -> Self {
        let directory = TempDir::with_prefix("duplet-chaos-").unwrap();
        Self {
            family: rng.choice(FAMILIES).unwrap(),
            runner: Runner::new(binary, directory.path(), length, totals),
            model: Mutex::new(Model::new(all_keys())),
            mirror: Mutex::default(),
            wiped_seat: Mutex::default(),
            disks: Mutex::new(Disks::new(directory.path())),
            directory,
        }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Runs at least one round, and stops early once `is_over`, or after a round with a finding.
    pub fn run(&self, rounds: u32, is_over: impl Fn() -> bool, rng: &mut Rng) {
        let mut run_rounds = || -> Checked {
            let mut status = self.create_store(rng)?;
            for number in 1..=rounds {
                self.runner.log.note(format_args!("round {number}"));
                self.runner.totals.count("rounds", self.family.layouts[0]);
                status = self.round(&status, &mut rng.fork())?;
                if is_over() || !self.runner.log.findings().is_empty() {
                    break;
                }
            }
            Ok(())
        };
        if run_rounds().is_err() {
            // Tells a read that failed for a moment from data that is gone.
            let readable = if self.audit().is_ok() { "all" } else { "NOT all" };
            self.runner.log.complain(format_args!("at rest, {readable} of the data reads back"));
        }
    }

    /// Keeps the directory of a trial that failed, and says what was found.
    pub fn verdict(self) -> Result<(), String> {
        let mut findings = self.runner.log.findings();
        if findings.is_empty() {
            return Ok(());
        }
        if findings.len() > MOST_FINDINGS_SHOWN {
            findings.drain(MOST_FINDINGS_SHOWN - 1..findings.len() - 1);
        }
        let log = self.directory.keep().join("log");
        Err(format!("a trial failed; its store lies beside {log:?}\n{}", findings.join("\n")))
    }

    fn create_store(&self, rng: &mut Rng) -> Checked<Status> {
        let Family { layouts, nodes, .. } = self.family;
        let disks: Vec<_> = (0..nodes + rng.usize(..2)).map(|_| self.disks.lock().buy()).collect();
        if rng.bool() {
            self.runner.succeed(&format!(
                "init vault {} --layout {}",
                disks.join(" "),
                layouts[0]
            ))?;
            self.runner.totals.count("stores", "begun in format 2");
        } else {
            let options = duplet::_internals::in_format_1(duplet::Options::new());
            let options = options.nodes(disks.iter().map(|disk| self.path(disk)));
            options.create(self.path("vault"), &layouts[0].parse().unwrap()).unwrap();
            self.runner.totals.count("stores", "begun in format 1");
        }
        self.fill(rng)?;
        Status::ask(&self.runner)
    }

    /// `before` is the status of the healthy store. Returns the same for the next round.
    fn round(&self, before: &Status, rng: &mut Rng) -> Checked<Status> {
        let mut late_wipe = None;
        match rng.u32(..3) {
            0 => {
                let count = rng.usize(1..=before.survives);
                for seat in rng.choose_multiple(before.seats(), count) {
                    self.wipe(&seat, "wiped before a round");
                }
            }
            // A put that left a slow node behind is sure to survive one loss only in such layouts.
            1 if self.family.survives >= 2 => late_wipe = rng.choice(before.seats()),
            _ => {}
        }
        *self.wiped_seat.lock() = None;
        let agenda = Agenda::draw(self.runner.length, rng);
        self.work_at_once(&agenda, late_wipe, rng);
        if self.runner.log.is_halted() {
            return Err(Halt);
        }
        let after = self.recover(rng)?;
        self.check_changes(&agenda, before, &after);
        Ok(after)
    }

    /// The clients work for as long as the maintainers do, so a slow machine tests no less.
    fn work_at_once(&self, agenda: &Agenda, late_wipe: Option<Seat>, rng: &mut Rng) {
        let clients: [&(dyn Fn(&mut Rng) -> Checked + Sync); 5] = [
            &|rng| self.write_something("writer-1", rng),
            &|rng| self.write_something("writer-2", rng),
            &|rng| self.mirror_something(rng),
            &|rng| self.read_something("reader-1", rng),
            &|rng| self.read_something("reader-2", rng),
        ];
        let is_over = &AtomicBool::new(false);
        thread::scope(|scope| {
            for client in clients {
                let mut rng = rng.fork();
                scope.spawn(move || {
                    while !is_over.load(Ordering::Relaxed) && !self.runner.log.is_halted() {
                        // A failure is in the log already.
                        let _ = client(&mut rng);
                        // Leaves the maintainers their share of the locks and of a small machine.
                        thread::sleep(Duration::from_millis(rng.u64(..100)));
                    }
                });
            }
            let maintainers = [rng.fork(), rng.fork()]
                .map(|mut rng| scope.spawn(move || self.maintain(agenda, &mut rng)));
            if let Some(seat) = late_wipe {
                thread::sleep(Duration::from_millis(rng.u64(..2000)));
                *self.wiped_seat.lock() = Some(seat.name.clone());
                self.wipe(&seat, "wiped during a round");
            }
            let ends = maintainers.map(|maintainer| maintainer.join());
            is_over.store(true, Ordering::Relaxed);
            assert!(ends.iter().all(Result::is_ok), "a maintainer's thread panicked");
        });
    }

    fn wipe(&self, seat: &Seat, when: &str) {
        self.disks.lock().wipe(&seat.disk);
        self.runner.log.note(format_args!("{} of {} is {when}", seat.disk, seat.name));
        self.runner.totals.count("disks", when);
    }
}
