//! Runs a job on one node or on many, and waits for as long as the policy for slow nodes allows.

use std::io;
use std::sync::Arc;

use super::handle::{Node, Queue};
use crate::runtime::{self, Answers, Mutex, Timeouts, fan_out};

/// Runs `job` for each node on its `queue`, and returns the answers in the same order. Once those
/// so far are enough, a silent node gets only the grace. Its answer is then a `TimedOut` error.
pub(crate) fn ask_all<T: Send + 'static>(
    nodes: &[Arc<Node>],
    queue: Queue,
    timeouts: Timeouts,
    is_enough: impl Fn(&Answers<T>) -> bool,
    job: impl Fn(usize, &Node) -> io::Result<T> + Send + Sync + 'static,
) -> Vec<io::Result<T>> {
    let queues: Vec<_> = nodes.iter().map(|node| node.queue(queue)).collect();
    let their_nodes = nodes.to_vec();
    let job = move |index: usize| job(index, &their_nodes[index]);
    let answers = fan_out(&queues, timeouts, is_enough, job).into_iter().zip(nodes);
    answers.map(|(answer, node)| answer.unwrap_or_else(|| Err(node.time_out()))).collect()
}

/// Runs `job` on one node's `queue`. A queue that has been silent for the timeout is not asked.
pub(crate) fn ask<T: Send + 'static>(
    node: &Arc<Node>,
    queue: Queue,
    timeouts: Timeouts,
    job: impl FnOnce(&Node) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if node.queue(queue).stalled_for() >= timeouts.timeout {
        return Err(node.time_out());
    }
    let job = Mutex::new(Some(job));
    let run_once = move |_, node: &Node| {
        let job = job.lock().take().expect("one node is asked");
        job(node)
    };
    ask_all(std::slice::from_ref(node), queue, timeouts, |_| false, run_once).swap_remove(0)
}

/// Says of each node whether a job on its `queue` stays silent for the grace. Unlike a new request,
/// this also finds a disk that answers from its cache while an earlier job is stuck on it.
pub(crate) fn find_hung(nodes: &[Arc<Node>], queue: Queue, timeouts: Timeouts) -> Vec<bool> {
    let queues: Vec<_> = nodes.iter().map(|node| node.queue(queue)).collect();
    runtime::find_hung(&queues, timeouts.grace)
}
