//! Recovery sets of more than two nodes, which the paper's definition of k allows.
//!
//! Invariant: a part gets such sets only as far as they raise the code's k, so a code of locality
//! two keeps to pairs. Packing them is hard in general: it is exact for small codes, and greedy
//! beyond.

use super::array::{Array, Column, Part};
use super::recovery::{extend, spans};
use super::solve::{Symbol, solve};
use super::span::Span;

const EXACT_NODES: usize = 12;
const EXACT_PARTS: usize = 64;

/// `sets` holds the largest families of small sets, by part. The array spans every part.
pub(super) fn widen(array: &Array, sets: &mut [Vec<Vec<Column>>]) {
    let mut neediest: Vec<Part> = array.all_parts().collect();
    neediest.sort_by_key(|part| sets[part.index()].len());
    let mut availability = usize::MAX;
    let mut wider = Vec::new();
    for part in neediest {
        let local = &sets[part.index()];
        if local.len() >= availability {
            break;
        }
        let alone = local.iter().filter(|set| set.len() == 1).count();
        let (pairs, rest) = (local.len() - alone, array.nodes() - alone);
        let found = match rest {
            // One more set would need a triple at least, and there are no nodes for it.
            _ if rest < 2 * pairs + 3 => local.clone(),
            ..=EXACT_NODES if array.parts <= EXACT_PARTS => exact(array, part, local),
            _ => greedy(array, part, local),
        };
        availability = availability.min(found.len());
        wider.push((part, found));
    }
    for (part, found) in wider {
        if sets[part.index()].len() < availability {
            sets[part.index()] = found;
        }
    }
}

fn unused(array: &Array, sets: &[Vec<Column>]) -> Vec<Column> {
    let mut used = vec![false; array.nodes()];
    sets.iter().flatten().for_each(|column| used[column.index()] = true);
    array.all_columns().filter(|column| !used[column.index()]).collect()
}

fn greedy(array: &Array, part: Part, local: &[Vec<Column>]) -> Vec<Vec<Column>> {
    let mut sets = local.to_vec();
    let mut cells = array.cells_of(&unused(array, local));
    cells.sort_by_key(|&cell| array.terms(cell).len());
    loop {
        let plan = solve(array, &[Symbol::Part(part)], &cells);
        if !plan.is_complete() {
            return sets;
        }
        let mut set: Vec<Column> = plan.reads.iter().map(|cell| cell.column).collect();
        set.sort_unstable();
        set.dedup();
        cells.retain(|cell| set.binary_search(&cell.column).is_err());
        sets.push(set);
    }
}

fn exact(array: &Array, part: Part, local: &[Vec<Column>]) -> Vec<Vec<Column>> {
    let mut sets: Vec<_> = local.iter().filter(|set| set.len() == 1).cloned().collect();
    let columns = unused(array, &sets);
    let mut spanning = Vec::new();
    list_spanning(array, part, &columns, 0, &mut array.empty_span(), &mut spanning);
    spanning.sort_by_key(|set| set.count_ones());
    let mut minimal: Vec<usize> = Vec::new();
    for set in spanning {
        if minimal.iter().all(|smaller| smaller & !set != 0) {
            minimal.push(set);
        }
    }
    // For each subset of the columns, the most sets that fit in it and one of them.
    let mut best = vec![(0, 0); 1 << columns.len()];
    for within in 1..best.len() {
        for &set in minimal.iter().take_while(|set| set.count_ones() <= within.count_ones()) {
            if set & !within == 0 && best[within ^ set].0 + 1 > best[within].0 {
                best[within] = (best[within ^ set].0 + 1, set);
            }
        }
    }
    let mut within = best.len() - 1;
    while let (1.., set) = best[within] {
        sets.push(
            (0..columns.len()).filter(|at| set >> at & 1 == 1).map(|at| columns[at]).collect(),
        );
        within ^= set;
    }
    sets
}

/// Lists, as bit sets, spanning extensions of `chosen` by later columns, the minimal among them.
fn list_spanning(
    array: &Array,
    part: Part,
    columns: &[Column],
    chosen: usize,
    span: &mut Span,
    found: &mut Vec<usize>,
) {
    let rank = span.rank();
    for at in (usize::BITS - chosen.leading_zeros()) as usize..columns.len() {
        extend(array, span, columns[at]);
        if spans(array, span, &[], part) {
            found.push(chosen | 1 << at);
        } else if span.rank() > rank {
            list_spanning(array, part, columns, chosen | 1 << at, span, found);
        }
        span.truncate(rank);
    }
}
