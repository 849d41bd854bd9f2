//! Runs the tasks of an operation within its budget, several at once where they are small.
//!
//! Invariant: tasks start in the order of their plan, and never two on one pack. `on_progress` and
//! the handling of outcomes run on the operation's own thread. No task outlives the call that
//! started it, unless that call panics.

use std::cell::Cell;
use std::sync::Arc;

use super::budget::Budget;
use super::ledger::Outcome;
use crate::format::PackId;
use crate::objects::{LiveSession, Objects};
use crate::pack::Meter;
use crate::runtime::{Mutex, Workers, mpsc};
use crate::{Error, ErrorKind, Result};

/// A small pack costs mostly waiting for syncs, which many packs can do together.
const MAX_RUNNING: usize = 32;

/// The most bytes of shards that running tasks may have between them. This bounds their memory, and
/// leaves a large pack the disks to itself.
const MAX_RUNNING_BYTES: u64 = 32 << 20;

/// A piece of a plan.
pub(super) trait Task: Send + 'static {
    /// What all the tasks of one plan read besides the store.
    type Input: Send + Sync + 'static;

    fn footprint(&self) -> Footprint;

    /// Runs on the operation's own thread just before the task starts, for long lookups in the
    /// catalog. An allocator keeps memory for each thread, so if every worker filled the index's
    /// cache, the process would hold that many times its size.
    fn prepare(&self, _input: &Self::Input, _objects: &Objects) {}

    /// An error ends the whole operation. A failure of this task alone is an [`Outcome::Failed`].
    fn run(self, input: &Self::Input, context: &mut Context<'_>) -> Result<()>;
}

/// What a task works on, which decides what may run beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Footprint {
    Pack {
        id: PackId,
        stored_bytes: u64,
    },
    /// Many packs. Such a task runs alone.
    Wide,
}

/// What a running task works with.
pub(super) struct Context<'a> {
    pub objects: &'a Arc<Objects>,
    pub budget: &'a Budget,
    pub meter: TaskMeter<'a>,
    pub outcomes: Vec<Outcome>,
    session: &'a Mutex<Option<Arc<LiveSession>>>,
}

/// Charges one task's bytes to the budget, and ends the task when that is spent.
pub(super) struct TaskMeter<'a> {
    budget: &'a Budget,
    report_progress: &'a dyn Fn(),
    is_finishing: Cell<bool>,
}

pub(super) struct Executor {
    shared: Arc<Shared>,
    workers: Workers,
}

struct Shared {
    objects: Arc<Objects>,
    budget: Arc<Budget>,
    session: Mutex<Option<Arc<LiveSession>>>,
}

/// What a task on another thread sends to the operation's.
enum Event {
    /// The task waits until the sender is dropped, so a slow `on_progress` slows the work.
    Progress(mpsc::Sender<()>),
    Ended(Footprint, Vec<Outcome>, Result<()>),
}

/// The tasks that are running.
struct Running {
    footprints: Vec<Footprint>,
    /// How many may run. It starts at one and rises as tasks end, so that the most urgent task has
    /// the nodes to itself, and a run that is short of time finishes that task first.
    width: usize,
    /// The first error, after which no task is started.
    result: Result<()>,
}

impl Executor {
    pub fn new(objects: &Arc<Objects>, budget: &Arc<Budget>) -> Self {
        let shared =
            Shared { objects: objects.clone(), budget: budget.clone(), session: Mutex::default() };
        Self { shared: Arc::new(shared), workers: Workers::new("duplet-task", MAX_RUNNING) }
    }

    /// Runs `tasks` until one returns an error or the budget is spent, and gives `record` the
    /// outcomes of each as it ends.
    pub fn run<T: Task>(
        &self,
        tasks: Vec<T>,
        input: T::Input,
        mut record: impl FnMut(Vec<Outcome>),
    ) -> Result<()> {
        let (budget, input, (sender, events)) =
            (&self.shared.budget, Arc::new(input), mpsc::channel());
        let is_serial = self.shared.objects.environment().is_serial();
        let mut running = Running { footprints: Vec::new(), width: 1, result: Ok(()) };
        let mut handle = |running: &mut Running, event| match event {
            Event::Progress(_waiting) => budget.report_progress(),
            Event::Ended(footprint, outcomes, result) => {
                running.end(footprint, result);
                record(outcomes);
            }
        };
        let next_event = || events.recv().expect("this thread has a sender");

        for task in tasks {
            let footprint = task.footprint();
            while !running.admits(footprint) {
                handle(&mut running, next_event());
            }
            if running.result.is_ok() {
                running.result = budget.check_time();
            }
            if running.result.is_err() {
                break;
            }
            task.prepare(&input, &self.shared.objects);
            running.footprints.push(footprint);
            let is_alone =
                is_serial || running.width == 1 || footprint.bytes() >= MAX_RUNNING_BYTES;
            let unstarted = if is_alone { Some(task) } else { self.start(task, &input, &sender) };
            if let Some(task) = unstarted {
                let (outcomes, result) = self.run_here(|context| task.run(&input, context));
                handle(&mut running, Event::Ended(footprint, outcomes, result));
            }
        }
        while !running.footprints.is_empty() {
            handle(&mut running, next_event());
        }
        budget.until_time_is_up(running.result)
    }

    /// Runs work that is not part of a plan on this thread, as a task would be.
    pub fn run_here<T>(&self, work: impl FnOnce(&mut Context<'_>) -> T) -> (Vec<Outcome>, T) {
        self.shared.run(&|| self.shared.budget.report_progress(), work)
    }

    /// Starts a task on a worker, or gives it back if no thread can be had.
    fn start<T: Task>(
        &self,
        task: T,
        input: &Arc<T::Input>,
        events: &mpsc::Sender<Event>,
    ) -> Option<T> {
        let (footprint, slot) = (task.footprint(), Arc::new(Mutex::new(Some(task))));
        let (shared, input, events, their_slot) =
            (self.shared.clone(), input.clone(), events.clone(), slot.clone());
        let job = move || {
            let Some(task) = their_slot.lock().take() else { return };
            let died = Err(Error::new(ErrorKind::Io, "a thread of this operation panicked"));
            let mut ending = Ending { events, footprint, outcomes: Vec::new(), result: died };
            let report_progress = || {
                let (waiting, resumed) = mpsc::channel();
                if shared.budget.is_watched()
                    && ending.events.send(Event::Progress(waiting)).is_ok()
                {
                    let _ = resumed.recv();
                }
            };
            (ending.outcomes, ending.result) =
                shared.run(&report_progress, |it| task.run(&input, it));
            // The operation may return as soon as it hears of the end, and nothing may outlive it.
            drop((shared, input));
        };
        self.workers.submit(job).err().and_then(|_| slot.lock().take())
    }
}

/// Tells of a task's end when it is dropped, so that even a panic leaves nobody waiting.
struct Ending {
    events: mpsc::Sender<Event>,
    footprint: Footprint,
    outcomes: Vec<Outcome>,
    result: Result<()>,
}

impl Drop for Ending {
    fn drop(&mut self) {
        let (outcomes, result) = (std::mem::take(&mut self.outcomes), self.result.clone());
        let _ = self.events.send(Event::Ended(self.footprint, outcomes, result));
    }
}

impl Shared {
    fn run<T>(
        &self,
        report_progress: &dyn Fn(),
        work: impl FnOnce(&mut Context<'_>) -> T,
    ) -> (Vec<Outcome>, T) {
        let Self { objects, budget, session } = self;
        let meter = TaskMeter { budget, report_progress, is_finishing: Cell::new(false) };
        let mut context = Context { objects, budget, meter, outcomes: Vec::new(), session };
        let value = work(&mut context);
        for _ in context.outcomes.iter().filter(|it| matches!(it, Outcome::Rebuilt)) {
            objects.activity.note_repair();
        }
        (context.outcomes, value)
    }
}

impl Footprint {
    fn bytes(self) -> u64 {
        match self {
            Self::Pack { stored_bytes, .. } => stored_bytes.min(MAX_RUNNING_BYTES),
            Self::Wide => MAX_RUNNING_BYTES,
        }
    }
}

impl Running {
    fn admits(&self, new: Footprint) -> bool {
        let bytes: u64 = self.footprints.iter().map(|it| it.bytes()).sum();
        self.footprints.len() < self.width
            && bytes + new.bytes() <= MAX_RUNNING_BYTES
            && !self.footprints.contains(&new)
    }

    fn end(&mut self, footprint: Footprint, result: Result<()>) {
        self.footprints.retain(|it| *it != footprint);
        self.width = MAX_RUNNING.min(self.width + 1);

        // Running out of time must not hide the error of a task that ends later.
        let is_open = self.result.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::Cancelled);
        if is_open && result.is_err() {
            self.result = result;
        }
    }
}

impl Context<'_> {
    /// A session for the next shards. The operation keeps it, to save starting one for each task.
    pub fn session(&self) -> Arc<LiveSession> {
        self.session.lock().insert(self.objects.sessions.current()).clone()
    }
}

impl TaskMeter<'_> {
    /// Runs work that ends what was begun in time, and so goes on past the deadline.
    pub fn to_the_end<T>(&self, work: impl FnOnce() -> T) -> T {
        let outer = self.is_finishing.replace(true);
        let value = work();
        self.is_finishing.set(outer);
        value
    }
}

impl Meter for TaskMeter<'_> {
    fn count(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        self.budget.spend(read_bytes, written_bytes, done_bytes);
        (self.report_progress)();
        self.budget.throttle(read_bytes + written_bytes)?;
        if self.is_finishing.get() { self.budget.check_cancel() } else { self.budget.check_time() }
    }

    fn count_last(&self, read_bytes: u64, written_bytes: u64, done_bytes: u64) -> Result<()> {
        self.to_the_end(|| self.count(read_bytes, written_bytes, done_bytes))
    }
}
