//! `layered:M,F,R`: the table that `examples/search_layered` writes, and plans for such codes.
//!
//! A layered code puts each cell in one small *group* of cells that add up to zero, and adds a few
//! *wide checks* over all groups. The construction is that of Tian, Aggarwal and Vaishampayan
//! (arXiv 1302.4670).
//!
//! Invariant: each line's code has the m, the survived losses and the locality of its name. That is
//! trusted here, and checked line by line in `tests/layouts/layered.rs`.

mod groups;
mod layers;

pub(super) use self::groups::MAX_GROUP_CELLS;
pub(super) use self::layers::Layers;
pub(crate) use self::layers::Step;
use super::array::Array;
use super::notation;
use crate::{Error, Remedy, Result};

pub(super) const MAX_LOSSES: usize = 4;

/// What a name asks for, or what a line of the table gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub nodes: usize,
    pub losses: usize,
    /// The most cells that it takes to rebuild one.
    pub reads: usize,
}

fn entries() -> impl Iterator<Item = (Shape, &'static str)> {
    include_str!("table.txt").lines().filter_map(|line| {
        let (name, code) = line.strip_prefix("layered:")?.split_once(" = ")?;
        let mut numbers = name.split(',').map(str::parse);
        let mut next = || numbers.next()?.ok();
        Some((Shape { nodes: next()?, losses: next()?, reads: next()? }, code))
    })
}

/// The table's codes of locality two for these losses, on up to `nodes` nodes.
pub(super) fn shapes(nodes: usize, losses: usize) -> impl Iterator<Item = Shape> {
    let fits = move |shape: &Shape| shape.nodes <= nodes && shape.losses == losses;
    entries().map(|(shape, _)| shape).filter(fits).filter(|shape| shape.reads == 2)
}

/// The cheapest code that gives `wanted`. `None` on F + 1 nodes, where only copies will do.
pub(super) fn array(wanted: Shape) -> Result<Option<Array>> {
    let Shape { nodes, losses, reads } = wanted;
    if losses >= nodes {
        return Err(Error::invalid(format!(
            "no code on {nodes} nodes survives the loss of {losses}; F must be less than M, as in \
             layered:12,3"
        )));
    }
    if losses > MAX_LOSSES {
        return Err(Error::invalid(format!(
            "the table of layered codes ends at F = {MAX_LOSSES}; for more, use rs:D+P or direct:M,K"
        ))
        .with_remedy(Remedy::ChooseLayout));
    }
    // For one F and R, a code on more nodes is listed only if it is cheaper, and one for R = 3 only
    // if it is cheaper than those for R = 2.
    let last = |reads| {
        let fits = |it: &Shape| it.nodes <= nodes && it.losses == losses && it.reads == reads;
        entries().filter(|(shape, _)| fits(shape)).last()
    };
    let codes = (2..=reads).filter_map(last).map(|(_, code)| notation::parse(code.split('|')));
    Ok(codes.collect::<Result<Vec<_>>>()?.into_iter().reduce(Array::cheaper))
}
