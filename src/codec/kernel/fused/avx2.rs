//! The fused kernels for AVX2, with carry-less multiplication of 32 bytes or of 16 at a time.
//!
//! They only XOR. Without GFNI, multiplying keeps the processor as busy as hashing does, so one loop
//! for both would hide neither.

use std::arch::x86_64::*;
use std::{mem, ptr};

use super::product::{Function, Product};
use super::residue::{block_crc, fold_factors};
use crate::codec::checksum::{BLOCK_BYTES, block_crcs};
use crate::codec::kernel::lanes::{Vector, load, store};

const VECTOR_BYTES: usize = 32;

/// One cache line of a slice.
type Line = [__m256i; 2];

/// The loop has code of its own for each sum that the inputs can make, and more inputs would
/// make too many.
const MAX_INPUTS: usize = 4;

/// How far ahead each slice is fetched. The processor's own prefetcher stops at each page's end.
const PREFETCH_BYTES: usize = 512;

/// The kernel for these factors, if they are distinct sums of few inputs. It needs the instructions
/// of `R`.
pub(super) fn find<R: Residue>(inputs: usize, factors: &[u8]) -> Option<Function> {
    let by_inputs: [Function; MAX_INPUTS] = [R::run::<1>, R::run::<2>, R::run::<3>, R::run::<4>];
    let kernel = *by_inputs.get(inputs.checked_sub(1)?)?;
    let mut subsets: Vec<usize> = factors.chunks(inputs).map(subset).collect();
    subsets.sort_unstable();
    let fits = factors.iter().all(|&factor| factor <= 1)
        && subsets.iter().all(|subset| subset.count_ones() > 1)
        && subsets.is_sorted_by(|a, b| a < b);
    fits.then_some(kernel)
}

/// The inputs that a row of factors adds up, as one bit for each.
fn subset(row: &[u8]) -> usize {
    row.iter().rfold(0, |bits, &factor| bits << 1 | usize::from(factor != 0))
}

/// 32 bytes of residue, in the registers that one kind of carry-less multiplication takes.
pub(super) trait Residue: Copy {
    fn zero() -> Self;

    fn bytes(self) -> [u8; VECTOR_BYTES];

    /// The residue after the vector at `next`.
    ///
    /// # Safety
    ///
    /// The processor must have the instructions that `run` enables, and `next` must point at a vector.
    unsafe fn fold(self, next: *const u8) -> Self;

    /// # Safety
    ///
    /// The processor must have the instructions that this enables.
    unsafe fn run<const INPUTS: usize>(product: Product);
}

/// For PCLMULQDQ.
#[derive(Clone, Copy)]
pub(super) struct Halves([__m128i; 2]);

impl Residue for Halves {
    #[inline(always)]
    fn zero() -> Self {
        // SAFETY: any bits are a vector of integers.
        unsafe { mem::zeroed() }
    }

    #[inline(always)]
    fn bytes(self) -> [u8; VECTOR_BYTES] {
        // SAFETY: a vector is plain bytes.
        unsafe { mem::transmute(self.0) }
    }

    #[inline(always)]
    unsafe fn fold(mut self, next: *const u8) -> Self {
        // SAFETY: the caller vouches for the instructions and the bytes. Half a vector is two plain
        // words.
        unsafe {
            let factors: __m128i = const { mem::transmute(fold_factors(VECTOR_BYTES)) };
            for (index, half) in self.0.iter_mut().enumerate() {
                let next = _mm_loadu_si128(next.cast::<__m128i>().add(index));
                let early = _mm_clmulepi64_si128::<0x00>(*half, factors);
                let late = _mm_clmulepi64_si128::<0x11>(*half, factors);
                *half = _mm_xor_si128(_mm_xor_si128(next, early), late);
            }
            self
        }
    }

    #[target_feature(enable = "avx2,pclmulqdq")]
    unsafe fn run<const INPUTS: usize>(product: Product) {
        // SAFETY: the instructions are enabled here.
        unsafe { run::<Self, INPUTS>(product) }
    }
}

/// For VPCLMULQDQ, which folds both halves at once.
#[derive(Clone, Copy)]
pub(super) struct Whole(__m256i);

impl Residue for Whole {
    #[inline(always)]
    fn zero() -> Self {
        Self(__m256i::ZERO)
    }

    #[inline(always)]
    fn bytes(self) -> [u8; VECTOR_BYTES] {
        // SAFETY: a vector is plain bytes.
        unsafe { mem::transmute(self.0) }
    }

    #[inline(always)]
    unsafe fn fold(self, next: *const u8) -> Self {
        // SAFETY: the caller vouches for the instructions and the bytes. A vector is four plain words.
        unsafe {
            let factors: __m256i = const { mem::transmute([fold_factors(VECTOR_BYTES); 2]) };
            let [next]: [__m256i; 1] = load(next);
            let early = _mm256_clmulepi64_epi128::<0x00>(self.0, factors);
            let late = _mm256_clmulepi64_epi128::<0x11>(self.0, factors);
            Self(next.xor(early).xor(late))
        }
    }

    #[target_feature(enable = "avx2,vpclmulqdq")]
    unsafe fn run<const INPUTS: usize>(product: Product) {
        // SAFETY: the instructions are enabled here.
        unsafe { run::<Self, INPUTS>(product) }
    }
}

/// # Safety
///
/// The processor must have the instructions of `R`.
#[inline(always)]
unsafe fn run<R: Residue, const INPUTS: usize>(product: Product) {
    let blocks = product.blocks();
    let Product { inputs, mut outputs, factors, mut crcs } = product;
    let inputs: [&[u8]; INPUTS] = inputs.try_into().expect("the kernel is for this many inputs");
    let (input_crcs, output_crcs) = crcs.split_at_mut(INPUTS);
    let mut by_subset = [ptr::null_mut(); 1 << MAX_INPUTS];
    for (row, output) in factors.chunks(INPUTS).zip(&mut outputs) {
        by_subset[subset(row)] = output.as_mut_ptr();
    }

    for block in 0..blocks {
        let mut residues = [R::zero(); INPUTS];
        for line in 0..BLOCK_BYTES / size_of::<Line>() {
            let at = block * BLOCK_BYTES + line * size_of::<Line>();
            // SAFETY: every slice has `blocks` blocks, and so a line at `at`. The caller vouches for
            // the instructions.
            unsafe {
                let mut lines = [[__m256i::ZERO; 2]; INPUTS];
                for input in 0..INPUTS {
                    let from = inputs[input].as_ptr().add(at);
                    prefetch_after(from);
                    lines[input] = load(from);
                    residues[input] = residues[input].fold(from).fold(from.add(VECTOR_BYTES));
                }
                store_sums(&lines, &by_subset, at);
            }
        }
        for (crcs, residue) in input_crcs.iter_mut().zip(residues) {
            crcs[block] = block_crc(&residue.bytes());
        }
    }
    for (crcs, output) in output_crcs.iter_mut().zip(outputs) {
        block_crcs(output, crcs);
    }
}

/// Writes the sum of each subset of `lines` at `at` of that subset's output, if it has one.
///
/// # Safety
///
/// The processor must have AVX2, and each output that is not null must have a line at `at`.
#[inline(always)]
unsafe fn store_sums<const INPUTS: usize>(
    lines: &[Line; INPUTS],
    by_subset: &[*mut u8; 1 << MAX_INPUTS],
    at: usize,
) {
    // Spelled out, since the compiler does not unroll a loop this long. Each sum is then a few XORs
    // behind a branch that always goes the same way.
    macro_rules! each {
        ($($subset:literal)*) => {$(
            if $subset < 1 << INPUTS && !by_subset[$subset].is_null() {
                // SAFETY: the caller vouches for the instructions and the bytes.
                unsafe { store_sum(lines, $subset, by_subset[$subset].add(at)) }
            }
        )*};
    }
    each!(0b11 0b101 0b110 0b111 0b1001 0b1010 0b1011 0b1100 0b1101 0b1110 0b1111);
}

/// # Safety
///
/// The processor must have AVX2, and `to` must point at a line.
#[inline(always)]
unsafe fn store_sum<const INPUTS: usize>(lines: &[Line; INPUTS], subset: usize, to: *mut u8) {
    // SAFETY: the caller vouches for the instructions and the bytes.
    unsafe {
        let mut sum = [__m256i::ZERO; 2];
        for (input, line) in lines.iter().enumerate() {
            if subset >> input & 1 == 1 {
                sum = [sum[0].xor(line[0]), sum[1].xor(line[1])];
            }
        }
        prefetch_after(to);
        store(to, sum);
    }
}

#[inline(always)]
fn prefetch_after(line: *const u8) {
    // SAFETY: a prefetch is only a hint, and any address will do.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(line.wrapping_add(PREFETCH_BYTES).cast()) }
}
