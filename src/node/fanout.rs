//! Asks many nodes at once, and decides how long to wait for the last of them.
//!
//! Invariant: a node is left behind only once enough others have answered, or at the timeout.
//! When every disk is slow, they are all waited for, and so is a job that reports its progress.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{Heartbeat, Node, Queue};
use crate::runtime::mpsc::RecvTimeoutError;
use crate::runtime::{Condvar, Instant, Mutex, Timeouts, hung};

/// How often a waiter looks at the clock.
pub(crate) const TICK: Duration = Duration::from_millis(20);

/// A waiter that has not looked at the clock for this long was not running, as after Ctrl-Z.
const PAUSE: Duration = Duration::from_millis(250);
/// On a machine so busy that every look is that late, a hung node must still be left behind.
const MOST_PAUSES: usize = 8;

/// The answers so far, in the order of the nodes.
pub(crate) type Answers<T> = [Option<io::Result<T>>];

/// The indexes of the nodes that have answered without an error.
pub(crate) fn successes<T>(answers: &Answers<T>) -> impl Iterator<Item = usize> + '_ {
    (0..answers.len()).filter(|&index| matches!(answers[index], Some(Ok(_))))
}

/// Whether at least half of the nodes that have not failed have answered. One answer is too few to
/// judge the others by: it may come from a disk that is empty.
pub(crate) fn most_answered<T>(answers: &Answers<T>) -> bool {
    let silent = answers.iter().filter(|answer| answer.is_none()).count();
    successes(answers).count() >= silent.max(1)
}

struct Board<T> {
    answers: Vec<Option<io::Result<T>>>,
    /// The waiter sleeps until this many more have answered, to spare it a wake-up for each.
    awaited: usize,
    latest: Instant,
}

/// Runs `job` for each node on its `queue`, and returns the answers in the same order.
pub(crate) fn ask_all<T: Send + 'static>(
    nodes: &[Arc<Node>],
    queue: Queue,
    patience: Timeouts,
    is_enough: impl Fn(&Answers<T>) -> bool,
    job: impl Fn(usize, &Node) -> io::Result<T> + Send + Sync + 'static,
) -> Vec<io::Result<T>> {
    let started = Instant::now();
    let is_stalled = |node: &&Arc<Node>| node.queue(queue).stalled_for() >= patience.grace;
    let awaited = nodes.len() - nodes.iter().filter(is_stalled).count();
    let board = Board { answers: nodes.iter().map(|_| None).collect(), awaited, latest: started };
    let shared = Arc::new((Mutex::new(board), Condvar::new(), job));
    let heartbeats: Vec<_> = nodes.iter().map(|node| Heartbeat::new(node, queue)).collect();
    for (index, node) in nodes.iter().enumerate() {
        let (theirs, their_node) = (shared.clone(), node.clone());
        let heartbeat = heartbeats[index].clone();
        let submitted = node.queue(queue).submit(move || {
            let answer = heartbeat.during(|| (theirs.2)(index, &their_node));
            post(&theirs.0, &theirs.1, index, answer);
        });
        if let Err(error) = submitted {
            post(&shared.0, &shared.1, index, Err(error));
        }
    }
    let (mut board, mut looked, mut pauses) = (shared.0.lock(), started, 0);
    loop {
        let mut silent =
            (0..nodes.len()).filter(|&index| board.answers[index].is_none()).peekable();
        if silent.peek().is_none() {
            break;
        }
        let others_took = is_enough(&board.answers).then(|| board.latest - started);
        let is_given_up = |index: usize| {
            let stalled = nodes[index].queue(queue).stalled_for();
            patience.is_spent(heartbeats[index].silent_for(), stalled, others_took)
        };
        let is_over = silent.all(is_given_up);
        // The nodes' threads were stopped too, so that silence says nothing of the nodes.
        if std::mem::replace(&mut looked, Instant::now()).elapsed() >= PAUSE && pauses < MOST_PAUSES
        {
            pauses += 1;
            heartbeats.iter().for_each(Heartbeat::beat);
        } else if is_over {
            break;
        }
        let nap = others_took.filter(|_| board.awaited == 0).map_or(TICK, |took| took.min(TICK));
        shared.1.wait_for(&mut board, nap);
    }
    let answers = std::mem::take(&mut board.answers);
    answers.into_iter().map(|answer| answer.unwrap_or_else(|| Err(hung()))).collect()
}

fn post<T>(board: &Mutex<Board<T>>, wake: &Condvar, index: usize, answer: io::Result<T>) {
    let mut board = board.lock();
    // The slots are gone if the waiter has left.
    if let Some(slot) = board.answers.get_mut(index) {
        *slot = Some(answer);
        board.latest = Instant::now();
        board.awaited = board.awaited.saturating_sub(1);
        if board.awaited == 0 {
            wake.notify_one();
        }
    }
}

/// Runs `job` on one node's `queue`, and waits until it has been silent for `timeout`.
pub(crate) fn ask<T: Send + 'static>(
    node: &Arc<Node>,
    queue: Queue,
    timeout: Duration,
    job: impl FnOnce(&Node) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if node.queue(queue).stalled_for() >= timeout {
        return Err(hung());
    }
    let (sender, receiver) = crate::runtime::mpsc::sync_channel(1);
    let heartbeat = Heartbeat::new(node, queue);
    let (their_node, their_heartbeat) = (node.clone(), heartbeat.clone());
    let run = move || drop(sender.send(their_heartbeat.during(|| job(&their_node))));
    node.queue(queue).submit(run)?;
    loop {
        match receiver.recv_timeout(timeout.saturating_sub(heartbeat.silent_for())) {
            Ok(answer) => return answer,
            Err(RecvTimeoutError::Timeout) if heartbeat.silent_for() < timeout => {}
            Err(_) => return Err(hung()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Area, FileName};
    use crate::node::{Directory, Location, NodeIo, note_progress};
    use crate::runtime::System;

    fn node_at(path: &std::path::Path) -> Arc<Node> {
        let io = Arc::new(Directory::new(path.into(), false));
        Arc::new(Node::new(Location::new(path), io, &System::new()))
    }

    #[test]
    fn a_long_job_is_waited_for_if_it_gets_on_and_not_if_it_is_silent() {
        let nodes = [0; 3].map(|_| node_at("unused".as_ref()));
        let job = |index: usize, _: &Node| {
            for _ in 0..[0, 60, 6000][index] {
                crate::runtime::sleep(Duration::from_millis(20));
                if index == 1 {
                    note_progress();
                }
            }
            Ok(())
        };
        let patience = Timeouts::new(Duration::from_millis(600), Duration::from_secs(60));
        let answers = ask_all(&nodes, Queue::Read, patience, |_| true, job);
        assert!(matches!(answers[..], [Ok(()), Ok(()), Err(_)]), "{answers:?}");
    }

    #[test]
    fn time_in_which_the_process_was_stopped_is_not_held_against_a_node() {
        let (resume, resumed) = crate::runtime::mpsc::channel();
        let (resume, resumed) = (Mutex::new(Some(resume)), Mutex::new(resumed));
        // The waiter stops for longer than the grace, and the second node's job with it.
        let is_enough = |answers: &Answers<()>| {
            if let Some(resume) = resume.lock().take_if(|_| answers[0].is_some()) {
                crate::runtime::sleep(Duration::from_millis(1200));
                resume.send(()).unwrap();
            }
            true
        };
        let job = move |index: usize, _: &Node| {
            if index == 1 {
                resumed.lock().recv().unwrap();
                crate::runtime::sleep(Duration::from_millis(50));
            }
            Ok(())
        };
        let nodes = [0; 2].map(|_| node_at("unused".as_ref()));
        let patience = Timeouts::new(Duration::from_secs(1), Duration::from_secs(60));
        assert!(ask_all(&nodes, Queue::Read, patience, is_enough, job).iter().all(Result::is_ok));
    }

    #[test]
    fn listing_a_directory_counts_as_progress() {
        let root = tempfile::tempdir().unwrap();
        let node = node_at(root.path());
        node.io.prepare().unwrap();
        std::fs::write(root.path().join("shards").join(FileName::Marker.to_string()), "").unwrap();
        let lists: [fn(&dyn NodeIo); 2] =
            [|io| drop(io.list(Area::Shards)), |io| drop(io.list_shards())];
        for list in lists {
            let heartbeat = Heartbeat::new(&node, Queue::Read);
            let before = Instant::now();
            crate::runtime::sleep(Duration::from_millis(1));
            heartbeat.during(|| list(&*node.io));
            assert!(heartbeat.silent_for() < before.elapsed());
        }
    }

    #[test]
    fn one_quick_answer_does_not_set_the_pace_for_many() {
        let failed = || Some(Err(hung()));
        assert!(!most_answered(&[Some(Ok(())), None, None]));
        assert!(most_answered(&[Some(Ok(())), failed(), None]));
        assert!(!most_answered::<()>(&[failed(), None]));
    }
}
