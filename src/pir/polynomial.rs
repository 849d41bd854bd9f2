//! Polynomials over GF(2^8) whose values are byte strings, taken byte by byte.

use crate::codec::combine;
use crate::layout::field::{inverse, mul};

/// A value of a polynomial. The points of one polynomial have distinct `x` and equally long `y`.
#[derive(Clone, Debug)]
pub(super) struct Point {
    pub x: u8,
    pub y: Vec<u8>,
}

/// The value at `x` of the polynomial of least degree through `points`, by Lagrange's formula.
pub(super) fn evaluate(points: &[&Point], x: u8) -> Vec<u8> {
    let weight = |own: u8| {
        let others = points.iter().map(|point| point.x).filter(|&other| other != own);
        let (above, below) = others
            .fold((1, 1), |(above, below), other| (mul(above, x ^ other), mul(below, own ^ other)));
        mul(above, inverse(below))
    };
    let terms: Vec<(&[u8], u8)> =
        points.iter().map(|point| (point.y.as_slice(), weight(point.x))).collect();
    let mut value = vec![0; points[0].y.len()];
    combine(&mut value, &terms);
    value
}

/// Whether all of `points` lie on the polynomial through the first `needed` of them.
pub(super) fn agree(points: &[&Point], needed: usize) -> bool {
    let (basis, others) = points.split_at(needed);
    others.iter().all(|point| evaluate(basis, point.x) == point.y)
}
