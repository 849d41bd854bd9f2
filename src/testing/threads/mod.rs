//! Simulated threads and their clock, in the place of the operating system's.
//!
//! Invariant: every simulated thread is a coroutine on the one real thread, and changes places with
//! another only where it waits or is about to take an I/O step. `run_queue` and `baton` decide who
//! is next, from a seed. The real thread's own stack is a simulated thread too: while it waits, it
//! runs the others.

mod baton;
mod run_queue;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Once;
use std::time::{Duration, Instant, SystemTime};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use fastrand::Rng;

use self::run_queue::{PROCESSES, RunQueue, ThreadId};
use crate::runtime::Heartbeat;
use crate::runtime::scheduler::{self, QueueId, Scheduler, Whom, Woken};

const ROOT: ThreadId = ThreadId { index: usize::MAX, process: PROCESSES - 1 };
/// Only the pages that are used cost memory.
const STACK_BYTES: usize = 2 << 20;
/// Far more than any wait of the root needs. Threads that take them all are taken never to end.
const MOST_SWITCHES: u32 = 5_000_000;
/// The simulated wall clock starts in January 2027.
const START_SECONDS: u64 = 1_800_000_000;

struct World {
    queue: RunQueue,
    start: Instant,
    luck: Rng,
    current: ThreadId,
    threads: Vec<Option<Thread>>,
    spare_stacks: Vec<DefaultStack>,
    /// How many [`Threads`] there are.
    users: usize,
    is_abandoned: bool,
}

struct Thread {
    name: &'static str,
    /// `None` while it runs.
    coroutine: Option<Coroutine<Woken, (), ()>>,
    /// Null until it has started.
    yielder: *const Yielder<Woken, ()>,
}

thread_local! {
    static WORLD: RefCell<World> = RefCell::new(World {
        queue: RunQueue::new(),
        start: Instant::now(),
        luck: Rng::with_seed(0),
        current: ROOT,
        threads: Vec::new(),
        spare_stacks: Vec::new(),
        users: 0,
        is_abandoned: false,
    });
    static PANICS: Cell<u64> = const { Cell::new(0) };
}

fn world<T>(work: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(work)
}

/// While there is one, this real thread's clock and threads are simulated.
pub(crate) struct Threads(PhantomData<*const ()>);

impl Threads {
    pub fn new() -> Self {
        // The store turns a job's panic into an error, which a fault might be taken to excuse.
        static COUNTS_PANICS: Once = Once::new();
        COUNTS_PANICS.call_once(|| {
            let print = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                PANICS.set(PANICS.get() + 1);
                print(panic);
            }));
        });
        world(|world| {
            if world.users == 0 {
                world.start = Instant::now();
            }
            world.users += 1;
        });
        scheduler::install(Some(&Coroutines));
        Self(PhantomData)
    }

    /// From here on, the order of threads and every random draw depend on `seed` alone.
    pub fn reseed(&self, seed: u64) {
        world(|world| {
            world.luck = Rng::with_seed(seed);
            world.queue.reseed(world.luck.u64(..), 1);
        });
    }

    /// Runs each job as a process of its own, to its end, and returns their results in the same
    /// order. Threads that they have started may still have work.
    ///
    /// # Panics
    /// If any thread does, or if the threads wait for each other or never end.
    pub fn race<T>(&self, seed: u64, jobs: Vec<impl FnOnce() -> T>) -> Vec<T> {
        assert!(jobs.len() < PROCESSES);
        let panics = PANICS.get();
        world(|world| world.queue.reseed(seed, jobs.len()));
        let mut results: Vec<_> = jobs.iter().map(|_| None).collect();
        let jobs =
            jobs.into_iter().zip(&mut results).enumerate().map(|(process, (job, result))| {
                let run = move || {
                    *result = catch_unwind(AssertUnwindSafe(job)).ok();
                    world(|world| {
                        world.queue.baton.unfinished -= 1;
                        world.queue.pass_baton();
                    });
                };
                (process, Box::new(run) as _)
            });
        run_and_join(jobs.collect());
        assert_eq!(PANICS.get(), panics, "a simulated thread panicked");
        results.into_iter().flatten().collect()
    }

    /// Runs until every thread has ended, or waits without a deadline.
    pub fn run_until_quiet(&self) {
        let panics = PANICS.get();
        assert!(run_others().is_none(), "nothing wakes a thread that does not wait");
        assert_eq!(PANICS.get(), panics, "a simulated thread panicked");
    }

    /// Whether threads were given up on. Whatever waits for them, or for their locks, would hang.
    pub fn is_abandoned(&self) -> bool {
        world(|world| world.is_abandoned)
    }

    /// Runs `work`, and then turns the clock back to where it was.
    pub fn outside_time<T>(work: impl FnOnce() -> T) -> T {
        let before = now();
        let outcome = work();
        world(|world| world.queue.set_time(before));
        outcome
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.run_until_quiet();
        }
        world(|world| {
            world.users -= 1;
            if world.users == 0 {
                world.abandon_threads();
                world.is_abandoned = false;
                scheduler::install(None);
            }
        });
    }
}

/// Runs each job on a new thread of the calling process, and returns their results in the same order.
pub(crate) fn run_together<T>(jobs: Vec<impl FnOnce() -> T>) -> Vec<T> {
    let process = world(|world| world.current.process);
    let mut results: Vec<_> = jobs.iter().map(|_| None).collect();
    let jobs = jobs.into_iter().zip(&mut results);
    run_and_join(
        jobs.map(|(job, result)| (process, Box::new(move || *result = Some(job())) as _)).collect(),
    );
    results.into_iter().map(|result| result.expect("a simulated thread panicked")).collect()
}

/// The time on the simulated clock.
pub(super) fn now() -> Duration {
    world(|world| world.queue.now)
}

pub(super) fn random() -> u64 {
    world(|world| world.luck.u64(..))
}

/// Moves the clock on, and lets nobody else run.
pub(super) fn pass_time(time: Duration) {
    world(|world| world.queue.now += time);
}

/// Called before each I/O step, which takes `time`.
pub(super) fn step(time: Duration) {
    let is_preempted = world(|world| {
        world.queue.now += time;
        world.queue.preempts(world.current)
    });
    if is_preempted {
        switch();
    }
}

/// Called by a process that waits for another, and has only this thread.
pub(super) fn give_way() {
    world(|World { queue, current, .. }| {
        queue.baton.note_sleep();
        queue.make_ready(*current);
        queue.pass_baton();
    });
    switch();
}

/// Stops the calling process before its next step, until the others have finished or waited long.
pub(super) fn pause() {
    world(|World { queue, .. }| queue.baton.pause(queue.now));
}

pub(super) fn is_any_paused() -> bool {
    world(|world| world.queue.baton.pause_ends().is_some())
}

struct Coroutines;

impl Scheduler for Coroutines {
    fn now(&self) -> Instant {
        world(|world| world.start + world.queue.now)
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(START_SECONDS) + now()
    }

    fn random(&self) -> u64 {
        random()
    }

    fn spawn(&self, name: &'static str, job: Box<dyn FnOnce()>) {
        world(|world| world.spawn(name, world.current.process, job));
    }

    fn park(&self, queue: QueueId, timeout: Option<Duration>) -> Woken {
        world(|world| world.queue.park(world.current, Some(queue), timeout));
        switch()
    }

    fn unpark(&self, queue: QueueId, whom: Whom) {
        world(|world| world.queue.unpark(queue, whom));
    }
}

impl World {
    fn spawn(&mut self, name: &'static str, process: usize, job: Box<dyn FnOnce()>) {
        let index = self.threads.iter().position(Option::is_none).unwrap_or_else(|| {
            self.threads.push(None);
            self.threads.len() - 1
        });
        let stack = self.spare_stacks.pop();
        let stack =
            stack.unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("there is memory"));
        let coroutine = Coroutine::with_stack(stack, move |yielder, _| {
            world(|world| world.thread(index).yielder = yielder);
            // A panic has been counted, and fails the race.
            drop(catch_unwind(AssertUnwindSafe(job)));
        });
        self.threads[index] =
            Some(Thread { name, coroutine: Some(coroutine), yielder: std::ptr::null() });
        self.queue.make_ready(ThreadId { index, process });
    }

    fn thread(&mut self, index: usize) -> &mut Thread {
        self.threads[index].as_mut().expect("the thread has not ended")
    }

    /// Leaks the threads, since unwinding them would run destructors that wait. Gives their names.
    fn abandon_threads(&mut self) -> Vec<&'static str> {
        (self.queue, self.is_abandoned) = (RunQueue::new(), true);
        let threads: Vec<_> = self.threads.drain(..).flatten().collect();
        threads.leak().iter().map(|thread| thread.name).collect()
    }
}

/// Runs each job on a new thread of its process, and waits for all of them.
#[allow(unsafe_code)]
fn run_and_join<'a>(jobs: Vec<(usize, Box<dyn FnOnce() + 'a>)>) {
    if jobs.is_empty() {
        return;
    }
    let (waiter, unfinished) = (world(|world| world.current), Rc::new(Cell::new(jobs.len())));
    for (process, job) in jobs {
        // SAFETY: only the lifetime changes. This function returns once every job has ended, and
        // unwinds only once all threads are abandoned, after which none is resumed or dropped.
        let job = unsafe { std::mem::transmute::<Box<dyn FnOnce() + 'a>, Box<dyn FnOnce()>>(job) };
        let unfinished = unfinished.clone();
        let run = move || {
            drop(catch_unwind(AssertUnwindSafe(job)));
            if unfinished.replace(unfinished.get() - 1) == 1 {
                world(|world| world.queue.wake(waiter));
            }
        };
        world(|world| world.spawn("caller", process, Box::new(run)));
    }
    world(|world| world.queue.park(waiter, None, None));
    switch();
}

/// Lets other threads run until the calling one, which is parked or ready, is chosen again.
#[allow(unsafe_code)]
fn switch() -> Woken {
    // The engine's one thread-local goes with the simulated thread.
    let heartbeat = Heartbeat::replace_current(None);
    let yielder =
        world(|world| (world.current != ROOT).then(|| world.thread(world.current.index).yielder));
    let woken = match yielder {
        // SAFETY: this code runs inside the current coroutine, whose yielder lives on its stack
        // for as long as it does, and was recorded before its job began.
        Some(yielder) => unsafe { &*yielder }.suspend(()),
        None => run_others().unwrap_or_else(|| fail("wait for each other")),
    };
    Heartbeat::replace_current(heartbeat);
    woken
}

/// Runs threads until the root is chosen, or with `None` until no thread can run.
fn run_others() -> Option<Woken> {
    for _ in 0..MOST_SWITCHES {
        let (thread, woken) = world(|world| world.queue.next())?;
        if thread == ROOT {
            return Some(woken);
        }
        let coroutine = world(|world| {
            world.current = thread;
            world.thread(thread.index).coroutine.take()
        });
        let mut coroutine = coroutine.expect("only one thread runs at a time");
        let outcome = coroutine.resume(woken);
        world(|world| {
            world.current = ROOT;
            if outcome == CoroutineResult::Yield(()) {
                world.thread(thread.index).coroutine = Some(coroutine);
            } else {
                world.threads[thread.index] = None;
                world.spare_stacks.push(coroutine.into_stack());
            }
        });
    }
    fail("never end")
}

fn fail(how: &str) -> ! {
    let names = world(World::abandon_threads);
    panic!("the simulated threads {how}: {names:?}")
}
