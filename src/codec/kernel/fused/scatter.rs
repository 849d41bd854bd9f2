//! The fused kernel for layered codes: hashes the blocks of one group, stores their sum, and adds
//! each to the running totals of the wide checks that it is in.
//!
//! Invariant: the slices and the totals are checked against each other before any pointer is used.
//! A wide check has too many inputs to be made from registers, and reading them all again takes as
//! long as hashing them. The totals stay in the first-level cache instead.

use crate::codec::checksum::BLOCK_BYTES;
use crate::codec::kernel::lanes::{Vector, load, store};

pub(in crate::codec) const MAX_SCATTER_INPUTS: usize = 3;

/// A kernel, which returns the inputs' checksums. It needs the instructions of its family.
pub(super) type Function = unsafe fn(Scatter) -> [u32; MAX_SCATTER_INPUTS];

/// Vectors of each input that are taken at a time, to spread the cost of stepping through the totals.
const UNROLL: usize = 4;

/// Totals do not lie whole pages apart, or the processor would take a load from one to depend on a
/// store to another.
const STRIDE_BYTES: usize = BLOCK_BYTES + 512;

/// Blocks that are added to.
pub(in crate::codec) struct Totals {
    bytes: Vec<u8>,
    /// Where the first starts, on a page.
    start: usize,
    count: usize,
}

impl Totals {
    pub fn zeroed(count: usize) -> Self {
        let bytes = vec![0; count * STRIDE_BYTES + BLOCK_BYTES];
        Self { start: bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES, bytes, count }
    }

    pub fn block(&self, total: usize) -> &[u8] {
        &self.bytes[self.start + total * STRIDE_BYTES..][..BLOCK_BYTES]
    }

    pub fn clear(&mut self) {
        self.bytes.fill(0);
    }
}

/// The work on one group. Each slice is one block.
pub(in crate::codec) struct Scatter<'a> {
    /// From one to [`MAX_SCATTER_INPUTS`].
    pub inputs: &'a [&'a [u8]],
    /// Takes the inputs' sum.
    pub sum: Option<&'a mut [u8]>,
    /// For each input, and then for their sum, the totals that it is added to.
    pub targets: &'a [Vec<usize>],
    pub totals: &'a mut Totals,
}

/// How a family hashes a block, one vector at a time.
#[derive(Clone, Copy)]
struct Hashing<R, Fold, Finish> {
    zero: R,
    /// Takes a residue and the address of the next vector.
    fold: Fold,
    finish: Finish,
}

/// # Safety
///
/// The processor must have the instructions of `V` and of `hashing`.
#[inline(always)]
unsafe fn run<V: Vector, R: Copy>(
    work: Scatter,
    hashing: Hashing<R, impl Fn(R, *const u8) -> R, impl Fn(R) -> u32>,
) -> [u32; MAX_SCATTER_INPUTS] {
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        match work.inputs.len() {
            1 => run_on::<V, R, 1>(work, hashing),
            2 => run_on::<V, R, 2>(work, hashing),
            _ => run_on::<V, R, MAX_SCATTER_INPUTS>(work, hashing),
        }
    }
}

/// # Safety
///
/// As for `run`.
#[inline(always)]
unsafe fn run_on<V: Vector, R: Copy, const INPUTS: usize>(
    Scatter { inputs, sum, targets, totals }: Scatter,
    Hashing { zero, fold, finish }: Hashing<R, impl Fn(R, *const u8) -> R, impl Fn(R) -> u32>,
) -> [u32; MAX_SCATTER_INPUTS] {
    let inputs: [&[u8]; INPUTS] = inputs.try_into().expect("a group has one to three inputs");
    assert!(inputs.iter().all(|input| input.len() == BLOCK_BYTES), "unequal lengths");
    assert!(sum.as_ref().is_none_or(|sum| sum.len() == BLOCK_BYTES), "unequal lengths");
    assert_eq!(targets.len(), INPUTS + 1);
    assert!(targets.iter().flatten().all(|&total| total < totals.count), "no such total");
    let (out, totals) = (sum.map(<[u8]>::as_mut_ptr), totals.bytes[totals.start..].as_mut_ptr());

    let mut residues = [zero; INPUTS];
    for at in (0..BLOCK_BYTES).step_by(UNROLL * size_of::<V>()) {
        // SAFETY: `UNROLL` vectors from `at` on lie within a block, which each slice and each total
        // is, as checked above. The caller vouches for the instructions.
        unsafe {
            let mut vectors = [[V::ZERO; UNROLL]; INPUTS];
            let mut sum = [V::ZERO; UNROLL];
            for input in 0..INPUTS {
                let from = inputs[input].as_ptr().add(at);
                vectors[input] = load(from);
                for index in 0..UNROLL {
                    residues[input] = fold(residues[input], from.add(index * size_of::<V>()));
                    sum[index] = sum[index].xor(vectors[input][index]);
                }
            }
            if let Some(out) = out {
                store(out.add(at), sum);
            }
            for input in 0..INPUTS {
                add_to(totals.add(at), &targets[input], vectors[input]);
            }
            add_to(totals.add(at), &targets[INPUTS], sum);
        }
    }
    let mut crcs = [0; MAX_SCATTER_INPUTS];
    for input in 0..INPUTS {
        crcs[input] = finish(residues[input]);
    }
    crcs
}

/// # Safety
///
/// The processor must have the instructions of `V`, and each target must have room for the vectors,
/// counted from `first` in the first total.
#[inline(always)]
unsafe fn add_to<V: Vector>(first: *mut u8, targets: &[usize], vectors: [V; UNROLL]) {
    for &target in targets {
        // SAFETY: the caller vouches for the instructions and the bytes.
        unsafe {
            let place = first.add(target * STRIDE_BYTES);
            let mut total: [V; UNROLL] = load(place);
            for index in 0..UNROLL {
                total[index] = total[index].xor(vectors[index]);
            }
            store(place, total);
        }
    }
}

/// The kernel of each family.
#[cfg(target_arch = "x86_64")]
pub(super) mod x86 {
    use std::arch::x86_64::{__m256i, __m512i};
    use std::mem;

    use super::*;
    use crate::codec::kernel::fused::avx2::{Halves, Residue, Whole};
    use crate::codec::kernel::fused::avx512;
    use crate::codec::kernel::fused::residue::block_crc;

    #[target_feature(enable = "avx512f,vpclmulqdq")]
    pub unsafe fn avx512(work: Scatter) -> [u32; MAX_SCATTER_INPUTS] {
        // SAFETY: the instructions are enabled here, `run` folds only addresses of vectors, and a
        // vector is plain bytes.
        unsafe {
            let fold = |residue, next| avx512::fold(residue, load::<__m512i, 1>(next)[0]);
            let finish = |residue| block_crc(&mem::transmute::<__m512i, [u8; 64]>(residue));
            run::<__m512i, _>(work, Hashing { zero: __m512i::ZERO, fold, finish })
        }
    }

    #[target_feature(enable = "avx2,vpclmulqdq")]
    pub unsafe fn avx2_whole(work: Scatter) -> [u32; MAX_SCATTER_INPUTS] {
        let finish = |residue: Whole| block_crc(&residue.bytes());
        // SAFETY: the instructions are enabled here, and `run` folds only addresses of vectors.
        unsafe {
            let fold = |residue: Whole, next| residue.fold(next);
            run::<__m256i, _>(work, Hashing { zero: Whole::zero(), fold, finish })
        }
    }

    #[target_feature(enable = "avx2,pclmulqdq")]
    pub unsafe fn avx2_halves(work: Scatter) -> [u32; MAX_SCATTER_INPUTS] {
        let finish = |residue: Halves| block_crc(&residue.bytes());
        // SAFETY: the instructions are enabled here, and `run` folds only addresses of vectors.
        unsafe {
            let fold = |residue: Halves, next| residue.fold(next);
            run::<__m256i, _>(work, Hashing { zero: Halves::zero(), fold, finish })
        }
    }
}
