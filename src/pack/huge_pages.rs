//! Memory in huge pages, for direct reads. A device fills a buffer that is contiguous in physical
//! memory as one segment, and one of small pages as a segment for every 4 KiB.
//!
//! Invariant: the slices of a mapping do not overlap, and each has one owner.
#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut, Range};
use std::slice;
use std::sync::Arc;

use memmap2::{MmapMut, MmapRaw};

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// A share of some huge pages, which go back to the system with their last share.
pub(super) struct HugeSlice {
    mapping: Arc<MmapRaw>,
    range: Range<usize>,
}

impl HugeSlice {
    /// Cuts as few huge pages as hold `bytes` into as many slices of that length as they have room
    /// for. Where the system has no huge pages to give, small ones serve.
    pub fn several(bytes: usize) -> Option<Vec<Self>> {
        let used_bytes = bytes.next_multiple_of(HUGE_PAGE_BYTES);
        // The extra page lets the slices start on a boundary. It is never touched, so it takes no memory.
        let mapping = MmapRaw::from(MmapMut::map_anon(used_bytes + HUGE_PAGE_BYTES).ok()?);
        let first = mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
        #[cfg(target_os = "linux")]
        let _ = mapping.advise_range(memmap2::Advice::HugePage, first, used_bytes);
        let mapping = Arc::new(mapping);
        let slice = |number: usize| {
            let start = first + number * bytes;
            Self { mapping: mapping.clone(), range: start..start + bytes }
        };
        Some((0..used_bytes / bytes).map(slice).collect())
    }

    /// Whether dropping all of `slices`, of which this is one, would free its pages.
    pub fn is_freed_with<'a>(&self, slices: impl Iterator<Item = &'a Self>) -> bool {
        let sharers = slices.filter(|other| Arc::ptr_eq(&self.mapping, &other.mapping));
        sharers.count() == Arc::strong_count(&self.mapping)
    }
}

impl Deref for HugeSlice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range lies within the mapping, which began as zeros and lives as long as `self`.
        // No other slice reaches it.
        unsafe {
            slice::from_raw_parts(self.mapping.as_ptr().add(self.range.start), self.range.len())
        }
    }
}

impl DerefMut for HugeSlice {
    fn deref_mut(&mut self) -> &mut [u8] {
        let Range { start, end } = self.range;
        // SAFETY: as for `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.mapping.as_mut_ptr().add(start), end - start) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_start_on_pages_and_keep_their_own_bytes() {
        for (bytes, count) in [(640 << 10, 3), (HUGE_PAGE_BYTES, 1), (HUGE_PAGE_BYTES + 4096, 1)] {
            let mut slices = HugeSlice::several(bytes).unwrap();
            assert_eq!(slices.len(), count);
            assert!(slices[0].as_ptr().addr().is_multiple_of(HUGE_PAGE_BYTES));
            for (slice, mark) in slices.iter_mut().zip(1..) {
                slice.fill(mark);
            }
            for (slice, mark) in slices.into_iter().zip(1..) {
                assert!(*slice == *vec![mark; bytes], "slice {mark} of {bytes} bytes");
            }
        }
    }
}
