//! The codes that have a definition, most of them the paper's.
//!
//! Invariant: the caller has counted the code and found it within the limits. Columns of plain
//! parts come first.

use num_traits::ToPrimitive;

use super::array::Columns;
use super::count::{multiplicities, summands};

type Cells = Vec<Vec<u16>>;

/// Construction 1 for p <= 2t, and otherwise Construction 4 (t divides p) or 5.
pub(super) fn general(parts: usize, cells: usize) -> Columns {
    let all: Vec<u16> = (0..parts as u16).collect();
    let mut columns = Vec::new();
    for (xi, r) in multiplicities(parts, cells).iter().zip(1..) {
        let xi = xi.to_usize().expect("the code was counted");
        let mut add = |column| columns.extend(std::iter::repeat_n(column, xi));
        if r == 1 {
            subsets(&all, cells).iter().for_each(|held| add(singletons(held)));
            continue;
        }
        for held in subsets(&all, cells - 1) {
            for sum in subsets(&others(parts, &held), summands(parts, cells, r)) {
                add([singletons(&held), vec![sum]].concat());
            }
        }
    }
    columns
}

/// Construction 2 for odd t, and Construction 3 for even t.
pub(super) fn small(cells: usize) -> impl Iterator<Item = Cells> {
    let parts = cells + 1;
    let (repeats, step) = if cells % 2 == 1 { (1, 2) } else { (2, 1) };
    let lacking = (0..parts as u16).rev().flat_map(move |part| std::iter::repeat_n(part, repeats));
    let plain = lacking.map(move |part| singletons(&others(parts, &[part])));
    plain.chain((0..parts).step_by(step).map(move |first| {
        let mut sum = vec![first as u16, ((first + 1) % parts) as u16];
        sum.sort_unstable();
        [singletons(&others(parts, &sum)), vec![sum]].concat()
    }))
}

pub(super) fn simplex(parts: usize) -> Columns {
    let all: Vec<u16> = (0..parts as u16).collect();
    (1..=parts).flat_map(|size| subsets(&all, size)).map(|sum| vec![sum]).collect()
}

pub(super) fn copies(copies: usize) -> Columns {
    vec![vec![vec![0]]; copies]
}

/// The cheapest code with k = m - 1. There is a part for each ordered pair (a, b) of nodes, which
/// all other nodes hold, and node a holds the sum of its parts (a, *).
pub(super) fn ordered_pairs(nodes: usize) -> Columns {
    let pairs = (0..nodes).flat_map(|a| (0..nodes).filter(move |&b| b != a).map(move |b| (a, b)));
    let column = |node: usize| {
        let (mut held, mut sum) = (Vec::new(), Vec::new());
        for (part, (a, b)) in (0..).zip(pairs.clone()) {
            if a == node {
                sum.push(part);
            } else if b != node {
                held.push(part);
            }
        }
        [singletons(&held), vec![sum]].concat()
    };
    (0..nodes).map(column).collect()
}

/// The [7 x 4, 12] code of Fazeli, Vardy and Yaakobi.
pub(super) fn fvy() -> Columns {
    const FROM_ONE: [[&[u16]; 7]; 4] = [
        [&[1], &[2], &[4], &[5], &[7], &[8], &[10, 11, 12]],
        [&[2], &[3], &[5], &[6], &[7, 8, 9], &[10], &[11]],
        [&[3], &[1], &[4, 5, 6], &[8], &[9], &[11], &[12]],
        [&[1, 2, 3], &[6], &[4], &[9], &[7], &[12], &[10]],
    ];
    let from_zero = |cell: &[u16]| cell.iter().map(|part| part - 1).collect();
    FROM_ONE.map(|column| column.map(from_zero).to_vec()).to_vec()
}

fn singletons(parts: &[u16]) -> Cells {
    parts.iter().map(|&part| vec![part]).collect()
}

fn others(parts: usize, taken: &[u16]) -> Vec<u16> {
    (0..parts as u16).filter(|part| !taken.contains(part)).collect()
}

/// In lexicographic order.
fn subsets(items: &[u16], size: usize) -> Vec<Vec<u16>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let starting_at = |first: usize| {
        let rests = subsets(&items[first + 1..], size - 1).into_iter();
        rests.map(move |rest| [&items[first..=first], &rest].concat())
    };
    (0..=items.len() - size).flat_map(starting_at).collect()
}
