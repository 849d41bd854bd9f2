//! How many lost nodes an XOR code survives, by rank.
//!
//! Lost cells can be recovered exactly when their columns of the parity-check matrix are linearly
//! independent.
//!
//! Invariant: the answer is never too high. A number of losses counts only once every set of that
//! many nodes has been tried. The work is bounded in steps and not in time, so all processes agree.

use super::array::Array;
use super::span::{Field, Span};

/// Word operations for one number of losses: at most some tens of milliseconds.
const MAX_STEPS: u64 = 1 << 25;
const MAX_CELLS: usize = 4096;

/// `known` losses are survived already. The array spans its parts.
pub(super) fn losses_survived(array: &Array, known: usize) -> usize {
    // The Singleton bound: the nodes that are left must hold p cells.
    let most = array.nodes() - array.parts.div_ceil(array.rows);
    let mut counts = (known + 1..=most).take_while(|&losses| is_quick(array, losses)).peekable();
    if counts.peek().is_none() {
        return known;
    }
    let mut matrix = CheckMatrix::of(array);
    counts.take_while(|&losses| matrix.survives(0, losses)).last().unwrap_or(known)
}

fn is_quick(array: &Array, losses: usize) -> bool {
    let (nodes, rows) = (array.nodes(), array.rows);
    // The search visits C(m + 1, losses) sets, those on the way to a full one included.
    let choose = |sets: u64, taken: usize| {
        sets.checked_mul((nodes + 1 - taken) as u64).map(|sets| sets / (taken as u64 + 1))
    };
    let sets = (0..losses.min(nodes + 1 - losses)).try_fold(1, choose);
    let row_words = 2 * Field::Binary.words(nodes * rows - array.parts);
    let steps = sets.and_then(|sets| sets.checked_mul((rows * rows * losses * row_words) as u64));
    nodes * rows <= MAX_CELLS && steps.is_some_and(|steps| steps <= MAX_STEPS)
}

/// The parity-check matrix, and the span of the columns of the nodes that are lost so far.
struct CheckMatrix {
    /// By node and row.
    columns: Vec<Vec<Vec<u64>>>,
    lost: Span,
}

impl CheckMatrix {
    fn of(array: &Array) -> Self {
        let checks = array.parity_checks();
        let empty = vec![0; Field::Binary.words(checks.len())];
        let mut columns = vec![vec![empty; array.rows]; array.nodes()];
        for (number, cells) in checks.iter().enumerate() {
            for cell in cells {
                let column = &mut columns[cell.column.index()][usize::from(cell.row)];
                Field::Binary.add_entry(column, number, 1);
            }
        }
        Self { columns, lost: Span::new(Field::Binary, checks.len()) }
    }

    /// Whether any `losses` more nodes, from node `first` on, may be lost too.
    fn survives(&mut self, first: usize, losses: usize) -> bool {
        if losses == 0 {
            return true;
        }
        let rank = self.lost.rank();
        (first..=self.columns.len() - losses).all(|node| {
            let is_survived = self.columns[node].iter().all(|column| self.lost.insert(column))
                && self.survives(node + 1, losses - 1);
            self.lost.truncate(rank);
            is_survived
        })
    }
}
