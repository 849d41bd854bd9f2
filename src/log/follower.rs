//! Follows the log: finds the journal of highest rank, and applies it to the state machine. It
//! waits for no lock on any node.
//!
//! Invariant: a reader's state only rises in rank, and changes only once every new record has been
//! checked and decoded.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::machine::{Publish, StateMachine};
use crate::cluster::{Cluster, ClusterView, Depth, NodeState, ProbedNode};
use crate::format::journal::{self, Ending, MAX_JOURNAL_BYTES, Tip};
use crate::format::{CheckpointHead, FileName, Rank, Roster, RunRef};
use crate::node::{Lock, Node, Queue, ask};
use crate::runtime::{Mutex, MutexGuard, RwLock, Timeouts, Wait};
use crate::{Error, ErrorKind, Result};

/// A journal may be replaced between the probe and our reading it.
const ATTEMPTS: usize = 8;

/// How long a view with a seat empty is trusted before the nodes are probed again.
const RECHECK: Duration = Duration::from_secs(1);

/// About how long a commit takes to reach every node.
const COMMIT_TIME: Duration = Duration::from_millis(100);

/// What a refresh must make sure of. Each takes on every commit made so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// Only that. It probes no node if there can be no new commit.
    Commits,
    /// Also which nodes are there.
    Nodes,
    /// Like `Nodes`, waiting longer for those that a write would like to have.
    NodesForWriting,
    /// Also damage in journals that were read before, and disks that another process has listed. It
    /// gives a silent disk the time to wake.
    Damage,
}

/// The journal that a handle follows. Its bytes are kept to bring other nodes up to date.
#[derive(Default)]
pub(super) struct Journal {
    pub bytes: Arc<Vec<u8>>,
    /// The end of its checkpoint, and of each record.
    pub tips: Vec<Tip>,
    /// Those that its checkpoint names.
    pub runs: Vec<RunRef>,
}

/// Frames that have been checked and decoded, and not yet taken on.
pub(super) struct Prepared<'a> {
    checkpoint: Option<CheckpointHead>,
    roster: Option<Arc<Roster>>,
    tips: Vec<Tip>,
    publish: Publish<'a>,
}

/// Locks are taken in the order of the fields.
pub(crate) struct Follower {
    pub(super) cluster: Arc<Cluster>,
    pub(super) machine: Arc<dyn StateMachine>,
    /// Set while this handle holds real locks and has every commit, so that nobody has news for it.
    pub(super) excludes_others: Arc<AtomicBool>,
    /// Whoever changes the state machine holds this lock.
    journal: Mutex<Journal>,
    /// The journal's rank, to be read without waiting for a commit. `None` before the first load.
    rank: RwLock<Option<Rank>>,
}

impl Journal {
    pub fn tip(&self) -> Tip {
        self.tips.last().copied().unwrap_or_default()
    }
}

impl Follower {
    pub fn new(cluster: Arc<Cluster>, machine: Arc<dyn StateMachine>) -> Self {
        let (journal, rank) = (Mutex::new(Journal::default()), RwLock::new(None));
        Self { cluster, machine, excludes_others: Arc::default(), journal, rank }
    }

    /// The one way to learn of other writers' commits. Returns the nodes as they were found.
    pub fn refresh(&self, freshness: Freshness) -> Result<Arc<ClusterView>> {
        match freshness {
            Freshness::Commits => {
                let view = self.cluster.view();
                if self.is_up_to_date(&view) { Ok(view) } else { self.follow(Depth::NewRecords) }
            }
            Freshness::Nodes => self.follow(Depth::ToRead),
            Freshness::NodesForWriting => self.follow(Depth::ToWrite).or_else(|error| {
                if error.kind() == ErrorKind::NoQuorum {
                    self.cluster.view().require_write_quorum()?;
                }
                Err(error)
            }),
            Freshness::Damage => {
                self.cluster.relist();
                let mut view = self.follow(Depth::Thorough)?;
                if self.cluster.has_a_sleeper_woken(&view) {
                    view = self.follow(Depth::Thorough)?;
                }
                self.wait_out_lag(view)
            }
        }
    }

    pub(super) fn rank(&self) -> Rank {
        self.rank.read().unwrap_or_default()
    }

    pub(super) fn lock_journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock()
    }

    /// Whether no commit can have been made since `view`, as far as is known without waiting.
    fn is_up_to_date(&self, view: &ClusterView) -> bool {
        if !view.is_complete() && self.cluster.config.environment.elapsed() >= view.taken + RECHECK
        {
            return false;
        }
        if self.excludes_others.load(SeqCst) {
            return true;
        }
        let is_unchanged = |found: &ProbedNode| {
            // A commit need not reach a retired disk that only stands in for its replacement.
            found.state.is_in_use()
                && found
                    .whole()
                    .is_some_and(|it| found.node.io.cached_length(it.file) == Some(it.file_bytes))
        };
        let is_loaded = view.best.as_ref().is_some_and(|best| best.tip.rank <= self.rank());
        // Any commit would have lengthened or removed the journal of one of the sound nodes.
        view.is_current && is_loaded && view.found.iter().filter(|it| it.is_sound).all(is_unchanged)
    }

    fn follow(&self, depth: Depth) -> Result<Arc<ClusterView>> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let view = self.cluster.probe_all(depth)?;
            let is_usable = view.is_current || self.cluster.config.stale_ok;
            let (true, Some(best)) = (is_usable, &view.best) else {
                return Err(view.too_few_to_read(&view.sound_seats().collect::<Vec<_>>()));
            };
            let is_news = || Some(best.tip.rank) > *self.rank.read();
            if !is_news() {
                return Ok(view);
            }
            let mut journal = self.journal.lock();
            if !is_news() {
                return Ok(view);
            }
            match self.adopt(&mut journal, &view) {
                Err(error) if error.kind() == ErrorKind::Unavailable && attempts < ATTEMPTS => {}
                outcome => return outcome.map(|()| view),
            }
        }
    }

    /// A commit under way reaches the nodes one by one, which does not make the last of them stale.
    /// So if `first` shows stale nodes, this probes again until that commit has ended.
    fn wait_out_lag(&self, first: Arc<ClusterView>) -> Result<Arc<ClusterView>> {
        if stale(&first).next().is_none() {
            return Ok(first);
        }
        let config = &self.cluster.config;
        let deadline = config.environment.elapsed() + config.timeouts(Wait::Maintenance).grace;
        let timeouts = config.timeouts(Wait::BestEffort);
        loop {
            // Asked before the probe, so that a commit which ends in between shows in the probe.
            let is_under_way = stale(&first).any(|found| is_being_written(&found.node, timeouts));
            config.environment.sleep(COMMIT_TIME);
            let view = without_mere_lag(&first, &*self.follow(Depth::ToRead)?);
            if !is_under_way
                || stale(&view).next().is_none()
                || config.environment.elapsed() >= deadline
            {
                return Ok(Arc::new(view));
            }
        }
    }

    /// Makes the view's best journal ours. Fails as unavailable if no node has it any more.
    pub(super) fn adopt(&self, journal: &mut Journal, view: &ClusterView) -> Result<()> {
        let (ours, best) = (journal.tip(), view.best.as_ref().map(|it| it.tip).unwrap_or_default());
        if best == ours {
            return Ok(());
        }
        // The best journal is most likely ours with more records, so only those are read at first.
        let may_follow = 0 < ours.bytes && ours.bytes < best.bytes;
        let starts: &[Option<Tip>] = if may_follow { &[Some(ours), None] } else { &[None] };
        for found in &view.found {
            let replica = found.probe.as_ref().and_then(|probe| probe.replica.as_ref());
            let Some(replica) = replica.filter(|it| it.tip == best) else { continue };
            let (file, listed_bytes) = (replica.file, replica.file_bytes);
            for &after in starts {
                let offset = after.map_or(0, |tip| tip.bytes);
                let read = move |node: &Node| {
                    node.io.read_listed_journal(file, offset, listed_bytes, MAX_JOURNAL_BYTES)
                };
                let timeout = self.cluster.config.timeouts(Wait::All);
                let Ok(mut bytes) = ask(&found.node, Queue::Catalog, timeout, read) else {
                    continue;
                };
                bytes.truncate((best.bytes - offset) as usize);
                if let Some(prepared) = self.prepare(file, after, &bytes, Some(best))? {
                    self.take_on(journal, prepared, Arc::new(bytes));
                    return Ok(());
                }
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "cannot read the newest journal from any node; try again",
        ))
    }

    /// Decodes frames that this handle is about to write, as a reader will. Writing one that a reader
    /// refuses would close the store for good.
    pub(super) fn prepare_own(
        &self,
        file: FileName,
        after: Option<Tip>,
        bytes: &[u8],
    ) -> Result<Prepared<'_>> {
        let cause = match self.prepare(file, after, bytes, None) {
            Ok(Some(prepared)) => return Ok(prepared),
            Ok(None) => "its head is not valid".to_owned(),
            Err(error) => error.to_string(),
        };
        Err(Error::invalid(format!(
            "nothing was changed: readers would refuse this commit ({cause}), which is a bug in duplet"
        )))
    }

    /// Decodes `bytes`, which follow `after` or else are a whole journal. Gives `None` if they are
    /// damaged, or do not end in `expected`.
    fn prepare(
        &self,
        file: FileName,
        after: Option<Tip>,
        bytes: &[u8],
        expected: Option<Tip>,
    ) -> Result<Option<Prepared<'_>>> {
        let (mut records, mut checkpoint) = (Vec::new(), None);
        let (start, rest) = match after {
            Some(tip) => (tip, bytes),
            None => {
                let Some((head, first)) = journal::open_checkpoint(bytes)? else { return Ok(None) };
                let tip = first.tip;
                records.push(first);
                checkpoint = Some(head);
                (tip, &bytes[tip.bytes as usize..])
            }
        };
        let ending = journal::walk(start, rest, |record| records.push(record))?;
        let end = records.last().map(|record| record.tip);
        if ending != Ending::Whole || end.is_none() || expected.is_some_and(|tip| Some(tip) != end)
        {
            return Ok(None);
        }
        let publish =
            self.machine.prepare(checkpoint.as_ref(), &records).map_err(|it| it.within(file))?;
        let roster = records.iter().rev().find_map(|record| record.roster.clone());
        let tips = records.iter().map(|record| record.tip).collect();
        Ok(Some(Prepared { checkpoint, roster, tips, publish }))
    }

    /// Publishes what `bytes` were prepared to. The journal must have stayed locked since.
    pub(super) fn take_on(
        &self,
        journal: &mut Journal,
        prepared: Prepared<'_>,
        bytes: Arc<Vec<u8>>,
    ) {
        let Prepared { checkpoint, roster, tips, publish } = prepared;
        let store = checkpoint.as_ref().map_or_else(|| self.cluster.store(), |head| head.store);
        publish();
        if let Some(roster) = roster {
            self.cluster.set_membership(store, roster);
        }
        match checkpoint {
            Some(head) => *journal = Journal { bytes, tips, runs: head.runs },
            None => {
                Arc::make_mut(&mut journal.bytes).extend_from_slice(&bytes);
                journal.tips.extend(tips);
            }
        }
        // Last, since whoever sees this rank takes the state to be as new.
        *self.rank.write() = Some(journal.tip().rank);
    }
}

/// Whether some writer has the node's lock. Ours is held for no longer than it takes to ask.
fn is_being_written(node: &Arc<Node>, timeouts: Timeouts) -> bool {
    let is_locked = |node: &Node| Ok(node.io.try_lock(Lock::Write)?.is_none());
    node.capabilities().has_locks && ask(node, Queue::Catalog, timeouts, is_locked).unwrap_or(false)
}

fn stale(view: &ClusterView) -> impl Iterator<Item = &ProbedNode> {
    view.found.iter().filter(|found| found.state == NodeState::Stale)
}

/// `second`, in which a node is stale only if it was behind in `first` and has not moved since.
fn without_mere_lag(first: &ClusterView, second: &ClusterView) -> ClusterView {
    let rank = first.best.as_ref().map(|best| best.tip.rank);
    let mut view = second.clone();
    for found in view.found.iter_mut().filter(|found| found.state == NodeState::Stale) {
        let then = first.at(&found.node);
        let now = found.whole().map(|it| it.tip.rank);
        if now >= rank || now > then.and_then(ProbedNode::whole).map(|it| it.tip.rank) {
            (found.state, found.remark) = (NodeState::Online, None);
        }
    }
    view
}
