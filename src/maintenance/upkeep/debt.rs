//! How much upkeep a store owes. It is worked out from the catalog's sums, with no I/O.

use crate::catalog::Catalog;

/// The thresholds of upkeep.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UpkeepLimits {
    /// The garbage that each node may hold beyond the size of its live data.
    pub garbage_bytes: u64,
    /// The number of small packs at which they are merged.
    pub small_packs: u64,
    /// One step moves about this much. `plan.rs` says when it takes all of a pack that holds more.
    pub step_bytes: u64,
    /// Inline objects that come to no more than this are not worth a pack.
    pub least_packed_bytes: u64,
}

/// One thing that piles up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Gauge {
    pub level: u64,
    /// Above this level, a step is due.
    pub due: u64,
    /// At this level, writers wait for upkeep.
    pub limit: u64,
    /// The level that is promised not to be passed. Above it, `status` says that upkeep has stalled.
    pub bound: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Debt {
    /// In coded bytes, on all nodes together.
    pub garbage: Gauge,
    pub small_packs: Gauge,
    /// The bytes of the objects that ride in the catalog.
    pub inline: Gauge,
    /// The bytes of the journal's records.
    pub journal: Gauge,
    pub objects: u64,
}

impl Gauge {
    /// The limit leaves room below the bound for the commits and the new pack that are under way.
    pub fn of_garbage(garbage_bytes: u64, stored_bytes: u64, slack_bytes: u64) -> Self {
        let bound = stored_bytes.saturating_sub(garbage_bytes) + slack_bytes;
        Self { level: garbage_bytes, due: bound / 4 * 3, limit: bound / 8 * 7, bound }
    }

    /// A gauge whose bound is twice the level at which a step is due.
    pub fn due_at(due: u64, level: u64) -> Self {
        Self { level, due, limit: due.saturating_add(due / 2), bound: due.saturating_mul(2) }
    }

    /// How far the level is above that at which a step is due.
    pub fn excess(self) -> u64 {
        self.level.saturating_sub(self.due)
    }

    pub fn is_due(self) -> bool {
        self.level > self.due
    }

    pub fn is_over_bound(self) -> bool {
        self.level > self.bound
    }

    /// Zero until a step is due, and one at the limit.
    pub fn pressure(self) -> f64 {
        self.excess() as f64 / self.limit.saturating_sub(self.due).max(1) as f64
    }
}

impl Debt {
    pub fn of(catalog: &Catalog, limits: UpkeepLimits) -> Self {
        let (has_index, state) = (catalog.has_pack_index(), catalog.state());
        let (usage, objects) = (&state.usage, state.entries());
        let slack_bytes = limits.garbage_bytes * state.roster.seats.len() as u64;
        // Work that scans every key waits, in a large store, until there is enough to pay for that.
        let small_packs = limits.small_packs.max(if has_index { 0 } else { objects / 1024 });
        let journal_bytes = catalog.cluster.config.journal_bytes;
        let inline_bytes = journal_bytes
            .saturating_mul(4)
            .max(objects.saturating_mul(64))
            .max(limits.least_packed_bytes);
        // Writers go on while a checkpoint is made, so the journal has twice its usual room.
        let journal_room = journal_bytes.max(state.checkpoint_bytes).saturating_mul(2);
        Self {
            garbage: Gauge::of_garbage(usage.garbage_bytes, usage.stored_bytes, slack_bytes),
            // The last small pack of each layout has no other to merge with.
            small_packs: Gauge::due_at(small_packs + state.layouts.len() as u64, usage.small_packs),
            inline: Gauge::due_at(inline_bytes, state.summary.inline_bytes),
            journal: Gauge::due_at(journal_room, state.journal_bytes - state.checkpoint_bytes),
            objects,
        }
    }

    /// The gauges that rewriting packs brings down.
    fn of_packs(&self) -> [Gauge; 3] {
        [self.garbage, self.small_packs, self.inline]
    }

    pub fn pack_pressure(&self) -> f64 {
        self.of_packs().map(Gauge::pressure).into_iter().fold(0.0, f64::max)
    }

    /// Whether more rewriting of any kind is owed than was `earlier`.
    pub fn has_grown_since(&self, earlier: &Self) -> bool {
        self.of_packs()
            .into_iter()
            .zip(earlier.of_packs())
            .any(|(now, then)| now.excess() > then.excess())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garbage_is_due_and_then_at_its_limit_before_it_is_as_large_as_the_live_data() {
        let with = |garbage| Gauge::of_garbage(garbage, 700 + garbage, 100);
        assert_eq!([600, 650, 700, 800].map(|it| with(it).pressure()), [0.0, 0.5, 1.0, 2.0]);
        assert_eq!([600, 601].map(|it| with(it).is_due()), [false, true]);
        assert_eq!([800, 801].map(|it| with(it).is_over_bound()), [false, true]);
    }

    #[test]
    fn debt_grows_only_by_what_is_above_the_level_that_is_due() {
        let with = |level| Debt { small_packs: Gauge::due_at(10, level), ..Debt::default() };
        assert!(!with(10).has_grown_since(&with(2)));
        assert!(with(11).has_grown_since(&with(2)));
        assert!(!with(50).has_grown_since(&with(50)));
    }
}
