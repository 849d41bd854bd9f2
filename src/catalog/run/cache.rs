//! The blocks that lookups have used lately.
//!
//! Invariant: it holds at most two generations of `GENERATION_BYTES` each.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::Block;
use crate::format::FileName;
use crate::runtime::Mutex;

const GENERATION_BYTES: usize = 16 << 20;

/// A run, and a block's number in it.
type Key = (FileName, usize);

#[derive(Default)]
pub(crate) struct BlockCache(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: FxHashMap<Key, Arc<Block>>,
    young_bytes: usize,
    old: FxHashMap<Key, Arc<Block>>,
}

impl BlockCache {
    pub(super) fn get(&self, key: Key) -> Option<Arc<Block>> {
        let mut cache = self.0.lock();
        if let Some(block) = cache.young.get(&key) {
            return Some(block.clone());
        }
        let block = cache.old.remove(&key)?;
        drop(cache);
        self.insert(key, block.clone());
        Some(block)
    }

    pub(super) fn insert(&self, key: Key, block: Arc<Block>) {
        let mut cache = self.0.lock();
        cache.young_bytes += block.memory_bytes();
        cache.young.insert(key, block);
        if cache.young_bytes > GENERATION_BYTES {
            (cache.old, cache.young_bytes) = (std::mem::take(&mut cache.young), 0);
        }
    }
}
