//! Chooses upkeep's next rewrite. It is a pure function, like the plans of other maintenance.

use super::debt::{Debt, Gauge};
use crate::maintenance::plan::rewrites::{
    Candidate, how_many_fit, how_many_within, mergeable_layouts, room_for,
};

/// A step that scans every key may move this much more for each, which pays for the scan.
const SCAN_BYTES_PER_OBJECT: u64 = 256;

/// When garbage is due, the average pack is over 40% garbage. A pack with under a quarter is not
/// worth its rewrite.
const LEAST_GARBAGE_SHARE: u64 = 4;

/// What a step may choose from.
#[derive(Default)]
pub(super) struct Choices {
    /// The greatest share of garbage first.
    pub emptiest: Vec<Candidate>,
    pub small: Vec<Candidate>,
    /// Of each node.
    pub free_bytes: Vec<u64>,
    /// Whether the objects in a pack can be found without a scan of all keys.
    pub has_pack_index: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    CollectGarbage(Vec<Candidate>),
    /// Moves about this much out of a pack that has more, and leaves the rest to later steps.
    CollectPart {
        pack: Candidate,
        bytes: u64,
    },
    MergeSmallPacks(Vec<Candidate>),
    PackInline {
        most_bytes: u64,
    },
}

/// The step for whatever is nearest its limit, among the kinds of debt that a step can bring down.
pub(super) fn next_step(debt: &Debt, choices: Choices, step_bytes: u64) -> Option<Step> {
    let Choices { mut emptiest, mut small, free_bytes, has_pack_index } = choices;
    let scan_step_bytes = step_bytes.max(debt.objects.saturating_mul(SCAN_BYTES_PER_OBJECT));
    let step_bytes = if has_pack_index { step_bytes } else { scan_step_bytes };
    let cut_to_size = |mut packs: Vec<Candidate>, least: usize| {
        packs.truncate(how_many_within(&packs, step_bytes, |it| it.live_bytes).max(least));
        packs.truncate(how_many_fit(&packs, free_bytes.clone()).max(least));
        packs
    };

    let mut steps: Vec<(Gauge, Step)> = Vec::new();
    emptiest.retain(|pack| pack.has_garbage_over_one_in(LEAST_GARBAGE_SHARE));
    if let Some(first) = emptiest.first() {
        let bytes = first.live_bytes.div_ceil(first.live_bytes.div_ceil(step_bytes.max(1)).max(1));
        // What has been moved is garbage until all of the pack has, which must stop no writer.
        let has_headroom = debt.garbage.level + first.layout.coded_bytes(first.live_bytes - bytes)
            <= debt.garbage.limit;
        // Nor may half a rewrite use up the room of nodes that could not hold all of it.
        let has_room =
            first.new_shard_bytes() <= room_for(first.layout.nodes(), free_bytes.clone());
        let step = if bytes < first.live_bytes && has_headroom && has_room {
            Step::CollectPart { pack: first.clone(), bytes }
        } else {
            Step::CollectGarbage(cut_to_size(emptiest, 1))
        };
        steps.push((debt.garbage, step));
    }
    if let Some(layout) = mergeable_layouts(&small).first() {
        small.retain(|pack| pack.is_mergeable && pack.layout == *layout);
        steps.push((debt.small_packs, Step::MergeSmallPacks(cut_to_size(small, 2))));
    }
    steps.push((debt.inline, Step::PackInline { most_bytes: scan_step_bytes }));

    let due = steps.into_iter().filter(|(gauge, _)| gauge.is_due());
    due.max_by(|one, two| one.0.pressure().total_cmp(&two.0.pressure())).map(|(_, step)| step)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn next_step(debt: &Debt, choices: Choices) -> Option<Step> {
        super::next_step(debt, choices, 32 * MIB)
    }

    /// Packs with these user and live mebibytes.
    fn packs(sizes: &[(u64, u64)]) -> Vec<Candidate> {
        (0..)
            .zip(sizes)
            .map(|(at, it)| Candidate::sample(at, "copies:1", it.0 * MIB, it.1 * MIB))
            .collect()
    }

    fn half_mebibyte_packs(count: usize) -> Vec<Candidate> {
        (0..).take(count).map(|at| Candidate::sample(at, "copies:1", MIB / 2, MIB / 2)).collect()
    }

    fn choices(emptiest: &[(u64, u64)], small: usize) -> Choices {
        let (emptiest, small) = (packs(emptiest), half_mebibyte_packs(small));
        Choices { emptiest, small, free_bytes: vec![u64::MAX], has_pack_index: true }
    }

    fn debt(garbage: u64, small_packs: u64) -> Debt {
        Debt {
            garbage: Gauge::due_at(100, garbage),
            small_packs: Gauge::due_at(100, small_packs),
            ..Debt::default()
        }
    }

    #[test]
    fn a_step_is_of_bounded_size_however_much_is_owed_but_takes_at_least_one_pack() {
        let step = next_step(&debt(9000, 0), choices(&[(100, 15); 50], 0));
        assert_eq!(step, Some(Step::CollectGarbage(packs(&[(100, 15); 2]))));
        let step = next_step(&debt(9000, 0), choices(&[(256, 100); 50], 0));
        assert_eq!(step, Some(Step::CollectGarbage(packs(&[(256, 100)]))));
        let step = next_step(&debt(0, 9000), choices(&[], 500));
        assert_eq!(step, Some(Step::MergeSmallPacks(half_mebibyte_packs(64))));
    }

    #[test]
    fn a_large_pack_goes_in_equal_parts_unless_writers_or_nodes_could_not_bear_half_of_it_moved() {
        let (pack, mut debt) = (packs(&[(256, 100)]), debt(0, 0));
        debt.garbage = Gauge::due_at(1000 * MIB, 1425 * MIB);
        let part = Step::CollectPart { pack: pack[0].clone(), bytes: 25 * MIB };
        assert_eq!(next_step(&debt, choices(&[(256, 100)], 0)), Some(part));

        let whole = Some(Step::CollectGarbage(pack));
        let tight = Choices { free_bytes: vec![150 * MIB], ..choices(&[(256, 100)], 0) };
        assert_eq!(next_step(&debt, tight), whole);
        debt.garbage.level += 1;
        assert_eq!(next_step(&debt, choices(&[(256, 100)], 0)), whole);
    }

    #[test]
    fn a_step_that_must_scan_all_keys_grows_with_their_number() {
        let debt = Debt { objects: 1 << 19, ..debt(0, 9000) };
        let step = next_step(&debt, Choices { has_pack_index: false, ..choices(&[], 500) });
        assert_eq!(step, Some(Step::MergeSmallPacks(half_mebibyte_packs(256))));
    }

    #[test]
    fn the_debt_nearest_its_limit_goes_first_unless_nothing_would_bring_it_down() {
        let step = |debt, emptiest: &[_], small| next_step(&debt, choices(emptiest, small));
        assert!(matches!(step(debt(140, 120), &[(9, 1)], 2), Some(Step::CollectGarbage(_))));
        assert!(matches!(step(debt(120, 140), &[(9, 1)], 2), Some(Step::MergeSmallPacks(_))));
        assert!(matches!(step(debt(140, 120), &[(9, 8)], 2), Some(Step::MergeSmallPacks(_))));
        assert_eq!(step(debt(140, 120), &[(9, 8)], 1), None);
        assert_eq!(step(debt(100, 100), &[(9, 1)], 2), None);
    }
}
