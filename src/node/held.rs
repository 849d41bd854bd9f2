//! A lock that is held on a node.

use std::io;
use std::sync::Arc;

use super::{Lock, LockGuard, Node, Queue, ask_all};
use crate::runtime::{Mutex, TimeoutPolicy, Wait};

/// Dropping it gives the lock up on the spot, which may wait on the node.
pub(crate) struct Held {
    guard: LockGuard,
    /// Whether giving it up is more than a call to the kernel.
    takes_io: bool,
}

impl Held {
    /// Runs on the node's queue.
    pub fn try_take(node: &Node, lock: Lock) -> io::Result<Option<Self>> {
        let guard = node.io.try_lock(lock)?;
        let takes_io = !node.io.locks_exclude() || matches!(lock, Lock::Session(_));
        Ok(guard.map(|guard| Self { guard, takes_io }))
    }

    /// Gives locks up side by side, leaving a hung node behind. Its lock goes when it answers,
    /// with the process, or when the lease runs out.
    pub fn release(locks: impl IntoIterator<Item = (Arc<Node>, Self)>) {
        let slow = locks.into_iter().filter(|(_, held)| held.takes_io);
        let (nodes, guards): (Vec<_>, Vec<_>) =
            slow.map(|(node, held)| (node, Some(held.guard))).unzip();
        let guards = Mutex::new(guards);
        let release = move |index: usize, _: &Node| {
            let guard = guards.lock()[index].take();
            drop(guard);
            Ok(())
        };
        let timeouts = TimeoutPolicy::default().timeouts(Wait::BestEffort);
        ask_all(&nodes, Queue::Catalog, timeouts, |_| true, release);
    }
}
