//! The engine's one cache: values with weights, of which the recently and often used are kept.
//!
//! Invariant: what it keeps depends only on the calls made, never on the machine or the run, so a
//! simulation replays. No value is dropped under its locks, since a drop may close files.

use std::hash::Hash;

use quick_cache::{Lifecycle, OptionsBuilder, Weighter};
use rustc_hash::FxBuildHasher;

/// A large cache is split into this many parts, each with its own lock and share of the capacity.
const SHARDS: usize = 8;
/// A cache with a smaller capacity is one part.
const LEAST_SHARDED_WEIGHT: u64 = 4096;

pub(crate) struct Cache<K, V>(
    quick_cache::sync::Cache<K, (V, u64), StatedWeight, FxBuildHasher, DropLater>,
);

#[derive(Clone)]
struct StatedWeight;

impl<K, V> Weighter<K, (V, u64)> for StatedWeight {
    fn weight(&self, _: &K, (_, weight): &(V, u64)) -> u64 {
        // A value without weight would never be evicted.
        (*weight).max(1)
    }
}

#[derive(Clone)]
struct DropLater;

impl<K, V> Lifecycle<K, V> for DropLater {
    type RequestState = Vec<V>;

    fn on_evict(&self, evicted: &mut Vec<V>, _: K, value: V) {
        evicted.push(value);
    }
}

impl<K: Eq + Hash + Clone, V: Clone> Cache<K, V> {
    /// A cache whose values weigh at most `capacity` together, in any unit.
    pub fn new(capacity: u64) -> Self {
        let shards = if capacity < LEAST_SHARDED_WEIGHT { 1 } else { SHARDS };
        let options = OptionsBuilder::new().shards(shards).weight_capacity(capacity).build();
        let options = options.expect("the capacity is set");
        Self(quick_cache::sync::Cache::with_options(
            options,
            StatedWeight,
            FxBuildHasher,
            DropLater,
        ))
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|(value, _)| value)
    }

    /// Replaces any value of `key`. A value that outweighs one part of the cache is not kept.
    pub fn insert(&self, key: K, value: V, weight: u64) {
        self.0.insert(key, (value, weight));
    }

    pub fn remove(&self, key: &K) {
        self.0.remove(key);
    }

    /// Removes the values that `keeps` refuses. It runs under no lock, so it may wait. A value that
    /// is inserted meanwhile may go unseen, or be removed with the one that it replaced.
    pub fn retain(&self, mut keeps: impl FnMut(&K, &V) -> bool) {
        for (key, (value, _)) in self.0.iter() {
            if !keeps(&key, &value) {
                self.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn it_stays_within_its_capacity_and_keeps_the_same_values_every_time() {
        let kept = || {
            let cache = Cache::new(100_000);
            for key in 0..5000_u32 {
                cache.insert(key, key, 100);
                cache.get(&7);
            }
            (0..5000).filter_map(|key| cache.get(&key)).collect::<Vec<_>>()
        };
        assert!((900..=1000).contains(&kept().len()) && kept().contains(&7));
        assert_eq!(kept(), kept());
    }

    #[test]
    fn a_value_that_is_replaced_or_removed_is_let_go() {
        let (cache, value) = (Cache::new(100), Arc::new(()));
        for key in 0..5 {
            cache.insert(key, value.clone(), 1);
        }
        cache.remove(&0);
        cache.insert(1, Arc::new(()), 1000);
        cache.retain(|&key, _| key == 4 || cache.get(&4).is_none());
        assert!(cache.get(&1).is_none() && cache.get(&4).is_some());
        assert_eq!(Arc::strong_count(&value), 2);
    }
}
