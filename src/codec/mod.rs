//! Carries a layout's plans out on byte slices: sums of cells, and their checksums.
//!
//! Invariant: the bytes and checksums made here do not depend on the processor. Every kernel gives
//! what a plain loop gives, so a shard written on one machine reads on any other.

mod checksum;
mod encoder;
#[cfg(feature = "_internals")]
pub mod exposed;
mod groups;
mod kernel;
mod layered;
mod slices;

pub(crate) use checksum::{BLOCK_BYTES, RunningCrc, block_crcs, xor_crcs};
pub(crate) use encoder::Encoder;
#[cfg(feature = "pir")]
pub(crate) use kernel::BlockSums;
#[cfg(feature = "pir")]
pub(crate) use kernel::accumulate;
pub(crate) use kernel::combine;

/// A cell as a combination of parts, in the order of the parts.
type Terms = Vec<(crate::layout::Part, u8)>;

/// A parity slot as a combination of earlier slots.
type Sum = Vec<(usize, u8)>;

#[cfg(test)]
fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
