//! What the processes of one simulation share: clocks, chance, and the traps that
//! spring in the middle of their operations.
//!
//! Invariant: nothing here looks at the real world, so the same calls give the same run.

use std::hash::Hash;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use rustc_hash::FxHasher;

use super::lost_syncs::{LostSyncs, Sync};
use super::promise::Slots;
use super::threads;
use super::witness::Witness;
use crate::format::{Area, FileName};
use crate::runtime::Environment;
use crate::runtime::{self, Mutex, MutexGuard};
use crate::testing::SimNode;
use crate::testing::disk::Loss;
use crate::testing::port::{Process, Step, Verdict};

/// Far more than any round needs. One that takes them all is taken to hang.
const MOST_STEPS: u64 = 1_000_000;

/// The least that a sleep takes while a process is paused, so that the others' patience runs out.
const SLEEP_BESIDE_A_PAUSE: Duration = Duration::from_millis(250);

/// The time of an I/O step among threads, so that a thread which sleeps wakes while others are busy.
const STEP_TIME: Duration = Duration::from_micros(20);

/// Where a handle runs its jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Jobs {
    /// On the caller's thread, one after another. Its steps are then the same in every fork.
    Inline,
    /// On threads of its own, as in production.
    OnThreads,
}

/// Which steps a trap counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Watch {
    Any,
    Change,
    /// A change to a journal.
    Journal,
    /// The last moment at which a journal's new bytes are not durable.
    JournalSync,
    NameSync,
    /// The naming of a finished shard.
    Shard,
    Removal,
}

impl Watch {
    fn counts(self, step: Step) -> bool {
        let is_journal = |file| matches!(file, FileName::Journal(..));
        match (self, step) {
            (Self::Any, _) => true,
            (Self::Change, _) => step.is_change(),
            (
                Self::Journal,
                Step::Append(file) | Step::Rewrite(file) | Step::Create(file) | Step::Publish(file),
            ) => is_journal(file),
            (Self::Journal | Self::JournalSync, Step::Sync(file)) => is_journal(file),
            (Self::NameSync, Step::SyncArea(area)) => area != Area::Claims,
            (Self::Shard, Step::Publish(file)) => file.area() == Area::Shards,
            (Self::Removal, Step::Remove(file)) => file.area() != Area::Claims,
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    /// The process that takes the step dies.
    Kill,
    /// Every process dies, and every node loses power.
    PowerCut(Loss),
    /// These go away for the rest of the round.
    Outage(Slots),
    /// Likewise, and they lose power.
    Unplug(Slots, Loss),
    /// These answer nothing for so long, and then carry out what they were asked meanwhile.
    Hang(Slots, Duration),
    /// The step fails. Only steps on these are counted.
    Glitch(Slots),
    /// The process takes the step, and then stands still while the others go on.
    Pause,
}

/// Springs just before a step, once it has let `after` of them pass.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trap {
    pub watch: Watch,
    pub after: usize,
    pub event: Event,
}

pub(super) struct Stage {
    pub jobs: Jobs,
    /// Whether the processes reach the same ends by other calls. `detours.rs` has those.
    pub takes_detours: AtomicBool,
    /// On the simulated clock.
    began: Duration,
    wall_seconds: AtomicU64,
    /// Orders calls and returns, for the model.
    ticks: AtomicU64,
    inner: Mutex<Inner>,
    witness: Mutex<Witness>,
}

struct Inner {
    rng: Rng,
    /// Each disk, and its slot.
    disks: Vec<(SimNode, usize)>,
    processes: Vec<Weak<Process>>,
    lost_syncs: Option<LostSyncs>,
    traps: Vec<Trap>,
    sprung: Vec<Event>,
    steps: u64,
    round_steps: u64,
    trace: FxHasher,
    log: Option<Vec<String>>,
}

impl Stage {
    pub fn new(seed: u64, jobs: Jobs, lost_sync: Option<Sync>, keeps_log: bool) -> Arc<Self> {
        let inner = Inner {
            rng: Rng::with_seed(seed),
            disks: Vec::new(),
            processes: Vec::new(),
            lost_syncs: lost_sync.map(LostSyncs::new),
            traps: Vec::new(),
            sprung: Vec::new(),
            steps: 0,
            round_steps: 0,
            trace: FxHasher::default(),
            log: keeps_log.then(Vec::new),
        };
        Arc::new(Self {
            jobs,
            takes_detours: AtomicBool::new(false),
            began: threads::now(),
            wall_seconds: AtomicU64::new(1 << 30),
            ticks: AtomicU64::new(0),
            inner: Mutex::new(inner),
            witness: Mutex::new(Witness::new()),
        })
    }

    pub fn add_disk(&self, disk: &SimNode, slot: usize) {
        self.inner.lock().disks.push((disk.clone(), slot));
    }

    /// A new process, which cannot reach the slots that are in `blind` at the time.
    pub fn spawn(self: &Arc<Self>, name: usize, blind: Arc<Mutex<Slots>>) -> Arc<Process> {
        let stage = self.clone();
        let process = Process::new(move |process, disk, step| {
            threads::step(if stage.jobs == Jobs::Inline { Duration::ZERO } else { STEP_TIME });
            let mut witness = stage.witness();
            witness.check_last_step();
            let (verdict, events) =
                stage.inner.lock().step(name, process, *blind.lock(), disk, step);
            for event in events {
                match event {
                    Event::Pause => threads::pause(),
                    Event::PowerCut(_) | Event::Unplug(..) => witness.forget(),
                    _ => {}
                }
            }
            if step.is_change() {
                witness.note_step(name, disk, step, stage.tick());
            }
            verdict
        });
        let processes = &mut self.inner.lock().processes;
        processes.retain(|process| process.strong_count() > 0);
        processes.push(Arc::downgrade(&process));
        process
    }

    pub fn witness(&self) -> MutexGuard<'_, Witness> {
        self.witness.lock()
    }

    pub fn arm(&self, traps: &[Trap]) {
        let mut inner = self.inner.lock();
        (inner.traps, inner.round_steps) = (traps.to_vec(), 0);
    }

    /// The events that have happened since `arm`, or `None` if the round seemed to hang.
    pub fn disarm(&self) -> Option<Vec<Event>> {
        let mut inner = self.inner.lock();
        inner.traps.clear();
        Some(std::mem::take(&mut inner.sprung)).filter(|_| inner.round_steps < MOST_STEPS)
    }

    pub fn cut_power(&self, loss: Loss) {
        self.inner.lock().cut_power(loss);
        self.witness().forget();
    }

    pub fn tick(&self) -> u64 {
        self.ticks.fetch_add(1, Relaxed)
    }

    pub fn pass_time(&self, time: Duration) {
        match self.jobs {
            Jobs::Inline => threads::pass_time(time),
            // A jump of the clock would make every request that is under way look late.
            Jobs::OnThreads => runtime::sleep(time),
        }
    }

    pub fn set_clock_back(&self) {
        self.wall_seconds.fetch_sub(3600, Relaxed);
    }

    /// How many steps there have been, and a hash of them all.
    #[cfg(test)]
    pub fn trace(&self) -> (u64, u64) {
        let inner = self.inner.lock();
        (inner.steps, std::hash::Hasher::finish(&inner.trace))
    }

    pub fn log(&self, line: impl FnOnce() -> String) {
        if let Some(log) = &mut self.inner.lock().log {
            log.push(line());
        }
    }

    pub fn keeps_log(&self) -> bool {
        self.inner.lock().log.is_some()
    }

    pub fn take_log(&self) -> Vec<String> {
        self.inner.lock().log.take().unwrap_or_default()
    }
}

impl Inner {
    /// Also returns the events that the step sets off.
    fn step(
        &mut self,
        name: usize,
        process: &Process,
        blind: Slots,
        disk: &SimNode,
        step: Step,
    ) -> (Verdict, Vec<Event>) {
        let index =
            self.disks.iter().position(|(known, _)| known.is(disk)).expect("every disk is added");
        let slot = self.disks[index].1;
        (name, index, step).hash(&mut self.trace);
        self.steps += 1;
        self.round_steps += 1;
        if self.round_steps >= MOST_STEPS {
            process.kill();
        }
        if blind.has(slot) {
            return (Verdict::Unreachable, Vec::new());
        }
        let is_due = |trap: &mut Trap| {
            let is_elsewhere = matches!(trap.event, Event::Glitch(slots) if !slots.has(slot));
            let counts = trap.watch.counts(step) && !is_elsewhere;
            let is_due = counts && trap.after == 0;
            trap.after = trap.after.saturating_sub(counts.into());
            is_due
        };
        let due: Vec<_> = self.traps.extract_if(.., is_due).map(|trap| trap.event).collect();
        if let Some(log) = self.log.as_mut().filter(|_| step.is_change() || !due.is_empty()) {
            let events: String = due.iter().map(|event| format!(" <- {event:?}")).collect();
            let (time, disk) = (threads::now(), disk.name());
            log.push(format!("        {time:.5?} process {name} on {disk}: {step}{events}"));
        }
        let is_ignored = self.lost_syncs.as_mut().is_some_and(|it| it.ignores(name, disk, step));
        let mut verdict = if is_ignored { Verdict::Ignore } else { Verdict::Proceed };
        for &event in &due {
            self.sprung.push(event);
            match event {
                Event::Kill => process.kill(),
                Event::PowerCut(loss) => self.cut_power(loss),
                Event::Outage(slots) => self.disks_of(slots).for_each(SimNode::disconnect),
                Event::Unplug(slots, loss) => self.disks_of(slots).for_each(|disk| {
                    disk.disconnect();
                    disk.cut_power_with(loss);
                }),
                Event::Hang(slots, time) => {
                    self.disks_of(slots).for_each(|disk| disk.hang_for(time))
                }
                Event::Glitch(_) => verdict = Verdict::Fail,
                Event::Pause => {}
            }
        }
        (verdict, due)
    }

    fn disks_of(&self, slots: Slots) -> impl Iterator<Item = &SimNode> {
        self.disks.iter().filter(move |(_, slot)| slots.has(*slot)).map(|(disk, _)| disk)
    }

    fn cut_power(&self, loss: Loss) {
        self.processes.iter().filter_map(Weak::upgrade).for_each(|process| process.kill());
        self.disks
            .iter()
            .zip(0..)
            .for_each(|((disk, _), index)| disk.cut_power_with(loss.varied(index)));
    }
}

impl Environment for Stage {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
            + Duration::from_secs(self.wall_seconds.load(Relaxed))
            + self.elapsed()
    }

    fn elapsed(&self) -> Duration {
        threads::now().saturating_sub(self.began)
    }

    fn sleep(&self, duration: Duration) {
        if self.jobs == Jobs::OnThreads {
            return runtime::sleep(duration);
        }
        let least = if threads::is_any_paused() { SLEEP_BESIDE_A_PAUSE } else { Duration::ZERO };
        threads::pass_time(duration.max(least));
        threads::give_way();
    }

    fn random(&self) -> u64 {
        self.inner.lock().rng.u64(..)
    }

    fn is_serial(&self) -> bool {
        self.jobs == Jobs::Inline
    }
}
