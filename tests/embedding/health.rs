//! What a handle knows without asking.

use std::time::Duration;

use duplet::testing::{Harm, SimNode, simulate, sleep};
use duplet::{Maintenance, NodeState, Options, Replacement, Store, Upkeep};

use crate::support::*;

/// Of reads, of writes and of checksums.
fn errors(store: &Store, disk: &SimNode) -> [u64; 3] {
    let node = store.health().nodes.into_iter().find(|it| it.location == disk.name()).unwrap();
    [node.read_errors, node.write_errors, node.checksum_errors]
}

#[test]
fn health_asks_no_node_and_follows_what_the_handle_meets() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        disks.iter().for_each(|disk| _ = disk.take_counts());
        assert!(store.health().writable);
        assert!(disks.iter().all(|disk| disk.take_counts().requests == 0));

        disks[..2].iter().for_each(SimNode::disconnect);
        store.put("key", b"").unwrap_err();
        let health = store.health();
        assert_eq!((health.writable, health.current), (false, false));
        assert_eq!(health.nodes[0].state, NodeState::Absent);
        disks.iter().for_each(SimNode::heal);
        store.refresh().unwrap();
        assert!(store.health().writable);

        // These nodes still answer, so only a write or a status can tell.
        disks.iter().for_each(SimNode::make_read_only);
        store.put("key", b"").unwrap_err();
        assert!(!store.health().writable);
        disks.iter().for_each(SimNode::heal);
        assert!(store.maintain(&Maintenance::new()).unwrap().healthy && store.health().writable);
    });
}

#[test]
fn latencies_are_those_of_the_disks() {
    simulate(1, |_| {
        let (disks, store) = create("copies:2");
        store.put("key", &noise(1, 100_000)).unwrap();
        let delay = Duration::from_millis(10);
        disks.iter().for_each(|disk| disk.delay_requests(delay));
        for _ in 0..10 {
            store.put("small", b"").unwrap();
        }
        store.object("key").unwrap().read_exact_at(&mut [0], 0).unwrap();
        let nodes = store.health().nodes;
        assert!(nodes.iter().all(|it| (2 * delay..8 * delay).contains(&it.write_latency.unwrap())));
        assert!(nodes.iter().any(|it| it.read_latency >= Some(delay)));
    });
}

#[test]
fn a_disks_errors_outlast_the_process_and_leave_with_the_disk() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:3");
        store.put("key", &noise(1, LARGE)).unwrap();
        let rotten = Harm::object("key").range(0..1).apply(&store, &disks).unwrap().remove(0);
        let last = LARGE as u64 - 1..LARGE as u64;
        let failing =
            Harm::object("key").range(last).unreadable().apply(&store, &disks).unwrap().remove(0);
        assert!(store.get("key").unwrap() == noise(1, LARGE));
        rotten.fail_syncs(1);
        store.put("small", b"").unwrap();
        store.catch_up_nodes().unwrap();
        let all = |store: &Store| disks.iter().map(|disk| errors(store, disk)).collect::<Vec<_>>();
        let seen = all(&store);
        assert!(matches!(errors(&store, &rotten), [0, 1, (1..)]), "{seen:?}");
        assert!(matches!(errors(&store, &failing), [(1..), 0, _]), "{seen:?}");
        assert_eq!(seen.iter().filter(|it| **it == [0; 3]).count(), 5);
        drop(store);

        let store = open(&disks);
        assert_eq!(all(&store), seen);
        let _ = store.compact(&Maintenance::new()).unwrap();
        assert_eq!(all(&open(&disks)), seen, "a checkpoint keeps them");
        assert_eq!(store.status().unwrap().nodes.iter().map(|it| it.write_errors).sum::<u64>(), 1);

        store.get("key").unwrap();
        rotten.wipe();
        let _ = store.replace(&[Replacement::new(rotten.name())], &Maintenance::new()).unwrap();
        store.put("small", b"").unwrap();
        assert_eq!(errors(&open(&disks), &rotten), [0; 3]);
    });
}

#[test]
fn upkeep_that_is_owed_shows_until_it_is_done() {
    simulate(1, |_| {
        let (disks, _) = create("copies:1");
        let store = Options::new().nodes(&disks).upkeep(Upkeep::Manual).open_on_nodes().unwrap();
        assert!(!store.health().upkeep.due);
        for key in 0..200 {
            store.put(&key.to_string(), &[1; 30_000]).unwrap();
        }
        let owed = store.health().upkeep;
        assert!(owed.due && owed.inline_bytes == 6_000_000);
        assert!(store.run_upkeep(&Maintenance::new()).unwrap().healthy);
        assert!(!store.health().upkeep.due);
    });
}

/// Makes at least one of each thing that is counted, and returns the syncs that the disks served.
fn exercise(disks: &[SimNode], store: &Store) -> u64 {
    store.put("key", &noise(1, LARGE)).unwrap();
    for key in ["a", "b", "c"] {
        store.put(key, &noise(2, 100_000)).unwrap();
    }
    let mut batch = duplet::Batch::new();
    batch.delete("key", duplet::Condition::Absent);
    store.commit(batch).unwrap_err();
    let harmed = Harm::object("key").range(0..1).apply(store, disks).unwrap();
    assert!(store.repair(&Maintenance::new()).unwrap().healthy);
    harmed[0].hang_for(Duration::from_secs(1));
    store.object("key").unwrap().read_exact_at(&mut [0], 0).unwrap();
    sleep(Duration::from_secs(10));
    disks.iter().map(|disk| disk.take_counts().syncs).sum()
}

#[test]
fn counters_count_commits_conflicts_syncs_hedges_and_repairs() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:2");
        let syncs = exercise(&disks, &store);
        let it = store.health().counters;
        assert_eq!(
            [it.commits, it.conflicts, it.syncs, it.hedges, it.repairs],
            [4, 1, syncs, 1, 1]
        );
    });
}

#[cfg(feature = "metrics")]
#[test]
fn the_metrics_crate_gets_the_same_counts() {
    use std::collections::BTreeMap;
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    use std::sync::{Arc, Mutex};

    use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};

    /// Adds up each name, whatever its labels.
    #[derive(Default)]
    struct Sums(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

    impl Sums {
        fn of(&self, name: &str) -> Arc<AtomicU64> {
            self.0.lock().unwrap().entry(name.to_owned()).or_default().clone()
        }
    }

    impl metrics::Recorder for Sums {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

        fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
            Counter::from_arc(self.of(key.name()))
        }

        fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
            Gauge::from_arc(self.of(key.name()))
        }

        fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
            Histogram::noop()
        }
    }

    let sums = Sums::default();
    let syncs = metrics::with_local_recorder(&sums, || {
        simulate(1, |_| {
            let (disks, store) = create("simplex:2");
            let syncs = exercise(&disks, &store);
            store.health().set_gauges();
            syncs
        })
    });
    let names = ["commits", "conflicts", "syncs", "hedges", "repairs"];
    let counts = names.map(|name| sums.of(&format!("duplet_{name}_total")).load(Relaxed));
    assert_eq!(counts, [4, 1, syncs, 1, 1]);
    assert_eq!(f64::from_bits(sums.of("duplet_writable").load(Relaxed)), 1.0);
}
