//! Writes several files at once, each in order on its own node's queue.
//!
//! Invariant: a file counts as written only once its bytes and its name are synced. The first
//! failure ends it for good, since a sync that succeeds on a retry proves nothing.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{Node, Queue, Sink};
use crate::format::{FileName, Session};
use crate::runtime::{
    Condvar, Heartbeat, Instant, Mutex, MutexGuard, Round, Stopwatch, TICK, TimeoutPolicy,
    Timeouts, Wait, catch_panic, hung, note_progress,
};

type Write = Box<dyn FnOnce(&Node, &mut dyn Sink) -> io::Result<()> + Send>;

enum Step {
    Write(Write),
    Finish,
    Abort,
}

pub(crate) struct Writers {
    shared: Arc<Shared>,
    timeouts: Timeouts,
    /// The number of the latest step, and the round in which the nodes' times for it are compared.
    round: Mutex<(usize, Arc<Round>)>,
}

struct Shared {
    targets: Vec<(Option<Arc<Node>>, FileName)>,
    opening: Opening,
    lanes: Mutex<Vec<Lane>>,
    progressed: Condvar,
}

#[derive(Clone, Copy)]
enum Opening {
    Create { owner: Session },
    Append { offset: u64 },
}

/// The writing of one file.
#[derive(Default)]
struct Lane {
    steps: VecDeque<(Step, Arc<Round>)>,
    steps_pushed: usize,
    sink: Option<Box<dyn Sink>>,
    is_running: bool,
    /// Of the job that runs its steps.
    heartbeat: Option<Heartbeat>,
    last_step_took: Duration,
    /// The backlog that [`Writers::wait`] last waited for.
    awaited_backlog: usize,
    outcome: Option<io::Result<()>>,
}

impl Lane {
    fn backlog(&self) -> usize {
        if self.outcome.is_some() { 0 } else { self.steps.len() + usize::from(self.is_running) }
    }

    fn has_failed(&self) -> bool {
        matches!(self.outcome, Some(Err(_)))
    }

    fn fail(&mut self, error: io::Error) {
        self.steps.clear();
        self.outcome.get_or_insert(Err(error));
    }
}

impl Writers {
    /// A target without a node has failed from the start.
    pub fn new(
        targets: Vec<(Option<Arc<Node>>, FileName)>,
        owner: Session,
        timeouts: Timeouts,
    ) -> Self {
        Self::opening(targets, Opening::Create { owner }, timeouts)
    }

    /// Like [`Self::new`], for files that are there, and must be `offset` bytes long.
    pub fn appending(
        targets: Vec<(Option<Arc<Node>>, FileName)>,
        offset: u64,
        timeouts: Timeouts,
    ) -> Self {
        Self::opening(targets, Opening::Append { offset }, timeouts)
    }

    fn opening(
        targets: Vec<(Option<Arc<Node>>, FileName)>,
        opening: Opening,
        timeouts: Timeouts,
    ) -> Self {
        let lane = |(node, _): &(Option<Arc<Node>>, FileName)| {
            let away = || Err(io::Error::new(io::ErrorKind::NotConnected, "the node is away"));
            Lane { outcome: node.is_none().then(away), ..Lane::default() }
        };
        let lanes = Mutex::new(targets.iter().map(lane).collect());
        let shared = Arc::new(Shared { targets, opening, lanes, progressed: Condvar::new() });
        Self { shared, timeouts, round: Mutex::new((0, Arc::new(Round::new(0)))) }
    }

    pub fn write(
        &self,
        index: usize,
        write: impl FnOnce(&Node, &mut dyn Sink) -> io::Result<()> + Send + 'static,
    ) {
        self.push(index, Step::Write(Box::new(write)));
    }

    /// Starts making a file durable.
    pub fn finish(&self, index: usize) {
        self.push(index, Step::Finish);
    }

    /// Writes the same bytes to every file, and says whether at most `spare` have failed.
    pub fn write_to_all(&self, bytes: Vec<u8>, spare: usize) -> bool {
        let bytes = Arc::new(bytes);
        for index in 0..self.shared.targets.len() {
            let bytes = bytes.clone();
            self.write(index, move |node, sink| node.write(sink, &[&bytes]));
        }
        self.wait(2, spare) <= spare
    }

    /// Makes every file durable, unless over `spare` have failed, and says how each fared.
    pub fn finish_all(&self, spare: usize) -> Vec<io::Result<()>> {
        if self.wait(usize::MAX, spare) <= spare {
            for index in 0..self.shared.targets.len() {
                self.finish(index);
            }
        }
        self.wait(0, spare);
        self.take_errors().into_iter().map(|error| error.map_or(Ok(()), Err)).collect()
    }

    /// Waits until no file has more than `backlog` steps to go, and returns how many have
    /// failed. A silent node is given up on if that leaves at most `spare` failed.
    pub fn wait(&self, backlog: usize, spare: usize) -> usize {
        let mut stopwatch = Stopwatch::start(Instant::now());
        let mut lanes = self.shared.lanes.lock();
        lanes.iter_mut().for_each(|lane| lane.awaited_backlog = backlog);
        loop {
            let failed = lanes.iter().filter(|lane| lane.has_failed()).count();
            let (behind, ahead): (Vec<_>, Vec<_>) =
                lanes.iter().partition(|lane| lane.backlog() > backlog);
            if behind.is_empty() || failed > spare {
                return failed;
            }
            let others_took =
                ahead.iter().map(|lane| lane.last_step_took).max().unwrap_or_default();
            let others_took = (failed + behind.len() <= spare).then_some(others_took);
            let (waited, mut has_given_up) = (stopwatch.read(Instant::now()), false);
            for (lane, (node, _)) in lanes.iter_mut().zip(&self.shared.targets) {
                if let (Some(node), Some(heartbeat)) = (node, &lane.heartbeat)
                    && lane.backlog() > backlog
                    && self.timeouts.gives_up(heartbeat.silence(waited), others_took)
                {
                    lane.fail(node.time_out());
                    has_given_up = true;
                }
            }
            if !has_given_up {
                self.shared.progressed.wait_for(&mut lanes, TICK);
            }
        }
    }

    /// Ends the work, and gives each file's error. One that is merely unfinished has none.
    pub fn take_errors(&self) -> Vec<Option<io::Error>> {
        let take = |lane: &mut Lane| match &mut lane.outcome {
            Some(Err(error)) => Some(std::mem::replace(error, hung())),
            _ => None,
        };
        self.shared.lanes.lock().iter_mut().map(take).collect()
    }

    fn push(&self, index: usize, step: Step) {
        let Some(node) = &self.shared.targets[index].0 else { return };
        let mut lanes = self.shared.lanes.lock();
        if lanes[index].outcome.is_some() {
            return;
        }
        lanes[index].steps_pushed += 1;
        let round = self.round_of(lanes[index].steps_pushed, &lanes);
        lanes[index].steps.push_back((step, round));
        if std::mem::replace(&mut lanes[index].is_running, true) {
            return;
        }
        let (shared, their_node) = (self.shared.clone(), node.clone());
        let job = move || shared.run(index, &their_node);
        match MutexGuard::unlocked(&mut lanes, || node.queue(Queue::Write).submit(job)) {
            Ok(heartbeat) => lanes[index].heartbeat = Some(heartbeat),
            Err(error) => {
                lanes[index].is_running = false;
                lanes[index].fail(error);
            }
        }
    }

    /// Callers give a step to every file before they give the next to any.
    fn round_of(&self, step: usize, lanes: &[Lane]) -> Arc<Round> {
        let mut latest = self.round.lock();
        if step > latest.0 {
            let open_files = lanes.iter().filter(|lane| lane.outcome.is_none()).count();
            *latest = (step, Arc::new(Round::new(open_files)));
        }
        latest.1.clone()
    }
}

impl Shared {
    /// Runs on the node's queue, until the file's steps have run out.
    fn run(&self, index: usize, node: &Node) {
        let mut lanes = self.lanes.lock();
        let mut sink = lanes[index].sink.take();
        while let Some((step, round)) = lanes[index].steps.pop_front() {
            let is_shard_end =
                matches!((&step, self.targets[index].1), (Step::Finish, FileName::Shard(..)));
            let (began, is_last) = (Instant::now(), !matches!(step, Step::Write(_)));
            let perform = || catch_panic(|| self.perform(index, node, &mut sink, step));
            let result = MutexGuard::unlocked(&mut lanes, || {
                let result = node.race(Queue::Write, &round, perform);
                if is_shard_end && result.is_ok() && round.is_contested() {
                    node.review_slow_note();
                }
                result
            });
            lanes[index].last_step_took = began.elapsed();
            note_progress();
            match result {
                Err(error) => {
                    node.count_write_error(&error);
                    lanes[index].fail(error);
                }
                Ok(()) if is_last && lanes[index].outcome.is_none() => {
                    lanes[index].outcome = Some(Ok(()));
                }
                Ok(()) => {}
            }
            self.wake_waiter(&lanes, index);
        }
        lanes[index].is_running = false;
        if lanes[index].outcome.is_none() {
            lanes[index].sink = sink.take();
        }
        self.wake_waiter(&lanes, index);
    }

    /// Wakes the waiter only if a step of file `index` may have ended its wait. Waking it after every
    /// step of every file would cost a small pack more than encoding it.
    fn wake_waiter(&self, lanes: &[Lane], index: usize) {
        let is_caught_up = |lane: &Lane| lane.backlog() <= lane.awaited_backlog;
        if lanes[index].has_failed() || lanes.iter().all(is_caught_up) {
            self.progressed.notify_all();
        }
    }

    fn perform(
        &self,
        index: usize,
        node: &Node,
        sink: &mut Option<Box<dyn Sink>>,
        step: Step,
    ) -> io::Result<()> {
        let (file, open) = (self.targets[index].1, sink.take());
        let open = || match (open, self.opening) {
            (Some(open), _) => Ok(open),
            (None, Opening::Create { owner }) => node.io.create(file, owner),
            (None, Opening::Append { offset }) => node.io.append(file, offset),
        };
        match step {
            Step::Write(write) => {
                let mut open = open()?;
                write(node, &mut *open)?;
                *sink = Some(open);
                Ok(())
            }
            Step::Finish if matches!(self.opening, Opening::Append { .. }) => {
                let mut open = open()?;
                node.sync(&mut *open)?;
                open.publish()
            }
            Step::Finish => node.finish(file, open()?),
            Step::Abort => Ok(()),
        }
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        for index in 0..self.shared.targets.len() {
            self.shared.lanes.lock()[index].steps.clear();
            self.push(index, Step::Abort);
        }
        // Compaction takes the unfinished files of a node that does not answer.
        self.timeouts = TimeoutPolicy::default().timeouts(Wait::BestEffort);
        self.wait(0, usize::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::PackId;
    use crate::node::Location;
    use crate::runtime::System;
    use crate::testing::SimNode;

    /// Two files of ten writes, of which each on the second node takes `step`.
    fn write_with_a_slow_node(step: Duration, grace: Duration) -> Vec<io::Result<()>> {
        let owner = Session { begun: 0, nonce: 0 };
        let target = |disk: SimNode| {
            let location = Location::from(&disk);
            let io = location.io.clone().unwrap();
            io.prepare().unwrap();
            let node = Arc::new(Node::new(location, io, &System::new()));
            (Some(node), FileName::Shard(PackId { session: owner, serial: 0 }, 0))
        };
        let timeouts = Timeouts { grace, timeout: Duration::MAX };
        let writers =
            Writers::new(SimNode::many(2).into_iter().map(target).collect(), owner, timeouts);
        for _ in 0..10 {
            writers.write(0, |_, _| Ok(()));
            writers.write(1, move |_, _| {
                crate::runtime::sleep(step);
                Ok(())
            });
        }
        writers.finish_all(1)
    }

    #[test]
    fn a_node_that_is_slow_but_getting_on_is_kept_and_a_silent_one_is_not() {
        let outcomes = write_with_a_slow_node(Duration::from_millis(150), Duration::from_secs(1));
        assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
        let outcomes = write_with_a_slow_node(Duration::from_secs(60), Duration::from_millis(50));
        assert!(matches!(outcomes[..], [Ok(()), Err(_)]), "{outcomes:?}");
    }
}
