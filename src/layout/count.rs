//! The size of Constructions 1, 4 and 5, without building them.
//!
//! They are one family. A node of type 1 holds t parts. A node of type r > 1 holds t - 1 parts and
//! a sum of (r - 1)t + 1 others, or of all the others if there are fewer. Each choice of parts
//! occurs ξ_r times, and the ξ_r are the least with which the nodes of type r that do not involve a
//! part are as many as those of type r + 1 that have it in their sum.

use num_bigint::BigUint;
use num_integer::Integer;
use num_traits::{One, ToPrimitive};

/// The most parts of a code that is counted.
pub(super) const MAX_COUNTED_PARTS: usize = 4096;

/// The m and k of a code.
#[derive(Clone, Debug)]
pub(super) struct Size {
    pub nodes: BigUint,
    pub availability: BigUint,
}

/// How many parts a node of type `r` > 1 has in its sum.
pub(super) fn summands(parts: usize, cells: usize, r: usize) -> usize {
    ((r - 1) * cells + 1).min(parts - cells + 1)
}

/// ξ_1 to ξ_⌈s⌉, for 2 <= t < p.
pub(super) fn multiplicities(parts: usize, cells: usize) -> Vec<BigUint> {
    // Each ratio ξ_{r+1}/ξ_r is a quotient of two binomials of one row, and so of small factors.
    // Dividing by those one at a time needs no greatest common divisor of two huge numbers.
    let rest = parts - cells;
    let walk = |first: BigUint| {
        let (mut scale, mut all) = (BigUint::one(), vec![first]);
        for r in 1..parts.div_ceil(cells) {
            let steps = (r - 1) * cells + 2..=(r * cells).min(rest);
            let (last, extra) = (all[r - 1].clone(), (r == 1).then_some(cells));
            let mut next = steps.clone().fold(last, |product, j| product * j);
            for divisor in steps.map(|j| rest - j + 1).chain(extra) {
                let remainder = (&next % divisor).to_usize().expect("it is below the divisor");
                let lacking = divisor / divisor.gcd(&remainder);
                scale *= lacking;
                next = next * lacking / divisor;
            }
            all.push(next);
        }
        (scale, all)
    };
    let (first, _) = walk(BigUint::one());
    walk(first).1
}

/// Construction 1 for p <= 2t, and otherwise 4 or 5.
pub(super) fn general_size(parts: usize, cells: usize) -> Size {
    let multiplicities = multiplicities(parts, cells);
    let (of_parts, of_others) = (binomials(parts), binomials(parts - cells + 1));
    let plain = &multiplicities[0] * &of_parts[cells];
    let sums = |(xi, r): (&BigUint, usize)| xi * &of_others[summands(parts, cells, r)];
    let mixed =
        multiplicities[1..].iter().zip(2..).map(sums).sum::<BigUint>() * &of_parts[cells - 1];
    let homes = (&plain * cells + &mixed * (cells - 1)) / parts;
    let nodes = plain + mixed;
    // All the nodes without the part pair up.
    Size { availability: (&nodes + homes) / 2u8, nodes }
}

/// Row `n` of Pascal's triangle.
fn binomials(n: usize) -> Vec<BigUint> {
    let mut row = vec![BigUint::one()];
    for j in 1..=n {
        row.push(&row[j - 1] * (n - j + 1) / j);
    }
    row
}

/// Every non-empty sum of `parts` parts.
pub(super) fn simplex_size(parts: usize) -> Size {
    let availability = BigUint::one() << (parts - 1);
    Size { nodes: &availability * 2u8 - 1u8, availability }
}

/// Constructions 2 and 3.
pub(super) fn small_size(cells: usize) -> Size {
    let halve = 1 + cells % 2;
    Size { nodes: ((3 * cells + 3) / halve).into(), availability: ((3 * cells + 1) / halve).into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn multiplicities_are_the_least_solutions() {
        for (parts, cells, expected) in [
            (5, 3, &[3u32, 2][..]),
            (10, 6, &[3, 2]),
            (5, 2, &[2, 1, 1]),
            (6, 2, &[3, 1, 4]),
            (8, 2, &[15, 3, 4, 24]),
        ] {
            let expected: Vec<BigUint> = expected.iter().map(|&xi| xi.into()).collect();
            assert_eq!(multiplicities(parts, cells), expected, "p = {parts}, t = {cells}");
        }
    }
}
