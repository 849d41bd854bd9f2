//! Sums and checksums in one loop, for processors with AVX-512, GFNI and wide carry-less multiply.
//!
//! Each input vector is loaded once and stays in a register while it is hashed and added to every
//! output. Hashing is bound by the multiplier and summing by the caches, so together they take
//! little longer than hashing alone.
//!
//! A block is a polynomial over GF(2), and its CRC depends only on its remainder by the CRC's
//! polynomial. Invariant: an input's *residue* is 64 bytes with the same remainder as the bytes of
//! its block so far. `crc32fast` then hashes the residue in the place of the block.

use std::arch::x86_64::*;
use std::{array, mem};

use super::Product;
use super::lanes::{Multiplier, Vector, load, store};
use super::x86::BitMatrix;
use crate::codec::checksum::{BLOCK_BYTES, ZERO_BLOCK_CRC};

const VECTOR_BYTES: usize = 64;

/// The checksum of a residue of zeros.
const ZERO_RESIDUE_CRC: u32 = 0x758d_6336;

/// Each output is a stream of stores, and beyond this many the block-wise encoder is faster.
const MAX_OUTPUTS: usize = 12;

/// The kernel for a product of this shape, if the processor has one. Inputs and their residues must
/// fit the 32 registers.
pub(super) fn find(inputs: usize, outputs: usize) -> Option<unsafe fn(Product)> {
    let by_inputs: [unsafe fn(Product); 8] =
        [run::<1>, run::<2>, run::<3>, run::<4>, run::<5>, run::<6>, run::<7>, run::<8>];
    let detected = is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("gfni")
        && is_x86_feature_detected!("vpclmulqdq");
    by_inputs.get(inputs.checked_sub(1)?).copied().filter(|_| detected && outputs <= MAX_OUTPUTS)
}

/// # Safety
///
/// The processor must have the instructions enabled here.
#[target_feature(enable = "avx512f,gfni,vpclmulqdq")]
unsafe fn run<const INPUTS: usize>(product: Product) {
    let Product { inputs, mut outputs, factors, mut crcs } = product;
    let length = inputs[0].len();
    assert!(inputs.len() == INPUTS && factors.len() == INPUTS * outputs.len());
    assert!(length.is_multiple_of(BLOCK_BYTES) && inputs.iter().all(|input| input.len() == length));
    assert!(outputs.iter().all(|output| output.len() == length));

    let tables = BitMatrix::tables();
    let rows = factors.as_chunks::<INPUTS>().0.iter();
    // SAFETY: the instructions are enabled here.
    let rows = rows.map(|row| row.map(|factor| unsafe { BitMatrix::new(tables, factor) }));
    let mut rows: Vec<_> = rows.map(|row| (row, std::ptr::null_mut())).collect();
    let (input_crcs, output_crcs) = crcs.split_at_mut(INPUTS);

    for block in 0..length / BLOCK_BYTES {
        let range = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
        let blocks = array::from_fn(|input| inputs[input][range.clone()].as_ptr());
        for ((_, pointer), output) in rows.iter_mut().zip(&mut outputs) {
            *pointer = output[range.clone()].as_mut_ptr();
        }
        // SAFETY: each pointer was just taken from a slice of one block.
        let residues = unsafe { run_block::<INPUTS>(blocks, &rows) };
        for (crcs, residue) in input_crcs.iter_mut().zip(&residues) {
            crcs[block] = crc32fast::hash(residue) ^ ZERO_RESIDUE_CRC ^ ZERO_BLOCK_CRC;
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
fn fold(residue: __m512i, next: __m512i) -> __m512i {
    const XOR_OF_THREE: i32 = 0x96;
    let early = _mm512_clmulepi64_epi128::<0x00>(residue, ONE_VECTOR_ON);
    let late = _mm512_clmulepi64_epi128::<0x11>(residue, ONE_VECTOR_ON);
    _mm512_ternarylogic_epi64::<XOR_OF_THREE>(next, early, late)
}

/// The factors that move the two halves of each 16-byte lane one vector on, keeping the remainder.
const ONE_VECTOR_ON: __m512i = {
    // CRC-32 puts the highest power in the lowest bit. A 32-bit factor in a 64-bit lane therefore
    // counts 32 powers extra, and a carry-less product one more.
    let exponent = 8 * VECTOR_BYTES - 33;
    let halves = [power_of_x(exponent + 64) as u64, power_of_x(exponent) as u64];
    // SAFETY: a vector is eight plain words.
    unsafe { mem::transmute([halves; 4]) }
};

/// The remainder of x to the `exponent`, with the highest power in the lowest bit.
const fn power_of_x(mut exponent: usize) -> u32 {
    const POLYNOMIAL: u32 = 0xedb8_8320;
    let mut remainder = 1 << 31;
    while exponent > 0 {
        remainder = (remainder >> 1) ^ ((remainder & 1) * POLYNOMIAL);
        exponent -= 1;
    }
    remainder
}
