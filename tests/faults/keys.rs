//! Keys and sizes that a file system would trip over.

use std::io::Read;

use duplet::{Batch, Condition, ErrorKind, Maintenance, Replacement, Store};

use crate::rig::*;
use crate::support::*;

/// Each key holds its own bytes, both in the journal and once it has moved to a run.
#[track_caller]
fn assert_exactly(site: &Site, expected: &[&str]) {
    let mut sorted = expected.to_vec();
    sorted.sort_unstable();
    for _ in 0..2 {
        let store = site.open();
        assert_eq!(keys(&store), sorted);
        expected.iter().for_each(|key| assert_eq!(store.get(key).unwrap(), key.as_bytes()));
        assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    }
}

fn holding(names: &[&str]) -> (Site, Store) {
    let (site, store) = Site::new("simplex:2");
    names.iter().for_each(|key| put_packed(&store, key, key.as_bytes()));
    assert_exactly(&site, names);
    (site, store)
}

#[test]
fn a_key_may_be_the_prefix_of_another() {
    for order in [["a", "a/b"], ["a/b", "a"]] {
        let (site, store) = holding(&order);
        store.delete("a").unwrap();
        assert_exactly(&site, &["a/b"]);
    }
}

#[test]
fn keys_that_look_alike_are_distinct() {
    let (site, store) = holding(&["Readme", "README", "caf\u{e9}", "cafe\u{301}"]);
    let mut batch = Batch::new();
    batch.copy("Readme", "README", Condition::Always);
    batch.copy("caf\u{e9}", "cafe\u{301}", Condition::Always);
    store.commit(batch).unwrap();
    ["Readme", "caf\u{e9}"].iter().for_each(|key| store.delete(key).unwrap());
    assert_eq!(keys(&site.open()), ["README", "cafe\u{301}"]);
    assert_eq!(store.get("README").unwrap(), b"Readme");
    assert_eq!(store.get("cafe\u{301}").unwrap(), "caf\u{e9}".as_bytes());
}

#[test]
fn awkward_keys_are_kept_exactly_and_never_become_file_names() {
    let long = "\u{fc}".repeat(500);
    let (site, store) =
        holding(&["../x", "/x", "x", "a//b", "a/b", "a/", "CON", "a\nb", " ", &long]);
    refusal(store.put("", b""), ErrorKind::InvalidInput, &["1 to 1,024 bytes"]);
    for file in files_under(site.root.path()).keys() {
        let name = file.file_name().unwrap().to_str().unwrap();
        let ours = ["duplet.", "claim-", "journal-", "run-", "reserve-", "shard-"];
        assert!(ours.iter().any(|start| name.starts_with(start)), "{file:?}");
    }
}

#[test]
fn sizes_and_ranges_at_every_edge_read_exactly_healthy_degraded_and_repaired() {
    let (rig, store) = Rig::new("simplex:2");
    let edges = [1, BLOCK, CELL, 2 * CELL].into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]);
    let edges: Vec<_> = edges.collect();
    edges.iter().for_each(|&size| put_packed(&store, &size.to_string(), &noise(1, size)));
    let check = |store: Store| {
        assert_eq!(keys(&store).len(), edges.len());
        for &size in &edges {
            let (object, bytes) = (store.object(&size.to_string()).unwrap(), noise(1, size));
            for (start, end) in
                edges.iter().flat_map(|&at| [(0, at), (at, at), (at, at + 2), (at, size)])
            {
                let mut found = Vec::new();
                match (object.range(start as u64..end as u64), bytes.get(start..end)) {
                    (Ok(mut range), Some(expected)) => {
                        range.read_to_end(&mut found).unwrap();
                        assert!(found == expected, "{start}..{end} of {size}");
                    }
                    (outcome, expected) => {
                        assert!(expected.is_none());
                        refusal(outcome, ErrorKind::InvalidInput, &[]);
                    }
                }
            }
        }
    };
    check(store);
    rig.nodes[0].wipe();
    check(rig.open());
    assert!(
        rig.open().replace(&[Replacement::new("node-0")], &Maintenance::new()).unwrap().healthy
    );
    rig.without(&[1], || check(rig.open()));
}
