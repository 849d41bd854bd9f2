//! The `rs:` layouts. This is the library's only use of `reed-solomon-erasure`.
//!
//! Invariant: the matrix never changes, since stored packs record only D and P. Golden vectors
//! pin it.

use reed_solomon_erasure::galois_8::ReedSolomon;

use super::array::{Array, Column, Part};
use super::span::Field;
use crate::{Error, Result};

/// The field has no more elements.
const MAX_NODES: usize = 256;

pub(super) fn array(data: usize, parity: usize) -> Result<Array> {
    let refusal = || {
        Error::invalid(format!(
            "rs:D+P needs D and P of at least 1, and at most {MAX_NODES} nodes in all, as in rs:4+2"
        ))
    };
    if data.saturating_add(parity) > MAX_NODES {
        return Err(refusal());
    }
    let code = ReedSolomon::new(data, parity).map_err(|_| refusal())?;
    // The crate hides its matrix, but encoding the identity gives it back.
    let mut matrix = vec![vec![0; data]; data + parity];
    (0..data).for_each(|part| matrix[part][part] = 1);
    code.encode(&mut matrix).expect("the shards are of one length");
    let mut array = Array::new(Field::Byte, data, 1)?;
    for row in matrix {
        array.push((0..).map(Part).zip(row).filter(|&(_, factor)| factor != 0).collect())?;
    }
    Ok(array)
}

/// The part's own column, and then any D others at a time, starting with its neighbours.
pub(super) fn recovery_sets(array: &Array, part: Part) -> Vec<Vec<Column>> {
    let mut columns: Vec<Column> = array.all_columns().collect();
    columns.rotate_left(part.index());
    let (own, others) = columns.split_at(1);
    [own].into_iter().chain(others.chunks_exact(array.parts)).map(<[_]>::to_vec).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::{Cell, field};

    fn parity_rows(data: usize, parity: usize) -> Vec<Vec<u8>> {
        let array = array(data, parity).unwrap();
        let factors = |column| array.terms(Cell { column, row: 0 }).iter().map(|x| x.1).collect();
        array.all_columns().skip(data).map(factors).collect()
    }

    #[test]
    fn the_matrix_is_pinned() {
        assert_eq!(parity_rows(2, 2), [[3, 2], [2, 3]]);
        assert_eq!(parity_rows(4, 3), [[27, 28, 18, 20], [28, 27, 20, 18], [18, 20, 27, 28]]);
    }

    /// Parity j is the value at D + j of the polynomial through the data at 0, 1, .., D - 1.
    #[test]
    fn the_matrix_is_lagrange_interpolation() {
        for (data, parity) in [(1, 3), (3, 1), (10, 4), (17, 3), (5, 251)] {
            for (row, at) in parity_rows(data, parity).iter().zip(data..) {
                let basis = |part: u8| {
                    (0..data as u8).filter(|&other| other != part).fold(1, |product, other| {
                        let ratio = field::mul(at as u8 ^ other, field::inverse(part ^ other));
                        field::mul(product, ratio)
                    })
                };
                assert_eq!(*row, (0..data as u8).map(basis).collect::<Vec<_>>());
            }
        }
    }

    #[test]
    fn our_field_is_the_crates() {
        for a in 0..=255 {
            for b in 0..=255 {
                assert_eq!(field::mul(a, b), reed_solomon_erasure::galois_8::mul(a, b));
            }
            assert!(a == 0 || field::mul(a, field::inverse(a)) == 1);
        }
    }
}
