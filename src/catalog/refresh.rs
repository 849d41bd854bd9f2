//! Opens the catalog, and follows other writers. Waits for no lock on any node.
//!
//! Invariant: a reader's state only rises in rank.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::view::{ClusterView, NodeState};
use super::write::GRACE;
use super::{Catalog, Config, ProbedNode, Relist, State};
use crate::format::StoreId;
use crate::node::{Lock, Node, Queue, ask};
use crate::runtime::{Mutex, RwLock};
use crate::{ErrorKind, Result};

/// A journal may be replaced between the survey and our reading it.
const ATTEMPTS: usize = 8;
/// How long a view with a seat empty is trusted before the nodes are looked at again.
const RECHECK: Duration = Duration::from_secs(1);

/// About how long a commit takes to reach every node.
const COMMIT_TIME: Duration = Duration::from_millis(100);

/// How hard a survey looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Look {
    /// As `ToRead`, but a bucket whose journal has only grown is asked for nothing else.
    ForNews,
    /// Reads what is new, and soon gives up on a slow node.
    ToRead,
    /// Reads what is new, and waits for W nodes.
    ToWrite,
    /// Reads every journal from its start.
    Thorough,
}

impl Catalog {
    /// `store` says which store is meant; without it, the one that most nodes belong to.
    pub fn open(
        config: Config,
        nodes: Vec<Arc<Node>>,
        store: Option<StoreId>,
        relist: Option<Relist>,
    ) -> Result<Self> {
        let catalog = Self {
            config,
            writer: Default::default(),
            journal: Mutex::default(),
            state: RwLock::new(State { store: store.unwrap_or_default(), ..State::default() }),
            view: RwLock::default(),
            nodes: Mutex::new(nodes),
            relist,
            blocks: Default::default(),
            generation: AtomicU64::new(0),
        };
        catalog.refresh()?;
        Ok(catalog)
    }

    /// Looks at the nodes, and takes on every commit made so far.
    pub fn refresh(&self) -> Result<()> {
        self.refresh_with(Look::ToRead).map(drop)
    }

    /// Like `refresh`, and waits longer for nodes that a write would like to have.
    pub fn refresh_for_writing(&self) -> Result<()> {
        self.refresh_with(Look::ToWrite).map(drop).map_err(|error| {
            let view = self.view();
            let holders: Vec<_> = view.holders().map(|(seat, _)| seat).collect();
            let has_too_few = error.kind() == ErrorKind::NoQuorum
                && !view.roster.is_write_quorum(holders.iter().copied());
            if has_too_few { view.too_few_to_write(&view.roster, &holders, &[]) } else { error }
        })
    }

    /// Like `refresh`, and also finds damage in journals that were read before, and the disks
    /// that another process has listed.
    pub fn inspect(&self) -> Result<Arc<ClusterView>> {
        if let Some(relist) = &self.relist {
            let mut nodes = self.nodes.lock();
            if let Some(listed) = relist(&nodes) {
                *nodes = listed;
            }
        }
        let first = self.refresh_with(Look::Thorough)?;
        if stale(&first).next().is_none() {
            return Ok(first);
        }
        // A commit under way reaches the nodes one by one, which does not make the last stale.
        let environment = &self.config.environment;
        let deadline = environment.elapsed() + GRACE;
        loop {
            // Asked before the look, so that a commit which ends in between is in it.
            let is_under_way = stale(&first).any(|found| self.is_being_written(&found.node));
            environment.sleep(COMMIT_TIME);
            let view = without_mere_lag(&first, &*self.refresh_with(Look::ToRead)?);
            if !is_under_way || stale(&view).next().is_none() || environment.elapsed() >= deadline {
                return Ok(Arc::new(view));
            }
        }
    }

    /// Whether some writer has a directory's lock. Ours is held for no longer than it takes to ask.
    fn is_being_written(&self, node: &Arc<Node>) -> bool {
        let is_locked = |node: &Node| Ok(node.io.try_lock(Lock::Write)?.is_none());
        !node.is_bucket() && ask(node, Queue::Catalog, GRACE, is_locked).unwrap_or(false)
    }

    /// Like `refresh`, but free when there can be no new commit.
    pub fn catch_up(&self) -> Result<()> {
        let view = self.view();
        let is_unchanged = |found: &ProbedNode| {
            // A commit need not reach a retired disk that only stands in for its replacement.
            found.state.is_in_use()
                && found
                    .whole()
                    .is_some_and(|it| found.node.io.cached_length(it.file) == Some(it.file_bytes))
        };
        let is_fresh =
            view.is_complete() || self.config.environment.elapsed() < view.taken + RECHECK;
        let is_loaded = view.best.as_ref().is_some_and(|best| best.tip.rank <= self.state().rank);
        // Any commit would have lengthened or removed the journal of one of the sound nodes.
        let is_quiet = || view.found.iter().filter(|found| found.is_sound).all(is_unchanged);
        if is_fresh
            && (self.writer.excludes_others() || (view.is_current && is_loaded && is_quiet()))
        {
            return Ok(());
        }
        self.refresh_with(Look::ForNews).map(drop)
    }

    pub(super) fn refresh_with(&self, look: Look) -> Result<Arc<ClusterView>> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let view = self.survey(look)?;
            let best = view.best.as_ref().filter(|_| view.is_current || self.config.stale_ok);
            let Some(best) = best else {
                return Err(view.too_few_to_read(&view.sound_seats().collect::<Vec<_>>()));
            };
            let is_news = |state: &State| state.layouts.is_empty() || best.tip.rank > state.rank;
            if !is_news(&self.state()) {
                return Ok(view);
            }
            let mut journal = self.journal.lock();
            if !is_news(&self.state()) {
                return Ok(view);
            }
            match self.adopt(&mut journal, &view) {
                Err(error) if error.kind() == ErrorKind::Unavailable && attempts < ATTEMPTS => {}
                outcome => return outcome.map(|()| view),
            }
        }
    }
}

fn stale(view: &ClusterView) -> impl Iterator<Item = &ProbedNode> {
    view.found.iter().filter(|found| found.state == NodeState::Stale)
}

/// `second`, in which a node is stale only if it was behind in `first` and has not moved since.
fn without_mere_lag(first: &ClusterView, second: &ClusterView) -> ClusterView {
    let rank = first.best.as_ref().map(|best| best.tip.rank);
    let mut view = second.clone();
    for found in view.found.iter_mut().filter(|found| found.state == NodeState::Stale) {
        let then = first.found.iter().find(|it| Arc::ptr_eq(&it.node, &found.node));
        let now = found.whole().map(|it| it.tip.rank);
        if now >= rank || now > then.and_then(ProbedNode::whole).map(|it| it.tip.rank) {
            (found.state, found.remark) = (NodeState::Online, None);
        }
    }
    view
}
