//! Shared packs, on simulated nodes.

use std::sync::Arc;
use std::time::Duration;

use super::sharing::{Entrant, Turn};
use crate::catalog::Needs;
use crate::format::{Area, Format, PackId, PackRecord};
use crate::objects::find_entry;
use crate::runtime::sleep;
use crate::testing::SimNode;
use crate::testing::threads::{Threads, run_together};
use crate::{Maintenance, Options, Replacement, Store, Upkeep};

const BYTES: usize = 70_000;

fn create(options: Options, layout: &str, nodes: usize) -> (Vec<SimNode>, Store) {
    let nodes = SimNode::many(nodes);
    let options = options.nodes(&nodes).upkeep(Upkeep::Manual);
    (nodes, options.create_on_nodes(&layout.parse().unwrap()).unwrap())
}

fn put(store: &Store, key: u8) -> PackId {
    store.put(&key.to_string(), &[key; BYTES]).unwrap();
    find_entry(store.catalog(), &key.to_string()).unwrap().body.extents()[0].pack
}

#[track_caller]
fn assert_holds(store: &Store, keys: impl IntoIterator<Item = u8>) {
    for key in keys {
        assert!(store.get(&key.to_string()).unwrap() == [key; BYTES], "object {key}");
    }
}

fn record(store: &Store, id: PackId) -> Arc<PackRecord> {
    store.catalog().pack(id).unwrap().unwrap()
}

#[test]
fn a_put_into_a_shared_pack_creates_no_file_and_syncs_each_node_twice() {
    let (nodes, store) = create(Options::new(), "simplex:2", 3);
    let (first, shared) = (put(&store, 0), put(&store, 1));
    assert!(!record(&store, first).geometry.is_shared());
    assert_holds(&store, [1]);
    assert_eq!(put(&store, 2), shared);
    store.catch_up_nodes().unwrap();
    nodes[0].take_counts();
    for key in 3..8 {
        assert_eq!(put(&store, key), shared);
        assert_holds(&store, [key]);
    }
    store.catch_up_nodes().unwrap();
    // A node that was behind takes several records with one sync.
    assert!((6..=10).contains(&nodes[0].take_counts().syncs));
    assert_eq!(nodes[0].files_in(Area::Shards).len(), 2);
    nodes[1].disconnect();
    assert_holds(&Options::new().nodes(&nodes).open_on_nodes().unwrap(), 0..8);
}

#[test]
fn format_1_shares_no_pack() {
    let (nodes, store) = create(Options::new().format(Format::One), "simplex:2", 3);
    (0..4).for_each(|key| _ = put(&store, key));
    assert_eq!(nodes[0].files_in(Area::Shards).len(), 4);
}

#[test]
fn a_full_pack_is_followed_by_another_and_is_sealed_in_time() {
    let (_nodes, store) = create(Options::new().pack_bytes(6 * BYTES as u64), "simplex:2", 3);
    let mut packs: Vec<_> = (0..13).map(|key| put(&store, key)).collect();
    packs.dedup();
    let shape =
        |&id: &PackId| (record(&store, id).geometry.segments(), record(&store, id).is_growing);
    let shapes: Vec<_> = packs.iter().map(shape).collect();
    assert_eq!(shapes, [(1, false), (3, false), (3, false), (3, true), (3, true)]);
}

#[test]
fn a_put_goes_to_a_whole_pack_again_once_an_absent_node_is_back() {
    let (nodes, store) = create(Options::new(), "simplex:2", 3);
    nodes[0].disconnect();
    let degraded = [0, 1, 2, 3].map(|key| put(&store, key));
    assert_eq!(degraded[2], degraded[3]);
    nodes[0].heal();
    assert_ne!(put(&store, 4), degraded[3]);
    nodes[1].disconnect();
    assert_holds(&store, [4]);
}

#[test]
fn a_put_whose_append_fails_on_one_node_gets_a_pack_of_its_own() {
    let (nodes, store) = create(Options::new(), "simplex:2", 3);
    let shared = [0, 1, 2].map(|key| put(&store, key))[2];
    store.catch_up_nodes().unwrap();
    nodes[0].fail_syncs(1);
    assert_ne!(put(&store, 3), shared);
    assert_ne!(put(&store, 4), shared);
    assert_holds(&store, 0..5);
    assert!(store.scrub(&Maintenance::new()).unwrap().healthy);
}

/// Whether a segment can still be named if another process does `job` between its append and its commit.
fn is_named_after(job: impl FnOnce(&Store, &[SimNode], &PackRecord)) -> bool {
    let (nodes, store) = create(Options::new(), "simplex:2", 4);
    let shared = [0, 1, 2].map(|key| put(&store, key))[2];
    let mut entrant = Entrant::new(&store.objects, BYTES, false);
    assert_eq!(entrant.take_turn(&store.layout()), Turn::Append);
    let (grown, _) = entrant.append(vec![Arc::new(vec![3; BYTES])]).unwrap();

    let other = Options::new().nodes(&nodes).upkeep(Upkeep::Manual).open_on_nodes().unwrap();
    assert!(other.scrub(&Maintenance::new()).unwrap().healthy, "an unnamed segment is no damage");
    job(&other, &nodes, &record(&store, shared));
    store.catalog().commit(Needs::default(), move |draft| grown.name(draft)).unwrap().0
}

fn node_with_a_shard<'a>(nodes: &'a [SimNode], pack: &PackRecord) -> &'a SimNode {
    let (_, file) = pack.files().next().unwrap();
    nodes.iter().find(|node| node.files_in(Area::Shards).contains(&file)).unwrap()
}

#[test]
fn a_segment_is_not_named_once_a_shard_has_been_rebuilt_without_it() {
    assert!(is_named_after(|_, _, _| {}));
    assert!(!is_named_after(|store, nodes, pack| {
        node_with_a_shard(nodes, pack).corrupt_shards();
        assert!(store.repair(&Maintenance::new()).unwrap().healthy);
    }));
}

#[test]
fn a_segment_is_not_named_once_its_pack_has_been_dropped_or_a_shard_has_another_disk() {
    assert!(!is_named_after(|store, _, _| ["1", "2"]
        .into_iter()
        .for_each(|it| store.delete(it).unwrap())));
    assert!(!is_named_after(|store, _, pack| {
        let seat = pack.shards[0].seat.to_string();
        assert!(store.drain(&seat, &Maintenance::new()).unwrap().healthy);
    }));
    assert!(!is_named_after(|store, _, pack| {
        let new = Replacement::new(pack.shards[0].seat.to_string()).with(&SimNode::new("new"));
        assert!(store.replace(&[new], &Maintenance::new()).unwrap().healthy);
    }));
}

#[test]
fn objects_that_fit_inline_share_a_pack_only_beside_many_others() {
    let (_nodes, store) = create(Options::new(), "simplex:2", 3);
    let is_inline = |key: &str| {
        store.put(key, &[1; 4096]).unwrap();
        find_entry(store.catalog(), key).unwrap().body.extents().is_empty()
    };
    (0..2).for_each(|key| _ = put(&store, key));
    assert!(is_inline("alone"));
    let _others = Entrant::new(&store.objects, 20 * 4096, true);
    assert!(!is_inline("in a crowd"));
}

#[test]
fn upkeep_rewrites_a_shared_pack_that_is_mostly_padding() {
    // A stripe of this layout has at least 256 KiB.
    let (nodes, store) = create(Options::new(), "rs:64+1", 65);
    (0..200).for_each(|key| _ = put(&store, key));
    assert!(store.run_upkeep(&Maintenance::new()).unwrap().failures.is_empty());
    let shard_bytes = store.catalog().state().usage.on(crate::format::SeatId(1));
    assert!(shard_bytes * 64 < 200 * BYTES as u64 / 10 * 11, "{shard_bytes}");
    assert!(nodes[0].files_in(Area::Shards).len() <= 2);
    assert_holds(&store, 0..200);
}

#[test]
fn a_crowd_of_small_puts_shares_each_round_of_syncs_on_a_fast_disk_and_on_a_slow_one() {
    const ROUNDS: u64 = 20;
    // A round takes one sync for the pack and one for the journal. On the fast disk the first writers
    // are done before the last arrive, so there are more rounds.
    for (delay_micros, most_syncs) in [(100, 5 * ROUNDS), (8000, 3 * ROUNDS)] {
        let (_threads, nodes) = (Threads::new(), SimNode::many(1));
        let options = Options::new().nodes(&nodes);
        let store = &options.create_on_nodes(&"copies:1".parse().unwrap()).unwrap();
        store.put("room for a shared pack", &vec![0; 64 << 20]).unwrap();
        nodes[0].delay_requests(Duration::from_micros(delay_micros));
        let syncs_of_a_crowd = |name: &str| {
            let writer = |number: u32| {
                move || {
                    sleep(Duration::from_micros(500) * number);
                    for round in 0..ROUNDS {
                        store.put(&format!("{name}/{number}/{round}"), &[7; 4096]).unwrap();
                    }
                }
            };
            run_together((0..64).map(writer).collect());
            nodes[0].take_counts().syncs
        };
        syncs_of_a_crowd("warming up");
        let syncs = syncs_of_a_crowd("counted");
        assert!(syncs <= most_syncs, "{syncs} at {delay_micros} µs");
    }
}
