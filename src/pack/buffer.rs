//! Page-aligned buffers, reused so that a stream does not fault in fresh memory at every stripe.
//!
//! Invariant: memory that is neither in use nor in the pool is the system's again. That is why it
//! is mapped: an allocator would keep what each of many threads has freed.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use memmap2::MmapMut;

use super::huge_pages::HugeSlice;
use crate::runtime::PerProcess;

pub(super) const PAGE_BYTES: usize = 4096;
const POOL_BUFFERS: usize = 256;
/// A huge page that was cut finer would flood the pool, and one slice of it would keep all the rest.
const LEAST_HUGE_SLICE_BYTES: usize = 128 << 10;

/// Spare buffers, the most recently used (and so the most likely cached) first.
struct Pool {
    spares: PerProcess<Mutex<VecDeque<Memory>>>,
    most_bytes: usize,
}

static PAGES: Pool = Pool { spares: PerProcess::new(), most_bytes: 16 << 20 };
/// A cold stream needs both kinds, and may let go of all of either at once. In one pool they would
/// push each other out, and fresh pages cost more than the read that fills them.
static HUGE_SLICES: Pool = Pool { spares: PerProcess::new(), most_bytes: 20 << 20 };

impl Pool {
    fn lock(&'static self) -> MutexGuard<'static, VecDeque<Memory>> {
        self.spares.get_or_init(Mutex::default).lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The closest fit. The last stripes of objects come in all sizes, and would seldom find their own.
    fn take(&'static self, capacity: usize) -> Option<Memory> {
        let mut spares = self.lock();
        let lengths = spares.iter().map(|memory| memory.bytes().len()).zip(0..);
        let (_, at) =
            lengths.filter(|(bytes, _)| (capacity..2 * capacity).contains(bytes)).min()?;
        spares.remove(at)
    }

    fn give_back(&'static self, memory: Memory) {
        let mut spares = self.lock();
        spares.push_front(memory);
        let mut total = 0;
        let fits = |memory: &&Memory| {
            total += memory.bytes().len();
            total <= self.most_bytes
        };
        let kept = spares.iter().take(POOL_BUFFERS).take_while(fits).count();
        let surplus = spares.split_off(kept);
        drop(spares);
        drop(surplus);
    }
}

enum Memory {
    Pages(MmapMut),
    Huge(HugeSlice),
}

impl Memory {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Pages(pages) => pages,
            Self::Huge(slice) => slice,
        }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Pages(pages) => pages,
            Self::Huge(slice) => slice,
        }
    }
}

/// Bytes that hold whatever their last user left, until they are written.
#[derive(Default)]
pub(crate) struct Buffer {
    memory: Option<Memory>,
    bytes: usize,
}

impl Buffer {
    pub fn new(bytes: usize) -> Self {
        let capacity = capacity_for(bytes);
        let spare = PAGES.take(capacity);
        let memory = spare.or_else(|| MmapMut::map_anon(capacity).ok().map(Memory::Pages));
        let memory = memory.unwrap_or_else(|| {
            handle_alloc_error(Layout::array::<u8>(capacity).unwrap_or(Layout::new::<u8>()))
        });
        Self { memory: Some(memory), bytes }
    }

    /// One for a device to write into, in huge pages if there are any.
    pub fn contiguous(bytes: usize) -> Self {
        if bytes < LEAST_HUGE_SLICE_BYTES {
            return Self::new(bytes);
        }
        let capacity = capacity_for(bytes);
        let spare = HUGE_SLICES.take(capacity);
        if spare.is_some() {
            return Self { memory: spare, bytes };
        }
        let slices = HugeSlice::several(capacity).into_iter().flatten();
        // All but the last are dropped, and so go into the pool.
        let buffers = slices.map(|slice| Self { memory: Some(Memory::Huge(slice)), bytes });
        buffers.reduce(|_, later| later).unwrap_or_else(|| Self::new(bytes))
    }
}

/// Few distinct sizes make a match likely.
fn capacity_for(bytes: usize) -> usize {
    bytes.max(1).next_multiple_of((bytes.next_power_of_two() / 8).max(PAGE_BYTES))
}

impl Drop for Buffer {
    fn drop(&mut self) {
        match self.memory.take() {
            Some(pages @ Memory::Pages(_)) => PAGES.give_back(pages),
            Some(slice @ Memory::Huge(_)) => HUGE_SLICES.give_back(slice),
            None => {}
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.memory.as_ref().map_or(&[], |memory| &memory.bytes()[..self.bytes])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.memory.as_mut().map_or(&mut [], |memory| &mut memory.bytes_mut()[..self.bytes])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_gives_the_closest_fit_and_keeps_only_the_latest_spares() {
        static POOL: Pool = Pool { spares: PerProcess::new(), most_bytes: 20 * PAGE_BYTES };
        for pages in [4, 5, 7, 8] {
            POOL.give_back(Memory::Pages(MmapMut::map_anon(pages * PAGE_BYTES).unwrap()));
        }
        let take = |pages| POOL.take(pages * PAGE_BYTES).map(|it| it.bytes().len() / PAGE_BYTES);
        assert_eq!([9, 4, 4, 4, 8].map(take), [None, Some(5), Some(7), None, Some(8)]);
    }
}
