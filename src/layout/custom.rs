//! A code known only by its cells: checks it, and finds its k.
//!
//! Invariant: k is never more than the code has, since it counts sets that were found.

use super::array::Array;
use super::{Layers, Layout, Sets, recovery, wide};
use crate::{Error, Result};

/// About a second of work.
const MAX_STEPS: u64 = 1 << 28;

pub(super) fn layout(spec: &str, array: Array) -> Result<Layout> {
    if recovery::matching_steps(&array) > MAX_STEPS {
        return Err(Error::invalid(format!(
            "finding the recovery sets of this code is over the limit of {MAX_STEPS} steps; \
             use fewer nodes, cells or parts"
        )));
    }
    let unspanned = array.unspanned();
    if !unspanned.is_empty() {
        let names: Vec<_> = unspanned.iter().take(8).map(|x| format!("x{}", x.0 + 1)).collect();
        return Err(Error::invalid(format!(
            "the code cannot recover {}{}, even from all its nodes; add cells that give every part \
             from x1 to x{}",
            names.join(", "),
            if unspanned.len() > names.len() { " and others" } else { "" },
            array.parts
        )));
    }
    let printable = |c: char| match c {
        '\\' | '\'' | '"' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    let name = spec.chars().map(printable).collect();
    // Another release's table had this code.
    if spec.starts_with("layered:") && Layers::find(&array).is_some() {
        return Ok(Layout::layered(name, array));
    }
    let fewest = |sets: &[Vec<_>]| sets.iter().map(Vec::len).min().expect("a code has parts");
    let mut sets: Vec<_> = array.all_parts().map(|x| recovery::local_sets(&array, x)).collect();
    // Only a user's code may count larger sets: the others are named for their locality-two k.
    if spec.starts_with("file:") || fewest(&sets) == 0 {
        wide::widen(&array, &mut sets);
    }
    Ok(Layout::new(name, array, fewest(&sets), Sets::Listed(sets)))
}
