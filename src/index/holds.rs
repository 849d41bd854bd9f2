//! Counts who still reads a state or a pack that commits have left behind. It does no I/O.
//!
//! Invariant: a dropped pack is handed out for removal once only, after its commit has surely
//! succeeded and when nothing holds it. Holds live in memory, so they bind only their own handle.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::reader::Packs;
use super::state::State;
use crate::format::{PackId, PackRecord, Rank, RunRef};
use crate::runtime::Mutex;

#[derive(Default)]
pub(crate) struct Holds(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    states: BTreeMap<Rank, StateHold>,
    /// How many holds there are on each pack that has any.
    packs: BTreeMap<PackId, usize>,
    dropped: BTreeMap<PackId, Dropped>,
}

struct StateHold {
    state: Arc<State>,
    count: usize,
    /// Its packs that have been dropped since. It has one hold on each.
    packs: Vec<PackId>,
}

struct Dropped {
    /// Its last record. A held state's own may be from before a shard moved.
    record: Arc<PackRecord>,
    /// False until the commit is known to have succeeded, which may be never.
    is_certain: bool,
}

impl Holds {
    /// Holds the state that `current` gives. That runs under the lock, so whoever publishes a later
    /// state and then asks for the holds sees this one.
    pub(super) fn hold_state(&self, current: impl FnOnce() -> Arc<State>) -> Arc<State> {
        let mut inner = self.0.lock();
        let state = current();
        let new = || StateHold { state: state.clone(), count: 0, packs: Vec::new() };
        inner.states.entry(state.rank).or_insert_with(new).count += 1;
        state
    }

    /// Returns the packs whose shards may now be removed.
    pub fn release_state(&self, state: &State) -> Packs {
        let mut inner = self.0.lock();
        let Entry::Occupied(mut hold) = inner.states.entry(state.rank) else {
            unreachable!("only a state that is held is released")
        };
        hold.get_mut().count -= 1;
        let packs = if hold.get().count == 0 { hold.remove().packs } else { Vec::new() };
        inner.release(&packs)
    }

    /// The caller must hold a state that has these packs.
    pub fn hold_packs(&self, packs: &[PackId]) {
        let mut inner = self.0.lock();
        for &id in packs {
            *inner.packs.entry(id).or_default() += 1;
        }
    }

    /// Returns the packs whose shards may now be removed.
    pub fn release_packs(&self, packs: &[PackId]) -> Packs {
        self.0.lock().release(packs)
    }

    /// Keeps the records of packs that a commit is about to drop, so that there is no moment at
    /// which their readers can find none.
    pub fn expect_drop(&self, packs: &Packs) {
        for (id, record) in packs {
            self.0
                .lock()
                .dropped
                .insert(*id, Dropped { record: record.clone(), is_certain: false });
        }
    }

    /// Takes note that the commit has succeeded, and returns the packs whose shards may be removed
    /// at once. `has` says whether a state has a pack, and may do I/O.
    pub fn confirm_drop(&self, packs: Packs, has: impl Fn(&Arc<State>, PackId) -> bool) -> Packs {
        let (states, mut unheld) = (self.states(), Vec::new());
        for (id, record) in packs {
            let holders: Vec<_> = states.iter().filter(|state| has(state, id)).collect();
            let inner = &mut *self.0.lock();
            for state in holders {
                if let Some(hold) = inner.states.get_mut(&state.rank) {
                    hold.packs.push(id);
                    *inner.packs.entry(id).or_default() += 1;
                }
            }
            if inner.packs.contains_key(&id) {
                inner.dropped.insert(id, Dropped { record, is_certain: true });
            } else {
                inner.dropped.remove(&id);
                unheld.push((id, record));
            }
        }
        unheld
    }

    /// The last record of a pack that this handle has dropped, and whose shards it has not removed.
    pub fn dropped_pack(&self, id: PackId) -> Option<Arc<PackRecord>> {
        self.0.lock().dropped.get(&id).map(|dropped| dropped.record.clone())
    }

    /// The packs that are, or may be, dropped and still held. `has` is as for [`Self::confirm_drop`].
    pub fn held_packs(&self, has: impl Fn(&Arc<State>, PackId) -> bool) -> Vec<Arc<PackRecord>> {
        let states = self.states();
        let dropped: Vec<_> =
            self.0.lock().dropped.iter().map(|(&id, it)| (id, it.record.clone())).collect();
        // A hold passes from a state to a pack and never back, so the states are asked first.
        let is_held = |id: PackId| {
            states.iter().any(|state| has(state, id)) || self.0.lock().packs.contains_key(&id)
        };
        dropped.into_iter().filter(|(id, _)| is_held(*id)).map(|(_, record)| record).collect()
    }

    /// The space on all nodes that only holds keep in use.
    pub fn held_bytes(&self) -> u64 {
        let inner = self.0.lock();
        inner.dropped.values().filter(|it| it.is_certain).map(|it| it.record.stored_bytes()).sum()
    }

    pub(super) fn runs(&self) -> Vec<RunRef> {
        self.states().iter().flat_map(|state| state.runs.iter().map(|run| run.at)).collect()
    }

    fn states(&self) -> Vec<Arc<State>> {
        self.0.lock().states.values().map(|hold| hold.state.clone()).collect()
    }
}

impl Inner {
    fn release(&mut self, packs: &[PackId]) -> Packs {
        let mut unheld = Vec::new();
        for &id in packs {
            let count = self.packs.get_mut(&id).expect("only a pack that is held is released");
            *count -= 1;
            if *count > 0 {
                continue;
            }
            self.packs.remove(&id);
            if let Entry::Occupied(dropped) = self.dropped.entry(id)
                && dropped.get().is_certain
            {
                unheld.push((id, dropped.remove().record));
            }
        }
        unheld
    }
}
