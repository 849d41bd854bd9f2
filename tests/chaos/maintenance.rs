//! The maintenance of one round, which two maintainers share out between them.
//!
//! A maintainer chooses its nodes from a `status` that the other may outdate at once, so a job may
//! be refused. It may never harm data, nor say that data is lost.

use std::fs;

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::Value;

use crate::Length;
use crate::clients::lock_wait;
use crate::log::Checked;
use crate::process::{End, Ended, Odds};
use crate::status::{Seat, Status};
use crate::trial::Trial;

const ODDS: Odds = Odds { kill: 20, terminate: 5, pause: 30, long_pause: 15 };
const SEATING_ODDS: Odds = Odds { kill: 60, terminate: 0, pause: 30, long_pause: 20 };
/// `add` gives way to `drain` once the store has this many nodes more than its layouts need.
const MOST_SPARE_NODES: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Scrub,
    Repair,
    ReplaceHealthy,
    ReplaceWiped,
    Add,
    Drain,
    Rebalance,
    Convert,
    Compact,
    /// Only some rounds have one, so that a store stays in format 1 for a while.
    Upgrade,
}

const KINDS: [Kind; 9] = [
    Kind::Scrub,
    Kind::Repair,
    Kind::ReplaceHealthy,
    Kind::ReplaceWiped,
    Kind::Add,
    Kind::Drain,
    Kind::Rebalance,
    Kind::Convert,
    Kind::Compact,
];

/// A change that `status` shows, and that a command which exits with 5 must not have made.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Change {
    DefaultLayout(String),
    Drain { seat: String },
}

#[derive(Clone, Default)]
struct Job {
    /// Without limits, which each attempt draws anew.
    line: String,
    change: Option<Change>,
    /// The disks that the job brings into the store.
    new_disks: Vec<String>,
    /// The disks that may be erased once the job has succeeded.
    released_disks: Vec<String>,
}

impl Job {
    fn plain(line: impl Into<String>) -> Self {
        Self { line: line.into(), ..Self::default() }
    }
}

pub struct Agenda {
    kinds: Mutex<Vec<Kind>>,
    /// Jobs that stopped early, for either maintainer to run again.
    unfinished: Mutex<Vec<Job>>,
    /// One entry for each command that tried a change, and did not exit with 5.
    changes: Mutex<Vec<Change>>,
}

impl Agenda {
    /// Every kind once, and more of two kinds, so that each pair of kinds has rounds to itself.
    pub fn draw(length: Length, rng: &mut Rng) -> Self {
        let mut kinds = KINDS.to_vec();
        if length == Length::Full {
            let (one, another) = (rng.choice(KINDS).unwrap(), rng.choice(KINDS).unwrap());
            kinds.extend([one, one, another, another, Kind::ReplaceHealthy]);
        }
        if rng.u32(..4) == 0 {
            kinds.push(Kind::Upgrade);
        }
        rng.shuffle(&mut kinds);
        Self { kinds: kinds.into(), unfinished: Mutex::default(), changes: Mutex::default() }
    }

    fn take_unfinished(&self, rng: &mut Rng) -> Option<Job> {
        let mut jobs = self.unfinished.lock();
        let index = rng.choice(0..jobs.len())?;
        Some(jobs.swap_remove(index))
    }
}

fn limits(rng: &mut Rng) -> String {
    let mut flags = String::new();
    if rng.u32(..4) == 0 {
        flags += &format!(" --bwlimit {}M", rng.u32(8..40));
    }
    if rng.u32(..4) == 0 {
        flags += &format!(" --max-time {}ms", rng.u32(1..300));
    }
    flags
}

impl Trial<'_> {
    /// Runs jobs until the agenda is empty.
    pub fn maintain(&self, agenda: &Agenda, rng: &mut Rng) -> Checked {
        while !self.runner.log.is_halted() {
            let Some(kind) = agenda.kinds.lock().pop() else { break };
            self.attempt(self.choose_job(kind, rng)?, agenda, rng)?;
            if rng.bool()
                && let Some(job) = agenda.take_unfinished(rng)
            {
                // Since the first attempt, its disks may have been seated and released again.
                for disk in &job.new_disks {
                    self.disks.lock().expect_reuse(disk);
                }
                self.attempt(job, agenda, rng)?;
            }
        }
        Ok(())
    }

    fn choose_job(&self, kind: Kind, rng: &mut Rng) -> Checked<Job> {
        Ok(match kind {
            Kind::Scrub => Job::plain("scrub vault"),
            Kind::Repair if rng.bool() => Job::plain("repair vault --known"),
            Kind::Repair => Job::plain("repair vault"),
            Kind::Rebalance => Job::plain("rebalance vault"),
            Kind::Compact => Job::plain("compact vault"),
            Kind::Upgrade => Job::plain("upgrade vault"),
            Kind::Convert => self.convert(rng),
            Kind::ReplaceHealthy => self.replace_healthy(&Status::ask(&self.runner)?, rng),
            Kind::ReplaceWiped => self.replace_wiped(&Status::ask(&self.runner)?, rng),
            Kind::Add => self.add(&Status::ask(&self.runner)?, rng),
            Kind::Drain => drain(&Status::ask(&self.runner)?, rng),
        })
    }

    fn convert(&self, rng: &mut Rng) -> Job {
        let layout = *rng.choice(self.family.layouts).unwrap();
        let line = format!("convert vault --layout {layout}");
        match rng.choice([None, None, Some("objects"), Some("tree")]).unwrap() {
            Some(prefix) => Job::plain(format!("{line} --prefix {prefix}")),
            None => Job { change: Some(Change::DefaultLayout(layout.into())), ..Job::plain(line) },
        }
    }

    /// Healthy disks are no losses, so this may replace more of them than the store survives.
    fn replace_healthy(&self, status: &Status, rng: &mut Rng) -> Job {
        let mut seats: Vec<_> = status.seats().into_iter().filter(Seat::is_held).collect();
        rng.shuffle(&mut seats);
        seats.truncate(rng.choice([1, 1, 2, 3]).unwrap());
        let released_disks = seats.iter().map(|seat| seat.disk.clone()).collect();
        Job { released_disks, ..self.replace_with_new_disks(&seats) }
    }

    fn replace_wiped(&self, status: &Status, rng: &mut Rng) -> Job {
        let mut seats: Vec<_> = status.seats().into_iter().filter(|it| !it.is_held()).collect();
        if seats.is_empty() {
            return self.replace_healthy(status, rng);
        }
        rng.shuffle(&mut seats);
        seats.truncate(rng.usize(1..=seats.len()));
        if rng.bool() {
            return self.replace_with_new_disks(&seats);
        }
        self.disks.lock().expect_reuse_of_any();
        Job::plain(format!("replace vault {}", names(&seats)))
    }

    fn replace_with_new_disks(&self, seats: &[Seat]) -> Job {
        let new_disks: Vec<_> = seats.iter().map(|_| self.disks.lock().buy()).collect();
        let line = format!("replace vault {} --with {}", names(seats), new_disks.join(" --with "));
        Job { new_disks, ..Job::plain(line) }
    }

    fn add(&self, status: &Status, rng: &mut Rng) -> Job {
        let seats = status.seats();
        if let Some(seat) = seats.iter().find(|seat| status.is_draining(seat) && seat.is_held())
            && rng.bool()
        {
            self.disks.lock().expect_reuse(&seat.disk);
            return Job::plain(format!("add vault {}", seat.disk));
        }
        if seats.len() >= self.family.nodes + MOST_SPARE_NODES {
            return drain(status, rng);
        }
        let disk = self.disks.lock().buy();
        Job { line: format!("add vault {disk}"), new_disks: vec![disk], ..Job::default() }
    }

    fn attempt(&self, job: Job, agenda: &Agenda, rng: &mut Rng) -> Checked {
        let has_limits = !job.line.starts_with("add") && !job.line.starts_with("upgrade");
        let limits = if has_limits { limits(rng) } else { String::new() };
        let line = format!("{}{limits} {}", job.line, lock_wait(rng));
        let untouched: Vec<_> = job.new_disks.iter().filter(|it| self.is_untouched(it)).collect();
        let ended = match untouched.first() {
            // The commit that seats a disk is too short to be hit often by chance.
            Some(disk) if rng.u32(..4) == 0 => {
                let claims = self.path(disk).join("claims");
                let is_claimed = || fs::read_dir(&claims).is_ok_and(|mut it| it.next().is_some());
                self.runner.run_disturbed_at(&line, &is_claimed, SEATING_ODDS, rng)?
            }
            _ => self.runner.run_disturbed(&line, ODDS, rng)?,
        };
        self.check_report(&ended);

        if ended.end != End::Exit(5) {
            agenda.changes.lock().extend(job.change.clone());
        } else if let Some(disk) = untouched.iter().find(|disk| !self.is_untouched(disk)) {
            let finding = format!("exit 5, but {disk} is now listed or written to: {ended}");
            self.runner.log.complain(finding);
        }
        let is_finished = ended.json["finished"] != false;
        if ended.end == End::Exit(0) && !is_finished && !job.released_disks.is_empty() {
            self.runner.log.complain(format_args!("exit 0, but a disk is still in use: {ended}"));
        }
        if ended.end == End::Exit(0) && is_finished {
            for disk in &job.released_disks {
                if self.disks.lock().wipe_released(disk) {
                    self.runner.log.note(format_args!("erased {disk}, which was released"));
                    self.runner.totals.count("disks", "erased on release");
                }
            }
        } else if ended.end != End::Exit(2) {
            agenda.unfinished.lock().push(job);
        }
        Ok(())
    }

    fn is_untouched(&self, disk: &str) -> bool {
        let settings = fs::read_to_string(self.path("vault/duplet.toml")).unwrap();
        self.disks.lock().is_blank(disk) && !settings.contains(&format!("{disk}\""))
    }

    pub fn check_report(&self, ended: &Ended) {
        let log = &self.runner.log;
        if !ended.items("lost").is_empty() || !ended.items("unavailable").is_empty() {
            return log.complain(format_args!("a job calls data lost or unavailable: {ended}"));
        }
        // Of two replacements of one seat, one must give way, and says so.
        let gave_way = |failure: &Value| {
            failure["message"].as_str().is_some_and(|it| it.contains("has not taken the seat"))
        };
        let of_wiped_seat = self
            .wiped_seat
            .lock()
            .as_ref()
            .map(|seat| format!("cannot move a shard to {seat}, which is away"));
        let met_wipe = |failure: &Value| failure["message"].as_str() == of_wiped_seat.as_deref();
        let failures = ended.items("failures").iter().filter(|it| !gave_way(it) && !met_wipe(it));
        let failures = failures.map(|failure| failure["kind"].as_str());
        for kind in failures.chain([ended.error_kind()]).flatten() {
            if !["busy", "no_quorum", "outcome_unknown", "invalid_input"].contains(&kind) {
                return log.complain(format_args!("a job fails without cause: {ended}"));
            }
        }
    }

    /// Compares the store before and after a round with what its jobs may have changed.
    pub fn check_changes(&self, agenda: &Agenda, before: &Status, after: &Status) {
        let mut made = Vec::new();
        if after.layout != before.layout {
            made.push(Change::DefaultLayout(after.layout.clone()));
        }
        for seat in before.seats() {
            let is_gone = after.seats().iter().all(|it| it.name != seat.name);
            if is_gone || (after.is_draining(&seat) && !before.is_draining(&seat)) {
                made.push(Change::Drain { seat: seat.name });
            }
        }
        // The second commit of a killed drain is made by whichever writer comes next.
        let was_under_way = |change: &Change| {
            let mut draining = before.seats().into_iter().filter(|it| before.is_draining(it));
            draining.any(|seat| *change == Change::Drain { seat: seat.name })
        };
        for change in made {
            if !agenda.changes.lock().contains(&change) && !was_under_way(&change) {
                let finding = format!("{change:?} took effect, but its commands all exited with 5");
                self.runner.log.complain(finding);
            }
        }
    }
}

fn drain(status: &Status, rng: &mut Rng) -> Job {
    let seats = status.seats();
    let begun = seats.iter().find(|seat| status.is_draining(seat));
    let seat = begun.filter(|_| rng.bool()).or_else(|| rng.choice(&seats)).unwrap();
    Job {
        line: format!("drain vault {}", seat.name),
        change: Some(Change::Drain { seat: seat.name.clone() }),
        new_disks: Vec::new(),
        released_disks: if seat.is_held() { vec![seat.disk.clone()] } else { Vec::new() },
    }
}

fn names(seats: &[Seat]) -> String {
    seats.iter().map(|seat| seat.name.as_str()).collect::<Vec<_>>().join(" ")
}
