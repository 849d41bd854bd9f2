//! The fewest cells that rebuild lost columns.
//!
//! The cells read span the wanted space W and some e dimensions more, so there are dim W + e of
//! them. The search adds 0, 1, 2, .. cells to W, until the cells that lie inside the enlarged
//! space span all of it. That is exact, but exponential in e: when its budget runs out it keeps the
//! most useful additions seen, and goes on from there. The plan is correct either way.

use petgraph::unionfind::UnionFind;
use rustc_hash::{FxHashMap, FxHashSet};

use super::array::{Array, Cell, Column};
use super::solve::{Plan, Symbol, solve};
use super::span::{Field, Span};

/// How many times one plan may look at a cell: some milliseconds of work.
const BUDGET: usize = 400_000;

/// Among equal cells, takes those of the fewest columns, and then of the earliest in `usable`.
pub(super) fn plan_rebuild(array: &Array, columns: &[Column], usable: &[Column]) -> Plan {
    let lost = array.cells_of(columns);
    let wanted: Vec<Symbol> = lost.iter().copied().map(Symbol::Cell).collect();
    let mut cells = array.cells_of(usable);
    if array.field == Field::Byte {
        // Any D cells of a Reed-Solomon code will do, and no fewer.
        return solve(array, &wanted, &cells);
    }
    let mut seen = FxHashSet::default();
    cells.retain(|&cell| seen.insert(array.sum_id(cell)));
    cells.sort_by_key(|&cell| array.terms(cell).len());
    let plain = solve(array, &wanted, &cells);

    // Cells that share no part, even by way of others, cannot help each other.
    let mut linked = UnionFind::<u16>::new(array.parts);
    for &cell in cells.iter().chain(&lost) {
        for pair in array.terms(cell).windows(2) {
            linked.union(pair[0].0.0, pair[1].0.0);
        }
    }
    let group = |cell: Cell| linked.find(array.terms(cell)[0].0.0);
    let mut targets: Vec<Cell> = lost
        .iter()
        .zip(&plain.sums)
        .filter_map(|(&cell, sum)| sum.as_ref().and(Some(cell)))
        .collect();
    targets.sort_by_key(|&cell| group(cell));
    let mut chosen = Vec::new();
    for targets_here in targets.chunk_by(|&a, &b| group(a) == group(b)) {
        let here = group(targets_here[0]);
        let cells: Vec<Cell> = cells.iter().copied().filter(|&cell| group(cell) == here).collect();
        let budget = BUDGET * targets_here.len() / targets.len();
        chosen.extend(Search::new(array, targets_here, &cells).run(budget));
    }
    let searched = solve(array, &wanted, &chosen);
    let reads =
        if searched.reads.len() <= plain.reads.len() { searched.reads } else { plain.reads };
    solve(array, &wanted, &on_few_columns(array, &reads, usable))
}

/// Copies of `reads`, by greedy set cover.
fn on_few_columns(array: &Array, reads: &[Cell], usable: &[Column]) -> Vec<Cell> {
    let mut missing: FxHashSet<usize> = reads.iter().map(|&cell| array.sum_id(cell)).collect();
    let mut cells = Vec::new();
    while !missing.is_empty() {
        let useful = |&&column: &&Column| {
            array.column(column).filter(|&cell| missing.contains(&array.sum_id(cell))).count()
        };
        let best = *usable.iter().rev().max_by_key(useful).expect("reads are of usable columns");
        cells.extend(array.column(best).filter(|&cell| missing.remove(&array.sum_id(cell))));
    }
    cells
}

struct Search<'a> {
    array: &'a Array,
    cells: &'a [Cell],
    /// W, and the cells added to it.
    space: Span,
    /// The span of the cells inside `space`.
    reached: Span,
    added: Vec<usize>,
    budget: usize,
    /// The additions that leave the least unreached, and how much that is.
    best: (usize, Vec<usize>),
}

impl<'a> Search<'a> {
    fn new(array: &'a Array, targets: &[Cell], cells: &'a [Cell]) -> Self {
        let (mut space, reached) = (array.empty_span(), array.empty_span());
        for &target in targets {
            space.insert(array.vector(target));
        }
        Self { array, cells, space, reached, added: Vec::new(), budget: 0, best: (0, Vec::new()) }
    }

    /// All the cells, those to read first.
    fn run(mut self, mut budget: usize) -> Vec<Cell> {
        loop {
            self.take_in(&(0..self.cells.len()).collect::<Vec<_>>());
            self.best = (self.unreached(), Vec::new());
            budget /= 2;
            self.budget = budget;
            for depth in 1..=self.array.parts - self.space.rank() {
                if self.best.0 > 0 && self.budget > 0 {
                    self.descend(0, depth);
                }
            }
            if self.best.1.is_empty() {
                break;
            }
            for &at in &self.best.1 {
                self.space.insert(self.array.vector(self.cells[at]));
            }
        }
        let mut cells = self.cells.to_vec();
        cells.sort_by_cached_key(|&cell| !self.space.contains(self.array.vector(cell)));
        cells
    }

    fn unreached(&self) -> usize {
        self.space.rank() - self.reached.rank()
    }

    fn take_in(&mut self, cells: &[usize]) {
        for &at in cells {
            let vector = self.array.vector(self.cells[at]);
            if self.space.contains(vector) {
                self.reached.insert(vector);
            }
        }
    }

    /// Tries every way to add up to `depth` cells from `from` on.
    fn descend(&mut self, from: usize, depth: usize) {
        // Cells with one remainder come inside together, so only the first of them is tried.
        let mut classes: FxHashMap<Vec<u64>, Vec<usize>> = FxHashMap::default();
        for (at, &cell) in self.cells.iter().enumerate() {
            if let Some(remainder) = self.space.remainder(self.array.vector(cell)) {
                classes.entry(remainder.to_vec()).or_default().push(at);
            }
        }
        self.budget = self.budget.saturating_sub(self.cells.len());
        let useful = |class: &Vec<usize>| class[0] >= from && (depth > 1 || class.len() > 1);
        let mut classes: Vec<Vec<usize>> = classes.into_values().filter(useful).collect();
        classes.sort_unstable();
        let ranks = (self.space.rank(), self.reached.rank());
        for class in classes {
            self.space.insert(self.array.vector(self.cells[class[0]]));
            self.take_in(&class);
            self.added.push(class[0]);
            if (self.unreached(), self.added.len()) < (self.best.0, self.best.1.len()) {
                self.best = (self.unreached(), self.added.clone());
            }
            if depth > 1 && self.best.0 > 0 && self.budget > 0 {
                self.descend(class[0] + 1, depth - 1);
            }
            self.added.pop();
            self.space.truncate(ranks.0);
            self.reached.truncate(ranks.1);
        }
    }
}
