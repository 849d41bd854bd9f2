//! Page-aligned buffers, reused so that a stream does not fault in fresh memory at every stripe.
//!
//! Invariant: memory that is neither in use nor in the pool is the system's again. That is why it
//! is mapped: an allocator would keep what each of many threads has freed.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::runtime::PerProcess;
use memmap2::MmapMut;

const PAGE_BYTES: usize = 4096;
const POOL_BYTES: usize = 16 << 20;
const POOL_BUFFERS: usize = 256;

/// Spare buffers, the most recently used (and so the most likely cached) first.
fn pool() -> MutexGuard<'static, VecDeque<MmapMut>> {
    static POOL: PerProcess<Mutex<VecDeque<MmapMut>>> = PerProcess::new();
    POOL.get_or_init(Mutex::default).lock().unwrap_or_else(PoisonError::into_inner)
}

/// Bytes that hold whatever their last user left, until they are written.
#[derive(Default)]
pub(crate) struct Buffer {
    memory: Option<MmapMut>,
    bytes: usize,
}

impl Buffer {
    pub fn new(bytes: usize) -> Self {
        // Few distinct sizes make a match likely.
        let step = (bytes.next_power_of_two() / 8).max(PAGE_BYTES);
        let capacity = bytes.max(1).next_multiple_of(step);
        let spare = {
            let mut pool = pool();
            pool.iter().position(|memory| memory.len() == capacity).and_then(|at| pool.remove(at))
        };
        let memory = spare.or_else(|| MmapMut::map_anon(capacity).ok()).unwrap_or_else(|| {
            handle_alloc_error(Layout::array::<u8>(capacity).unwrap_or(Layout::new::<u8>()))
        });
        Self { memory: Some(memory), bytes }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(memory) = self.memory.take() else { return };
        let mut pool = pool();
        pool.push_front(memory);
        let mut total = 0;
        let fits = |memory: &&MmapMut| {
            total += memory.len();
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
        self.memory.as_ref().map_or(&[], |memory| &memory[..self.bytes])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.memory.as_mut().map_or(&mut [], |memory| &mut memory[..self.bytes])
    }
}
