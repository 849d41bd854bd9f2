//! A server that will not send a shard which it lists.

use super::*;
use crate::{Location, Maintenance, Options};

/// Whether a scrub finds the store healthy, and how many shards it blames.
fn scrub_with(code: &'static str, failures: usize) -> (bool, usize) {
    let buckets: [Arc<Watched>; 3] = Default::default();
    let nodes = [0, 1, 2].map(|at| Location::object_store(&at.to_string(), buckets[at].clone()));
    let store = Options::new().nodes(nodes).create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
    store.put("key", &pattern(MIB)).unwrap();
    buckets[0].fail_shard_gets(code, failures);
    let report = store.scrub(&Maintenance::new()).unwrap();
    (report.healthy, report.damage.len())
}

#[test]
fn one_failed_reply_is_no_damage() {
    assert_eq!(scrub_with("InternalError", 1), (true, 0));
}

#[test]
fn a_shard_that_always_fails_is_damaged() {
    assert_eq!(scrub_with("InternalError", usize::MAX), (false, 1));
}

#[test]
fn a_shard_that_is_kept_back_is_neither_damaged_nor_verified() {
    for code in ["SlowDown", "AccessDenied"] {
        assert_eq!(scrub_with(code, usize::MAX), (false, 0));
    }
}
