//! The listed nodes of one handle, and the latest view of them. Probing takes no lock on any node.
//!
//! Invariant: a probe waits for every node that answers in good time, not just for R of them,
//! since a node that was rolled back looks sound.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::config::Config;
use super::marker::{Marker, Marking};
use super::probe::Probe;
use super::probed::{Disk, NodeState, ProbedNode};
use super::view::ClusterView;
use crate::format::{Role, Roster, Seat, SeatId, StoreId};
use crate::node::{Node, NodeId, Queue, ask_all, find_hung};
use crate::runtime::{Answers, Mutex, RwLock, Wait, hung};
use crate::{Error, Result};

/// The nodes are probed this often at most, if disks keep being added or replaced meanwhile.
const MOST_PROBES: usize = 8;

/// Reads the list of nodes again, given those in use. Gives `None` if it names no new one.
pub(crate) type Relist = Box<dyn Fn(&[Arc<Node>]) -> Option<Vec<Arc<Node>>> + Send + Sync>;

/// How much a probe reads, and how long it waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// As `ToRead`, but where requests are costly a journal that has only grown is all that is read.
    NewRecords,
    /// Reads what is new, and soon gives up on a slow node.
    ToRead,
    /// Reads what is new, and waits for W nodes.
    ToWrite,
    /// Reads every journal from its start.
    Thorough,
}

pub(crate) struct Cluster {
    pub config: Config,
    /// Rises whenever a shard may have moved or gone, or a node has come or gone.
    pub generation: AtomicU64,
    /// The store and its roster, as of the last commit that this handle has taken on.
    membership: RwLock<(StoreId, Arc<Roster>)>,
    view: RwLock<Arc<ClusterView>>,
    nodes: Mutex<Vec<Arc<Node>>>,
    relist: Option<Relist>,
    /// The nodes that did not wake the last time that they were waited for.
    given_up_on: Mutex<Vec<NodeId>>,
    /// Cleared by the first probe for a write or for maintenance. Those work from the latest view, so
    /// no hasty probe in between may then take a slow node out of it.
    only_reads: AtomicBool,
}

impl Cluster {
    /// `store` says which store is meant. Without it, that is the one which most nodes belong to.
    pub fn new(
        config: Config,
        nodes: Vec<Arc<Node>>,
        store: Option<StoreId>,
        relist: Option<Relist>,
    ) -> Self {
        Self {
            config,
            generation: AtomicU64::new(0),
            membership: RwLock::new((store.unwrap_or_default(), Arc::default())),
            view: RwLock::new(Arc::default()),
            nodes: Mutex::new(nodes),
            relist,
            given_up_on: Mutex::default(),
            only_reads: AtomicBool::new(true),
        }
    }

    pub fn store(&self) -> StoreId {
        self.membership.read().0
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.membership.read().1.clone()
    }

    /// The log calls this when it takes on a commit that gives a roster.
    pub fn set_membership(&self, store: StoreId, roster: Arc<Roster>) {
        *self.membership.write() = (store, roster);
    }

    /// The nodes, as they were last seen.
    pub fn view(&self) -> Arc<ClusterView> {
        self.view.read().clone()
    }

    /// Whether `seat` may be given a shard that was written to `disk`, or with `None` a shard that
    /// is yet to be written. That very disk must hold the seat, and no other may have turned up at
    /// its location, since the shard may then have gone to either.
    pub fn is_seated(&self, seat: SeatId, disk: Option<&Disk>) -> bool {
        let roster = self.roster();
        let Some(seat) = roster.seat(seat).filter(|seat| seat.role != Role::Leaving) else {
            return false;
        };
        let Some(disk) = disk else { return true };
        let now_there = self.view().at(&disk.node).and_then(ProbedNode::disk);
        seat.disk == disk.id && now_there.is_none_or(|there| there.id == disk.id)
    }

    /// Whether the disk with this marker holds a seat in this store, or is to replace one that does.
    pub fn counts_on(&self, marker: &Marker) -> bool {
        let seated = self.roster().seat(marker.seat).map(|seat| seat.disk);
        marker.store == self.store()
            && seated.is_some_and(|it| it == marker.disk || Some(it) == marker.replaces)
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        self.nodes.lock().clone()
    }

    /// Changes the nodes that later probes look at.
    pub fn edit_nodes(&self, edit: impl FnOnce(&mut Vec<Arc<Node>>)) {
        edit(&mut self.nodes.lock());
    }

    /// Takes on the nodes that another process has listed.
    pub fn relist(&self) {
        let mut nodes = self.nodes.lock();
        if let Some(listed) = self.relist.as_ref().and_then(|relist| relist(&nodes)) {
            *nodes = listed;
        }
    }

    /// Gives each node with a probe or a commit stuck on it the time to wake. Returns those that
    /// do not, and warns of them.
    pub fn wait_for_sleepers(&self) -> Vec<NodeId> {
        let (nodes, timeouts) = (self.nodes(), self.config.timeouts(Wait::Maintenance));
        let (view, mut hung) = (self.view(), Vec::new());
        for (node, is_hung) in nodes.iter().zip(find_hung(&nodes, Queue::Catalog, timeouts)) {
            if is_hung {
                hung.push(node.id);
            }
        }
        let known = std::mem::replace(&mut *self.given_up_on.lock(), hung.clone());
        for found in &view.found {
            if hung.contains(&found.node.id) && !known.contains(&found.node.id) {
                let (node, location, time) = (name_of(found), &found.node.location, timeouts.grace);
                tracing::warn!(target: "duplet", node, "{node} at {location:?} is hung: it has not answered for {time:?}");
            }
        }
        hung
    }

    /// Waits for the nodes that `view` calls hung, and says whether one is worth probing again.
    pub fn has_a_sleeper_woken(&self, view: &ClusterView) -> bool {
        let silent = || view.found.iter().filter(|found| found.state == NodeState::Hung);
        if silent().next().is_none() {
            return false;
        }
        let hung = self.wait_for_sleepers();
        silent().any(|found| !hung.contains(&found.node.id))
    }

    /// Probes every listed node, and makes the result the current view. The nodes answer at different
    /// instants, so it probes again if a disk may have come or gone in between.
    pub fn probe_all(&self, depth: Depth) -> Result<Arc<ClusterView>> {
        let (mut nodes, mut earlier) = (self.nodes(), self.view());
        let mut view = Arc::new(self.probe(&nodes, depth)?);
        for _ in 1..MOST_PROBES {
            // Another process may have added or replaced a node.
            let is_short = !view.is_complete() || !view.is_current;
            let listed = self.relist.as_ref().filter(|_| is_short).and_then(|it| it(&nodes));
            let may_be_torn = may_have_missed_a_new_disk(&view, &earlier.roster)
                || may_have_missed_an_old_disk(&view, &earlier);
            if listed.is_none() && !may_be_torn {
                break;
            }
            let next = self.probe(listed.as_ref().unwrap_or(&nodes), depth)?;
            earlier = std::mem::replace(&mut view, Arc::new(next));
            if let Some(listed) = listed {
                self.nodes.lock().clone_from(&listed);
                nodes = listed;
            }
        }
        let mut current = self.view.write();
        if view.taken >= current.taken {
            let previous = std::mem::replace(&mut *current, view.clone());
            self.generation.fetch_add((!view.has_same_holders(&previous)).into(), Release);
            drop(current);
            warn_of_changes(&previous, &view);
        }
        Ok(view)
    }

    fn probe(&self, nodes: &[Arc<Node>], depth: Depth) -> Result<ClusterView> {
        let (taken, previous) = (self.config.environment.elapsed(), self.view());
        let earlier_probe = |node: &Arc<Node>| match depth {
            Depth::Thorough => None,
            _ => previous.at(node).filter(|found| found.whole().is_some())?.probe.clone(),
        };
        let earlier: Vec<_> = nodes.iter().map(earlier_probe).collect();
        let (store, roster) = self.membership.read().clone();
        let view_of = |answers: Vec<io::Result<Probe>>| {
            let store =
                if store == StoreId::default() { commonest_store(&answers)? } else { store };
            ClusterView::new(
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
                _ => Err(hung()),
            });
            view_of(so_far.collect()).is_ok_and(|view| {
                let holders = view.holders().map(|(seat, _)| seat);
                let can_read = view.is_current || (self.config.stale_ok && view.best.is_some());
                can_read && (depth != Depth::ToWrite || view.roster.is_write_quorum(holders))
            })
        };
        let is_remote = nodes.iter().any(|node| node.capabilities().has_costly_requests);
        if matches!(depth, Depth::ToWrite | Depth::Thorough) {
            self.only_reads.store(false, Relaxed);
        }
        let is_reader = self.only_reads.load(Relaxed);
        let wait = if is_reader && !is_remote { Wait::ReadProbe } else { Wait::WriteProbe };
        let probe_node = move |index: usize, node: &Node| {
            let earlier = earlier[index].as_ref();
            if depth == Depth::NewRecords
                && node.capabilities().has_costly_requests
                && let Some(earlier) = earlier
                && let Some(probe) = earlier.follow(node)?
            {
                return Ok(probe);
            }
            Probe::take(node, earlier.and_then(Probe::whole))
        };
        view_of(ask_all(nodes, Queue::Catalog, self.config.timeouts(wait), is_enough, probe_node))
    }
}

/// A new disk may have been marked and seated between its own probe and those of the others. `known` is
/// the roster from before the probe.
fn may_have_missed_a_new_disk(view: &ClusterView, known: &Roster) -> bool {
    let is_added =
        |seat: &Seat| !known.seats.is_empty() && known.seats.iter().all(|it| it.id != seat.id);
    let may_be_missed = |seat: &Seat| {
        view.holder(seat.id).is_none()
            && (is_added(seat) || view.predecessors(seat.id).next().is_some())
    };
    *view.roster != *known && view.roster.seats.iter().any(may_be_missed)
}

/// An old disk may have been replaced and taken out between the probes of the others and its own, so
/// that no answer shows the change. A lack of quorum is thus believed only when it is seen twice.
fn may_have_missed_an_old_disk(view: &ClusterView, earlier: &ClusterView) -> bool {
    let answer = |it: &ProbedNode| (it.node.id, it.marker, it.whole().map(|whole| whole.tip));
    !view.is_current
        && view.found.iter().any(|found| found.state == NodeState::Absent)
        && !view.found.iter().map(answer).eq(earlier.found.iter().map(answer))
}

fn commonest_store(answers: &[io::Result<Probe>]) -> Result<StoreId> {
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

/// Warns once of each node that has fallen out of use.
fn warn_of_changes(previous: &ClusterView, view: &ClusterView) {
    for found in &view.found {
        let is_amiss = match found.state {
            // A retired disk may be listed to lend its shards, or until a replace has ended.
            NodeState::Retired => found.seat.is_some() && !found.is_sound,
            // A blank disk may be listed because it is about to be added.
            NodeState::Absent => found.seat.is_some() || !found.is_blank(),
            state => !state.is_in_use(),
        };
        // A node that has just been retired is no news to whoever asked for that.
        let is_known = previous.at(&found.node).is_some_and(|then| {
            then.state == found.state
                || (found.state == NodeState::Retired && then.state.is_in_use())
        });
        if is_amiss
            && !is_known
            && let Some(remark) = &found.remark
        {
            let (node, location, state) = (name_of(found), &found.node.location, found.state);
            let may_wake = state == NodeState::Hung;
            tracing::warn!(target: "duplet", node, may_wake, "{node} at {location:?} is {state}: {remark}");
        }
    }
}

fn name_of(found: &ProbedNode) -> String {
    found.seat.map_or("a node".to_owned(), |seat| seat.to_string())
}
