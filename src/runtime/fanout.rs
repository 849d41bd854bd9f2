//! Gives a job to many queues at once, and waits for as many answers as are worth waiting for.
//!
//! Invariant: a queue is left behind only once enough others have answered, or at the timeout. Its
//! job goes on, and the late answer is dropped.

use std::io;
use std::sync::Arc;

use super::clock::Instant;
use super::progress::WatchedQueue;
use super::sync::{Condvar, Mutex};
use super::thread::catch_panic;
use super::timeouts::{Stopwatch, TICK, Timeouts};

/// The answers so far, in the order of the queues.
pub(crate) type Answers<T> = [Option<io::Result<T>>];

/// The indexes of the queues that have answered without an error.
pub(crate) fn successes<T>(answers: &Answers<T>) -> impl Iterator<Item = usize> + '_ {
    (0..answers.len()).filter(|&index| matches!(answers[index], Some(Ok(_))))
}

/// Whether at least half of the queues that have not failed have answered. One answer is too few to
/// judge the others by: it may come from a disk that is empty.
pub(crate) fn most_answered<T>(answers: &Answers<T>) -> bool {
    let silent = answers.iter().filter(|answer| answer.is_none()).count();
    successes(answers).count() >= silent.max(1)
}

/// Where the jobs leave their answers for the waiter.
struct Mailbox<T> {
    contents: Mutex<Contents<T>>,
    filled: Condvar,
}

struct Contents<T> {
    /// Empty once the waiter has left.
    answers: Vec<Option<io::Result<T>>>,
    /// The waiter sleeps until this many more have answered, to spare it a wake-up for each.
    awaited: usize,
    latest_answer: Instant,
}

impl<T> Mailbox<T> {
    fn post(&self, index: usize, answer: io::Result<T>) {
        let mut contents = self.contents.lock();
        let Some(slot) = contents.answers.get_mut(index) else {
            // Dropping a late answer may wait on its node, as when it is a lock.
            drop(contents);
            return;
        };
        *slot = Some(answer);
        contents.latest_answer = Instant::now();
        contents.awaited = contents.awaited.saturating_sub(1);
        if contents.awaited == 0 {
            self.filled.notify_one();
        }
    }
}

/// Runs `job` on each queue, with that queue's index. Gives `None` for those that were left behind.
pub(crate) fn fan_out<T: Send + 'static>(
    queues: &[&WatchedQueue],
    timeouts: Timeouts,
    is_enough: impl Fn(&Answers<T>) -> bool,
    job: impl Fn(usize) -> io::Result<T> + Send + Sync + 'static,
) -> Vec<Option<io::Result<T>>> {
    let started = Instant::now();
    let contents = Contents {
        answers: queues.iter().map(|_| None).collect(),
        awaited: queues.iter().filter(|queue| queue.stalled_for() < timeouts.grace).count(),
        latest_answer: started,
    };
    let mailbox = Arc::new(Mailbox { contents: Mutex::new(contents), filled: Condvar::new() });
    let (job, mut pending) = (Arc::new(job), Vec::new());
    for (index, queue) in queues.iter().enumerate() {
        let (their_mailbox, job) = (mailbox.clone(), job.clone());
        match queue.submit(move || their_mailbox.post(index, catch_panic(|| job(index)))) {
            Ok(heartbeat) => pending.push((index, heartbeat)),
            Err(error) => mailbox.post(index, Err(error)),
        }
    }

    let mut stopwatch = Stopwatch::start(started);
    let mut contents = mailbox.contents.lock();
    loop {
        pending.retain(|&(index, _)| contents.answers[index].is_none());
        if pending.is_empty() {
            break;
        }
        let waited = stopwatch.read(Instant::now());
        let others_took =
            is_enough(&contents.answers).then(|| waited.min(contents.latest_answer - started));
        // Every silence is read at every look, since it counts only while somebody looks.
        let silences = pending.iter().map(|(_, heartbeat)| heartbeat.silence(waited));
        if silences.filter(|&it| !timeouts.gives_up(it, others_took)).count() == 0 {
            break;
        }
        let nap = match others_took {
            // Only queues that had stalled before are left, and they are given up on soon.
            Some(took) if contents.awaited == 0 => took.clamp(TICK / 1000, TICK),
            _ => TICK,
        };
        mailbox.filled.wait_for(&mut contents, nap);
    }
    std::mem::take(&mut contents.answers)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::runtime::{hung, mpsc, note_progress, sleep};

    fn with_grace(millis: u64) -> Timeouts {
        Timeouts { grace: Duration::from_millis(millis), timeout: Duration::from_secs(60) }
    }

    #[test]
    fn a_long_job_is_waited_for_if_it_gets_on_and_not_if_it_is_silent() {
        let queues = [0; 3].map(|_| WatchedQueue::new("test", 1));
        let job = |index: usize| {
            for _ in 0..[0, 60, 6000][index] {
                sleep(Duration::from_millis(20));
                if index == 1 {
                    note_progress();
                }
            }
            Ok(())
        };
        let answers = fan_out(&queues.each_ref(), with_grace(600), |_| true, job);
        assert!(matches!(answers[..], [Some(Ok(())), Some(Ok(())), None]), "{answers:?}");
    }

    #[test]
    fn standing_in_line_behind_jobs_that_get_on_is_no_silence() {
        let queues = [0; 2].map(|_| WatchedQueue::new("test", 1));
        for _ in 0..60 {
            queues[1].submit(|| sleep(Duration::from_millis(20))).unwrap();
        }
        let answers = fan_out(&queues.each_ref(), with_grace(600), |_| true, |_| Ok(()));
        assert!(answers.iter().all(Option::is_some));
    }

    #[test]
    fn time_in_which_the_process_was_stopped_is_not_held_against_a_node() {
        let (resume, resumed) = mpsc::channel();
        let (resume, resumed) = (Mutex::new(Some(resume)), Mutex::new(resumed));
        // The waiter stops for longer than the grace, and the second queue's job with it.
        let is_enough = |answers: &Answers<()>| {
            if let Some(resume) = resume.lock().take_if(|_| answers[0].is_some()) {
                sleep(Duration::from_millis(1200));
                resume.send(()).unwrap();
            }
            true
        };
        let job = move |index: usize| {
            if index == 1 {
                resumed.lock().recv().unwrap();
                sleep(Duration::from_millis(150));
            }
            Ok(())
        };
        let queues = [0; 2].map(|_| WatchedQueue::new("test", 1));
        let answers = fan_out(&queues.each_ref(), with_grace(1000), is_enough, job);
        assert!(answers.iter().all(Option::is_some));
    }

    #[test]
    fn one_quick_answer_does_not_set_the_pace_for_many() {
        let failed = || Some(Err(hung()));
        assert!(!most_answered(&[Some(Ok(())), None, None]));
        assert!(most_answered(&[Some(Ok(())), failed(), None]));
        assert!(!most_answered::<()>(&[failed(), None]));
    }
}
