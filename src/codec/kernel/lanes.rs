//! The one loop that all kernels share, generic over the vector and the way to multiply it.
//!
//! Invariant: every load and store lies within the slices given. Everything here is inlined into a
//! function that enables the instructions. The loops avoid iterator adapters, which would make an
//! unoptimised build, and so every test, several times slower.

use super::{Input, Start};
use crate::layout::field;

/// A vector register.
///
/// # Safety
///
/// Every bit pattern must be a valid value.
pub(super) unsafe trait Vector: Copy {
    const ZERO: Self;

    /// # Safety
    ///
    /// The processor must have the vector's instructions.
    unsafe fn xor(self, other: Self) -> Self;
}

/// A way to multiply each byte of a vector by a factor.
pub(super) trait Multiplier<V>: Copy {
    type Tables: 'static;

    fn tables() -> &'static Self::Tables;

    /// # Safety
    ///
    /// The processor must have the multiplier's instructions.
    unsafe fn new(tables: &Self::Tables, factor: u8) -> Self;

    /// # Safety
    ///
    /// As for `new`.
    unsafe fn times(self, vector: V) -> V;
}

/// The multiplier of the XOR kernels, whose factors are all 1.
#[derive(Clone, Copy)]
pub(super) struct One;

impl<V> Multiplier<V> for One {
    type Tables = ();

    #[inline(always)]
    fn tables() -> &'static () {
        &()
    }

    #[inline(always)]
    unsafe fn new(_: &(), _: u8) -> Self {
        Self
    }

    #[inline(always)]
    unsafe fn times(self, vector: V) -> V {
        vector
    }
}

/// Gives loads and stores at any address, without the calls that `read_unaligned` makes in an
/// unoptimised build.
#[repr(C, packed)]
struct Unaligned<T>(T);

/// Vectors summed at a time, to spread the cost of stepping through the inputs.
const UNROLL: usize = 4;

/// Sets `out` to `start` plus the sum of `factor * input`.
///
/// # Safety
///
/// The processor must have the instructions of `V` and `M`, and every input must be as long as `out`.
#[inline(always)]
pub(super) unsafe fn sum<V: Vector, M: Multiplier<V>>(
    out: &mut [u8],
    inputs: &[Input],
    start: Start,
) {
    let (length, width) = (out.len(), size_of::<V>());
    if length < width {
        return sum_bytes(out, inputs, start);
    }
    let (out, tables) = (out.as_mut_ptr(), M::tables());
    // SAFETY: each access covers `at..at + N * width` for an `at` that keeps it within `length`, by
    // the check above or the loop's condition. The caller vouches for the rest.
    unsafe {
        // The body is stored at aligned addresses, and one vector at each end overlaps it. These
        // two are summed first and stored last, so that no byte is added to twice.
        let head = sum_at::<V, M, 1>(out, inputs, start, tables, 0);
        let tail = sum_at::<V, M, 1>(out, inputs, start, tables, length - width);
        let mut at = out.addr().wrapping_neg() % width;
        while at + UNROLL * width <= length {
            store(out.add(at), sum_at::<V, M, UNROLL>(out, inputs, start, tables, at));
            at += UNROLL * width;
        }
        while at + width <= length {
            store(out.add(at), sum_at::<V, M, 1>(out, inputs, start, tables, at));
            at += width;
        }
        store(out, head);
        store(out.add(length - width), tail);
    }
}

/// # Safety
///
/// As for `sum`, and `N` vectors from `at` on must lie within `out`.
#[inline(always)]
unsafe fn sum_at<V: Vector, M: Multiplier<V>, const N: usize>(
    out: *const u8,
    mut inputs: &[Input],
    start: Start,
    tables: &M::Tables,
    at: usize,
) -> [V; N] {
    // SAFETY: the caller vouches for the range and the instructions, and any bytes are a `V`.
    unsafe {
        let mut sums = match start {
            Start::Zero => [V::ZERO; N],
            Start::Output => load(out.add(at)),
        };
        while let [(input, factor), rest @ ..] = inputs {
            let multiplier = M::new(tables, *factor);
            let vectors: [V; N] = load(input.as_ptr().add(at));
            let mut index = 0;
            while index < N {
                sums[index] = sums[index].xor(multiplier.times(vectors[index]));
                index += 1;
            }
            inputs = rest;
        }
        sums
    }
}

/// # Safety
///
/// `from` must point at as many readable bytes as the vectors hold.
#[inline(always)]
pub(super) unsafe fn load<V: Vector, const N: usize>(from: *const u8) -> [V; N] {
    // SAFETY: the caller vouches for the bytes, `Unaligned` needs no alignment, and any bytes are a `V`.
    unsafe { (*from.cast::<Unaligned<[V; N]>>()).0 }
}

/// # Safety
///
/// `to` must point at as many writable bytes as the vectors hold.
#[inline(always)]
pub(super) unsafe fn store<V: Vector, const N: usize>(to: *mut u8, vectors: [V; N]) {
    // SAFETY: the caller vouches for the bytes, and `Unaligned` needs no alignment.
    unsafe { (*to.cast::<Unaligned<[V; N]>>()).0 = vectors }
}

/// For slices shorter than a vector.
fn sum_bytes(out: &mut [u8], inputs: &[Input], start: Start) {
    for (at, out) in out.iter_mut().enumerate() {
        let first = if matches!(start, Start::Zero) { 0 } else { *out };
        *out =
            inputs.iter().fold(first, |sum, (input, factor)| sum ^ field::mul(*factor, input[at]));
    }
}
