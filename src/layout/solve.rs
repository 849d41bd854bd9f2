//! Plans: from the cells at hand to the symbols wanted.
//!
//! Invariant: every sum of a plan has been checked to equal its target. Block checksums cannot
//! catch a wrong plan, so this is an assertion in release builds too.

use super::array::{Array, Cell, Part};
use super::field::mul;

/// Something that a plan can produce.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Symbol {
    Part(Part),
    Cell(Cell),
}

/// `factor` times the cell `reads[input]` of its plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Term {
    pub input: usize,
    pub factor: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    /// Only cells that some sum uses, in the order in which they were offered.
    pub reads: Vec<Cell>,
    /// One for each symbol wanted; `None` where the cells at hand do not span it.
    pub sums: Vec<Option<Vec<Term>>>,
}

impl Plan {
    pub fn is_complete(&self) -> bool {
        self.sums.iter().all(Option::is_some)
    }
}

/// Takes each cell of `at_hand` that adds something, until everything wanted is spanned.
pub(super) fn solve(array: &Array, wanted: &[Symbol], at_hand: &[Cell]) -> Plan {
    let vector = |symbol: Symbol| match symbol {
        Symbol::Part(part) => array.part_vector(part),
        Symbol::Cell(cell) => array.vector(cell),
    };
    let mut span = array.empty_span();
    let mut basis = Vec::new();
    let mut offered = at_hand.iter();
    let mut sums = Vec::with_capacity(wanted.len());
    for &symbol in wanted {
        sums.push(loop {
            if let Some(sum) = span.express(vector(symbol)) {
                break Some(sum);
            }
            match offered.find(|&&cell| span.insert(array.vector(cell))) {
                Some(&cell) => basis.push(cell),
                None => break None,
            }
        });
    }

    let mut inputs = vec![None; basis.len()];
    for &(member, _) in sums.iter().flatten().flatten() {
        inputs[member] = Some(0);
    }
    let mut reads = Vec::with_capacity(basis.len());
    for (input, cell) in inputs.iter_mut().zip(basis) {
        if let Some(input) = input {
            *input = reads.len();
            reads.push(cell);
        }
    }
    let term = |(member, factor): (usize, u8)| Term { input: inputs[member].unwrap(), factor };
    let sums = sums.into_iter().map(|sum| Some(sum?.into_iter().map(term).collect())).collect();
    let plan = Plan { reads, sums };
    assert_exact(array, wanted, &plan);
    plan
}

/// Works on the sparse form of the cells, so it shares no mistake with the elimination.
fn assert_exact(array: &Array, wanted: &[Symbol], plan: &Plan) {
    let zeros = vec![0; array.parts];
    let mut total = zeros.clone();
    for (&symbol, sum) in wanted.iter().zip(&plan.sums) {
        let Some(sum) = sum else { continue };
        let mut add = |terms: &[(Part, u8)], factor: u8| {
            for &(part, weight) in terms {
                total[part.0 as usize] ^= mul(weight, factor);
            }
        };
        for term in sum {
            add(array.terms(plan.reads[term.input]), term.factor);
        }
        match symbol {
            Symbol::Part(part) => add(&[(part, 1)], 1),
            Symbol::Cell(cell) => add(array.terms(cell), 1),
        }
        assert!(total == zeros, "a plan does not add up to {symbol:?}");
    }
}
