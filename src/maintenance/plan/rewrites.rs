//! Which packs are worth rewriting, and which of them go together.

use std::collections::BTreeSet;

use crate::Layout;
use crate::format::{PackId, PackRecord};
use crate::maintenance::tasks::{Inline, Rewrite};
use crate::objects::Purpose;

/// One task moves about this much at most. It remembers where each large extent went, so that
/// copies go on sharing it, and this bounds that memory.
const TASK_BYTES: u64 = 8 << 30;

/// A pack that may be rewritten.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub id: PackId,
    /// The layout that its extents move to.
    pub layout: Layout,
    pub user_bytes: u64,
    /// The bytes that would move.
    pub live_bytes: u64,
    /// Whether it is small, and has lost nothing that would keep it alive after a merge.
    pub is_mergeable: bool,
    /// Whether it has so much padding that it needs no other to merge with.
    pub is_padded: bool,
}

impl Candidate {
    /// For a rewrite in the pack's own layout.
    pub fn of(id: PackId, pack: &PackRecord) -> Self {
        let user_bytes = pack.geometry.user_bytes;
        Self {
            id,
            layout: pack.layout.clone(),
            user_bytes,
            live_bytes: pack.live_bytes.min(user_bytes),
            is_mergeable: pack.is_small() && pack.lost.is_empty(),
            is_padded: pack.is_padded(),
        }
    }

    /// Whether more than one byte in `share` is garbage.
    pub fn has_garbage_over_one_in(&self, share: u64) -> bool {
        self.user_bytes - self.live_bytes > self.user_bytes / share
    }

    /// Whether it is over 2% garbage. Less is not worth the wear.
    pub fn is_worth_compacting(&self) -> bool {
        self.has_garbage_over_one_in(50)
    }

    /// About what its rewrite adds to each node.
    pub fn new_shard_bytes(&self) -> u64 {
        self.layout.coded_bytes(self.live_bytes) / self.layout.nodes() as u64
    }
}

/// The layouts in which some of `candidates` could be merged.
pub fn mergeable_layouts(candidates: &[Candidate]) -> Vec<Layout> {
    let (mut seen, mut mergeable) = (Vec::new(), Vec::new());
    for Candidate { layout, is_padded, .. } in candidates.iter().filter(|it| it.is_mergeable) {
        if !is_padded && !seen.contains(&layout) {
            seen.push(layout);
        } else if !mergeable.contains(layout) {
            mergeable.push(layout.clone());
        }
    }
    mergeable
}

/// What `compact` rewrites: each pack with enough garbage, and each small pack that has another to
/// merge with. Those with the least to move come first.
pub fn compaction(mut candidates: Vec<Candidate>) -> Vec<Candidate> {
    let layouts = mergeable_layouts(&candidates);
    candidates
        .retain(|it| it.is_worth_compacting() || (it.is_mergeable && layouts.contains(&it.layout)));
    candidates.sort_by_cached_key(Candidate::new_shard_bytes);
    candidates
}

/// How many of the first `candidates` can be rewritten before any of them is freed, on nodes with
/// these `free_bytes`. It is at least one, since only trying shows that even one does not fit.
pub fn how_many_fit(candidates: &[Candidate], free_bytes: Vec<u64>) -> usize {
    let Some(widest) = candidates.iter().map(|it| it.layout.nodes()).max() else { return 0 };
    how_many_within(candidates, room_for(widest, free_bytes), Candidate::new_shard_bytes)
}

/// What rewrites into packs of so many `columns` may add to each node, on nodes with these `free_bytes`.
pub fn room_for(columns: usize, mut free_bytes: Vec<u64>) -> u64 {
    free_bytes.sort_unstable_by(|one, two| two.cmp(one));
    // With fewer nodes than columns, a pack that may be written at all goes to every node.
    free_bytes.get(columns - 1).or(free_bytes.last()).map_or(0, |free| free / 2)
}

/// How many of the first `candidates` have at most `limit` of `weight` together, and at least one.
pub fn how_many_within(
    candidates: &[Candidate],
    limit: u64,
    weight: fn(&Candidate) -> u64,
) -> usize {
    let mut total = 0;
    for (count, candidate) in candidates.iter().enumerate() {
        total += weight(candidate);
        if total > limit {
            return count.max(1);
        }
    }
    candidates.len()
}

/// The tasks that rewrite `candidates`. `like` gives their purpose and prefix. If it takes inline
/// objects, it comes first, and shares its new packs with the first candidates of its layout.
pub fn tasks(candidates: &[Candidate], like: &Rewrite) -> Vec<Rewrite> {
    let mut tasks: Vec<(Rewrite, u64)> = Vec::new();
    if like.inline != Inline::None {
        tasks.push((like.clone(), 0));
    }
    for Candidate { id, layout, live_bytes, .. } in candidates {
        match tasks.iter_mut().rfind(|(task, _)| task.layout == *layout) {
            Some((task, bytes)) if *bytes < TASK_BYTES => {
                task.packs.insert(*id);
                *bytes += live_bytes;
            }
            _ => {
                let (layout, packs) = (layout.clone(), BTreeSet::from([*id]));
                tasks.push((
                    Rewrite { layout, packs, inline: Inline::None, ..like.clone() },
                    *live_bytes,
                ));
            }
        }
    }
    tasks.into_iter().map(|(task, _)| task).collect()
}

/// A rewrite of no packs, and of `inline` objects under any key, into `layout`.
pub fn of_inline(inline: Inline, layout: Layout, purpose: Purpose) -> Rewrite {
    Rewrite {
        layout,
        purpose,
        packs: BTreeSet::new(),
        most_extent_bytes: u64::MAX,
        inline,
        prefix: String::new(),
    }
}

#[cfg(test)]
impl Candidate {
    pub fn sample(serial: u32, layout: &str, user_bytes: u64, live_bytes: u64) -> Self {
        let (id, pack) = crate::health::ListedPack::sample(serial, layout, user_bytes);
        Self { live_bytes, ..Self::of(id, &pack.record) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn compaction_takes_garbage_and_small_packs_with_company_the_least_work_first() {
        let chosen = compaction(vec![
            Candidate::sample(0, "copies:2", 100 * MIB, 97 * MIB),
            Candidate::sample(1, "copies:2", 100 * MIB, 99 * MIB),
            Candidate::sample(2, "copies:2", MIB - 1, MIB - 1),
            Candidate::sample(3, "copies:3", MIB - 1, MIB - 1),
            Candidate::sample(4, "copies:2", 500, 500),
            Candidate::sample(5, "copies:2", MIB, MIB),
        ]);
        assert_eq!(chosen.iter().map(|it| it.id.serial).collect::<Vec<_>>(), [4, 2, 0]);
    }

    #[test]
    fn a_round_takes_half_the_room_of_the_nodes_that_a_pack_would_use() {
        let candidates: Vec<_> =
            (0..5).map(|it| Candidate::sample(it, "copies:2", 500, 100)).collect();
        assert_eq!(how_many_fit(&candidates, vec![0, 9000, 650]), 3);
        assert_eq!(how_many_fit(&candidates, vec![0, 9000, 0]), 1);
        assert_eq!(how_many_fit(&candidates, vec![9000]), 5);
        assert_eq!(how_many_fit(&[], vec![9000]), 0);
    }

    #[test]
    fn tasks_keep_layouts_apart_and_are_of_bounded_size() {
        let layouts = ["copies:2", "copies:3", "copies:3", "copies:3", "copies:2"];
        let candidates: Vec<_> = (0..)
            .zip(layouts)
            .map(|(at, it)| Candidate::sample(at, it, TASK_BYTES, TASK_BYTES / 2))
            .collect();
        let like = of_inline(Inline::Recent, "copies:3".parse().unwrap(), Purpose::Rewrite);
        let summary =
            |task: Rewrite| (task.packs.iter().map(|it| it.serial).collect(), task.inline);
        let planned: Vec<(Vec<u32>, _)> =
            tasks(&candidates, &like).into_iter().map(summary).collect();
        assert_eq!(
            planned,
            [(vec![1, 2], Inline::Recent), (vec![0, 4], Inline::None), (vec![3], Inline::None)]
        );
    }
}
