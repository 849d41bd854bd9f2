//! Chooses the parameters of a read.
//!
//! Invariant: the choice is a function of public facts alone. Nothing here is given the offset
//! that is wanted.

use num_integer::Integer;

use super::shape::{Geometry, MAX_AXES, MAX_SLICES, Shape};

/// All that the servers may learn of a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Outline {
    pub bytes: u64,
    /// Whether the start is a multiple of the length.
    pub aligned: bool,
}

impl Outline {
    /// The most blocks that any range of this outline touches.
    pub fn blocks(self, block_bytes: usize) -> u64 {
        let block_bytes = block_bytes as u64;
        let step = if self.aligned { self.bytes.gcd(&block_bytes) } else { 1 };
        (block_bytes - step + self.bytes).div_ceil(block_bytes)
    }
}

/// What a read must withstand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Margins {
    /// Any this many servers together learn nothing of a block's index.
    pub colluders: usize,
    /// The recovery sets that must answer beyond those that determine the block.
    pub spare: usize,
}

impl Margins {
    /// The sets that must answer a fetch of `shape`.
    pub fn sets_required(self, shape: Shape) -> usize {
        shape.sets_needed(self.colluders) + self.spare
    }
}

/// How many of `sets` recovery sets a fetch can use: sets and slices share the field's points.
pub(super) fn usable_sets(sets: usize, shape: Shape) -> usize {
    sets.min(256 - shape.slices)
}

/// The shape with the fewest fetches, and among those the least traffic, when every part has
/// `sets` recovery sets. Fetches come first since each costs every server a pass over its shard.
pub(super) fn cheapest(
    geometry: Geometry,
    outline: Outline,
    sets: usize,
    margins: Margins,
) -> Option<Shape> {
    let fits = |shape: &Shape| margins.sets_required(*shape) <= usable_sets(sets, *shape);
    let shapes = divisors(geometry.cell_bytes).flat_map(|block_bytes| {
        (1..=MAX_AXES).flat_map(move |axes| {
            (1..=MAX_SLICES)
                .map_while(move |slices| Shape::new(geometry, block_bytes, axes, slices).ok())
                .take_while(fits)
        })
    });
    shapes.filter(|shape| shape.is_within_limits()).min_by_key(|shape| {
        let traffic = shape.query_bytes() + geometry.cells * shape.slice_bytes();
        (outline.blocks(shape.block_bytes), traffic)
    })
}

fn divisors(number: usize) -> impl Iterator<Item = usize> {
    (1..=number.isqrt())
        .filter(move |&small| number.is_multiple_of(small))
        .flat_map(move |small| [small, number / small])
}
