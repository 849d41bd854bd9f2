//! The store's own encoder and kernels, for this project's benchmarks. No part of the promised API.

use std::ops::Deref;

use super::kernel::{self, Family};
use super::slices::cell_of;
use crate::layout::{Cell, Column, Layout};

/// The unit that has a checksum.
pub const BLOCK_BYTES: usize = super::BLOCK_BYTES;

/// The names of the families of one-pass encoders that this processor can run. A put uses the first.
pub fn kernel_names() -> Vec<&'static str> {
    Family::detected().map(|family| family.name).collect()
}

/// The encoder that every put runs.
#[derive(Debug)]
pub struct Encoder(super::Encoder);

impl Encoder {
    /// Plans the sums of `layout`.
    pub fn new(layout: &Layout) -> Self {
        Self(super::Encoder::new(layout))
    }

    /// Like `new`, on one of the [`kernel_names`]. `None` unless that family takes the layout.
    pub fn on_kernel(layout: &Layout, name: &str) -> Option<Self> {
        let family = Family::detected().find(|family| family.name == name)?;
        let encoder = super::Encoder::plan(layout, Some(family));
        encoder.is_fused().then_some(Self(encoder))
    }

    /// The number of distinct cells that are not just a part.
    pub fn parity_slots(&self) -> usize {
        self.0.parity_slots()
    }

    /// Computes those cells, and the checksum of every block of `parts` and `parity`.
    pub fn encode(&self, cell_bytes: usize, parts: &[u8], parity: &mut [u8], crcs: &mut [u32]) {
        self.0.encode(cell_bytes, parts, parity, crcs);
    }
}

/// The sums that a repair runs to rebuild one node.
#[derive(Debug)]
pub struct Rebuilder {
    rows: usize,
    sums: Vec<Vec<(Cell, u8)>>,
}

impl Rebuilder {
    /// Plans to rebuild `node` from all the others, or gives `None` if they do not suffice.
    pub fn new(layout: &Layout, node: u16) -> Option<Self> {
        let others: Vec<_> =
            (0..layout.nodes() as u16).filter(|&n| n != node).map(Column).collect();
        let plan = layout.plan_rebuild(&[Column(node)], &others);
        let sums = plan.sums.iter().map(|sum| {
            Some(sum.as_ref()?.iter().map(|term| (plan.reads[term.input], term.factor)).collect())
        });
        Some(Self { rows: layout.cells(), sums: sums.collect::<Option<_>>()? })
    }

    /// Fills `out` with the node's shard, from one shard a node as [`Layout::encode`] makes them.
    pub fn rebuild(&self, shards: &[impl Deref<Target = [u8]>], out: &mut [u8]) {
        let cell_bytes = out.len() / self.rows;
        let input = |&(cell, factor): &(Cell, u8)| {
            (cell_of(&shards[cell.column.index()], cell, cell_bytes), factor)
        };
        for (sum, out) in self.sums.iter().zip(out.chunks_exact_mut(cell_bytes)) {
            kernel::combine(out, &sum.iter().map(input).collect::<Vec<_>>());
        }
    }
}
