//! Kernels in plain Rust, shaped so that the compiler turns them into the target's own vectors.

use std::array;
use std::sync::LazyLock;

use super::lanes::{Multiplier, One, Vector, sum};
use super::{Kernel, bit_products};

pub(super) const KERNELS: [Kernel; 2] = [
    Kernel { name: "portable", multiplies: false, function: sum::<Words, One> },
    Kernel { name: "portable", multiplies: true, function: sum::<Words, ByBits> },
];

pub(super) type Words = [u64; 2];

// SAFETY: any bits are a `u64`.
unsafe impl Vector for Words {
    const ZERO: Self = [0; 2];

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        [self[0] ^ other[0], self[1] ^ other[1]]
    }
}

/// The lowest bit of each byte.
const LOW_BITS: u64 = u64::from_ne_bytes([1; 8]);

/// Adds the factor's product with each bit that is set. Unlike a table look-up, this vectorises.
#[derive(Clone, Copy)]
pub(super) struct ByBits([u64; 8]);

impl Multiplier<Words> for ByBits {
    type Tables = [Self; 256];

    fn tables() -> &'static Self::Tables {
        static TABLES: LazyLock<[ByBits; 256]> = LazyLock::new(|| {
            let in_each_byte = |product| u64::from(product) * LOW_BITS;
            array::from_fn(|factor| ByBits(bit_products(factor as u8).map(in_each_byte)))
        });
        &TABLES
    }

    #[inline(always)]
    unsafe fn new(tables: &Self::Tables, factor: u8) -> Self {
        tables[usize::from(factor)]
    }

    #[inline(always)]
    unsafe fn times(self, words: Words) -> Words {
        let mut products = Words::ZERO;
        for bit in 0..8 {
            for lane in 0..2 {
                let set = (words[lane] >> bit) & LOW_BITS;
                let mask = (set << 8).wrapping_sub(set);
                products[lane] ^= mask & self.0[bit];
            }
        }
        products
    }
}
