//! The upkeep that commits do by themselves, so that an idle store needs no thread.
//!
//! Invariant: garbage stays within the size of the live data, plus a fixed amount a node. One
//! committer starts on it before that, and the others wait for it only at the bound.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Maintenance;
use super::job::Job;
use super::rewrite::Rewriter;
use crate::format::PackId;
use crate::runtime::Mutex;
use crate::store::Store;
use crate::store::placement::Room;
use crate::{Error, Result};

/// After upkeep fails or achieves nothing, commits are spared it for this long.
const REST: Duration = Duration::from_secs(10);

/// On a full disk, a journal that has grown by this share of the catalog is checkpointed.
const FULL_JOURNAL_SHARE: u64 = 8;
const LEAST_FULL_JOURNAL_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub(crate) struct Housekeeper {
    /// The time until which to rest. Whoever does the upkeep holds this lock.
    rest_until: Mutex<Duration>,
    /// Why the last upkeep of this handle failed, if it did.
    failure: Mutex<Option<Error>>,
}

/// How much there is to do.
struct CompactionTriggers {
    has_garbage: bool,
    is_at_bound: bool,
    has_small_packs: bool,
    /// Whether many small objects have gone into runs without being packed.
    has_old_inline: bool,
    /// Whether there are twice as many small packs or small objects as call for upkeep.
    are_overdue: bool,
}

impl CompactionTriggers {
    fn any(&self) -> bool {
        self.has_garbage || self.has_small_packs || self.has_old_inline
    }
}

impl Store {
    /// Never fails: the commit that it follows has succeeded, and a later one tries again.
    pub(in crate::store) fn keep_house(&self, has_grown: bool) {
        if !has_grown {
            self.shorten_journal_if_full();
        }
        self.do_what_is_due();
        self.0.catalog.keep_workspace();
    }

    /// The warning that is due if upkeep has been failing.
    pub(in crate::store) fn stalled_upkeep(&self) -> Option<String> {
        let (chores, failure) = (self.chores(), self.0.housekeeper.failure.lock().clone());
        let what = if chores.is_at_bound {
            "deleted objects take more space than the live ones"
        } else if self.0.catalog.is_checkpoint_overdue() {
            "the journal is long overdue for a checkpoint"
        } else if chores.are_overdue {
            "small objects and small packs have piled up"
        } else if failure.is_some() && chores.any() {
            "its last attempt failed"
        } else {
            return None;
        };
        let cause = failure.map(|error| format!(" ({error})")).unwrap_or_default();
        Some(format!(
            "upkeep has stalled: {what}{cause}; `duplet compact` does it, or says why it cannot"
        ))
    }

    /// On full disks, deletes lengthen the journal at the cost of the reserve. A checkpoint gives
    /// most of that back, so one is made while the working space still has room for it.
    fn shorten_journal_if_full(&self) {
        let (inner, catalog) = (&*self.0, &self.0.catalog);
        let (records_bytes, recent_bytes, run_bytes) = {
            let state = catalog.state();
            (state.journal_bytes - state.checkpoint_bytes, state.recent_bytes(), state.run_bytes())
        };
        if records_bytes < LEAST_FULL_JOURNAL_BYTES.max(run_bytes / FULL_JOURNAL_SHARE) {
            return;
        }
        let (rooms, fixed_bytes) =
            (inner.rooms(&catalog.view()), inner.options.tuning.reserve_bytes as u64);
        let is_full = |room: &&Room| {
            room.site.free_bytes.is_some_and(|free| free < records_bytes + fixed_bytes)
        };
        let usable = |room: &Room| {
            room.site.free_bytes.unwrap_or(0) + room.reserved_bytes.saturating_sub(fixed_bytes)
        };
        let outcome = match rooms.iter().filter(is_full).map(usable).min() {
            Some(room) if room > recent_bytes.saturating_add(run_bytes) => {
                catalog.with_workspace(|| catalog.checkpoint_fully())
            }
            Some(room) if room > recent_bytes => {
                catalog.with_workspace(|| catalog.checkpoint_frugally())
            }
            _ => Ok(()),
        };
        if let Err(error) = outcome {
            tracing::warn!(target: "duplet", "cannot make a checkpoint: {}", error.of_one_step());
        }
    }

    fn do_what_is_due(&self) {
        let (catalog, chores) = (&self.0.catalog, self.chores());
        if !chores.any() && !catalog.is_checkpoint_due() {
            return;
        }
        let resting = if chores.is_at_bound {
            Some(self.0.housekeeper.rest_until.lock())
        } else {
            self.0.housekeeper.rest_until.try_lock()
        };
        let Some(mut rest_until) = resting else { return };
        let options = Maintenance::new();
        let job = Job::new(self, &options);
        if job.now() >= *rest_until {
            let failure = job.do_chores().err().or_else(|| job.report.borrow_mut().failures.pop());
            let failure = failure.map(Error::of_one_step);
            let before =
                std::mem::replace(&mut *self.0.housekeeper.failure.lock(), failure.clone());
            if let Some(error) = failure {
                *rest_until = job.now() + REST;
                if before.is_none() {
                    tracing::warn!(target: "duplet", "upkeep must wait: {error}");
                }
            }
        }
        self.checkpoint_quietly();
    }

    pub(in crate::store) fn checkpoint_quietly(&self) {
        if let Err(error) = self.0.catalog.checkpoint_if_due() {
            tracing::warn!(target: "duplet", "cannot make a checkpoint: {}", error.of_one_step());
        }
    }

    fn chores(&self) -> CompactionTriggers {
        let (state, tuning) = (self.0.catalog.state(), &self.0.options.tuning);
        let (garbage, slack) =
            (state.usage.garbage_bytes, tuning.garbage_bytes * state.roster.seats.len() as u64);
        let bound = state.usage.stored_bytes.saturating_sub(garbage) + slack;
        // These two read the whole catalog, so a large one waits until that is worth it.
        let objects = state.summary.objects;
        let most_small_packs = tuning.small_packs.max(objects / 1024) + state.layouts.len() as u64;
        let most_inline_bytes = (4 * tuning.journal_bytes).max(objects.saturating_mul(64));
        let (small_packs, inline_bytes) = (state.usage.small_packs, state.summary.inline_bytes);
        CompactionTriggers {
            has_garbage: garbage > bound / 4 * 3,
            is_at_bound: garbage > bound,
            has_small_packs: small_packs > most_small_packs,
            has_old_inline: inline_bytes > most_inline_bytes,
            are_overdue: small_packs / 2 > most_small_packs || inline_bytes / 2 > most_inline_bytes,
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
            return Err(Error::invalid("the small packs cannot be made larger"));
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
    fn emptiest_packs(&self) -> BTreeSet<PackId> {
        let state = self.store.0.catalog.state();
        let share = |pack: &crate::catalog::PackRecord| {
            pack.dead_bytes() as f64 / pack.geometry.user_bytes as f64
        };
        let mut packs: Vec<_> =
            state.packs.iter().filter(|(_, pack)| pack.dead_bytes() > 0).collect();
        packs.sort_by(|one, two| share(two.1).total_cmp(&share(one.1)));
        let mut to_free = state.usage.garbage_bytes / 2 + 1;
        let is_needed = |(_, pack): &(&PackId, &std::sync::Arc<crate::catalog::PackRecord>)| {
            let is_needed = to_free > 0;
            to_free = to_free.saturating_sub(pack.layout.coded_bytes(pack.dead_bytes()));
            is_needed
        };
        packs.into_iter().take_while(is_needed).map(|(&id, _)| id).collect()
    }
}
