//! Sums of byte slices over GF(2^8), on the widest instructions that the processor has.
//!
//! Invariant: a kernel runs only after its instructions were detected, and only on slices whose
//! lengths were found equal. Everything unsafe in the codec lies in this module and below it.
#![allow(unsafe_code)]

#[cfg(feature = "pir")]
mod block_sums;
mod fused;
mod lanes;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use crate::layout::field;
#[cfg(feature = "pir")]
pub(crate) use block_sums::BlockSums;
pub(super) use fused::{Family, FusedKernel, MAX_SCATTER_INPUTS, Product, Scatter, Totals};

/// A slice and the factor to multiply it by.
pub(crate) type Input<'a> = (&'a [u8], u8);

/// Inputs read side by side. More would evict each other from the first-level cache, since cells
/// lie whole pages apart, and outrun the hardware's prefetcher.
const INPUTS_AT_ONCE: usize = 8;

/// The piece of the output that stays in cache while a long list of inputs is added to it.
const PIECE_BYTES: usize = 16 * 1024;

/// Sets `out` to the sum of `factor * input`; to zeros if there are no inputs.
pub(crate) fn combine(out: &mut [u8], inputs: &[Input]) {
    sum(out, inputs, Start::Zero);
}

/// Adds the sum of `factor * input` to `out`.
#[cfg(feature = "pir")]
pub(crate) fn accumulate(out: &mut [u8], inputs: &[Input]) {
    sum(out, inputs, Start::Output);
}

/// What the inputs are added to.
#[derive(Clone, Copy, Debug)]
enum Start {
    Zero,
    Output,
}

fn sum(out: &mut [u8], inputs: &[Input], start: Start) {
    let kernel = Kernel::best_for(inputs);
    match (inputs, start) {
        ([], Start::Zero) => out.fill(0),
        ([(only, 1)], Start::Zero) => out.copy_from_slice(only),
        _ if inputs.len() <= INPUTS_AT_ONCE => kernel.run(out, inputs, start),
        _ => sum_many(kernel, out, inputs, start),
    }
}

fn sum_many(kernel: Kernel, out: &mut [u8], inputs: &[Input], start: Start) {
    assert!(inputs.iter().all(|(input, _)| input.len() == out.len()), "unequal lengths");
    for (index, piece) in out.chunks_mut(PIECE_BYTES).enumerate() {
        let mut start = start;
        for group in inputs.chunks(INPUTS_AT_ONCE) {
            let mut pieces: [Input; INPUTS_AT_ONCE] = Default::default();
            for (slot, &(input, factor)) in pieces.iter_mut().zip(group) {
                *slot = (&input[index * PIECE_BYTES..][..piece.len()], factor);
            }
            kernel.run(piece, &pieces[..group.len()], start);
            start = Start::Output;
        }
    }
}

/// The products of `factor` with 1, 2, 4 and so on, from which each kernel makes its tables.
fn bit_products(factor: u8) -> [u8; 8] {
    std::array::from_fn(|bit| field::mul(factor, 1 << bit))
}

#[derive(Clone, Copy, Debug)]
struct Kernel {
    name: &'static str,
    /// If not, it takes every factor for 1.
    multiplies: bool,
    /// Needs the kernel's instructions, and inputs as long as the output.
    function: unsafe fn(&mut [u8], &[Input], Start),
}

/// The kernels that this processor can run, fastest first.
static KERNELS: LazyLock<Vec<Kernel>> = LazyLock::new(|| {
    let mut kernels = Vec::new();
    #[cfg(target_arch = "x86_64")]
    kernels.extend(x86::detected());
    kernels.extend(portable::KERNELS);
    kernels
});

impl Kernel {
    fn best_for(inputs: &[Input]) -> Self {
        Self::best(inputs.iter().any(|&(_, factor)| factor != 1))
    }

    fn best(multiplies: bool) -> Self {
        let found = KERNELS.iter().find(|kernel| kernel.multiplies == multiplies);
        *found.expect("the portable kernels run anywhere")
    }

    fn run(self, out: &mut [u8], inputs: &[Input], start: Start) {
        for (input, _) in inputs {
            assert_eq!(input.len(), out.len(), "unequal lengths for the {} kernel", self.name);
        }
        // SAFETY: kernels are taken only from `KERNELS`, which holds those whose instructions were
        // detected, and the lengths were checked above.
        unsafe { (self.function)(out, inputs, start) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::random_bytes;

    fn plain_loop(out: &mut [u8], inputs: &[Input], start: Start) {
        if matches!(start, Start::Zero) {
            out.fill(0);
        }
        for &(input, factor) in inputs {
            out.iter_mut().zip(input).for_each(|(out, &byte)| *out ^= field::mul(factor, byte));
        }
    }

    /// Compares whole buffers, so that a write outside the output shows too.
    fn check(seed: u64, length: usize, factors: &[u8], run: impl Fn(&mut [u8], &[Input], Start)) {
        let mut random = fastrand::Rng::with_seed(seed);
        let buffers: Vec<_> =
            factors.iter().map(|_| random_bytes(random.u64(..), length + 64)).collect();
        let inputs: Vec<Input> = (buffers.iter().zip(factors))
            .map(|(buffer, &factor)| (&buffer[random.usize(..64)..][..length], factor))
            .collect();
        for start in [Start::Zero, Start::Output] {
            let mut actual = random_bytes(seed, length + 128);
            let mut expected = actual.clone();
            let offset = random.usize(..64);
            run(&mut actual[offset..][..length], &inputs, start);
            plain_loop(&mut expected[offset..][..length], &inputs, start);
            assert!(actual == expected, "{length} bytes at {offset}, {factors:?}, {start:?}");
        }
    }

    #[test]
    fn every_kernel_matches_a_plain_loop_at_odd_lengths_and_alignments() {
        for kernel in KERNELS.iter() {
            eprintln!("{kernel:?}");
            let mut random = fastrand::Rng::with_seed(7);
            for length in (0..400).chain([511, 512, 513, 1023, 4095, 4096, 4097]) {
                let factors: Vec<u8> = (0..random.usize(..=5))
                    .map(|_| if kernel.multiplies { random.u8(..) } else { 1 })
                    .collect();
                check(length as u64, length, &factors, |out, inputs, start| {
                    kernel.run(out, inputs, start)
                });
            }
        }
    }

    #[test]
    fn every_multiplying_kernel_knows_every_product() {
        let bytes: Vec<u8> = (0..=255).collect();
        for kernel in KERNELS.iter().filter(|kernel| kernel.multiplies) {
            for factor in 0..=255 {
                let mut products = [0; 256];
                kernel.run(&mut products, &[(&bytes, factor)], Start::Zero);
                let expected = bytes.iter().map(|&byte| field::mul(factor, byte));
                assert!(expected.eq(products), "{} times {factor}", kernel.name);
            }
        }
    }

    #[test]
    fn any_number_of_inputs_is_summed() {
        for count in [0, 1, 2, INPUTS_AT_ONCE, INPUTS_AT_ONCE + 1, 2 * INPUTS_AT_ONCE + 3] {
            for factors in [vec![1; count], random_bytes(3, count)] {
                check(count as u64, PIECE_BYTES + 77, &factors, sum);
            }
        }
    }

    #[test]
    #[should_panic(expected = "unequal lengths")]
    fn a_short_input_never_reaches_a_kernel() {
        combine(&mut [0; 128], &[(&[0; 128], 1), (&[0; 127], 1)]);
    }
}
