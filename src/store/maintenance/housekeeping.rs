//! The upkeep that commits do by themselves, so that an idle store needs no thread.
//!
//! Invariant: garbage stays within the size of the live data, plus a fixed amount a node. One
//! committer starts on it before that, and the others wait for it only at the bound.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;

use super::Maintenance;
use super::job::Job;
use super::rewrite::Rewriter;
use crate::Result;
use crate::node::Ticket;
use crate::store::Store;

/// After upkeep fails or achieves nothing, commits are spared it for this long.
const REST: Duration = Duration::from_secs(10);

/// Holds the time until which to rest.
#[derive(Default)]
pub(crate) struct Housekeeper(Mutex<Duration>);

/// How much there is to do.
struct Chores {
    has_garbage: bool,
    is_at_bound: bool,
    has_small_packs: bool,
    /// Whether many small objects have gone into runs without being packed.
    has_old_inline: bool,
}

impl Chores {
    fn any(&self) -> bool {
        self.has_garbage || self.has_small_packs || self.has_old_inline
    }
}

impl Store {
    /// Never fails: the commit that it follows has succeeded, and a later one tries again.
    pub(in crate::store) fn keep_house(&self) {
        let (catalog, chores) = (&self.0.catalog, self.chores());
        if !chores.any() && !catalog.is_checkpoint_due() {
            return;
        }
        let resting = if chores.is_at_bound {
            Some(self.0.housekeeper.0.lock())
        } else {
            self.0.housekeeper.0.try_lock()
        };
        let Some(mut rest_until) = resting else { return };
        let options = Maintenance::new();
        let mut job = Job::new(self, &options);
        job.reads_back = false;
        if job.now() >= *rest_until {
            let outcome = job.do_chores();
            if let Err(error) = &outcome {
                tracing::debug!(target: "duplet", "upkeep must wait: {error}");
            }
            if outcome.is_err() || job.failures() > 0 {
                *rest_until = job.now() + REST;
            }
        }
        self.checkpoint_quietly();
    }

    pub(super) fn checkpoint_quietly(&self) {
        if let Err(error) = self.0.catalog.checkpoint_if_due() {
            tracing::warn!(target: "duplet", "cannot make a checkpoint: {error}");
        }
    }

    fn chores(&self) -> Chores {
        let (state, tuning) = (self.0.catalog.state(), &self.0.options.tuning);
        let (garbage, slack) =
            (state.usage.garbage_bytes, tuning.garbage_bytes * state.roster.seats.len() as u64);
        let bound = state.usage.stored_bytes.saturating_sub(garbage) + slack;
        // These two read the whole catalog, so a large one waits until that is worth it.
        let objects = state.summary.objects;
        Chores {
            has_garbage: garbage > bound / 4 * 3,
            is_at_bound: garbage > bound,
            has_small_packs: state.usage.small_packs
                > tuning.small_packs.max(objects / 1024) + state.layouts.len() as u64,
            has_old_inline: state.summary.inline_bytes
                > (4 * tuning.journal_bytes).max(objects.saturating_mul(64)),
        }
    }
}

impl Job<'_> {
    fn do_chores(&self) -> Result<()> {
        if self.store.0.catalog.is_checkpoint_due() {
            self.pack_recent_inline()?;
        }
        let chores = self.store.chores();
        if chores.any() {
            let mut chosen =
                if chores.has_garbage { self.emptiest_packs() } else { BTreeSet::new() };
            chosen.extend(if chores.has_small_packs { self.mergeable_packs() } else { Vec::new() });
            self.rewrite_packs(&chosen, chores.has_old_inline)?;
        }
        if chores.has_garbage {
            self.sweep()?;
        }
        if chores.has_small_packs && self.store.chores().has_small_packs {
            return Err(crate::Error::invalid("the small packs cannot be made larger"));
        }
        Ok(())
    }

    /// Before a checkpoint would copy them into a run on every node.
    fn pack_recent_inline(&self) -> Result<()> {
        let entries = self.store.0.catalog.recent_inline_entries()?;
        let bytes: u64 = entries.iter().map(|(_, entry)| entry.body.inline_bytes()).sum();
        if bytes <= 2 * self.store.0.options.tuning.inline_bytes as u64 {
            return Ok(());
        }
        let mut rewriter = Rewriter::new(self, &self.store.layout());
        entries.iter().try_for_each(|(key, entry)| rewriter.add(key, entry, true, |_| false))?;
        rewriter.commit()
    }

    /// The packs with the greatest share of garbage, enough of them to halve it.
    fn emptiest_packs(&self) -> BTreeSet<Ticket> {
        let state = self.store.0.catalog.state();
        let share = |pack: &crate::catalog::PackRecord| {
            pack.dead_bytes() as f64 / pack.geometry.user_bytes as f64
        };
        let mut packs: Vec<_> =
            state.packs.iter().filter(|(_, pack)| pack.dead_bytes() > 0).collect();
        packs.sort_by(|one, two| share(two.1).total_cmp(&share(one.1)));
        let mut to_free = state.usage.garbage_bytes / 2 + 1;
        let is_needed = |(_, pack): &(&Ticket, &std::sync::Arc<crate::catalog::PackRecord>)| {
            let is_needed = to_free > 0;
            to_free = to_free.saturating_sub(pack.layout.coded_bytes(pack.dead_bytes()));
            is_needed
        };
        packs.into_iter().take_while(is_needed).map(|(&id, _)| id).collect()
    }
}
