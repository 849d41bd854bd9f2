//! Surveys the nodes. Takes no lock on any.
//!
//! Invariant: a survey waits for every node that answers in good time, not just for R of them,
//! since a node that was rolled back looks sound.

use super::Catalog;
use super::marker::Marking;
use super::probe::Probe;
use super::refresh::Look;
use super::roster::Seat;
use super::view::{ClusterView, NodeState};
use crate::format::StoreId;
use crate::node::{Answers, Node, Queue, ask_all};
use crate::runtime::Wait;
use crate::{Error, Result};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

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

impl Catalog {
    /// Looks at every listed node, and makes the result the current view.
    pub(super) fn survey(&self, look: Look) -> Result<Arc<ClusterView>> {
        let nodes = self.nodes();
        let mut view = self.look_at(&nodes, look)?;
        // A new disk may have been marked and seated between the look at it and at the others.
        let has_lost_its_disk = |seat: &Seat| {
            view.holder(seat.id).is_none() && view.predecessors(seat.id).next().is_some()
        };
        if view.roster.seats.iter().any(has_lost_its_disk) && view.roster != self.view().roster {
            view = self.look_at(&nodes, look)?;
        }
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
            // A retired disk may be listed to lend its shards, or until a replace has ended.
            let is_amiss = |found: &&super::ProbedNode| match found.state {
                NodeState::Retired => found.seat.is_some() && !found.is_sound,
                // So may a blank one that is about to be added.
                NodeState::Absent => found.seat.is_some() || !found.is_blank(),
                state => !state.is_in_use(),
            };
            for found in view.found.iter().filter(is_amiss) {
                let is_same = |it: &super::ProbedNode| {
                    // A node that has just been retired is no news to whoever asked for that.
                    let is_retiring = found.state == NodeState::Retired && it.state.is_in_use();
                    Arc::ptr_eq(&it.node, &found.node) && (it.state == found.state || is_retiring)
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

    fn look_at(&self, nodes: &[Arc<Node>], look: Look) -> Result<ClusterView> {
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
                _ => Err(crate::runtime::hung()),
            });
            view_of(so_far.collect()).is_ok_and(|view| {
                let holders = view.holders().map(|(seat, _)| seat);
                let can_read = view.is_current || (self.config.stale_ok && view.best.is_some());
                can_read && (look != Look::ToWrite || view.roster.is_write_quorum(holders))
            })
        };
        let has_buckets = nodes.iter().any(|node| node.is_bucket());
        let is_reader = matches!(look, Look::ForNews | Look::ToRead);
        let wait = if is_reader && !has_buckets { Wait::ReadProbe } else { Wait::WriteProbe };
        let probe = move |index: usize, node: &Node| {
            let known = known[index].as_ref();
            if let Some(known) = known.filter(|_| look == Look::ForNews && node.is_bucket())
                && let Some(probe) = known.follow(node)?
            {
                return Ok(probe);
            }
            Probe::take(node, known.and_then(Probe::whole))
        };
        view_of(ask_all(nodes, Queue::Catalog, self.config.timeouts(wait), is_enough, probe))
    }
}
