//! Group commit: the requests that arrive during one commit share the next. One of their threads
//! leads, and commits for all.

use std::time::Duration;

use crate::runtime::mpsc::{SyncSender, sync_channel};
use crate::runtime::{Mutex, sleep};

/// A leader waits for company only if at least this many requests were under way at the last commit.
const CROWD: usize = 4;
/// It waits in steps of this length, for as long as each brings a request.
const GATHERING_STEP: Duration = Duration::from_micros(50);
const MOST_GATHERING_STEPS: usize = 16;

pub(crate) struct GroupQueue<Request, Outcome> {
    /// A group takes no more requests once they add up to this much.
    group_bytes: u64,
    state: Mutex<State<Request, Outcome>>,
}

struct State<Request, Outcome> {
    waiting: Vec<Waiting<Request, Outcome>>,
    has_leader: bool,
    /// The requests of the last group, and those that were waiting when it ended.
    last_crowd: usize,
}

struct Waiting<Request, Outcome> {
    request: Request,
    bytes: u64,
    signal: SyncSender<Signal<Outcome>>,
}

enum Signal<Outcome> {
    Lead,
    Done(Outcome),
}

/// The leader's hold on the queue. Dropping it hands the lead on, so even a panic strands nobody.
pub(crate) struct Group<'a, Request, Outcome> {
    queue: &'a GroupQueue<Request, Outcome>,
    signals: Vec<SyncSender<Signal<Outcome>>>,
}

impl<Request, Outcome> GroupQueue<Request, Outcome> {
    pub fn new(group_bytes: u64) -> Self {
        let state = State { waiting: Vec::new(), has_leader: false, last_crowd: 0 };
        Self { group_bytes, state: Mutex::new(state) }
    }

    /// Waits for the outcome of `request`, or gives `None` if the thread that led it panicked.
    ///
    /// If this thread is to lead, it calls `commit`, which must [take](Group::take) the group and
    /// give the outcome of each of its requests.
    pub fn submit(
        &self,
        request: Request,
        bytes: u64,
        commit: impl Fn(&mut Group<'_, Request, Outcome>) -> Vec<Outcome>,
    ) -> Option<Outcome> {
        let (signal, signals) = sync_channel(2);
        {
            let mut state = self.state.lock();
            if !std::mem::replace(&mut state.has_leader, true) {
                let _ = signal.send(Signal::Lead);
            }
            state.waiting.push(Waiting { request, bytes, signal });
        }
        loop {
            if let Signal::Done(outcome) = signals.recv().ok()? {
                return Some(outcome);
            }
            let mut group = Group { queue: self, signals: Vec::new() };
            self.gather();
            let outcomes = commit(&mut group);
            {
                let mut state = self.state.lock();
                state.last_crowd = group.signals.len() + state.waiting.len();
            }
            for (signal, outcome) in group.signals.drain(..).zip(outcomes) {
                let _ = signal.send(Signal::Done(outcome));
            }
        }
    }

    /// Gives a crowd a moment to come back. A group's threads wake one by one, and the first to
    /// return would otherwise spend a round of syncs on itself alone.
    fn gather(&self) {
        let mut seen = 0;
        for _ in 0..MOST_GATHERING_STEPS {
            {
                let state = self.state.lock();
                let bytes: u64 = state.waiting.iter().map(|waiting| waiting.bytes).sum();
                let has_grown = std::mem::replace(&mut seen, state.waiting.len()) < seen;
                let expects_more = state.last_crowd >= CROWD && seen < state.last_crowd;
                if !has_grown || !expects_more || bytes >= self.group_bytes {
                    return;
                }
            }
            sleep(GATHERING_STEP);
        }
    }
}

impl<Request, Outcome> Group<'_, Request, Outcome> {
    /// Waits for company once more, for a leader that knows of requests which are on their way.
    pub fn gather(&self) {
        self.queue.gather();
    }

    pub fn waiting_bytes(&self) -> u64 {
        self.queue.state.lock().waiting.iter().map(|waiting| waiting.bytes).sum()
    }

    /// The waiting requests that fit one group, and always the first. Call it as late as possible, so
    /// that the group takes in all who came meanwhile.
    pub fn take(&mut self) -> Vec<Request> {
        let mut state = self.queue.state.lock();
        let (mut count, mut bytes) = (0, 0);
        for waiting in &state.waiting {
            bytes += waiting.bytes;
            if count > 0 && bytes > self.queue.group_bytes {
                break;
            }
            count += 1;
        }
        let mut requests = Vec::with_capacity(count);
        for waiting in state.waiting.drain(..count) {
            self.signals.push(waiting.signal);
            requests.push(waiting.request);
        }
        requests
    }
}

impl<Request, Outcome> Drop for Group<'_, Request, Outcome> {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        // The first request is a panicking leader's own if that leader had not taken its group.
        if std::thread::panicking() && self.signals.is_empty() && !state.waiting.is_empty() {
            state.waiting.remove(0);
        }
        state.has_leader =
            state.waiting.first().is_some_and(|next| next.signal.send(Signal::Lead).is_ok());
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::sync::Arc;

    use super::*;
    use crate::runtime::{Instant, Workers};
    use crate::testing::threads::Threads;

    #[test]
    fn requests_that_come_during_a_commit_share_the_next_up_to_the_limit() {
        let (queue, groups) = (GroupQueue::<u32, u32>::new(30), Mutex::new(Vec::new()));
        let commit = |group: &mut Group<'_, u32, u32>| {
            let requests = group.take();
            while requests == [0] && queue.state.lock().waiting.len() < 4 {
                std::thread::yield_now();
            }
            groups.lock().push(requests.len());
            requests.iter().map(|request| request * 2).collect()
        };
        std::thread::scope(|scope| {
            scope.spawn(|| assert_eq!(queue.submit(0, 99, commit), Some(0)));
            while !{
                let state = queue.state.lock();
                state.has_leader && state.waiting.is_empty()
            } {
                std::thread::yield_now();
            }
            for request in 1..5 {
                let queue = &queue;
                scope.spawn(move || {
                    assert_eq!(queue.submit(request, 10, commit), Some(request * 2))
                });
            }
        });
        assert_eq!(*groups.lock(), [1, 3, 1]);
    }

    #[test]
    fn a_crowd_that_comes_back_one_by_one_commits_together_and_a_lone_request_at_once() {
        let _threads = Threads::new();
        let shared = Arc::new((GroupQueue::<u32, u32>::new(u64::MAX), Mutex::new(Vec::new())));
        let submit = move |shared: &(GroupQueue<u32, u32>, Mutex<Vec<usize>>)| {
            shared.0.submit(0, 1, |group| {
                let requests = group.take();
                shared.1.lock().push(requests.len());
                sleep(Duration::from_millis(10));
                requests
            })
        };
        for thread in 0..8 {
            let shared = shared.clone();
            let work = move || {
                for _ in 0..5 {
                    sleep(GATHERING_STEP / 2 * thread);
                    submit(&shared);
                }
            };
            Workers::new("test", 1).submit(work).unwrap();
        }
        sleep(Duration::from_secs(1));
        assert_eq!(*shared.1.lock(), [1, 8, 8, 8, 8, 7]);

        submit(&shared);
        let began = Instant::now();
        submit(&shared);
        assert_eq!(began.elapsed(), Duration::from_millis(10));
    }

    #[test]
    fn a_leader_that_panics_leaves_the_queue_usable() {
        for has_taken in [false, true] {
            let queue = GroupQueue::<u32, u32>::new(30);
            let fail = |group: &mut Group<'_, u32, u32>| {
                has_taken.then(|| group.take());
                panic!("on purpose")
            };
            assert!(catch_unwind(AssertUnwindSafe(|| queue.submit(1, 0, fail))).is_err());
            assert!(queue.state.lock().waiting.is_empty());
            assert_eq!(queue.submit(2, 0, |group| group.take()), Some(2));
        }
    }
}
