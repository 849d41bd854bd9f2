//! Crashes a user's work at each step in turn.
//!
//! Invariant: every trial starts from the same disks and the same seed, so it takes the steps of the
//! trial before it, and one more.

use std::error::Error;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::director::{self, Fate};
use super::disk::Loss;
use super::node::Faults;
use super::threads::{self, Threads};
use super::{SimNode, Snapshot};
use crate::runtime::panic_message;
use crate::{Options, Store};

/// The crash after which a check failed. `Display` tells the whole story, and so does `Debug`.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("with the seed {seed}, after {crash}: {message}")]
#[non_exhaustive]
pub struct FailedCheck {
    /// The seed of the simulation.
    pub seed: u64,
    /// How many steps had changed a disk before the crash.
    pub step: usize,
    /// The kind of crash, and the step that it came before.
    pub crash: String,
    /// The check's error, or the message of its panic.
    pub message: String,
}

impl fmt::Debug for FailedCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub(super) struct Crashes<'a> {
    pub threads: &'a Threads,
    pub seed: u64,
    pub disks: &'a [SimNode],
    pub options: Options,
}

/// The contents and the faults of each disk.
type Scene = Vec<(Snapshot, Faults)>;

impl Crashes<'_> {
    pub fn run<T>(
        &self,
        work: impl FnMut(&Store) -> T,
        check: impl FnMut(&Store, &T) -> Result<(), Box<dyn Error>>,
    ) -> Result<usize, FailedCheck> {
        let start = self.save();
        let outcome = self.run_trials(&start, work, check);
        self.restore(&start);
        outcome
    }

    fn run_trials<T>(
        &self,
        start: &Scene,
        mut work: impl FnMut(&Store) -> T,
        mut check: impl FnMut(&Store, &T) -> Result<(), Box<dyn Error>>,
    ) -> Result<usize, FailedCheck> {
        let (trial_seed, mut step) = (threads::random(), 0);
        loop {
            let failed = |crash, message| FailedCheck { seed: self.seed, step, crash, message };
            self.restore(start);
            self.threads.reseed(trial_seed);
            let store = self.open().map_err(|why| failed("no crash yet".to_owned(), why))?;
            director::set_fate(Some(Fate::CrashesAfter(step)));
            let outcome = work(&store);
            drop(store);
            let wreck = self.save();
            let (moment, is_last) = match director::set_fate(Some(Fate::Lives)) {
                Some(Fate::HasCrashed(next)) => (format!("before step {step} ({next})"), false),
                _ => ("after the last step".to_owned(), true),
            };

            for (kind, loss) in [
                ("a kill", None),
                ("a power cut", Some(Loss::Total)),
                ("a power cut with torn writes", Some(Loss::Random(threads::random()))),
            ] {
                self.restore(&wreck);
                if let Some(loss) = loss {
                    for (disk, index) in self.disks.iter().zip(0..) {
                        disk.cut_power_with(loss.varied(index));
                    }
                }
                let checked = self.open().and_then(|store| {
                    match catch_unwind(AssertUnwindSafe(|| check(&store, &outcome))) {
                        Ok(checked) => checked.map_err(|error| error.to_string()),
                        Err(panic) => Err(panic_message(&*panic).to_owned()),
                    }
                });
                checked.map_err(|why| failed(format!("{kind} {moment}"), why))?;
            }
            if is_last {
                return Ok(step);
            }
            step += 1;
        }
    }

    fn open(&self) -> Result<Store, String> {
        let store = self.options.clone().open_on_nodes();
        store.map_err(|error| format!("the store does not open: {error}"))
    }

    fn save(&self) -> Scene {
        self.threads.run_until_quiet();
        self.disks
            .iter()
            .map(|disk| {
                let snapshot = disk.snapshot();
                (snapshot, disk.state().faults.clone())
            })
            .collect()
    }

    fn restore(&self, scene: &Scene) {
        // A request that a stall has held back must not land in the next trial.
        let fate = director::set_fate(Some(Fate::HasCrashed(String::new())));
        self.disks.iter().for_each(SimNode::heal);
        self.threads.run_until_quiet();
        director::set_fate(fate);
        for (disk, (snapshot, faults)) in self.disks.iter().zip(scene) {
            disk.restore(snapshot);
            disk.state().faults = faults.clone();
        }
    }
}
