//! The cheapest ways to get cells of a layered code from other cells.
//!
//! Every set of cells that adds up to zero is a sum of wide checks, with some groups added. Adding
//! a group swaps the cells that it has in the set for those that it has not, and touches no other
//! group. So trying each of the 2^g sums, and the better side of each group, finds the exact least.

use std::sync::OnceLock;

use super::groups::{self, MAX_GROUP_CELLS};
use crate::layout::array::{Array, Cell};
use crate::layout::solve::Symbol;
use crate::layout::span::{Field, Span};

const MAX_WIDE_CHECKS: usize = 12;
/// The cost of a cell that cannot be had. It is more than that of all other cells together.
const OUT: u32 = 1 << 16;

/// Some cells of one group, a bit each.
type Pattern = u8;

pub(in crate::layout) struct Layers {
    /// Column-major. Elsewhere in this file a cell is an index of this.
    cells: Vec<Cell>,
    groups: Vec<Vec<usize>>,
    group_of: Vec<usize>,
    /// By wide check and group, the cells in that check.
    wide_checks: Vec<Vec<Pattern>>,
    encoding: OnceLock<Vec<Step>>,
}

/// `cell` is the XOR of `inputs`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub cell: Cell,
    pub inputs: Vec<Cell>,
}

impl Layers {
    /// `None` unless the code stores every part as it is, and has groups and few other checks.
    pub fn find(array: &Array) -> Option<Self> {
        if array.all_parts().any(|part| array.homes(part).is_empty()) {
            return None;
        }
        let (groups, cells) = (groups::find(array)?, array.all_cells().collect::<Vec<_>>());
        if cells.len() - array.parts - groups.len() > MAX_WIDE_CHECKS {
            return None;
        }
        let mut span = Span::new(Field::Binary, cells.len());
        let mut is_new = |check: &[usize]| {
            let mut vector = vec![0; Field::Binary.words(cells.len())];
            check.iter().for_each(|&cell| Field::Binary.add_entry(&mut vector, cell, 1));
            span.insert(&vector)
        };
        let mut group_of = vec![0; cells.len()];
        for (number, group) in groups.iter().enumerate() {
            assert!(is_new(group), "groups are disjoint");
            group.iter().for_each(|&cell| group_of[cell] = number);
        }
        let mut wide_checks = Vec::new();
        for check in array.parity_checks() {
            let check: Vec<usize> = check.into_iter().map(|cell| array.index(cell)).collect();
            if is_new(&check) {
                let pattern = |group: &Vec<usize>| pattern_of(group, |cell| check.contains(&cell));
                wide_checks.push(groups.iter().map(pattern).collect());
            }
        }
        Some(Self { cells, groups, group_of, wide_checks, encoding: OnceLock::new() })
    }

    /// The other cells of a cell's group.
    pub fn mates(&self, array: &Array, cell: Cell) -> Vec<Cell> {
        self.mates_of(array.index(cell)).map(|mate| self.cells[mate]).collect()
    }

    /// Cells that together give `wanted`, in rising order; `None` if there are none. `cost` is
    /// `None` for a cell that cannot be read.
    ///
    /// A wanted cell is read itself, or else through its group, or else at the least cost that any
    /// cells give it for, counting those that are chosen already as free.
    pub fn reads(
        &self,
        array: &Array,
        wanted: &[Symbol],
        cost: &dyn Fn(Cell) -> Option<u8>,
    ) -> Option<Vec<Cell>> {
        let target = |symbol: &Symbol| match *symbol {
            Symbol::Part(part) => array.index(array.homes(part)[0]),
            Symbol::Cell(cell) => array.index(cell),
        };
        let costs: Vec<u32> = self.cells.iter().map(|&x| cost(x).map_or(OUT, u32::from)).collect();
        let steps = self.steps(wanted.iter().map(target).collect(), costs.clone(), 0)?;
        let mut reads: Vec<Cell> = steps.into_iter().flat_map(|step| step.inputs).collect();
        reads.retain(|&cell| costs[array.index(cell)] < OUT);
        reads.sort_unstable();
        reads.dedup();
        Some(reads)
    }

    /// Makes each cell that is not a part from parts and the cells of earlier steps. The groups'
    /// sums come first, so a wide check takes one cell from a group where it has two of its parts.
    pub fn encoding(&self, array: &Array) -> &[Step] {
        self.encoding.get_or_init(|| {
            let cost = |&cell: &Cell| if array.terms(cell).len() == 1 { 1 } else { OUT };
            let costs: Vec<u32> = self.cells.iter().map(cost).collect();
            let sums = (0..costs.len()).filter(|&cell| costs[cell] == OUT).collect();
            let steps = self.steps(sums, costs, 1).expect("the parts give every cell");
            // Checksums are derived by the same steps, and so would not show a wrong one.
            for Step { cell, inputs } in &steps {
                let mut left = array.vector(*cell).to_vec();
                for &input in inputs {
                    left.iter_mut().zip(array.vector(input)).for_each(|(left, word)| *left ^= word);
                }
                assert!(left.iter().all(|&word| word == 0), "a step does not add up to {cell:?}");
            }
            steps
        })
    }

    /// A step for each target, those that need no wide check first. A cell that a step has used or
    /// made costs `cost_once_had` from then on.
    fn steps(
        &self,
        mut targets: Vec<usize>,
        mut costs: Vec<u32>,
        cost_once_had: u32,
    ) -> Option<Vec<Step>> {
        let mut steps = Vec::with_capacity(targets.len());
        while let Some(&first) = targets.first() {
            let local = targets.iter().enumerate().find_map(|(at, &target)| {
                if costs[target] < OUT {
                    return Some((at, vec![target]));
                }
                let is_whole = self.mates_of(target).all(|mate| costs[mate] < OUT);
                is_whole.then(|| (at, self.mates_of(target).collect()))
            });
            let (at, inputs) = local.or_else(|| Some((0, self.cheapest_inputs(first, &costs)?)))?;
            let target = targets.remove(at);
            inputs.iter().chain([&target]).for_each(|&cell| costs[cell] = cost_once_had);
            let inputs = inputs.into_iter().map(|cell| self.cells[cell]).collect();
            steps.push(Step { cell: self.cells[target], inputs });
        }
        Some(steps)
    }

    fn mates_of(&self, cell: usize) -> impl Iterator<Item = usize> {
        self.groups[self.group_of[cell]].iter().copied().filter(move |&mate| mate != cell)
    }

    /// The other cells of least total cost whose XOR is `target`.
    fn cheapest_inputs(&self, target: usize, costs: &[u32]) -> Option<Vec<usize>> {
        let sides: Vec<_> = self.groups.iter().map(|it| better_sides(it, target, costs)).collect();
        // Most sums fail in a group that has lost cells, so those groups are looked at first.
        let mut order: Vec<usize> = (0..self.groups.len()).collect();
        order.sort_by_key(|&group| self.groups[group].iter().all(|&cell| costs[cell] < OUT));

        let (mut patterns, mut best) = (vec![0; self.groups.len()], (OUT, None));
        // In the order of a Gray code, each sum differs from the last by one check.
        for number in 1..1usize << self.wide_checks.len() {
            let check = &self.wide_checks[number.trailing_zeros() as usize];
            patterns.iter_mut().zip(check).for_each(|(pattern, cells)| *pattern ^= cells);
            let add = |total: u32, &group: &usize| {
                Some(total + sides[group][usize::from(patterns[group])].0).filter(|&it| it < best.0)
            };
            if let Some(total) = order.iter().try_fold(0, add) {
                best = (total, Some(patterns.clone()));
            }
        }
        let mut inputs = Vec::new();
        for ((group, sides), pattern) in self.groups.iter().zip(&sides).zip(best.1?) {
            inputs.extend(cells_in(group, sides[usize::from(pattern)].1).filter(|&x| x != target));
        }
        Some(inputs)
    }
}

/// For each pattern of a group, the cheaper of it and its complement, after that one's cost. In the
/// target's group only the side with the target will do.
fn better_sides(
    group: &[usize],
    target: usize,
    costs: &[u32],
) -> [(u32, Pattern); 1 << MAX_GROUP_CELLS] {
    let (all, needed) = (pattern_of(group, |_| true), pattern_of(group, |cell| cell == target));
    let cost = |side: Pattern| match side & needed == needed {
        true => (cells_in(group, side & !needed).map(|cell| costs[cell]).sum(), side),
        false => (OUT, side),
    };
    std::array::from_fn(|pattern| cost(pattern as Pattern).min(cost(pattern as Pattern ^ all)))
}

fn pattern_of(group: &[usize], has: impl Fn(usize) -> bool) -> Pattern {
    group.iter().enumerate().map(|(bit, &cell)| Pattern::from(has(cell)) << bit).sum()
}

fn cells_in(group: &[usize], pattern: Pattern) -> impl Iterator<Item = usize> {
    group.iter().enumerate().filter(move |(bit, _)| pattern >> bit & 1 == 1).map(|(_, &cell)| cell)
}
