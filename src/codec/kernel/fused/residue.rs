//! The arithmetic by which carry-less multiplication hashes a block.
//!
//! A block is a polynomial over GF(2), and its CRC depends only on its remainder by the CRC's
//! polynomial. Invariant: an input's *residue* is one vector with the same remainder as the bytes of
//! its block so far. `crc32fast` then hashes the residue in the place of the block.

use crate::codec::checksum::ZERO_BLOCK_CRC;

/// The checksum of the block that left this residue.
#[inline]
pub(super) fn block_crc<const BYTES: usize>(residue: &[u8; BYTES]) -> u32 {
    // A CRC is linear but for a term that depends on the length, which is that of as many zeros.
    let zero_residue_crc = const { !times_power_of_x(u32::MAX, 8 * BYTES) };
    crc32fast::hash(residue) ^ zero_residue_crc ^ ZERO_BLOCK_CRC
}

/// The factors that move the two halves of a 16-byte lane `bytes` on, keeping the remainder.
pub(super) const fn fold_factors(bytes: usize) -> [u64; 2] {
    const ONE: u32 = 1 << 31;
    // CRC-32 puts the highest power in the lowest bit. A 32-bit factor in a 64-bit lane therefore
    // counts 32 powers extra, and a carry-less product one more.
    let exponent = 8 * bytes - 33;
    [times_power_of_x(ONE, exponent + 64) as u64, times_power_of_x(ONE, exponent) as u64]
}

/// A remainder times x to the `exponent`, with the highest power in the lowest bit.
const fn times_power_of_x(mut remainder: u32, mut exponent: usize) -> u32 {
    const POLYNOMIAL: u32 = 0xedb8_8320;
    while exponent > 0 {
        remainder = (remainder >> 1) ^ ((remainder & 1) * POLYNOMIAL);
        exponent -= 1;
    }
    remainder
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{BLOCK_BYTES, random_bytes};

    /// Folds as the kernels do, in plain integers, so that it runs without their instructions.
    fn residue_of<const BYTES: usize>(block: &[u8]) -> [u8; BYTES] {
        let times = |half: u64, factor: u64| {
            let bits = (0..64).filter(|bit| factor >> bit & 1 == 1);
            bits.fold(0, |product, bit| product ^ u128::from(half) << bit)
        };
        let ([early, late], mut residue) = (fold_factors(BYTES), [0; BYTES]);
        for vector in block.chunks(BYTES) {
            for (lane, next) in residue.as_chunks_mut().0.iter_mut().zip(vector.as_chunks().0) {
                let before = u128::from_le_bytes(*lane);
                let moved = times(before as u64, early) ^ times((before >> 64) as u64, late);
                *lane = (moved ^ u128::from_le_bytes(*next)).to_le_bytes();
            }
        }
        residue
    }

    #[test]
    fn a_residue_of_either_width_gives_the_checksum_of_its_block() {
        let block = random_bytes(1, BLOCK_BYTES);
        assert_eq!(block_crc(&residue_of::<32>(&block)), crc32fast::hash(&block));
        assert_eq!(block_crc(&residue_of::<64>(&block)), crc32fast::hash(&block));
    }
}
