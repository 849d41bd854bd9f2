//! Sessions, which tell a write under way from what a dead process left.
//!
//! Invariant: while a session has shards that no record names, it holds a lock on some nodes.
//! Safety does not rest on that: a session wrongly taken for dead is voided, and its commit fails.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::catalog::Catalog;
use crate::format::{PackId, Session};
use crate::log::Freshness;
use crate::node::{Held, Lock, Node, Queue, ask_all};
use crate::runtime::{Answers, Mutex, Wait, most_answered, successes};

/// A busy handle moves on to a new session, so that the leftovers of the old can be reclaimed.
const IDS_PER_SESSION: u32 = 256;

/// How many nodes hold the lock of a session.
const WITNESSES: usize = 3;

/// The session that a handle's writers share while any of them is at work.
pub(crate) struct Sessions {
    catalog: Arc<Catalog>,
    current: Mutex<Weak<LiveSession>>,
}

pub(crate) struct LiveSession {
    pub id: Session,
    ids_issued: AtomicU32,
    locks: Vec<(Arc<Node>, Held)>,
}

impl LiveSession {
    /// An id for a new pack or a moved shard. None is issued twice.
    pub fn new_id(&self) -> PackId {
        PackId { session: self.id, serial: self.ids_issued.fetch_add(1, Relaxed) }
    }
}

impl Drop for LiveSession {
    fn drop(&mut self) {
        Held::release(self.locks.drain(..));
    }
}

impl Sessions {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog, current: Mutex::default() }
    }

    /// The session for the next shards, which lasts until its last user drops it.
    pub fn current(&self) -> Arc<LiveSession> {
        let mut current = self.current.lock();
        let is_fit = |session: &Arc<LiveSession>| {
            session.ids_issued.load(Relaxed) < IDS_PER_SESSION && !self.is_void(session.id)
        };
        if let Some(session) = current.upgrade().filter(is_fit) {
            return session;
        }
        let begun = self.catalog.state().rank.sequence;
        let id = Session { begun, nonce: self.catalog.cluster.config.environment.random() };
        let mut nodes: Vec<_> =
            self.catalog.view().holders().map(|(_, found)| found.node.clone()).collect();
        nodes.sort_by_cached_key(|node| {
            (!node.capabilities().has_locks, node.queue(Queue::Catalog).stalled_for().as_secs())
        });
        nodes.truncate(WITNESSES);
        let timeouts = self.catalog.cluster.config.timeouts(Wait::Hint);
        let is_enough = |answers: &Answers<_>| successes(answers).next().is_some();
        let locks = ask_all(&nodes, Queue::Catalog, timeouts, is_enough, move |_, node| {
            Held::try_take(node, Lock::Session(id))
        });
        let locks =
            nodes.into_iter().zip(locks).filter_map(|(node, lock)| Some((node, lock.ok()??)));
        let session =
            Arc::new(LiveSession { id, ids_issued: AtomicU32::new(0), locks: locks.collect() });
        *current = Arc::downgrade(&session);
        session
    }

    /// Whether a commit that this handle has seen bars the session's shards from being named.
    pub fn is_void(&self, session: Session) -> bool {
        let state = self.catalog.state();
        state.voided.contains(&session) || session.begun < state.summary.void_before
    }

    /// Whether a sweep has taken the session for dead, by the latest commits. If so, a node that lacks
    /// one of the session's new files is not to blame.
    pub fn was_swept(&self, session: Session) -> bool {
        self.catalog.refresh(Freshness::Nodes).is_ok() && self.is_void(session)
    }

    /// Whether no node that answers has the session's lock held.
    pub fn is_dead(&self, session: Session) -> bool {
        let nodes: Vec<_> =
            self.catalog.view().holders().map(|(_, found)| found.node.clone()).collect();
        let timeouts = self.catalog.cluster.config.timeouts(Wait::Maintenance);
        let is_free = move |_, node: &Node| Ok(node.io.try_lock(Lock::Session(session))?.is_some());
        let answers = ask_all(&nodes, Queue::Catalog, timeouts, most_answered, is_free);
        !answers.iter().any(|answer| matches!(answer, Ok(false)))
    }
}
