//! A node's side of the protocol: one pass over its column.
//!
//! Invariant: the pass reads every cell in the same order whatever the query holds.

use rayon::prelude::*;

use super::shape::{Geometry, Shape};
use crate::codec::{BlockSums, accumulate, combine};
use crate::layout::field::mul;

const RUNS_PER_THREAD: usize = 8;

/// The result of a pass.
pub(super) struct Scanned {
    /// One slice for each cell of a column.
    pub answer: Vec<u8>,
    /// The XOR of all blocks as the pass saw them, to compare with what they ought to be.
    pub block_sum: Vec<u8>,
}

/// Weighs each slice of the column by its product of `query` bytes, and adds them up.
/// `cells_of` gives the cells of a stripe, end to end.
pub(super) fn scan<'a>(
    geometry: Geometry,
    shape: Shape,
    query: &[u8],
    cells_of: impl Fn(u64) -> &'a [u8] + Sync,
) -> Scanned {
    assert_eq!(query.len(), shape.query_bytes());
    let stripes = geometry.stripes as usize;
    let per_stripe = geometry.cell_bytes / shape.block_bytes * shape.slices;
    // A few runs a thread: enough to balance the load, and few sums to merge.
    let run = stripes.div_ceil(RUNS_PER_THREAD * rayon::current_num_threads()).max(1);
    let scan_run = |first: usize| {
        let new_sums = |_| BlockSums::new(shape.block_bytes, shape.slices);
        let mut rows: Vec<BlockSums> = (0..geometry.cells).map(new_sums).collect();
        let mut weights = vec![0; per_stripe];
        for stripe in first as u64..stripes.min(first + run) as u64 {
            fill_weights(shape, query, stripe * per_stripe as u64, &mut weights);
            for (row, cell) in rows.iter_mut().zip(cells_of(stripe).chunks(geometry.cell_bytes)) {
                row.add(cell, &weights);
            }
        }
        let mut block_sum = vec![0; shape.block_bytes];
        combine(&mut block_sum, &rows.iter().map(|row| (row.plain(), 1)).collect::<Vec<_>>());
        let answer = rows.iter().map(BlockSums::weighted).collect::<Vec<_>>().concat();
        Scanned { answer, block_sum }
    };
    let runs = (0..stripes.max(1)).into_par_iter().step_by(run).map(scan_run);
    let total = runs.reduce_with(|mut total, run| {
        accumulate(&mut total.answer, &[(&run.answer, 1)]);
        accumulate(&mut total.block_sum, &[(&run.block_sum, 1)]);
        total
    });
    total.expect("there is at least one run")
}

/// The weights of the slices from number `first` on. Along the lowest axis only one factor
/// changes, so each row of the cube is one product times a stretch of the query.
fn fill_weights(shape: Shape, query: &[u8], mut first: u64, mut weights: &mut [u8]) {
    while !weights.is_empty() {
        let step = (first % shape.side) as usize;
        let length = weights.len().min(shape.side as usize - step);
        let others = shape.positions(first).skip(1).fold(1, |product, at| mul(product, query[at]));
        let (row, rest) = weights.split_at_mut(length);
        combine(row, &[(&query[step..][..length], others)]);
        (first, weights) = (first + length as u64, rest);
    }
}
