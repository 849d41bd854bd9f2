//! The fused kernel for AVX-512, GFNI and VPCLMULQDQ, which takes any factors.

use std::arch::x86_64::*;
use std::{array, mem};

use super::product::{Function, Product};
use super::residue::{block_crc, fold_factors};
use crate::codec::checksum::BLOCK_BYTES;
use crate::codec::kernel::lanes::{Multiplier, Vector, load, store};
use crate::codec::kernel::x86::BitMatrix;

const VECTOR_BYTES: usize = 64;

/// Each output is a stream of stores, and beyond this many the block-wise encoder is faster.
const MAX_OUTPUTS: usize = 12;

/// The kernel for these factors, if there is one. Inputs and their residues must fit the 32 registers.
pub(super) fn find(inputs: usize, factors: &[u8]) -> Option<Function> {
    let by_inputs: [Function; 8] =
        [run::<1>, run::<2>, run::<3>, run::<4>, run::<5>, run::<6>, run::<7>, run::<8>];
    let kernel = *by_inputs.get(inputs.checked_sub(1)?)?;
    (factors.len() / inputs <= MAX_OUTPUTS).then_some(kernel)
}

/// # Safety
///
/// The processor must have the instructions enabled here.
#[target_feature(enable = "avx512f,gfni,vpclmulqdq")]
unsafe fn run<const INPUTS: usize>(product: Product) {
    let blocks = product.blocks();
    let Product { inputs, mut outputs, factors, mut crcs } = product;
    assert_eq!(inputs.len(), INPUTS);

    let tables = BitMatrix::tables();
    let rows = factors.as_chunks::<INPUTS>().0.iter();
    // SAFETY: the instructions are enabled here.
    let rows = rows.map(|row| row.map(|factor| unsafe { BitMatrix::new(tables, factor) }));
    let mut rows: Vec<_> = rows.map(|row| (row, std::ptr::null_mut())).collect();
    let (input_crcs, output_crcs) = crcs.split_at_mut(INPUTS);

    for block in 0..blocks {
        let range = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
        let blocks = array::from_fn(|input| inputs[input][range.clone()].as_ptr());
        for ((_, pointer), output) in rows.iter_mut().zip(&mut outputs) {
            *pointer = output[range.clone()].as_mut_ptr();
        }
        // SAFETY: each pointer was just taken from a slice of one block.
        let residues = unsafe { run_block::<INPUTS>(blocks, &rows) };
        for (crcs, residue) in input_crcs.iter_mut().zip(&residues) {
            crcs[block] = block_crc(residue);
        }
        for (crcs, output) in output_crcs.iter_mut().zip(&outputs) {
            crcs[block] = crc32fast::hash(&output[range.clone()]);
        }
    }
}

/// Writes one block of each output, and returns the inputs' residues.
///
/// # Safety
///
/// As for `run`, and each pointer must point at a whole block.
#[inline]
#[target_feature(enable = "avx512f,gfni,vpclmulqdq")]
unsafe fn run_block<const INPUTS: usize>(
    inputs: [*const u8; INPUTS],
    rows: &[([BitMatrix; INPUTS], *mut u8)],
) -> [[u8; VECTOR_BYTES]; INPUTS] {
    let mut residues = [__m512i::ZERO; INPUTS];
    let mut pairs = [[__m512i::ZERO; 2]; INPUTS];
    // SAFETY: two vectors from `at` on lie within the block, the instructions are enabled here, and
    // a vector is 64 plain bytes.
    unsafe {
        for at in (0..BLOCK_BYTES).step_by(2 * VECTOR_BYTES) {
            for input in 0..INPUTS {
                pairs[input] = load(inputs[input].add(at));
                residues[input] = fold(fold(residues[input], pairs[input][0]), pairs[input][1]);
            }
            for (row, output) in rows {
                let mut sums = [__m512i::ZERO; 2];
                for input in 0..INPUTS {
                    sums[0] = sums[0].xor(row[input].times(pairs[input][0]));
                    sums[1] = sums[1].xor(row[input].times(pairs[input][1]));
                }
                store(output.add(at), sums);
            }
        }
        mem::transmute_copy(&residues)
    }
}

/// The residue after one more vector.
#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
pub(super) fn fold(residue: __m512i, next: __m512i) -> __m512i {
    const XOR_OF_THREE: i32 = 0x96;
    let early = _mm512_clmulepi64_epi128::<0x00>(residue, ONE_VECTOR_ON);
    let late = _mm512_clmulepi64_epi128::<0x11>(residue, ONE_VECTOR_ON);
    _mm512_ternarylogic_epi64::<XOR_OF_THREE>(next, early, late)
}

// SAFETY: a vector is eight plain words.
const ONE_VECTOR_ON: __m512i = unsafe { mem::transmute([fold_factors(VECTOR_BYTES); 4]) };
