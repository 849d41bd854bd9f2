//! CRC-32 of blocks, and the algebra that spares a second pass over their bytes.
//!
//! Invariant: every value here equals what `crc32fast::hash` gives for the bytes it stands for.
//! CRC-32 is affine over GF(2), so the checksum of an XOR or a concatenation of blocks follows from
//! the checksums of the blocks.

use std::array;
use std::sync::LazyLock;

use crc32fast::Hasher;

/// The unit that has a checksum, and so the least that a verified read fetches.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// The checksum of a block of zeros: the constant term of the affine map.
pub(super) const ZERO_BLOCK_CRC: u32 = 0xc71c_0011;

/// What appending a block does to a checksum: a linear map, tabulated for each of its four bytes.
static PAST_BLOCK: LazyLock<[[u32; 256]; 4]> = LazyLock::new(|| {
    let block = Hasher::new_with_initial_len(0, BLOCK_BYTES as u64);
    array::from_fn(|byte| {
        array::from_fn(|value| {
            let mut hasher = Hasher::new_with_initial((value as u32) << (8 * byte));
            hasher.combine(&block);
            hasher.finalize()
        })
    })
});

/// Writes the checksum of each block of `bytes` to `out`.
pub(crate) fn block_crcs(bytes: &[u8], out: &mut [u32]) {
    assert_eq!(bytes.len(), out.len() * BLOCK_BYTES);
    for (block, crc) in bytes.chunks_exact(BLOCK_BYTES).zip(out) {
        *crc = crc32fast::hash(block);
    }
}

/// The checksum of the XOR of some blocks, from their checksums.
pub(crate) fn xor_crcs(crcs: impl IntoIterator<Item = u32>) -> u32 {
    crcs.into_iter().fold(ZERO_BLOCK_CRC, |sum, crc| sum ^ crc ^ ZERO_BLOCK_CRC)
}

/// The checksum of a concatenation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RunningCrc(u32);

impl RunningCrc {
    /// Carries on from a [value](Self::value).
    pub fn resumed(value: u32) -> Self {
        Self(value)
    }
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        let mut hasher = Hasher::new_with_initial(self.0);
        hasher.update(bytes);
        self.0 = hasher.finalize();
    }

    /// Appends a whole block, given only its checksum.
    pub fn push_block(&mut self, block_crc: u32) {
        let table = &*PAST_BLOCK;
        let [a, b, c, d] = self.0.to_le_bytes().map(usize::from);
        self.0 = table[0][a] ^ table[1][b] ^ table[2][c] ^ table[3][d] ^ block_crc;
    }

    pub fn value(self) -> u32 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::random_bytes;

    #[test]
    fn the_checksum_of_an_xor_follows_from_those_of_its_blocks() {
        let mut sum = vec![0; BLOCK_BYTES];
        let mut crcs = Vec::new();
        for seed in 0..5 {
            assert_eq!(xor_crcs(crcs.iter().copied()), crc32fast::hash(&sum), "{seed} blocks");
            let block = random_bytes(seed, BLOCK_BYTES);
            crcs.push(crc32fast::hash(&block));
            sum.iter_mut().zip(block).for_each(|(sum, byte)| *sum ^= byte);
        }
    }

    #[test]
    fn a_running_checksum_takes_bytes_and_blocks_in_any_order() {
        let bytes = random_bytes(1, 7 + 9 * BLOCK_BYTES + 100);
        let (head, rest) = bytes.split_at(7);
        let (blocks, tail) = rest.split_at(9 * BLOCK_BYTES);
        let mut crcs = [0; 9];
        block_crcs(blocks, &mut crcs);

        let mut running = RunningCrc::default();
        assert_eq!(running.value(), crc32fast::hash(&[]));
        running.push_bytes(head);
        crcs.into_iter().for_each(|crc| running.push_block(crc));
        running.push_bytes(tail);
        assert_eq!(running.value(), crc32fast::hash(&bytes));
    }
}
