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

    fn as_huge(&self) -> Option<&HugeSlice> {
        match self {
            Self::Pages(_) => None,
            Self::Huge(slice) => Some(slice),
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
        let surplus = take_surplus(&mut pool, POOL_BYTES);
        drop(pool);
        drop(surplus);
    }
}

/// Takes out the spares that are older than the latest `kept_bytes`, if dropping them frees memory.
///
/// A slice whose huge page is still in use stays. Were it dropped, the next buffer would need a new
/// page, and a stream could end up holding a page for every slice.
fn take_surplus(pool: &mut VecDeque<Memory>, kept_bytes: usize) -> Vec<Memory> {
    let mut total = 0;
    let fits = |memory: &&Memory| {
        total += memory.bytes().len();
        total <= kept_bytes
    };
    let kept = pool.iter().take(POOL_BUFFERS).take_while(fits).count();
    let older = pool.split_off(kept);
    let older_slices = || older.iter().filter_map(Memory::as_huge);
    let is_freed = |it: &Memory| it.as_huge().is_none_or(|it| it.is_freed_with(older_slices()));
    let verdicts: Vec<bool> = older.iter().map(is_freed).collect();
    let mut surplus = Vec::new();
    for (memory, is_freed) in older.into_iter().zip(verdicts) {
        if is_freed { surplus.push(memory) } else { pool.push_back(memory) }
    }
    surplus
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
    fn old_spares_go_but_a_huge_page_only_as_a_whole() {
        let mut slices = HugeSlice::several(512 << 10).unwrap();
        let in_use = slices.pop().unwrap();
        let pages = || Memory::Pages(MmapMut::map_anon(PAGE_BYTES).unwrap());
        let mut pool = VecDeque::from([pages(), pages()]);
        pool.extend(slices.into_iter().map(Memory::Huge));
        assert_eq!((take_surplus(&mut pool, PAGE_BYTES).len(), pool.len()), (1, 4));

        pool.push_back(Memory::Huge(in_use));
        assert_eq!((take_surplus(&mut pool, PAGE_BYTES).len(), pool.len()), (4, 1));
    }
}
