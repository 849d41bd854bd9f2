//! Sums and checksums in one loop.
//!
//! Each input vector is loaded once and stays in a register while it is hashed and added to every
//! output. Hashing is bound by the multiplier and summing by the caches, so together they take
//! little longer than hashing alone.
//!
//! Invariant: a [`Family`] exists only once its instructions were detected.
#![cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod product;
mod residue;
mod scatter;

use product::Function;
pub(in crate::codec) use product::Product;
pub(in crate::codec) use scatter::{MAX_SCATTER_INPUTS, Scatter, Totals};

/// The fused kernels for one set of instructions.
#[derive(Clone, Copy, Debug)]
pub(in crate::codec) struct Family {
    #[cfg_attr(not(feature = "_internals"), allow(dead_code))]
    pub name: &'static str,
    /// Takes the number of inputs, and the factors.
    find: fn(usize, &[u8]) -> Option<Function>,
    scatter: scatter::Function,
}

impl Family {
    /// The families that this processor can run, fastest first.
    #[cfg(target_arch = "x86_64")]
    pub fn detected() -> impl Iterator<Item = Self> {
        let wide = is_x86_feature_detected!("vpclmulqdq");
        let narrow = is_x86_feature_detected!("pclmulqdq");
        let avx2 = is_x86_feature_detected!("avx2");
        let gfni = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("gfni");
        [
            (gfni && wide).then_some(Self {
                name: "AVX-512 and GFNI",
                find: avx512::find,
                scatter: scatter::x86::avx512,
            }),
            (avx2 && wide).then_some(Self {
                name: "AVX2 and VPCLMULQDQ",
                find: avx2::find::<avx2::Whole>,
                scatter: scatter::x86::avx2_whole,
            }),
            (avx2 && narrow).then_some(Self {
                name: "AVX2 and PCLMULQDQ",
                find: avx2::find::<avx2::Halves>,
                scatter: scatter::x86::avx2_halves,
            }),
        ]
        .into_iter()
        .flatten()
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn detected() -> impl Iterator<Item = Self> {
        std::iter::empty()
    }

    pub fn best() -> Option<Self> {
        Self::detected().next()
    }

    /// Does the work on one group of a layered code, and returns the checksum of each input.
    pub fn scatter(self, work: Scatter) -> [u32; MAX_SCATTER_INPUTS] {
        // SAFETY: the family was detected, and the kernel checks the lengths itself.
        unsafe { (self.scatter)(work) }
    }
}

/// A kernel that hashes its inputs while it multiplies them.
#[derive(Clone, Copy, Debug)]
pub(in crate::codec) struct FusedKernel(Function);

impl FusedKernel {
    /// The family's kernel for products with these factors, if it has one that beats separate passes.
    pub fn find(family: Family, inputs: usize, factors: &[u8]) -> Option<Self> {
        (family.find)(inputs, factors).map(Self)
    }

    /// `product` must have the factors that the kernel was found for.
    pub fn run(self, product: Product) {
        // SAFETY: the kernel's family was detected, and the kernel checks the lengths itself.
        unsafe { self.0(product) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::kernel::{Input, Start, portable};
    use crate::codec::{BLOCK_BYTES, block_crcs, random_bytes};

    const LENGTH: usize = 2 * BLOCK_BYTES;

    /// Compares whole buffers, so that a write outside the outputs shows too.
    fn check(family: Family, inputs: usize, factors: &[u8], seed: u64) {
        let context = format!("{}, {inputs} inputs, {factors:?}", family.name);
        let kernel = FusedKernel::find(family, inputs, factors).expect(&context);
        let (offset, slots) = (seed as usize % 61, inputs + factors.len() / inputs);
        let mut actual = random_bytes(seed, offset + slots * LENGTH + 64);
        let mut expected = actual.clone();

        let stripe = &mut expected[offset..][..slots * LENGTH];
        let (parts, sums) = stripe.split_at_mut(inputs * LENGTH);
        for (row, sum) in factors.chunks(inputs).zip(sums.chunks_mut(LENGTH)) {
            let terms: Vec<Input> = parts.chunks(LENGTH).zip(row.iter().copied()).collect();
            portable::KERNELS[1].run(sum, &terms, Start::Zero);
        }
        let mut expected_crcs = vec![0; slots * LENGTH / BLOCK_BYTES];
        block_crcs(stripe, &mut expected_crcs);

        let mut crcs = vec![0xdead_beef; expected_crcs.len()];
        let (parts, sums) = actual[offset..][..slots * LENGTH].split_at_mut(inputs * LENGTH);
        kernel.run(Product {
            inputs: parts.chunks(LENGTH).collect(),
            outputs: sums.chunks_mut(LENGTH).collect(),
            factors,
            crcs: crcs.chunks_mut(LENGTH / BLOCK_BYTES).collect(),
        });
        assert!(actual == expected, "{context}");
        assert_eq!(crcs, expected_crcs, "{context}");
    }

    #[test]
    fn every_family_matches_the_portable_kernel_on_sums_of_up_to_four_inputs() {
        for family in Family::detected() {
            let mut random = fastrand::Rng::with_seed(7);
            for inputs in 1..=4 {
                let mut sums: Vec<u8> = (0..1 << inputs).collect();
                sums.retain(|sum| sum.count_ones() > 1);
                for outputs in 0..=sums.len() {
                    random.shuffle(&mut sums);
                    let row = |&sum: &u8| (0..inputs).map(move |input| sum >> input & 1);
                    let factors: Vec<u8> = sums[..outputs].iter().flat_map(row).collect();
                    check(family, inputs, &factors, random.u64(..));
                }
            }
        }
    }

    #[test]
    fn a_product_that_is_no_set_of_distinct_sums_is_refused_or_right() {
        let odd: [&[u8]; 5] = [&[1, 0], &[0, 0], &[1, 1, 1, 1], &[1, 2], &[7, 1, 1, 9]];
        for family in Family::detected() {
            for (inputs, factors) in odd.into_iter().map(|it| (2, it)).chain([(4, odd[4])]) {
                if FusedKernel::find(family, inputs, factors).is_some() {
                    check(family, inputs, factors, 5);
                }
            }
        }
    }

    #[test]
    fn a_short_output_never_reaches_a_kernel() {
        for family in Family::detected() {
            let run = || {
                let (input, mut output, mut crcs) = ([0; LENGTH], [0; BLOCK_BYTES], [0; 4]);
                FusedKernel::find(family, 2, &[1, 1]).unwrap().run(Product {
                    inputs: vec![&input, &input],
                    outputs: vec![&mut output],
                    factors: &[1, 1],
                    crcs: crcs.chunks_mut(2).collect(),
                });
            };
            let panic = std::panic::catch_unwind(run).unwrap_err();
            assert_eq!(panic.downcast_ref(), Some(&"unequal lengths"));
        }
    }
}
