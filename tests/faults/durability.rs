//! Power cuts, failed syncs and writes that never finish.

use std::io::{self, Read, Write};

use duplet::{ErrorKind, Maintenance, PutOptions};

use crate::rig::*;
use crate::support::*;

#[test]
fn what_was_acknowledged_outlives_a_power_cut_and_then_the_loss_of_nodes() {
    let (rig, mut store) = Rig::new("fvy");
    for size in [Some(10), Some(100_000), Some(STREAMED), None, Some(0)] {
        let expected = size.map(|size| noise(1, size));
        // The first commit of a handle also syncs much else, which would hide a missing sync.
        store.put("other", b"").unwrap();
        match &expected {
            Some(bytes) => drop(store.put("x", bytes).unwrap()),
            None => store.delete("x").unwrap(),
        }
        rig.cut_power();
        for lost in [&[][..], &[0, 1], &[2, 3]] {
            let found = rig.without(lost, || rig.open().get("x")).map_err(|error| error.kind());
            assert!(found == expected.clone().ok_or(ErrorKind::NotFound), "{size:?}, {lost:?}");
        }
        store = rig.open();
    }
}

#[test]
fn a_record_whose_sync_failed_does_not_count_and_is_written_again() {
    let (rig, store) = Rig::new("fvy");
    rig.without(&[0], || {
        store.put("x", b"first").unwrap();
        rig.nodes[2].fail_syncs(1);
        let error = store.put("x", b"second").unwrap_err();
        assert!(error.nodes().contains(&seat(2)), "{error}");
        store.put("x", b"third").unwrap();
    });
    // This turns to zeros whatever the failed sync had covered.
    rig.cut_power();
    rig.without(&[1, 3], || assert_eq!(rig.open().get("x").unwrap(), b"third"));
}

#[test]
fn a_shard_whose_sync_failed_counts_as_missing() {
    let (rig, store) = Rig::new("fvy");
    rig.nodes[2].fail_syncs(1);
    let objects = fill(&store, 1, 100_000);
    assert_eq!(store.status().unwrap().survives, 1);
    assert!(store.repair(&Maintenance::new().known_only(true)).unwrap().healthy);
    rig.cut_power();
    assert_clean(&rig.open());
    rig.without(&[0, 1], || assert_holds(&rig.open(), &objects));

    let store = rig.open();
    rig.without(&[0], || {
        rig.nodes[2].fail_syncs(1);
        refusal(store.put("y", &noise(1, 100_000)), ErrorKind::NoQuorum, &["node-0", "node-2"]);
    });
}

#[test]
fn an_overwrite_whose_input_fails_leaves_the_old_object_and_nothing_else() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the source broke"))
        }
    }
    let (rig, store) = Rig::new("simplex:2");
    store.put("x", b"old").unwrap();
    let before = rig.used_bytes();
    for size in [10, STREAMED] {
        let mut writer = store.writer(PutOptions::new()).unwrap();
        let mut source = io::Cursor::new(noise(1, size)).chain(Broken);
        refusal(writer.write_from(&mut source), ErrorKind::Io, &["the source broke"]);
        refusal(writer.finish(), ErrorKind::Io, &["the source broke"]);
    }
    assert_eq!((store.get("x").unwrap(), keys(&store).len()), (b"old".to_vec(), 1));
    assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    assert!(rig.used_bytes() < before + 10_000);
}

#[test]
fn the_shards_of_a_put_that_died_before_its_commit_are_reclaimed() {
    let (rig, store) = Rig::new("simplex:2");
    store.put("x", b"old").unwrap();
    let before = rig.used_bytes();
    let mut writer = store.writer(PutOptions::new()).unwrap();
    writer.write_all(&noise(1, STREAMED)).unwrap();
    std::mem::forget(writer.finish().unwrap());
    assert_eq!(rig.open().compact(&Maintenance::new()).unwrap().bytes_freed, 0, "it is alive");

    rig.cut_power();
    let store = rig.open();
    assert!(store.compact(&Maintenance::new()).unwrap().bytes_freed > STREAMED as u64);
    assert!(rig.used_bytes() < before + 10_000);
    assert_eq!(store.get("x").unwrap(), b"old");
}
