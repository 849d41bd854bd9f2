//! Page-aligned buffers, reused so that a stream does not fault in fresh memory at every stripe.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

const PAGE_BYTES: usize = 4096;
const POOL_BYTES: usize = 20 << 20;
const POOL_BUFFERS: usize = 256;

/// Spare buffers, the most recently used (and so the most likely cached) first.
static POOL: Mutex<VecDeque<Vec<u8>>> = Mutex::new(VecDeque::new());

/// Bytes that hold whatever their last user left, until they are written.
#[derive(Default)]
pub(crate) struct Buffer {
    memory: Vec<u8>,
    start: usize,
    bytes: usize,
}

impl Buffer {
    pub fn new(bytes: usize) -> Self {
        // Few distinct sizes make a match likely.
        let step = (bytes.next_power_of_two() / 8).max(PAGE_BYTES);
        let capacity = bytes.next_multiple_of(step) + PAGE_BYTES;
        let spare = {
            let mut pool = POOL.lock();
            pool.iter().position(|memory| memory.len() == capacity).and_then(|at| pool.remove(at))
        };
        let memory = spare.unwrap_or_else(|| vec![0; capacity]);
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        Self { memory, start, bytes }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.memory.is_empty() {
            return;
        }
        let mut pool = POOL.lock();
        pool.push_front(std::mem::take(&mut self.memory));
        let mut total = 0;
        let fits = |memory: &&Vec<u8>| {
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
        &self.memory[self.start..][..self.bytes]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.bytes]
    }
}
