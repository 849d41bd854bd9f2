//! Adding, draining and evening out nodes.

use duplet::{ErrorKind, Location, Maintenance, Options};

use crate::support::*;

const UNIT: u64 = 1 << 20;

#[test]
fn unequal_nodes_fill_to_what_the_layout_allows() {
    let (site, store) =
        Site::with_capacities("simplex:2", &[1, 1, 2, 2].map(|units| Some(units * UNIT)));
    let (bytes, mut stored) = (noise(1, 6 * CELL), 0);
    let error = loop {
        match store.put(&stored.to_string(), &bytes) {
            Ok(info) => stored += info.size(),
            Err(error) => break error,
        }
    };
    assert!(error.to_string().contains("it is full"), "{error}");
    assert!(stored >= 4 * UNIT * 95 / 100, "{stored}");
    assert!((0..4).all(|at| site.shard_bytes(at) <= [1, 1, 2, 2][at] * UNIT));
    assert_eq!(store.status().unwrap().survives, 1);
}

#[test]
fn an_added_node_gets_its_share_and_little_else_moves() {
    let (site, store) = Site::with_capacities("simplex:2", &[None; 4]);
    let objects = fill(&store, 60, 2 * CELL);
    let total: u64 = (0..4).map(|at| site.shard_bytes(at)).sum();
    let other = site.open();
    assert_eq!(store.add([site.node(4)]).unwrap(), ["node-4"]);
    assert_eq!(store.add([site.node(4)]).unwrap(), ["node-4"]);
    let moved = store.rebalance(&Maintenance::new()).unwrap().bytes_written;
    assert!((total / 5 * 90 / 100..=total / 5 * 105 / 100).contains(&moved), "{moved} of {total}");
    assert_eq!((0..5).map(|at| site.shard_bytes(at)).sum::<u64>(), total);
    assert_eq!(store.rebalance(&Maintenance::new()).unwrap().bytes_written, 0);
    site.without(&[0], || assert_holds(&other, &objects));
    assert_clean(&store);
}

#[test]
fn a_drained_node_leaves_whether_it_is_there_or_not() {
    let (site, store) = Site::with_capacities("simplex:2", &[None; 5]);
    let objects = fill(&store, 12, 2 * CELL);
    assert!(store.drain("node-1", &Maintenance::new()).unwrap().healthy);
    assert_eq!(site.shard_bytes(1), 0);
    std::fs::remove_dir_all(site.node(3)).unwrap();
    for _rerun in 0..2 {
        assert!(store.drain("node-3", &Maintenance::new()).unwrap().healthy);
    }
    let names: Vec<_> =
        site.open().status().unwrap().nodes.into_iter().filter_map(|node| node.name).collect();
    assert_eq!(names, ["node-0", "node-2", "node-4"]);
    site.without(&[4], || assert_holds(&site.open(), &objects));
    let error = store.drain("node-0", &Maintenance::new()).unwrap_err();
    assert!(error.to_string().contains("needs 3 nodes"), "{error}");
    assert_eq!(store.add([site.node(1)]).unwrap(), ["node-5"]);
    assert_clean(&store);
}

#[test]
fn a_drain_that_cannot_fit_is_refused_before_it_starts() {
    let (site, store) = Site::new("simplex:2");
    fill(&store, 10, 2 * CELL);
    store.add([Location::new(site.node(3)).capacity_bytes(5 * CELL as u64)]).unwrap();
    let error = store.drain("node-0", &Maintenance::new()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert_eq!((site.shards(0).len(), site.shards(3).len()), (10, 0));
    assert_eq!(store.status().unwrap().warnings.len(), 1, "only that of the shared disk");
}

#[test]
fn shards_spread_over_declared_domains_but_one_disk_stays_one_domain() {
    let (site, _) = Site::new("copies:1");
    let nodes = (1..=4)
        .map(|at| Location::new(site.node(at)).domain(if at == 4 { "attic" } else { "cellar" }));
    let store = Options::new().nodes(nodes).create_on_nodes(&"copies:2".parse().unwrap()).unwrap();
    fill(&store, 9, 100);
    assert_eq!([1, 2, 3, 4].map(|at| site.shards(at).len()), [3, 3, 3, 9]);
    let status = store.status().unwrap();
    assert_eq!((status.survives, status.survives_domains), (1, 0));
    assert!(status.warnings[0].contains("share a disk or host"));
}
