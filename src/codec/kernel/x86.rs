//! The x86-64 kernels: XOR on AVX-512 and AVX2, and multiplication by GFNI and by byte shuffles.
//!
//! Invariant: `detected` tests for every feature that a kernel's `target_feature` enables.

use std::arch::x86_64::*;
use std::sync::LazyLock;
use std::{array, mem};

use super::lanes::{Multiplier, One, Vector, load, sum};
use super::{Input, Kernel, Start, bit_products};
use crate::layout::field;

/// The kernels that this processor can run, fastest first.
pub(super) fn detected() -> impl Iterator<Item = Kernel> {
    let avx2 = is_x86_feature_detected!("avx2");
    let avx512 = is_x86_feature_detected!("avx512f");
    let gfni = avx512 && is_x86_feature_detected!("gfni");
    [
        avx512.then_some(Kernel { name: "AVX-512", multiplies: false, function: xor_avx512 }),
        avx2.then_some(Kernel { name: "AVX2", multiplies: false, function: xor_avx2 }),
        gfni.then_some(Kernel { name: "GFNI", multiplies: true, function: multiply_gfni }),
        avx2.then_some(Kernel { name: "AVX2", multiplies: true, function: multiply_avx2 }),
    ]
    .into_iter()
    .flatten()
}

#[target_feature(enable = "avx512f")]
unsafe fn xor_avx512(out: &mut [u8], inputs: &[Input], start: Start) {
    // SAFETY: the instructions are enabled here, and `Kernel::run` checked the lengths.
    unsafe { sum::<__m512i, One>(out, inputs, start) }
}

#[target_feature(enable = "avx2")]
unsafe fn xor_avx2(out: &mut [u8], inputs: &[Input], start: Start) {
    // SAFETY: the instructions are enabled here, and `Kernel::run` checked the lengths.
    unsafe { sum::<__m256i, One>(out, inputs, start) }
}

#[target_feature(enable = "avx512f,gfni")]
unsafe fn multiply_gfni(out: &mut [u8], inputs: &[Input], start: Start) {
    // SAFETY: the instructions are enabled here, and `Kernel::run` checked the lengths.
    unsafe { sum::<__m512i, BitMatrix>(out, inputs, start) }
}

#[target_feature(enable = "avx2")]
unsafe fn multiply_avx2(out: &mut [u8], inputs: &[Input], start: Start) {
    // SAFETY: the instructions are enabled here, and `Kernel::run` checked the lengths.
    unsafe { sum::<__m256i, Nibbles>(out, inputs, start) }
}

// SAFETY: any bits are a vector of integers.
unsafe impl Vector for __m512i {
    // SAFETY: as above.
    const ZERO: Self = unsafe { mem::zeroed() };

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX-512.
        unsafe { _mm512_xor_si512(self, other) }
    }
}

// SAFETY: any bits are a vector of integers.
unsafe impl Vector for __m256i {
    // SAFETY: as above.
    const ZERO: Self = unsafe { mem::zeroed() };

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX2.
        unsafe { _mm256_xor_si256(self, other) }
    }
}

/// Multiplication as an 8 x 8 matrix over GF(2). GFNI's own multiply is of no use, since it fixes
/// another polynomial than Reed-Solomon's.
#[derive(Clone, Copy)]
pub(super) struct BitMatrix(__m512i);

impl Multiplier<__m512i> for BitMatrix {
    type Tables = [i64; 256];

    fn tables() -> &'static Self::Tables {
        static TABLES: LazyLock<[i64; 256]> = LazyLock::new(|| {
            array::from_fn(|factor| {
                let products = bit_products(factor as u8);
                let row =
                    |bit| products.iter().rfold(0, |row, product| row << 1 | product >> bit & 1);
                // The instruction finds the row for the lowest bit in the highest byte.
                i64::from_be_bytes(array::from_fn(row))
            })
        });
        &TABLES
    }

    #[inline(always)]
    unsafe fn new(tables: &Self::Tables, factor: u8) -> Self {
        // SAFETY: the caller vouches for AVX-512.
        Self(unsafe { _mm512_set1_epi64(tables[usize::from(factor)]) })
    }

    #[inline(always)]
    unsafe fn times(self, vector: __m512i) -> __m512i {
        // SAFETY: the caller vouches for AVX-512 and GFNI.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(vector, self.0) }
    }
}

/// Multiplication as two look-ups in tables of 16 products, one for each half of a byte.
#[derive(Clone, Copy)]
pub(super) struct Nibbles {
    low: __m256i,
    high: __m256i,
}

impl Multiplier<__m256i> for Nibbles {
    /// Each table stands twice, since a shuffle looks within its own half of the vector.
    type Tables = [[[u8; 32]; 2]; 256];

    fn tables() -> &'static Self::Tables {
        static TABLES: LazyLock<[[[u8; 32]; 2]; 256]> = LazyLock::new(|| {
            array::from_fn(|factor| {
                [0, 4].map(|shift| {
                    array::from_fn(|index| field::mul(factor as u8, (index as u8 % 16) << shift))
                })
            })
        });
        &TABLES
    }

    #[inline(always)]
    unsafe fn new(tables: &Self::Tables, factor: u8) -> Self {
        // SAFETY: an entry is as long as two vectors.
        let [low, high] = unsafe { load(tables[usize::from(factor)].as_ptr().cast()) };
        Self { low, high }
    }

    #[inline(always)]
    unsafe fn times(self, vector: __m256i) -> __m256i {
        // SAFETY: the caller vouches for AVX2.
        unsafe {
            let mask = _mm256_set1_epi8(0x0f);
            let low = _mm256_and_si256(vector, mask);
            let high = _mm256_and_si256(_mm256_srli_epi64::<4>(vector), mask);
            _mm256_shuffle_epi8(self.low, low).xor(_mm256_shuffle_epi8(self.high, high))
        }
    }
}
