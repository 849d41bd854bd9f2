//! What a run writes down: each trial's log and findings, and the totals of all trials.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

/// The trial cannot go on. The reason is among the log's findings.
pub struct Halt;

pub type Checked<T = ()> = Result<T, Halt>;

pub struct Log {
    file: Mutex<File>,
    started: Instant,
    findings: Mutex<Vec<String>>,
    is_halted: AtomicBool,
}

impl Log {
    pub fn create(path: &Path) -> Self {
        Self {
            file: Mutex::new(File::create(path).unwrap()),
            started: Instant::now(),
            findings: Mutex::default(),
            is_halted: AtomicBool::new(false),
        }
    }

    fn stamped(&self, text: impl Display) -> String {
        format!("{:8.3} {text}", self.started.elapsed().as_secs_f64())
    }

    pub fn note(&self, text: impl Display) {
        let mut file = self.file.lock();
        file.write_all((self.stamped(text) + "\n").as_bytes()).unwrap();
    }

    /// Fails the trial, but lets it finish its round: a wrong report may be a sign of worse.
    pub fn complain(&self, finding: impl Display) {
        self.note(format_args!("FINDING: {finding}"));
        self.findings.lock().push(self.stamped(finding));
    }

    /// Fails the trial, and starts no more commands, so that the store stays as it was found.
    pub fn halt(&self, finding: impl Display) -> Halt {
        self.is_halted.store(true, Ordering::Relaxed);
        self.complain(finding);
        Halt
    }

    pub fn is_halted(&self) -> bool {
        self.is_halted.load(Ordering::Relaxed)
    }

    pub fn findings(&self) -> Vec<String> {
        self.findings.lock().clone()
    }
}

/// How often each thing happened, by subject and then by outcome.
#[derive(Default)]
pub struct Totals(Mutex<BTreeMap<String, BTreeMap<String, u64>>>);

impl Totals {
    pub fn count(&self, subject: &str, outcome: impl Display) {
        let mut subjects = self.0.lock();
        *subjects.entry(subject.into()).or_default().entry(outcome.to_string()).or_default() += 1;
    }
}

impl Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (subject, outcomes) in self.0.lock().iter() {
            let each: Vec<_> = outcomes.iter().map(|(name, n)| format!("{name}: {n}")).collect();
            writeln!(f, "{:8} {subject:14} {}", outcomes.values().sum::<u64>(), each.join(", "))?;
        }
        Ok(())
    }
}
