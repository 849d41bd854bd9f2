//! Opens the catalog, and follows other writers. Takes no lock on any node.
//!
//! Invariant: a survey waits for every node that answers in good time, not just for R of them,
//! since a node that was rolled back looks sound.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Release};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::journal::{self, Journal, MAX_JOURNAL_BYTES, Tip};
use super::marker::Marking;
use super::probe::Probe;
use super::run::Run;
use super::view::{NodeState, View};
use super::{Catalog, Config, Relist, State, wire};
use crate::node::{Answers, Node, Queue, ask, ask_all};
use crate::pack::StoreId;
use crate::{Error, ErrorKind, Result};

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

    /// Like `refresh`, and also finds damage in journals that were read before.
    pub fn inspect(&self) -> Result<Arc<View>> {
        let first = self.refresh_with(Look::Thorough)?;
        if first.found.iter().all(|found| found.state != NodeState::Stale) {
            return Ok(first);
        }
        // A commit under way reaches the nodes one by one, which does not make the last stale.
        self.config.environment.sleep(COMMIT_TIME);
        let second = self.refresh_with(Look::ToRead)?;
        let rank = first.best.as_ref().map(|best| best.tip.rank);
        let mut view = View::clone(&second);
        for found in view.found.iter_mut().filter(|found| found.state == NodeState::Stale) {
            let then = first
                .found
                .iter()
                .find(|it| Arc::ptr_eq(&it.node, &found.node))
                .and_then(|it| it.whole());
            let now = found.whole().map(|it| it.tip.rank);
            if now >= rank || now > then.map(|it| it.tip.rank) {
                (found.state, found.remark) = (NodeState::Online, None);
            }
        }
        Ok(Arc::new(view))
    }

    /// Like `refresh`, but free when there can be no new commit.
    pub fn catch_up(&self) -> Result<()> {
        let view = self.view();
        let is_unchanged = |found: &super::Found| {
            found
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

    pub(super) fn refresh_with(&self, look: Look) -> Result<Arc<View>> {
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

    /// Looks at every listed node, and makes the result the current view.
    pub(super) fn survey(&self, look: Look) -> Result<Arc<View>> {
        let nodes = self.nodes();
        let mut view = self.look_at(&nodes, look)?;
        // Another process may have added or replaced a node.
        if !view.is_complete()
            && let Some(listed) = self.relist.as_ref().and_then(|relist| relist(&nodes))
        {
            view = self.look_at(&listed, look)?;
            *self.nodes.lock() = listed;
        }
        let view = Arc::new(view);
        let mut current = self.view.write();
        if view.taken >= current.taken {
            let has_changed = !view.has_same_holders(&current);
            let previous = std::mem::replace(&mut *current, view.clone());
            self.generation.fetch_add(has_changed.into(), Release);
            drop(current);
            for found in view.found.iter().filter(|found| !found.state.is_in_use()) {
                let is_same = |it: &super::Found| {
                    Arc::ptr_eq(&it.node, &found.node) && it.state == found.state
                };
                if let Some(remark) =
                    found.remark.as_ref().filter(|_| !previous.found.iter().any(is_same))
                {
                    let node = found.seat.map_or("a node".to_owned(), |seat| seat.to_string());
                    let (location, state) = (&found.node.location, found.state);
                    tracing::warn!(target: "duplet", node, "{node} at {location:?} is {state}: {remark}");
                }
            }
        }
        Ok(view)
    }

    fn look_at(&self, nodes: &[Arc<Node>], look: Look) -> Result<View> {
        let (taken, previous) = (self.config.environment.elapsed(), self.view());
        let known_of = |node: &Arc<Node>| {
            let found = previous.found.iter().find(|found| Arc::ptr_eq(&found.node, node))?;
            found.probe.clone().filter(|_| look != Look::Thorough && found.whole().is_some())
        };
        let known: Vec<_> = nodes.iter().map(known_of).collect();
        let (store, roster) = {
            let state = self.state();
            (state.store, state.roster.clone())
        };
        let view_of = |answers: Vec<std::io::Result<Probe>>| {
            let store =
                if store == StoreId::default() { commonest_store(&answers)? } else { store };
            View::new(
                nodes.iter().cloned().zip(answers),
                store,
                &roster,
                self.config.stale_ok,
                taken,
            )
        };
        let is_enough = |answers: &Answers<Probe>| {
            let so_far = answers.iter().map(|answer| match answer {
                Some(Ok(probe)) => Ok(probe.clone()),
                _ => Err(crate::node::hung()),
            });
            view_of(so_far.collect()).is_ok_and(|view| {
                let holders = view.holders().map(|(seat, _)| seat);
                let can_read = view.is_current || (self.config.stale_ok && view.best.is_some());
                can_read && (look != Look::ToWrite || view.roster.is_write_quorum(holders))
            })
        };
        let has_buckets = nodes.iter().any(|node| node.is_bucket());
        let is_reader = matches!(look, Look::ForNews | Look::ToRead);
        let grace = Duration::from_millis(if is_reader && !has_buckets { 300 } else { 1500 });
        let probe = move |index: usize, node: &Node| {
            let known = known[index].as_ref();
            if let Some(known) = known.filter(|_| look == Look::ForNews && node.is_bucket())
                && let Some(probe) = known.follow(node)?
            {
                return Ok(probe);
            }
            Probe::take(node, known.and_then(Probe::whole))
        };
        view_of(ask_all(nodes, Queue::Catalog, self.config.patience(grace), is_enough, probe))
    }

    /// Makes the view's best journal ours. Fails as unavailable if no node has it any more.
    pub(super) fn adopt(&self, journal: &mut Journal, view: &View) -> Result<()> {
        let tip = view.best.as_ref().map(|best| best.tip).unwrap_or_default();
        let ours = journal.tip();
        if tip == ours {
            return Ok(());
        }
        let offsets = [Some(ours.bytes).filter(|&bytes| 0 < bytes && bytes < tip.bytes), Some(0)];
        for found in &view.found {
            let replica = found.probe.as_ref().and_then(|probe| probe.replica.as_ref());
            let Some(replica) = replica.filter(|it| it.tip == tip) else { continue };
            let (file, listed_bytes) = (replica.file, replica.file_bytes);
            for offset in offsets.into_iter().flatten() {
                let read = move |node: &Node| {
                    node.io.read_listed_journal(file, offset, listed_bytes, MAX_JOURNAL_BYTES)
                };
                if let Ok(mut bytes) =
                    ask(&found.node, Queue::Catalog, self.config.io_timeout, read)
                {
                    bytes.truncate((tip.bytes - offset) as usize);
                    if self.load(journal, offset > 0, bytes, tip)? {
                        return Ok(());
                    }
                }
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "cannot read the newest journal from any node; try again",
        ))
    }

    /// Takes on `bytes`, a whole journal or the rest of ours, if they end in `tip`.
    pub(super) fn load(
        &self,
        journal: &mut Journal,
        is_rest: bool,
        bytes: Vec<u8>,
        tip: Tip,
    ) -> Result<bool> {
        let (mut steps, mut fresh) = (Vec::new(), None);
        let mut start = journal.tip();
        if !is_rest {
            let Some((head, delta, end)) = journal::open_checkpoint(&bytes)? else {
                return Ok(false);
            };
            steps.push((Some(head.roster), delta, end));
            (fresh, start) = (Some((head.store, head.runs)), end);
        }
        let records = &bytes[if is_rest { 0 } else { start.bytes as usize }..];
        journal::walk(start, records, |head, delta, end| steps.push((head.roster, delta, end)))?;
        if steps.last().is_none_or(|step| step.2 != tip) {
            return Ok(false);
        }
        let mut layouts = if is_rest { self.state().layouts.clone() } else { BTreeMap::new() };
        let decode =
            |(roster, delta, end)| Some((roster, wire::decode_delta(delta, &mut layouts)?, end));
        let steps: Option<Vec<(_, _, Tip)>> = steps.into_iter().map(decode).collect();
        let steps = steps.ok_or_else(|| {
            Error::corrupt("a record of the catalog passes its checksum but makes no sense")
        })?;
        let tips: Vec<_> = steps.iter().map(|step| step.2).collect();
        let apply = |state: &mut State| {
            let each =
                steps.into_iter().map(|(roster, delta, end)| state.apply(end, roster, delta));
            each.filter(|&has_moved| has_moved).count() > 0
        };
        let Some((store, runs)) = fresh else {
            let has_moved = apply(&mut self.state.write());
            self.generation.fetch_add(has_moved.into(), Release);
            Arc::make_mut(&mut journal.bytes).extend(bytes);
            journal.tips.extend(tips);
            return Ok(true);
        };
        let old_runs = self.state().runs.clone();
        let reuse =
            |at| old_runs.iter().find(|run| run.at == at).cloned().unwrap_or_else(|| Run::new(at));
        let mut state =
            State { store, runs: runs.iter().copied().map(reuse).collect(), ..State::default() };
        apply(&mut state);
        let old_state = std::mem::replace(&mut *self.state.write(), state);
        self.generation.fetch_add(1, Release);
        drop(old_state);
        *journal = Journal { bytes: Arc::new(bytes), tips };
        for run in old_runs.iter().filter(|run| !runs.contains(&run.at)) {
            self.nodes().iter().for_each(|node| node.io.forget(run.at.file()));
        }
        Ok(true)
    }
}

fn commonest_store(answers: &[std::io::Result<Probe>]) -> Result<StoreId> {
    let mut votes: BTreeMap<StoreId, usize> = BTreeMap::new();
    for probe in answers.iter().flatten() {
        if let Marking::Marked(marker) = probe.marking {
            *votes.entry(marker.store).or_default() += 1;
        }
    }
    let most = votes.values().copied().max();
    let mut leaders = votes.into_iter().filter(|&(_, count)| Some(count) == most);
    match (leaders.next(), leaders.next()) {
        (_, Some(_)) => {
            Err(Error::invalid("the nodes belong to different stores; list only those of one"))
        }
        (leader, None) => Ok(leader.map(|(store, _)| store).unwrap_or_default()),
    }
}
