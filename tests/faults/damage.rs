//! Shards whose bytes are wrong, misplaced or cut short.

use std::fs;
use std::io::Read;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use duplet::{Batch, ErrorKind, Maintenance, PutOptions, Replacement, Store};

use crate::rig::*;
use crate::support::*;

/// Reads block by block, where no checksum of the whole object can help.
#[track_caller]
fn assert_never_wrong(store: &Store, key: &str, bytes: &[u8]) {
    let object = store.object(key).unwrap();
    for (at, expected) in bytes.chunks(BLOCK).enumerate() {
        let (mut found, offset) = (vec![0; expected.len()], (at * BLOCK) as u64);
        for set in 0..object.layout().availability() {
            let read = object.read_via(set, &mut found, offset);
            assert!(read.is_err() || found == expected, "block {at} of {key} by set {set}");
        }
        assert!(object.read_exact_at(&mut found, offset).is_err() || found == expected);
    }
}

fn damaged_nodes(report: &duplet::Report) -> Vec<String> {
    let mut nodes: Vec<_> = report.damage.iter().map(|it| it.node.clone()).collect();
    nodes.sort();
    nodes
}

#[test]
fn a_read_that_meets_damage_goes_around_it_and_reports_its_node() {
    let (rig, store) = Rig::new("simplex:3");
    let objects = fill(&store, 1, 3 * CELL);
    let (mut noticed, began) = (0, Instant::now());
    for (at, node) in rig.nodes.iter().enumerate() {
        node.corrupt_shards();
        let store = rig.open();
        // Every other node is slow enough to be hedged.
        if at % 2 == 1 {
            node.limit_speed(Duration::from_millis(20), u64::MAX);
        }
        assert_holds(&store, &objects);
        // A read that a hedge overtook reports its damage when it ends.
        while store.counters()[at].hedges > 0
            && store.status().unwrap().healthy
            && began.elapsed().as_secs() < 60
        {
            std::thread::sleep(Duration::from_millis(20));
        }
        let status = store.status().unwrap();
        let total: u64 = status.nodes.iter().map(|it| it.damaged_shards).sum();
        assert_eq!((status.nodes[at].damaged_shards, status.healthy), (total, total == 0));
        noticed += total;
        node.unlimit_speed();
        assert_eq!(damaged_nodes(&repair(&store)), [seat(at)]);
        assert_clean(&store);
    }
    assert_eq!(noticed, 3, "a healthy read touches the three plain parts");
}

#[test]
fn a_flipped_zeroed_or_cut_shard_is_read_around_and_restored_exactly() {
    let (site, store) = Site::new("simplex:3");
    let objects = fill(&store, 1, 6 * CELL + 10);
    let (at, shard) = site.holder_of(&[0]);
    let whole = fs::read(&shard).unwrap();
    let harms: [fn(&mut Vec<u8>); 7] = [
        |bytes| bytes[HEADER + 7] ^= 1,
        |bytes| bytes.fill(0),
        |bytes| bytes.clear(),
        |bytes| bytes.truncate(HEADER + 100),
        |bytes| bytes.truncate(HEADER + BLOCK),
        |bytes| bytes.truncate(HEADER + CELL + 8),
        |bytes| bytes.truncate(bytes.len() - 1),
    ];
    for harm in harms {
        edit(&shard, harm);
        let store = site.open();
        assert_holds(&store, &objects);
        assert_never_wrong(&store, &objects[0].0, &objects[0].1);
        let report = repair(&store);
        assert_eq!((damaged_nodes(&report), report.healthy), (vec![seat(at)], true));
        assert!(fs::read(&shard).unwrap() == whole);
    }
}

#[test]
fn an_only_copy_that_ends_early_is_an_error_and_never_a_shorter_object() {
    let (site, store) = Site::new("copies:1");
    let objects = fill(&store, 1, 3 * CELL);
    edit(&site.shards(0)[0], |bytes| bytes.truncate(HEADER + CELL + 8));
    refusal(site.open().get(&objects[0].0), ErrorKind::Corrupt, &["node-0"]);
    let mut streamed = Vec::new();
    site.open().object(&objects[0].0).unwrap().reader().read_to_end(&mut streamed).unwrap_err();
    assert!(objects[0].1.starts_with(&streamed));
}

#[test]
fn reads_that_give_a_few_bytes_at_a_time_are_continued() {
    let (rig, store) = Rig::new("simplex:2");
    let objects = fill(&store, 2, 2 * CELL + 1);
    assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    rig.nodes.iter().for_each(|node| node.shorten_reads(13));
    assert_holds(&rig.open(), &objects);
    assert_clean(&rig.open());
}

#[test]
fn scrub_names_a_rotten_parity_block_that_no_read_touches() {
    let (site, store) = Site::new("simplex:3");
    let objects = fill(&store, 1, 3 * CELL);
    let (at, shard) = site.holder_of(&[0, 1, 2]);
    flip(&shard, 1);
    assert!(store.status().unwrap().healthy);
    let report = scrub(&store);
    assert_eq!((damaged_nodes(&report), report.healthy), (vec![seat(at)], false));
    let found = report.damage[0].to_string();
    let name = shard.file_name().unwrap().to_str().unwrap();
    assert!(found.contains(name) && found.contains("block 1 "), "{found}");
    assert_eq!(site.open().status().unwrap().nodes[at].damaged_shards, 1);
    assert_holds(&store, &objects);
}

#[test]
fn a_rebuild_verifies_its_inputs_and_takes_others() {
    let (site, store) = Site::new("simplex:3");
    fill(&store, 1, 3 * CELL);
    let whole = fs::read(&site.shards(0)[0]).unwrap();
    for damaged in 1..7 {
        fs::remove_dir_all(site.node(0)).unwrap();
        flip(&site.shards(damaged)[0], 0);
        let store = site.open();
        assert!(
            store
                .replace(&[Replacement::new("node-0")], &Maintenance::new())
                .unwrap()
                .failures
                .is_empty()
        );
        assert!(fs::read(&site.shards(0)[0]).unwrap() == whole, "damage on {damaged} has spread");
        assert!(repair(&store).healthy);
    }
}

#[test]
fn a_block_that_cannot_be_rebuilt_gets_no_fresh_checksum() {
    let (site, store) = Site::new("simplex:2");
    let objects = fill(&store, 1, 2 * CELL);
    let ((emptied, shard), (_, input)) = (site.holder_of(&[0]), site.holder_of(&[0, 1]));
    let whole = fs::read(&shard).unwrap();
    fs::remove_dir_all(site.node(emptied)).unwrap();
    flip(&input, 0);
    let report = store.replace(&[Replacement::new(seat(emptied))], &Maintenance::new()).unwrap();
    assert_eq!((report.lost, report.healthy), (vec![objects[0].0.clone()], false));
    assert_never_wrong(&site.open(), &objects[0].0, &objects[0].1);

    // Nothing that was left has been spoilt: if the input reads well again, so does the object.
    flip(&input, 0);
    assert!(repair(&site.open()).healthy);
    assert!(fs::read(&shard).unwrap() == whole);
}

#[test]
fn shards_and_blocks_in_the_wrong_place_count_as_lost() {
    let (site, store) = Site::new("simplex:3");
    let mut objects = fill(&store, 1, 3 * CELL);
    let ((one, first), (two, second)) = (site.holder_of(&[0]), site.holder_of(&[1]));
    objects.push(("other".to_owned(), noise(9, 3 * CELL)));
    put_packed(&store, "other", &objects[1].1);
    let mut others = (0..7).flat_map(|at| site.shards(at));
    let column = |shard: &std::path::Path| shard.to_str().unwrap().chars().last();
    let same_column = others.find(|it| *it != first && column(it) == column(&first)).unwrap();

    let check = |shards: usize| {
        let store = site.open();
        objects.iter().for_each(|(key, bytes)| assert_never_wrong(&store, key, bytes));
        assert_holds(&store, &objects);
        let report = repair(&store);
        assert_eq!((report.damage.len(), report.healthy), (shards, true), "{report:?}");
        damaged_nodes(&report)
    };
    let swap = |other| {
        let (ours, theirs) = (fs::read(&first).unwrap(), fs::read(other).unwrap());
        fs::write(&first, theirs).and_then(|()| fs::write(other, ours)).unwrap();
    };
    swap(&second);
    assert_eq!(check(2), [seat(one.min(two)), seat(one.max(two))]);
    swap(&same_column);
    check(2);
    edit(&first, |bytes| {
        bytes[HEADER..][..CELL].rotate_left(BLOCK);
        bytes[HEADER + CELL..].rotate_left(4);
    });
    assert_eq!(check(1), [seat(one)]);
}

#[test]
fn misdirected_reads_never_give_wrong_bytes() {
    let (rig, store) = Rig::new("simplex:2");
    let objects = fill(&store, 3, 2 * CELL);
    rig.nodes[0].misdirect_reads(u32::MAX);
    objects.iter().for_each(|(key, bytes)| assert_never_wrong(&store, key, bytes));
    assert_holds(&store, &objects);
}

#[test]
fn damage_on_every_node_is_survived_if_it_lies_in_different_blocks() {
    let (site, store) = Site::new("simplex:2");
    let objects = fill(&store, 1, 6 * CELL);
    for at in 0..3 {
        edit(&site.shards(at)[0], |bytes| bytes[HEADER + 100 + at * 5000] ^= 1);
    }
    assert_holds(&store, &objects);
    assert_eq!(repair(&store).shards_rebuilt, 3);
    assert_clean(&store);
}

#[test]
fn a_shard_that_is_cut_or_fails_under_a_reader_is_read_around() {
    let (site, store) = Site::new("simplex:2");
    let objects = fill(&store, 1, 6 * CELL);
    let ((_, shard), (key, bytes)) = (site.holder_of(&[0]), &objects[0]);
    let (object, mut found) = (store.object(key).unwrap(), vec![0; bytes.len()]);
    object.read_via(0, &mut found, 0).unwrap();
    // The file is open now. Under a memory map, the next read would end this process.
    fs::File::options().write(true).open(&shard).unwrap().set_len(0).unwrap();
    refusal(object.read_via(0, &mut found, 0), ErrorKind::Corrupt, &["damaged"]);
    assert_holds(&store, &objects);

    // Reading a folder is an I/O error.
    fs::remove_file(&shard).and_then(|()| fs::create_dir(&shard)).unwrap();
    assert_holds(&site.open(), &objects);
    assert!(!scrub(&site.open()).healthy);
}

#[test]
fn repair_mends_999_objects_and_names_the_one_that_it_cannot() {
    let (site, store) = Site::new("simplex:2");
    let objects: Vec<_> = (0..1000).map(|at| (format!("{at:04}"), noise(at, BLOCK))).collect();
    let put = |objects: &[(String, Vec<u8>)]| {
        let (mut batch, options) = (Batch::new(), PutOptions::new().layout(store.layout()));
        for (key, bytes) in objects {
            add_put(&store, &mut batch, key, bytes, options.clone());
        }
        store.commit(batch).unwrap();
    };
    put(&objects[..12]);
    let ((rotten, doomed), (other, parity)) = (site.holder_of(&[0]), site.holder_of(&[0, 1]));
    put(&objects[12..]);
    site.shards(rotten).iter().for_each(|shard| edit(shard, |bytes| bytes.fill(0)));
    flip(&parity, 0);
    let remains = || [&doomed, &parity].map(|shard| fs::read(shard).unwrap());
    let before = remains();

    let seen = Arc::new(Mutex::new(Vec::new()));
    let theirs = seen.clone();
    let watched =
        Maintenance::new().on_progress(move |now| theirs.lock().unwrap().push(now.clone()));
    let report = store.repair(&watched).unwrap();
    assert_eq!((report.lost, report.healthy), (vec!["0000".to_owned()], false));
    let seen = seen.lock().unwrap();
    assert!(seen.len() > 100 && seen.is_sorted_by_key(|now| now.done_bytes()));
    assert_eq!(seen[seen.len() - 1].done_bytes(), seen[seen.len() - 1].total_bytes());

    assert!(remains() == before && keys(&store).len() == 1000, "the lost object stays in place");
    assert_eq!(site.open().status().unwrap().unreadable, ["0000"]);
    refusal(store.get("0000"), ErrorKind::Corrupt, &["0000"]);
    site.without(&[other], || assert_holds(&site.open(), &objects[1..]));
}
