//! The kernel of a private read: a weighted and a plain sum of many blocks, in one pass.
//!
//! The plain sum is there to be checked against a known one. It costs next to nothing, since the
//! pass waits on memory, where checksumming each block would double its time.
//!
//! Invariant: every load and store lies within the slices given; only prefetches reach beyond.

use std::sync::LazyLock;

use super::lanes::{Multiplier, Vector, load, store};
use super::portable::{ByBits, Words};
use crate::layout::field;

/// The sums are stored far more often than the blocks are read, so they start on a cache line.
const LINE_BYTES: usize = 64;

/// Running sums of blocks that are each cut into equal slices, the last ones padded with zeros.
pub(crate) struct BlockSums {
    /// From `start` on: the weighted sum, padding up to a cache line, and the plain sum.
    buffer: Vec<u8>,
    start: usize,
    block_bytes: usize,
    slices: usize,
}

impl BlockSums {
    pub fn new(block_bytes: usize, slices: usize) -> Self {
        let buffer = vec![0; block_bytes.div_ceil(slices) + block_bytes + 2 * LINE_BYTES];
        Self {
            start: buffer.as_ptr().addr().wrapping_neg() % LINE_BYTES,
            buffer,
            block_bytes,
            slices,
        }
    }

    /// Adds whole blocks. `weights` has a factor for each slice of each.
    pub fn add(&mut self, blocks: &[u8], weights: &[u8]) {
        self.add_by(KERNELS[0], blocks, weights);
    }

    /// The sum of every slice times its weight: one slice.
    pub fn weighted(&self) -> &[u8] {
        &self.buffer[self.start..][..self.slice_bytes()]
    }

    /// The XOR of all blocks: one block.
    pub fn plain(&self) -> &[u8] {
        &self.buffer[self.plain_start()..][..self.block_bytes]
    }

    fn slice_bytes(&self) -> usize {
        self.block_bytes.div_ceil(self.slices)
    }

    fn plain_start(&self) -> usize {
        self.start + self.slice_bytes().next_multiple_of(LINE_BYTES)
    }

    fn add_by(&mut self, kernel: Kernel, blocks: &[u8], weights: &[u8]) {
        assert_eq!(blocks.len() * self.slices, weights.len() * self.block_bytes);
        // SAFETY: kernels are taken only from `KERNELS`, whose instructions were detected.
        unsafe { kernel(self, blocks, weights) }
    }
}

type Kernel = unsafe fn(&mut BlockSums, &[u8], &[u8]);

/// The kernels that this processor can run, fastest first.
static KERNELS: LazyLock<Vec<Kernel>> = LazyLock::new(|| {
    let mut kernels: Vec<Kernel> = Vec::new();
    #[cfg(target_arch = "x86_64")]
    kernels.extend(x86::detected());
    kernels.push(add_blocks::<Words, ByBits>);
    kernels
});

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{__m256i, __m512i};

    use super::super::x86::{BitMatrix, Nibbles};
    use super::{BlockSums, Kernel, add_blocks};

    pub(super) fn detected() -> impl Iterator<Item = Kernel> {
        let has_gfni = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("gfni");
        let has_avx2 = is_x86_feature_detected!("avx2");
        [has_gfni.then_some(gfni as Kernel), has_avx2.then_some(avx2)].into_iter().flatten()
    }

    #[target_feature(enable = "avx512f,gfni")]
    unsafe fn gfni(sums: &mut BlockSums, blocks: &[u8], weights: &[u8]) {
        // SAFETY: the instructions are enabled here.
        unsafe { add_blocks::<__m512i, BitMatrix>(sums, blocks, weights) }
    }

    #[target_feature(enable = "avx2")]
    unsafe fn avx2(sums: &mut BlockSums, blocks: &[u8], weights: &[u8]) {
        // SAFETY: the instructions are enabled here.
        unsafe { add_blocks::<__m256i, Nibbles>(sums, blocks, weights) }
    }
}

/// # Safety
///
/// The processor must have the instructions of `V` and `M`.
#[inline(always)]
unsafe fn add_blocks<V: Vector, M: Multiplier<V>>(
    sums: &mut BlockSums,
    blocks: &[u8],
    weights: &[u8],
) {
    let (slice_bytes, plain_start, tables) = (sums.slice_bytes(), sums.plain_start(), M::tables());
    let (weighted, plain) = sums.buffer.split_at_mut(plain_start);
    let weighted = &mut weighted[sums.start..];
    for (block, weights) in blocks.chunks(sums.block_bytes).zip(weights.chunks(sums.slices)) {
        let mut at = 0;
        for &weight in weights {
            let length = slice_bytes.min(block.len() - at);
            let (slice, plain) = (&block[at..][..length], &mut plain[at..][..length]);
            // SAFETY: the caller vouches for the instructions, and the three lengths are equal.
            unsafe { add_slice::<V, M>(&mut weighted[..length], plain, slice, weight, tables) }
            at += length;
        }
    }
}

/// # Safety
///
/// As for `add_blocks`, and the three slices must be equally long.
#[inline(always)]
unsafe fn add_slice<V: Vector, M: Multiplier<V>>(
    weighted: &mut [u8],
    plain: &mut [u8],
    slice: &[u8],
    weight: u8,
    tables: &M::Tables,
) {
    let Some(last) = slice.len().checked_sub(size_of::<V>()) else {
        for (at, &byte) in slice.iter().enumerate() {
            weighted[at] ^= field::mul(weight, byte);
            plain[at] ^= byte;
        }
        return;
    };
    let (weighted, plain, slice) = (weighted.as_mut_ptr(), plain.as_mut_ptr(), slice.as_ptr());
    // SAFETY: each access is one vector at an offset of at most `last`, so it ends within the
    // slices. The caller vouches for the instructions.
    unsafe {
        let multiplier = M::new(tables, weight);
        // The last vector may overlap the one before. It is summed first and stored last, so that
        // no byte is added to twice.
        let tail = sums_at(weighted, plain, slice, multiplier, last);
        let mut at = 0;
        while at < last {
            let (weighted_sum, plain_sum) = sums_at(weighted, plain, slice, multiplier, at);
            store(weighted.add(at), [weighted_sum]);
            store(plain.add(at), [plain_sum]);
            at += size_of::<V>();
        }
        store(weighted.add(last), [tail.0]);
        store(plain.add(last), [tail.1]);
    }
}

/// # Safety
///
/// As for `add_blocks`, and each pointer must have a vector at `at`.
#[inline(always)]
unsafe fn sums_at<V: Vector, M: Multiplier<V>>(
    weighted: *const u8,
    plain: *const u8,
    slice: *const u8,
    multiplier: M,
    at: usize,
) -> (V, V) {
    // SAFETY: the caller vouches for the bytes and the instructions. A prefetch is only a hint,
    // and any address will do.
    unsafe {
        // The processor's own prefetcher stops at the end of each page.
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            const PAGE_BYTES: usize = 4096;
            _mm_prefetch::<_MM_HINT_T0>(slice.wrapping_add(at + PAGE_BYTES).cast());
        }
        let [vector]: [V; 1] = load(slice.add(at));
        let [weighted]: [V; 1] = load(weighted.add(at));
        let [plain]: [V; 1] = load(plain.add(at));
        (weighted.xor(multiplier.times(vector)), plain.xor(vector))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::random_bytes;

    #[test]
    fn every_kernel_matches_a_plain_loop_at_odd_lengths_and_alignments() {
        for &kernel in KERNELS.iter() {
            for block_bytes in (1..140).chain([191, 192, 193, 1000, 4096]) {
                for slices in [1, 2, 3, 7] {
                    let (seed, offset) = (block_bytes as u64, block_bytes % 61);
                    let blocks = &random_bytes(seed, offset + 3 * block_bytes)[offset..];
                    let weights = random_bytes(!seed, 3 * slices);
                    let mut sums = BlockSums::new(block_bytes, slices);
                    sums.add_by(kernel, blocks, &weights);

                    let slice_bytes = block_bytes.div_ceil(slices);
                    let (mut weighted, mut plain) = (vec![0; slice_bytes], vec![0; block_bytes]);
                    for (at, &byte) in blocks.iter().enumerate() {
                        let (block, at) = (at / block_bytes, at % block_bytes);
                        let weight = weights[block * slices + at / slice_bytes];
                        weighted[at % slice_bytes] ^= field::mul(weight, byte);
                        plain[at] ^= byte;
                    }
                    assert_eq!(sums.weighted(), weighted, "{block_bytes} bytes in {slices}");
                    assert_eq!(sums.plain(), plain, "{block_bytes} bytes in {slices}");
                }
            }
        }
    }
}
