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
const POOL_BYTES: usize = 16 << 20;
const POOL_BUFFERS: usize = 256;
/// A huge page that was cut finer would flood the pool, and one slice of it would keep all the rest.
const LEAST_HUGE_SLICE_BYTES: usize = 128 << 10;

/// Spare buffers, the most recently used (and so the most likely cached) first.
fn pool() -> MutexGuard<'static, VecDeque<Memory>> {
    static POOL: PerProcess<Mutex<VecDeque<Memory>>> = PerProcess::new();
    POOL.get_or_init(Mutex::default).lock().unwrap_or_else(PoisonError::into_inner)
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
        let spare = take_spare(|it| matches!(it, Memory::Pages(pages) if pages.len() == capacity));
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
        let spare = take_spare(|it| matches!(it, Memory::Huge(slice) if slice.len() == capacity));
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

fn take_spare(fits: impl Fn(&Memory) -> bool) -> Option<Memory> {
    let mut pool = pool();
    pool.iter().position(fits).and_then(|at| pool.remove(at))
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(memory) = self.memory.take() else { return };
        let mut pool = pool();
        pool.push_front(memory);
        let mut total = 0;
        let fits = |memory: &&Memory| {
            total += memory.bytes().len();
            total <= POOL_BYTES
        };
        let kept = pool.iter().take(POOL_BUFFERS).take_while(fits).count();
        let surplus = pool.split_off(kept);
        drop(pool);
        drop(surplus);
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
