//! Nodes that are away, and that come back behind the others.

use std::io::Read;

use duplet::{Batch, Error, ErrorKind, Maintenance, NodeState, PutOptions, Store};

use crate::rig::*;
use crate::support::*;

#[test]
fn each_part_is_readable_exactly_if_the_nodes_at_hand_span_it() {
    let (site, store) = Site::new("simplex:3");
    let mut batch = Batch::new();
    for part in 0..3 {
        let options = PutOptions::new().layout(store.layout());
        add_put(&store, &mut batch, &part.to_string(), &noise(part, CELL), options);
    }
    store.commit(batch).unwrap();
    // Each node's cell, as a bit for each part.
    let mut cells = [0u8; 7];
    patterns(3).skip(1).zip(1..).for_each(|(parts, bits)| cells[site.holder_of(&parts).0] = bits);

    for lost in patterns(7).filter(|lost| (4..7).contains(&lost.len())) {
        let sums = patterns(7).filter(|nodes| nodes.iter().all(|at| !lost.contains(at)));
        let span: Vec<_> = sums.map(|it| it.iter().fold(0, |sum, &at| sum ^ cells[at])).collect();
        site.without(&lost, || {
            let error = refusal(Store::open(site.home()), ErrorKind::NoQuorum, &["stale"]);
            assert_eq!(error.remedy(), Some(&duplet::Remedy::OpenStale));
            let store = site.options.clone().stale_ok(true).open(site.home()).unwrap();
            let unreadable = store.status().unwrap().unreadable;
            for part in 0..3 {
                let (key, is_spanned) = (part.to_string(), span.contains(&(1 << part)));
                assert_eq!(unreadable.contains(&key), !is_spanned, "{key} without {lost:?}");
                match is_spanned {
                    true => assert!(store.get(&key).unwrap() == noise(part, CELL)),
                    false => drop(refusal(store.get(&key), ErrorKind::Unavailable, &["node-"])),
                }
            }
        });
    }
}

#[test]
fn maintenance_takes_no_absence_for_a_loss() {
    // On the wider store, the nodes that stay are a quorum, and so could delete.
    for (members, away) in [(3, &[0, 1][..]), (7, &[0, 1, 2])] {
        let (rig, store) = Rig::on("simplex:2", members, 0);
        let objects = fill(&store, 30, 2 * CELL);
        let all = Maintenance::new();
        rig.without(away, || {
            let store = rig.options().stale_ok(true).open_on_nodes().unwrap();
            assert!(!scrub(&store).unavailable.is_empty());
            for outcome in [store.scrub(&all), store.repair(&all), store.compact(&all)] {
                match outcome {
                    Ok(report) => assert!(report.lost.is_empty() && !report.healthy, "{report:?}"),
                    Err(error) => assert_eq!(error.kind(), ErrorKind::NoQuorum, "{error}"),
                }
            }
            for error in objects.iter().filter_map(|(key, _)| store.get(key).err()) {
                assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
            }
        });
        let store = rig.open();
        assert!(store.status().unwrap().unreadable.is_empty());
        assert_holds(&store, &objects);
        let report = repair(&store);
        assert!(report.healthy && report.damage.is_empty(), "{report:?}");
    }
}

#[test]
fn a_write_without_a_quorum_is_refused_by_name_and_never_appears() {
    let (rig, store) = Rig::new("fvy");
    store.put("kept", b"old").unwrap();
    rig.without(&[1, 3], || {
        for store in [&store, &rig.open()] {
            let puts =
                [3, 100_000, STREAMED].map(|size| store.put("new", &noise(1, size)).map(drop));
            for outcome in puts.into_iter().chain([store.delete("kept")]) {
                let error = refusal(outcome, ErrorKind::NoQuorum, &["needs 3", "disk-1", "disk-3"]);
                assert_eq!(error.nodes(), ["node-1", "node-3"]);
            }
        }
    });
    assert_eq!(keys(&rig.open()), ["kept"]);
    store.put("later", b"").unwrap();
    assert!(repair(&store).healthy);
    assert_eq!(keys(&rig.open()), ["kept", "later"]);
}

#[test]
fn a_deleted_object_does_not_come_back_with_a_node_that_missed_the_delete() {
    for stale in [0, 6] {
        let (rig, store) = Rig::new("simplex:3");
        put_packed(&store, "packed", b"bytes");
        store.put("inline", b"bytes").unwrap();
        assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
        rig.without(&[stale], || {
            ["packed", "inline"].iter().for_each(|key| store.delete(key).unwrap());
            assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
        });
        drop(store);
        let assert_gone = |store: &Store| {
            assert!(keys(store).is_empty());
            refusal(store.get("packed"), ErrorKind::NotFound, &[]);
            refusal(store.get("inline"), ErrorKind::NotFound, &[]);
        };
        rig.without(&[1, 2, 3], || {
            let store = rig.open();
            assert_gone(&store);
            assert!(repair(&store).failures.is_empty());
            assert_gone(&store);
        });
        assert_gone(&rig.open());
    }
}

#[test]
fn a_node_restored_from_a_copy_is_stale_whatever_the_clock_says() {
    for stale in [0, 3] {
        let (rig, store) = Rig::new("fvy");
        let (old, new) = (noise(1, 100_000), noise(2, 100_000));
        let first = store.put("x", &old).unwrap();
        drop(store);
        let copy = rig.nodes[stale].snapshot();
        let in_1970 = rig.open_serial(1, 4);
        assert!(in_1970.put("x", &new).unwrap().committed() > first.committed());
        rig.nodes[stale].restore(&copy);

        let store = rig.open();
        assert_eq!(states(&store)[stale], NodeState::Stale);
        let (object, mut found) = (store.object("x").unwrap(), vec![0; 5000]);
        for (set, offset) in (0..3).flat_map(|set| [0, 33_333, 95_000].map(|at| (set, at))) {
            let read = object.read_via(set, &mut found, offset as u64);
            assert!(read.is_err() || found == new[offset..][..5000]);
        }
        rig.without(&[1], || assert!(rig.open().get("x").unwrap() == new));
        assert!(repair(&store).healthy);
        rig.without(&[1, 2], || assert!(rig.open().get("x").unwrap() == new));
    }
}

#[test]
fn a_stream_that_loses_its_nodes_ends_in_an_error_and_goes_on_when_they_return() {
    let (rig, _) = Rig::new("simplex:2");
    let store = rig.options().cell_bytes(512 << 10).open_on_nodes().unwrap();
    let bytes = noise(1, 1 << 20).repeat(24);
    store.put("x", &bytes).unwrap();
    let (mut reader, mut found) = (store.object("x").unwrap().reader(), vec![0; 1000]);
    reader.read_exact(&mut found).unwrap();
    rig.without(&[0, 1], || {
        for _ in 0..2 {
            let outcome = reader.read_to_end(&mut found).map_err(Error::from);
            refusal(outcome, ErrorKind::Unavailable, &["node-0", "node-1"]);
        }
    });
    reader.read_to_end(&mut found).unwrap();
    assert!(found == bytes);
}

#[test]
fn a_read_only_node_serves_reads_and_is_outside_the_write_quorum() {
    let (rig, store) = Rig::new("fvy");
    let objects = fill(&store, 2, 100_000);
    rig.nodes[1].make_read_only();
    let status = store.status().unwrap();
    assert!(status.writable && status.warnings[0].contains("node-1 is read-only"), "{status:?}");
    store.put("inline", b"new").unwrap();
    put_packed(&store, "packed", b"new");
    rig.without(&[0], || refusal(store.put("no", b""), ErrorKind::NoQuorum, &["node-1"]));
    rig.without(&[0, 2], || assert_holds(&rig.open(), &objects));

    rig.nodes.iter().for_each(|node| node.make_read_only());
    let store = rig.open();
    assert_holds(&store, &objects);
    assert_eq!(store.get("packed").unwrap(), b"new");
    assert_eq!(scrub(&store).packs_verified, 3);
    assert!(!store.status().unwrap().writable);
    refusal(store.delete("inline"), ErrorKind::NoQuorum, &["needs 3"]);
    assert_eq!(keys(&store).len(), 4);
}

#[test]
fn shards_that_an_unseen_commit_has_moved_are_unavailable_and_not_corrupt() {
    let (rig, store) = Rig::on("copies:2", 5, 0);
    let bytes = noise(1, STREAMED);
    store.put("moved", &bytes).unwrap();
    let others = (0..5).filter(|&at| rig.nodes[at].used_bytes() < STREAMED as u64);
    let others: Vec<_> = others.collect();
    let behind = rig.open();
    assert!(
        store.convert(&"simplex:2".parse().unwrap(), None, &Maintenance::new()).unwrap().healthy
    );
    rig.without(&others, || {
        refusal(behind.get("moved"), ErrorKind::Unavailable, &["latest state"])
    });
    assert!(behind.get("moved").unwrap() == bytes);
}

#[test]
fn a_rebuild_that_fails_is_reported_once() {
    let (rig, store) = Rig::new("fvy");
    rig.without(&[1], || fill(&store, 1, 100_000));
    rig.nodes[1].make_read_only();
    let report = repair(&store);
    let rebuilds = report.failures.iter().filter(|it| it.to_string().contains("cannot rebuild"));
    assert_eq!((rebuilds.count(), report.damage.len()), (1, 1), "{report:?}");
}
