//! Finds the groups of a layered code from its cells, which are all that a store keeps of it.
//!
//! Invariant: each cell is in exactly one group, and the cells of a group add up to zero and lie
//! on different nodes.

use rustc_hash::FxHashMap;

use crate::layout::array::{Array, Cell};

pub(in crate::layout) const MAX_GROUP_CELLS: usize = 4;
const MAX_PARTS: usize = 128;
const MAX_CELLS: usize = 256;
/// A code with more small sums to zero than this is not one that layers would describe well.
const MAX_CANDIDATES: usize = 4096;
const MAX_TRIES: usize = 10_000;

/// The groups, as indexes of cells, in rising order. `None` if none were found.
pub(super) fn find(array: &Array) -> Option<Vec<Vec<usize>>> {
    if array.parts > MAX_PARTS || array.nodes() * array.rows > MAX_CELLS {
        return None;
    }
    let sum = |cell: Cell| array.terms(cell).iter().fold(0, |sum, (part, _)| sum | 1 << part.0);
    let sums: Vec<u128> = array.all_cells().map(sum).collect();
    (3..=MAX_GROUP_CELLS).find_map(|width| {
        let candidates = candidates(&sums, array.rows, width)?;
        let is_taken = vec![false; sums.len()];
        let mut cover = Cover { candidates: &candidates, is_taken, groups: Vec::new(), tries: 0 };
        cover.complete().then_some(cover.groups)
    })
}

/// By their first cell, the sets of up to `width` cells that could be groups, smallest first.
fn candidates(sums: &[u128], rows: usize, width: usize) -> Option<Vec<Vec<Vec<usize>>>> {
    let on_later_nodes = |cell: usize| (cell / rows + 1) * rows..sums.len();
    let singles = || (0..sums.len()).map(|cell| (sums[cell], (cell, None)));
    let pairs = || {
        let pair = move |a: usize, b: usize| (sums[a] ^ sums[b], (a, Some(b)));
        (0..sums.len()).flat_map(move |a| on_later_nodes(a).map(move |b| pair(a, b)))
    };
    // A set is a head of one or two cells, and a tail of one or two with the same sum.
    let mut tails: FxHashMap<u128, Vec<(usize, Option<usize>)>> = FxHashMap::default();
    for (sum, tail) in singles().chain(pairs().filter(|_| width == 4)) {
        tails.entry(sum).or_default().push(tail);
    }
    let (mut by_first, mut count) = (vec![Vec::new(); sums.len()], 0);
    for (sum, (a, b)) in singles().chain(pairs()) {
        for &(c, d) in tails.get(&sum).into_iter().flatten() {
            // A set of three is taken once, as a head of two.
            if on_later_nodes(b.unwrap_or(a)).contains(&c) && (b.is_some() || d.is_none()) {
                by_first[a].push([Some(a), b, Some(c), d].into_iter().flatten().collect());
                count += 1;
            }
        }
        if count > MAX_CANDIDATES {
            return None;
        }
    }
    by_first.iter_mut().for_each(|sets: &mut Vec<Vec<usize>>| sets.sort_by_key(Vec::len));
    Some(by_first)
}

/// An exact cover of the cells, by backtracking.
struct Cover<'a> {
    candidates: &'a [Vec<Vec<usize>>],
    is_taken: Vec<bool>,
    groups: Vec<Vec<usize>>,
    tries: usize,
}

impl Cover<'_> {
    fn complete(&mut self) -> bool {
        let Some(first) = self.is_taken.iter().position(|&is_taken| !is_taken) else { return true };
        for group in &self.candidates[first] {
            if self.tries == MAX_TRIES || group.iter().any(|&cell| self.is_taken[cell]) {
                continue;
            }
            self.tries += 1;
            group.iter().for_each(|&cell| self.is_taken[cell] = true);
            self.groups.push(group.clone());
            if self.complete() {
                return true;
            }
            self.groups.pop();
            group.iter().for_each(|&cell| self.is_taken[cell] = false);
        }
        false
    }
}
