//! Computes a gather's outputs, and their checksums, from the cells that it holds.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::codec::{BLOCK_BYTES, block_crcs, combine, xor_crcs};
use crate::layout::{Cell, Layout, Plan, Symbol};
use crate::pack::fetch::Piece;

/// The cells that were read, whole or not.
pub(super) type Held<'a> = BTreeMap<Cell, Piece<'a>>;

/// A plan for each block of a slab, from the cells in which that block is good.
pub(super) struct BlockPlans {
    distinct: Vec<Plan>,
    /// For each block, its plan's place in `distinct`.
    choices: Vec<usize>,
}

impl BlockPlans {
    pub fn new(layout: &Layout, wanted: &[Symbol], held: &Held<'_>, blocks: usize) -> Self {
        let (mut distinct, mut choices, mut known) = (Vec::new(), Vec::new(), BTreeMap::new());
        for block in 0..blocks {
            let good = held.iter().filter(|(_, piece)| !piece.bad.contains(&block));
            let mut good: Vec<Cell> = good.map(|(&cell, _)| cell).collect();
            good.sort_by_key(|&cell| layout.terms(cell).len());
            choices.push(*known.entry(good).or_insert_with_key(|good: &Vec<Cell>| {
                distinct.push(layout.solve(wanted, good));
                distinct.len() - 1
            }));
        }
        Self { distinct, choices }
    }

    pub fn are_complete(&self) -> bool {
        self.distinct.iter().all(Plan::is_complete)
    }

    /// Each block, as a range of one, and its plan.
    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, &Plan)> {
        let choices = self.choices.iter().enumerate();
        choices.map(|(block, &choice)| (block..block + 1, &self.distinct[choice]))
    }
}

/// Computes `outputs` of `slab_blocks` each, every range of blocks by its own plan. An output that
/// is `None` holds its bytes already. Returns the CRC of each block of the outputs, and the blocks
/// that could not be had.
pub(super) fn compute<'p>(
    outputs: &mut [Option<&mut [u8]>],
    slab_blocks: usize,
    held: &Held<'_>,
    plans: impl IntoIterator<Item = (Range<usize>, &'p Plan)>,
) -> (Vec<u32>, Vec<usize>) {
    let (mut crcs, mut gaps) = (vec![0; outputs.len() * slab_blocks], Vec::new());
    for (blocks, plan) in plans {
        let bytes = blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES;
        let pieces: Vec<&Piece<'_>> = plan.reads.iter().map(|cell| &held[cell]).collect();
        for (index, (sum, out)) in plan.sums.iter().zip(outputs.iter_mut()).enumerate() {
            let first_block = index * slab_blocks;
            let output_blocks = first_block + blocks.start..first_block + blocks.end;
            let crcs = &mut crcs[output_blocks.clone()];
            let terms = sum.as_deref().unwrap_or_default();
            if sum.is_none() {
                gaps.extend(output_blocks);
            }
            if let Some(out) = out {
                let inputs =
                    terms.iter().map(|it| (&pieces[it.input].bytes()[bytes.clone()], it.factor));
                combine(&mut out[bytes.clone()], &inputs.collect::<Vec<_>>());
                if terms.is_empty() || terms.iter().any(|term| term.factor != 1) {
                    block_crcs(&out[bytes.clone()], crcs);
                    continue;
                }
            }
            // The CRC of an XOR is derived, not hashed, so a sum that went wrong fails it later.
            for (crc, block) in crcs.iter_mut().zip(blocks.clone()) {
                *crc = xor_crcs(terms.iter().map(|term| pieces[term.input].crcs[block]));
            }
        }
    }
    gaps.sort_unstable();
    (crcs, gaps)
}
