//! Recovery sets: disjoint sets of columns that each span a part.
//!
//! Invariant: every route has been checked to give its part, and [`verified`] asserts that sets
//! are disjoint.
//!
//! A column that spans the part alone is best used alone. The most disjoint pairs among the rest
//! are a maximum matching in the graph of the pairs that span it.

use bitvec::prelude::*;
use petgraph::algo::maximum_matching;
use petgraph::graph::{NodeIndex, UnGraph};
use rustc_hash::FxHashMap;

use super::array::{Array, Cell, Column, Part};
use super::solve::{Symbol, solve};
use super::span::Span;

/// One recovery set of a part, which is the sum of factor * cell over `terms`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub columns: Vec<Column>,
    pub terms: Vec<(Cell, u8)>,
}

impl Route {
    /// Uses the earliest of `cells`, which must give the part.
    pub(super) fn through(array: &Array, part: Part, cells: &[Cell]) -> Self {
        let mut plan = solve(array, &[Symbol::Part(part)], cells);
        let sum = plan.sums.pop().flatten().expect("a recovery set spans its part");
        let mut terms: Vec<_> = sum.iter().map(|x| (plan.reads[x.input], x.factor)).collect();
        terms.sort_unstable();
        let mut columns: Vec<Column> = terms.iter().map(|(cell, _)| cell.column).collect();
        columns.dedup();
        Self { columns, terms }
    }
}

/// Turns sets of columns into routes, fewest cells first.
pub(super) fn verified(array: &Array, part: Part, sets: Vec<Vec<Column>>) -> Vec<Route> {
    let mut taken = bitvec![0; array.nodes()];
    let route = |mut columns: Vec<Column>| {
        columns.sort_unstable();
        for column in &columns {
            assert!(!taken.replace(column.index(), true), "recovery sets of {part:?} overlap");
        }
        let homes = array.homes(part);
        if let Ok(at) = homes.binary_search_by_key(&columns[0], |home| home.column) {
            return Route { columns, terms: vec![(homes[at], 1)] };
        }
        let mut cells = array.cells_of(&columns);
        cells.sort_by_key(|&cell| array.terms(cell).len());
        Route { columns, ..Route::through(array, part, &cells) }
    };
    let mut routes: Vec<Route> = sets.into_iter().map(route).collect();
    routes.sort_by_key(|route| (route.terms.len(), route.columns.len(), route.columns[0]));
    routes
}

/// As many disjoint recovery sets of one or two columns as an XOR code has.
pub(super) fn local_sets(array: &Array, part: Part) -> Vec<Vec<Column>> {
    let mut is_home = vec![false; array.nodes()];
    array.homes(part).iter().for_each(|home| is_home[home.column.index()] = true);
    let mut span = array.empty_span();
    let (alone, rest): (Vec<_>, Vec<_>) = array
        .all_columns()
        .partition(|&column| is_home[column.index()] || spans(array, &mut span, &[column], part));

    // The paper's codes repeat columns many times, so each kind of column is tried once.
    let mut kinds: Vec<Vec<Column>> = Vec::new();
    let mut kind_of = FxHashMap::default();
    for column in rest {
        let content: Vec<usize> = array.column(column).map(|cell| array.sum_id(cell)).collect();
        let kind = *kind_of.entry(content).or_insert(kinds.len());
        if kind == kinds.len() {
            kinds.push(Vec::new());
        }
        kinds[kind].push(column);
    }
    let samples: Vec<Column> = kinds.iter().map(|kind| kind[0]).collect();
    let pairs = match can_list_spans(array) {
        true => pairs_by_lookup(array, part, &samples),
        false => pairs_by_elimination(array, part, &samples),
    };

    let mut graph = UnGraph::<(), ()>::default();
    for _ in 0..array.nodes() {
        graph.add_node(());
    }
    for (first, second) in pairs {
        for a in &kinds[first] {
            for b in &kinds[second] {
                graph.add_edge(NodeIndex::new(a.index()), NodeIndex::new(b.index()), ());
            }
        }
    }
    let column = |node: NodeIndex| Column(node.index() as u16);
    let matching = maximum_matching(&graph);
    let pairs = matching.edges().map(|(a, b)| vec![column(a), column(b)]);
    alone.into_iter().map(|column| vec![column]).chain(pairs).collect()
}

/// An upper estimate of the word operations that [`local_sets`] needs for all parts.
pub(super) fn matching_steps(array: &Array) -> u64 {
    let pair = match can_list_spans(array) {
        true => 1 << array.rows.saturating_sub(1),
        false => (array.rows * array.rows * array.field.words(array.parts)) as u64,
    };
    let steps = |part| {
        let homes = array.homes(part).chunk_by(|a, b| a.column == b.column).count();
        ((array.nodes() - homes) as u64).pow(2).saturating_mul(pair)
    };
    array.all_parts().map(steps).fold(0, u64::saturating_add)
}

/// Whether `columns`, with what `span` holds, give `part`. Leaves `span` as it was.
pub(super) fn spans(array: &Array, span: &mut Span, columns: &[Column], part: Part) -> bool {
    let rank = span.rank();
    for &column in columns {
        extend(array, span, column);
    }
    let found = span.contains(array.part_vector(part));
    span.truncate(rank);
    found
}

pub(super) fn extend(array: &Array, span: &mut Span, column: Column) {
    for cell in array.column(column) {
        span.insert(array.vector(cell));
    }
}

fn can_list_spans(array: &Array) -> bool {
    array.rows <= 6 && array.parts <= 64
}

/// Two columns span a part when their spans have members that differ by just that part.
fn pairs_by_lookup(array: &Array, part: Part, columns: &[Column]) -> Vec<(usize, usize)> {
    let mut holders: FxHashMap<u64, Vec<usize>> = FxHashMap::default();
    let mut pairs = Vec::new();
    let mut last_paired = vec![usize::MAX; columns.len()];
    for (second, &column) in columns.iter().enumerate() {
        let mut members = vec![0];
        for cell in array.column(column) {
            for at in 0..members.len() {
                members.push(members[at] ^ array.vector(cell)[0]);
            }
        }
        for member in &members {
            for &first in holders.get(&(member ^ 1 << part.0)).into_iter().flatten() {
                if std::mem::replace(&mut last_paired[first], second) != second {
                    pairs.push((first, second));
                }
            }
        }
        members.sort_unstable();
        members.dedup();
        members.into_iter().for_each(|member| holders.entry(member).or_default().push(second));
    }
    pairs
}

fn pairs_by_elimination(array: &Array, part: Part, columns: &[Column]) -> Vec<(usize, usize)> {
    let mentions = |cell| array.terms(cell).binary_search(&(part, 1)).is_ok();
    let involved: Vec<bool> = columns.iter().map(|&x| array.column(x).any(mentions)).collect();
    let mut span = array.empty_span();
    let mut pairs = Vec::new();
    for first in (0..columns.len()).filter(|&first| involved[first]) {
        span.truncate(0);
        extend(array, &mut span, columns[first]);
        for second in (0..columns.len()).filter(|&second| second > first || !involved[second]) {
            if spans(array, &mut span, &[columns[second]], part) {
                pairs.push((first, second));
            }
        }
    }
    pairs
}
