//! Computes a gather's outputs, and their checksums, from the cells that it holds.

use super::{Gather, Gathered};
use crate::codec::{BLOCK_BYTES, block_crcs, combine, xor_crcs};
use crate::layout::{Cell, Plan};
use crate::pack::fetch::Piece;
use std::collections::BTreeMap;

impl Gather<'_> {
    /// The distinct plans, and which of them each block takes.
    pub(super) fn plan_each_block(&self) -> (Vec<Plan>, Vec<usize>) {
        let (mut plans, mut known) = (Vec::new(), BTreeMap::new());
        let mut plan_for = |block: usize| {
            let good = self.held.iter().filter(|(_, piece)| !piece.bad.contains(&block));
            let mut good: Vec<Cell> = good.map(|(&cell, _)| cell).collect();
            good.sort_by_key(|&cell| self.pack.layout.terms(cell).len());
            *known.entry(good).or_insert_with_key(|good: &Vec<Cell>| {
                plans.push(self.pack.layout.solve(self.wanted, good));
                plans.len() - 1
            })
        };
        let choices = (0..self.slab.blocks.len()).map(&mut plan_for).collect();
        (plans, choices)
    }

    /// Computes the outputs, each range of blocks by its plan.
    pub(super) fn carry_out<'p>(
        &mut self,
        plans: impl IntoIterator<Item = (std::ops::Range<usize>, &'p Plan)>,
    ) -> Gathered {
        let slab_blocks = self.slab.blocks.len();
        let (mut crcs, mut gaps) = (vec![0; self.wanted.len() * slab_blocks], Vec::new());
        for (blocks, plan) in plans {
            let bytes = blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES;
            let pieces: Vec<&Piece<'_>> = plan.reads.iter().map(|cell| &self.held[cell]).collect();
            for (index, (sum, out)) in plan.sums.iter().zip(&mut self.outputs).enumerate() {
                let output_blocks =
                    index * slab_blocks + blocks.start..index * slab_blocks + blocks.end;
                let crcs = &mut crcs[output_blocks.clone()];
                let terms = sum.as_deref().unwrap_or_default();
                if sum.is_none() {
                    gaps.extend(output_blocks);
                }
                if let Some(out) = out {
                    let inputs = terms
                        .iter()
                        .map(|it| (&pieces[it.input].bytes()[bytes.clone()], it.factor));
                    combine(&mut out[bytes.clone()], &inputs.collect::<Vec<_>>());
                }
                match out {
                    Some(out) if terms.is_empty() || terms.iter().any(|term| term.factor != 1) => {
                        block_crcs(&out[bytes.clone()], crcs);
                    }
                    // Derived, not hashed: a sum that went wrong will fail its checksum later.
                    _ => crcs.iter_mut().zip(blocks.clone()).for_each(|(crc, block)| {
                        *crc = xor_crcs(terms.iter().map(|term| pieces[term.input].crcs[block]));
                    }),
                }
            }
        }
        // A plan may reach such an output through other cells, whose CRCs say nothing of its bytes.
        for (index, cell) in &self.in_place {
            crcs[index * slab_blocks..][..slab_blocks].copy_from_slice(&self.held[cell].crcs);
        }
        gaps.sort_unstable();
        let read_bytes = (self.held.len() * self.slab.bytes()) as u64;
        Gathered { crcs, gaps, read_bytes, was_cached: self.requests.is_empty() }
    }
}
