//! `best:M,K` and `direct:M,K`: the table that `examples/search_codes` writes.
//!
//! Invariant: each line's code has exactly the m and the locality-two k of its name. That is
//! trusted here, and checked line by line in `tests/layouts/best.rs`.

use super::array::Array;
use super::{construct, notation};
use crate::{Error, Remedy, Result};

const MAX_AVAILABILITY: usize = 8;
/// From this k on, the optimal code on k + 1 nodes has more cells than the search allows. The table
/// still lists the best code within its limits, and the constructed one is taken in its place.
const FIRST_CONSTRUCTED: usize = 7;

/// The m and the text of the codes of one kind and k, from worst to best.
fn entries(
    direct: bool,
    availability: usize,
) -> impl DoubleEndedIterator<Item = (usize, &'static str)> {
    let kind = if direct { "direct:" } else { "best:" };
    include_str!("best.txt").lines().filter_map(move |line| {
        let (name, code) = line.strip_prefix(kind)?.split_once(" = ")?;
        let (m, k) = name.split_once(',')?;
        (k.parse() == Ok(availability)).then_some((m.parse().ok()?, code))
    })
}

/// The values of m at which the table has a code of this kind and k, ascending.
pub(super) fn widths(direct: bool, availability: usize) -> impl DoubleEndedIterator<Item = usize> {
    entries(direct, availability).map(|(nodes, _)| nodes)
}

pub(super) fn array(direct: bool, nodes: usize, availability: usize) -> Result<Array> {
    let last = |direct| entries(direct, availability).rfind(|entry| entry.0 <= nodes);
    let Some((_, code)) = last(true) else {
        return Err(Error::invalid(if availability > MAX_AVAILABILITY {
            format!(
                "the table of best codes ends at K = {MAX_AVAILABILITY}; for more, use simplex:P or small:T"
            )
        } else {
            format!(
                "no code has {availability} disjoint recovery sets on {nodes} nodes; \
                 K can be at most M, as in best:7,4"
            )
        }).with_remedy(Remedy::ChooseLayout));
    };
    let mut best = notation::parse(code.split('|'))?;
    if let Some((_, code)) = last(false).filter(|_| !direct) {
        best = best.cheaper(notation::parse(code.split('|'))?);
    }
    if availability >= FIRST_CONSTRUCTED && nodes > availability {
        let pairs = construct::ordered_pairs(availability + 1);
        best = best.cheaper(Array::xor(availability * (availability + 1), pairs)?);
    }
    Ok(best)
}
