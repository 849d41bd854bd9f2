//! Addressing: how an object is cut into blocks and slices, and where a slice lies in a query.
//!
//! Invariant: a block divides a cell. One that straddled two cells would take a second fetch,
//! and the servers would learn something of its place from the count.

use crate::layout::{Layout, Part};
use crate::{Error, Result};

/// The most axes of a query. Sixteen already bring any object's query under 256 bytes.
pub(super) const MAX_AXES: usize = 16;

/// The most slices of a block: the field must keep two points for recovery sets.
pub(super) const MAX_SLICES: usize = 254;

/// A server weighs each slice on its own, so this floor bounds its work for each byte it holds.
pub(super) const MIN_SLICE_BYTES: usize = 64;

/// The longest query that a server takes.
pub(super) const MAX_QUERY_BYTES: usize = 1 << 20;

/// How a pinned object lies on its nodes. Every stripe is whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    pub parts: usize,
    /// The cells that one node holds of each stripe.
    pub cells: usize,
    pub cell_bytes: usize,
    pub stripes: u64,
}

impl Geometry {
    pub fn new(layout: &Layout, cell_bytes: usize, object_bytes: u64) -> Self {
        let stripes = object_bytes.div_ceil(layout.parts() as u64 * cell_bytes as u64);
        Self { parts: layout.parts(), cells: layout.cells(), cell_bytes, stripes }
    }

    /// The blocks of one part, over all stripes.
    pub fn blocks_per_part(self, block_bytes: usize) -> u64 {
        self.stripes * (self.cell_bytes / block_bytes) as u64
    }

    /// Where the block at byte `number * block_bytes` of the object lies.
    pub fn locate(self, block_bytes: usize, number: u64) -> Place {
        let per_cell = (self.cell_bytes / block_bytes) as u64;
        let (cell, parts) = (number / per_cell, self.parts as u64);
        Place {
            part: Part((cell % parts) as u16),
            index: cell / parts * per_cell + number % per_cell,
        }
    }
}

/// A block's part, and its rank among that part's blocks. This is the secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub part: Part,
    pub index: u64,
}

/// The public parameters of a fetch. The slices of a part fill a cube of `axes` dimensions, and
/// a query has one byte for each step along each axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub block_bytes: usize,
    pub axes: usize,
    /// The slices that a block is cut into. An answer is one slice for each cell of a column.
    pub slices: usize,
    /// The length of each axis.
    pub side: u64,
}

impl Shape {
    pub fn new(geometry: Geometry, block_bytes: usize, axes: usize, slices: usize) -> Result<Self> {
        if block_bytes == 0 || !geometry.cell_bytes.is_multiple_of(block_bytes) {
            return Err(Error::invalid(format!(
                "a block of {block_bytes} bytes does not divide a cell of {} bytes",
                geometry.cell_bytes
            )));
        }
        if !(1..=MAX_AXES).contains(&axes) || !(1..=MAX_SLICES).contains(&slices) {
            return Err(Error::invalid(format!(
                "a query has 1 to {MAX_AXES} axes and 1 to {MAX_SLICES} slices, \
                 not {axes} and {slices}"
            )));
        }
        let volume = geometry.blocks_per_part(block_bytes).saturating_mul(slices as u64);
        Ok(Self { block_bytes, axes, slices, side: root_rounded_up(volume, axes as u32) })
    }

    /// Whether a server takes queries of this shape.
    pub fn is_within_limits(self) -> bool {
        self.slice_bytes() >= MIN_SLICE_BYTES
            && self.side.saturating_mul(self.axes as u64) <= MAX_QUERY_BYTES as u64
    }

    pub fn slice_bytes(self) -> usize {
        self.block_bytes.div_ceil(self.slices)
    }

    pub fn query_bytes(self) -> usize {
        self.axes * self.side as usize
    }

    /// The recovery sets whose answers determine a block: one more than their degree.
    pub fn sets_needed(self, colluders: usize) -> usize {
        self.axes * (self.slices + colluders - 1) + 1
    }

    /// The bytes of a query whose product weighs slice number `slice`, lowest axis first.
    pub fn positions(self, mut slice: u64) -> impl Iterator<Item = usize> {
        (0..self.axes as u64).map(move |axis| {
            let step = slice % self.side;
            slice /= self.side;
            (axis * self.side + step) as usize
        })
    }
}

/// The least positive `side` with `side.pow(degree) >= volume`.
fn root_rounded_up(volume: u64, degree: u32) -> u64 {
    let side = num_integer::Roots::nth_root(&volume, degree).max(1);
    side + u64::from(side.pow(degree) < volume)
}
