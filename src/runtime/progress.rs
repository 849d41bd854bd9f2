//! A job queue that knows for how long it, and each of its jobs, has made no progress.
//!
//! Listing a large folder can take minutes on a healthy disk. So a job calls [`note_progress`]
//! after each step, and whoever waits for the job measures silence from there, not from its start.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::clock::{Instant, sleep};
use super::sync::Mutex;
use super::timeouts::{LONGEST_GAP, Lateness, Silence, Stopwatch, TICK, is_stuck};
use super::workers::{Workers, hung};

thread_local! {
    static CURRENT: RefCell<Option<Heartbeat>> = const { RefCell::new(None) };
}

pub(crate) struct WatchedQueue {
    workers: Workers,
    /// Whether jobs run on the thread that submits them, and so are never waited for.
    is_inline: bool,
    activity: Arc<Mutex<Activity>>,
    lateness: Mutex<Lateness>,
}

struct Activity {
    submitted: u64,
    /// The jobs that are waiting or running.
    unfinished: usize,
    /// Since any job last made progress, or came to an idle queue.
    silence: Stopwatch,
    /// The number of each running job, and its own silence.
    running: Vec<(u64, Stopwatch)>,
    /// The jobs that have begun, but only wait for the running ones.
    blocked: Vec<u64>,
}

/// One job's signs of life.
#[derive(Clone)]
pub(crate) struct Heartbeat {
    activity: Arc<Mutex<Activity>>,
    job: u64,
}

/// Counts a job as unfinished until it has run, has panicked or was dropped unrun.
struct Unfinished(Heartbeat);

impl WatchedQueue {
    /// With no threads, a job runs on the thread that submits it.
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        let silence = Stopwatch::start(Instant::now());
        let activity = Activity {
            submitted: 0,
            unfinished: 0,
            silence,
            running: Vec::new(),
            blocked: Vec::new(),
        };
        Self {
            workers: Workers::new(name, max_threads),
            is_inline: max_threads == 0,
            activity: Arc::new(Mutex::new(activity)),
            lateness: Mutex::default(),
        }
    }

    /// Queues a job. It is dropped unrun if the queue is stuck, or no thread can be had.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) -> io::Result<Heartbeat> {
        let mut activity = self.activity.lock();
        let now = Instant::now();
        if activity.unfinished == 0 {
            activity.silence = Stopwatch::start(now);
        } else if is_stuck(activity.silence.read(now), activity.unfinished) {
            return Err(hung());
        }
        activity.submitted += 1;
        activity.unfinished += 1;
        let heartbeat = Heartbeat { activity: self.activity.clone(), job: activity.submitted };
        drop(activity);
        let unfinished = Unfinished(heartbeat.clone());
        self.workers.submit(move || unfinished.run(job))?;
        Ok(heartbeat)
    }

    /// For how long there has been work without any progress.
    pub fn stalled_for(&self) -> Duration {
        self.activity.lock().stalled_for(Instant::now())
    }

    /// The silence of the running job that has been silent longest, even if others get on.
    pub fn longest_silence(&self) -> Duration {
        self.activity.lock().longest_silence(Instant::now())
    }

    /// How its writes compare with those of its peers.
    pub fn lateness(&self) -> Lateness {
        *self.lateness.lock()
    }

    /// Runs this queue's share of `round`, and compares the time that it takes with the others'.
    pub fn race<T>(&self, round: &Round, share: impl FnOnce() -> T) -> T {
        // Shares that run one after another say nothing of the nodes, and a seed must replay.
        if self.is_inline || !round.is_contested() {
            return share();
        }
        let started = Instant::now();
        let outcome = share();
        let took = started.elapsed();
        let peers_took = round.finish(took);
        self.lateness.lock().record(took, peers_took, Instant::now());
        outcome
    }
}

/// Says of each queue whether one of its jobs stays silent for `limit`. Where a job has been silent
/// for a moment, this waits to see.
pub(crate) fn find_hung(queues: &[&WatchedQueue], limit: Duration) -> Vec<bool> {
    let limit = limit.max(LONGEST_GAP);
    loop {
        let silences: Vec<_> = queues.iter().map(|queue| queue.longest_silence()).collect();
        if !silences.iter().any(|silence| (LONGEST_GAP..limit).contains(silence)) {
            return silences.into_iter().map(|silence| silence >= limit).collect();
        }
        sleep(TICK);
    }
}

/// The same piece of work, given to several queues at once.
pub(crate) struct Round {
    shares: usize,
    /// The times of the shares that have ended, in rising order.
    times: Mutex<Vec<Duration>>,
}

impl Round {
    pub fn new(shares: usize) -> Self {
        Self { shares, times: Mutex::new(Vec::with_capacity(shares)) }
    }

    /// Whether there is any other share to compare one with.
    pub fn is_contested(&self) -> bool {
        self.shares > 1
    }

    /// Records a share's time, and gives the time of the median share. A share that is among the
    /// quicker half gets its own.
    fn finish(&self, took: Duration) -> Duration {
        let mut times = self.times.lock();
        let rank = times.partition_point(|&time| time <= took);
        times.insert(rank, took);
        times[rank.min(self.shares.saturating_sub(1) / 2)]
    }
}

impl Activity {
    fn stalled_for(&mut self, now: Instant) -> Duration {
        if self.unfinished == 0 { Duration::ZERO } else { self.silence.read(now) }
    }

    fn longest_silence(&mut self, now: Instant) -> Duration {
        self.running.iter_mut().map(|(_, silence)| silence.read(now)).max().unwrap_or_default()
    }

    fn silence_of(&mut self, job: u64) -> Option<&mut Stopwatch> {
        self.running.iter_mut().find(|(number, _)| *number == job).map(|(_, silence)| silence)
    }
}

impl Unfinished {
    fn run(self, job: impl FnOnce()) {
        let heartbeat = &self.0;
        heartbeat.activity.lock().running.push((heartbeat.job, Stopwatch::start(Instant::now())));
        let outer = Heartbeat::replace_current(Some(heartbeat.clone()));
        job();
        Heartbeat::replace_current(outer);
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        let mut activity = self.0.activity.lock();
        activity.unfinished -= 1;
        activity.running.retain(|(job, _)| *job != self.0.job);
        activity.silence = Stopwatch::start(Instant::now());
    }
}

impl Heartbeat {
    /// Makes `heartbeat` that of this thread, and gives the one that was.
    pub fn replace_current(heartbeat: Option<Self>) -> Option<Self> {
        CURRENT.replace(heartbeat)
    }

    pub fn beat(&self) {
        let (mut activity, fresh) = (self.activity.lock(), Stopwatch::start(Instant::now()));
        activity.silence = fresh;
        if let Some(silence) = activity.silence_of(self.job) {
            *silence = fresh;
        }
    }

    /// The job's silence, for a caller that has `waited` so long for it. Standing in line behind
    /// jobs that get on does not count.
    pub fn silence(&self, waited: Duration) -> Silence {
        let (mut activity, now) = (self.activity.lock(), Instant::now());
        let of_node = activity.stalled_for(now);
        let (is_idle, is_blocked) =
            (activity.unfinished == 0, activity.blocked.contains(&self.job));
        let of_job = match activity.silence_of(self.job) {
            Some(silence) => silence.read(now),
            // The job is over. If the caller has no answer, none will come.
            None if is_idle => waited,
            None if is_blocked => activity.longest_silence(now),
            None => of_node,
        };
        Silence { of_request: of_job.min(waited), of_node: of_node.max(of_job) }
    }
}

/// Says that the job which this thread is running has just finished a step.
pub(crate) fn note_progress() {
    // The beat may wait for a lock, during which the thread-local must not be borrowed.
    if let Some(heartbeat) = CURRENT.with_borrow(Clone::clone) {
        heartbeat.beat();
    }
}

/// Runs `wait`, in which this thread's job waits for another job of its queue. Meanwhile it counts as
/// silent for as long as any running job is.
pub(crate) fn while_blocked<T>(wait: impl FnOnce() -> T) -> T {
    let Some(Heartbeat { activity, job }) = CURRENT.with_borrow(Clone::clone) else {
        return wait();
    };
    {
        let mut activity = activity.lock();
        activity.running.retain(|(other, _)| *other != job);
        activity.blocked.push(job);
    }
    let outcome = wait();
    let mut activity = activity.lock();
    activity.blocked.retain(|other| *other != job);
    activity.running.push((job, Stopwatch::start(Instant::now())));
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::mpsc::channel;

    #[test]
    fn only_the_slower_half_of_a_round_is_compared_with_the_median() {
        let round = Round::new(5);
        let compared = [3, 1, 20, 900, 2].map(|took| round.finish(Duration::from_millis(took)));
        assert_eq!(compared, [3, 1, 20, 20, 2].map(Duration::from_millis));
    }

    #[test]
    fn one_hung_job_is_found_while_others_get_on_and_a_late_one_is_not() {
        let queue = WatchedQueue::new("test", 2);
        let (release, held) = channel::<()>();
        let (started, has_started) = channel();
        queue.submit(move || _ = (started.send(()), held.recv())).unwrap();
        has_started.recv().unwrap();
        sleep(LONGEST_GAP);
        queue.submit(|| ()).unwrap();
        assert!(find_hung(&[&queue], LONGEST_GAP + TICK)[0]);
        queue.submit(move || drop((sleep(TICK), release))).unwrap();
        assert!(!find_hung(&[&queue], Duration::from_secs(3600))[0]);
    }
}
