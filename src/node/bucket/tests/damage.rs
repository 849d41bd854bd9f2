//! A server that will not send a file which it lists.

use super::watched::Request;
use super::*;
use crate::{Location, Maintenance, Options};

/// Whether a scrub finds the store healthy, and how many shards it blames.
fn scrub_with(code: &'static str, failures: usize) -> (bool, usize) {
    let buckets: [Arc<Watched>; 3] = Default::default();
    let nodes = [0, 1, 2].map(|at| Location::object_store(&at.to_string(), buckets[at].clone()));
    let store = Options::new().nodes(nodes).create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
    store.put("key", &pattern(MIB)).unwrap();
    buckets[0].fail_gets("shards/", code, failures);
    let report = store.scrub(&Maintenance::new()).unwrap();
    (report.healthy, report.damage.len())
}

#[test]
fn one_failed_reply_is_no_damage() {
    assert_eq!(scrub_with("ObjectCorrupted", 1), (true, 0));
}

#[test]
fn a_shard_that_is_always_called_corrupt_is_damaged() {
    assert_eq!(scrub_with("ObjectCorrupted", usize::MAX), (false, 1));
}

#[test]
fn a_shard_that_is_kept_back_is_neither_damaged_nor_verified() {
    for code in ["SlowDown", "InternalError", "Unheard", "AccessDenied"] {
        assert_eq!(scrub_with(code, usize::MAX), (false, 0));
    }
}

#[test]
fn a_run_that_always_fails_is_found_and_copied_afresh() {
    let buckets: [Arc<Watched>; 3] = Default::default();
    let nodes = [0, 1, 2].map(|at| Location::object_store(&at.to_string(), buckets[at].clone()));
    let store = Options::new().nodes(nodes).create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
    store.put("key", b"bytes").unwrap();
    assert!(store.compact(&Maintenance::new()).unwrap().healthy);
    buckets[0].fail_gets("catalog/run-", "ObjectCorrupted", usize::MAX);
    buckets[0].take_log();
    let report = store.repair(&Maintenance::new()).unwrap();
    assert!(
        matches!(&report.damage[..], [run] if run.mended && run.what.contains("run")),
        "{report:?}"
    );
    let is_new_run = |(request, path): (Request, Path)| {
        request == Request::Put && path.as_ref().contains("run-")
    };
    assert!(buckets[0].take_log().into_iter().any(is_new_run));
}
