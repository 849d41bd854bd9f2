//! Jobs must stop when they are told to, get further each time, and come to rest.
//!
//! These handles have a clock that moves only when they sleep, so a limit on the rate turns a limit
//! on the time into one on the bytes.

use std::time::Duration;

use duplet::{Maintenance, Replacement, Report, Store};

use crate::rig::*;
use crate::support::*;

const PACK_BYTES: usize = 40 * CELL;

/// A second, at a rate that gets through `bytes` in that time.
fn a_second_for(bytes: usize) -> Maintenance {
    Maintenance::new().bytes_per_second(bytes as u64).max_time(Duration::from_secs(1))
}

fn moved(report: &Report) -> usize {
    (report.bytes_read + report.bytes_written) as usize
}

#[test]
fn a_scrub_stops_within_a_pack_and_the_next_carries_on_from_there() {
    let (rig, store) = Rig::new("simplex:2");
    fill(&store, 1, PACK_BYTES);
    drop(store);
    let limits = a_second_for(12 * CELL).older_than(Duration::from_secs(1000));
    let mut read_bytes = 0;
    for run in 1.. {
        let report = rig.open_serial(run, 3).scrub(&limits).unwrap();
        assert!(moved(&report) <= 18 * CELL && report.healthy && run < 8, "run {run}: {report:?}");
        read_bytes += moved(&report);
        if report.finished {
            break;
        }
    }
    assert_eq!(read_bytes, PACK_BYTES / 2 * 3, "each stripe is read once");
    assert_eq!(rig.open().status().unwrap().unscrubbed_packs, 0);
}

#[test]
fn a_scrub_of_a_store_with_a_node_away_gets_further_each_time() {
    let (rig, store) = Rig::new("fvy");
    fill(&store, 4, 100_000);
    drop(store);
    rig.nodes[0].corrupt_shards();
    rig.without(&[3], || {
        for run in 1..=4 {
            let report =
                rig.open_serial(run, 4).scrub(&Maintenance::new().max_time(Duration::ZERO));
            assert!(!report.unwrap().finished);
            assert_eq!(rig.open().status().unwrap().nodes[0].damaged_shards, run);
        }
    });
}

#[test]
fn every_job_stops_in_the_middle_of_a_shard_and_is_finished_by_reruns() {
    type Job = fn(&Rig, &Store, &Maintenance) -> duplet::Result<Report>;
    // Each with the bytes that it moves for one pack.
    let jobs: [(&str, usize, Job); 3] = [
        ("replace", PACK_BYTES * 2, |rig, store, limits| {
            store.replace(&[Replacement::new("node-0").with(rig.locations[3].clone())], limits)
        }),
        ("drain", PACK_BYTES * 3 / 2, |rig, store, limits| {
            store.add([rig.locations[3].clone()])?;
            store.drain("node-0", limits)
        }),
        ("convert", PACK_BYTES * 5 / 2, |_, store, limits| {
            store.convert(&"rs:2+1".parse()?, None, limits)
        }),
    ];
    for (name, unit_bytes, job) in jobs {
        let (rig, store) = Rig::on("simplex:2", 3, 1);
        let objects = fill(&store, 4, PACK_BYTES);
        drop(store);
        // The time is up just after the first pack, or long before its end.
        for (run, budget) in [(1, unit_bytes * 21 / 20), (2, CELL), (3, CELL)] {
            let report = job(&rig, &rig.open_serial(run, 4), &a_second_for(budget)).unwrap();
            // A rewrite reads a mebibyte at a time, and reads back what it has written.
            let most = if name == "convert" { unit_bytes * 16 / 5 } else { unit_bytes * 5 / 4 };
            assert!(!report.finished && moved(&report) <= most + CELL, "{name} {run}: {report:?}");
        }
        let report = job(&rig, &rig.open_serial(4, 4), &a_second_for(unit_bytes * 2)).unwrap();
        assert!(report.finished && report.healthy, "{name}: {report:?}");
        assert_holds(&rig.open(), &objects);
    }
}

#[test]
fn a_second_rebalance_moves_nothing() {
    // With 41 shards on each of four nodes, five nodes can never hold the same number.
    let (rig, store) = Rig::on("fvy", 4, 1);
    rig.nodes.iter().for_each(|node| node.limit_bytes(8 << 20));
    fill(&store, 41, 50_000);
    store.add([rig.locations[4].clone()]).unwrap();
    assert!(store.rebalance(&Maintenance::new()).unwrap().shards_rebuilt >= 30);
    for node in &rig.nodes {
        // Other files come and go on a disk, so its size seems to vary a little.
        rig.nodes.iter().for_each(|node| node.limit_bytes(8 << 20));
        node.limit_bytes((8 << 20) + 4096);
        assert_eq!(store.rebalance(&Maintenance::new()).unwrap().shards_rebuilt, 0);
    }
}

#[test]
fn a_rebalance_of_many_nodes_plans_only_as_far_as_its_time_allows() {
    let (rig, store) = Rig::on("simplex:2", 3, 60);
    fill(&store, 20, CELL);
    drop(store);
    let store = rig.open_serial(1, 63);
    store.add(rig.locations[3..].to_vec()).unwrap();
    let total = std::sync::Arc::new(std::sync::atomic::AtomicU64::new(0));
    let theirs = total.clone();
    let limits = Maintenance::new().max_time(Duration::ZERO).on_progress(move |progress| {
        theirs.fetch_max(progress.total_bytes(), std::sync::atomic::Ordering::SeqCst);
    });
    let report = store.rebalance(&limits).unwrap();
    assert_eq!((report.shards_rebuilt, report.finished), (1, false));
    assert!(total.load(std::sync::atomic::Ordering::SeqCst) < CELL as u64, "one move was planned");
}

#[test]
fn a_scrub_without_a_limit_reads_what_an_earlier_one_had_passed() {
    let (site, store) = Site::new("simplex:2");
    fill(&store, 1, 6 * CELL);
    assert!(!store.scrub(&Maintenance::new().max_time(Duration::ZERO)).unwrap().finished);
    flip(&site.shards(0)[0], 0);
    assert_eq!(scrub(&store).damage.len(), 1);
}
