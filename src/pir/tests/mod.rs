//! Tests of the protocol on columns in memory, small enough to try every case.

mod cluster;
mod parameters;
mod privacy;
mod reads;
mod rounds;

use super::choose::{Margins, usable_sets};
use super::shape::{Geometry, Shape};

/// Three codes of very different build: many cells a node, one, and more sets than parts.
const LAYOUTS: [&str; 3] = ["fvy", "simplex:3", "small:3"];

/// Every shape and number of colluders that `sets` recovery sets allow, with `spare` left over.
fn all_shapes(
    geometry: Geometry,
    block_bytes: usize,
    sets: usize,
    spare: usize,
) -> Vec<(Shape, Margins)> {
    let mut shapes = Vec::new();
    for (axes, slices) in (1..sets).flat_map(|axes| (1..sets).map(move |slices| (axes, slices))) {
        let shape = Shape::new(geometry, block_bytes, axes, slices).unwrap();
        let margins = (1..sets).map(|colluders| Margins { colluders, spare });
        let fitting =
            margins.filter(|margins| margins.sets_required(shape) <= usable_sets(sets, shape));
        shapes.extend(fitting.map(|margins| (shape, margins)));
    }
    shapes
}

/// Every set of at most two of `nodes` nodes.
fn up_to_two(nodes: usize) -> Vec<Vec<usize>> {
    let pairs = (0..nodes).flat_map(|high| (0..high).map(move |low| vec![low, high]));
    [vec![]].into_iter().chain((0..nodes).map(|node| vec![node])).chain(pairs).collect()
}
