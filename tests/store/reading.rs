//! Ranges, streams, recovery sets and listings.

use std::io::{Read, Seek, SeekFrom};

use duplet::{Batch, Condition, ErrorKind, Maintenance, PutOptions};

use crate::support::*;

#[test]
fn any_range_reads_exactly_by_every_means() {
    let mut random = fastrand::Rng::with_seed(3);
    for spec in ["simplex:3", "fvy", "rs:4+3"] {
        let (site, store) = Site::new(spec);
        let bytes = noise(5, 1_200_000);
        store.put("large", &bytes).unwrap();
        for (lost, memory_map) in [(&[][..], false), (&[0, 2], false), (&[1], true)] {
            site.without(lost, || {
                let store = site.options.clone().memory_map(memory_map).open(site.home()).unwrap();
                let object = store.object("large").unwrap();
                let mut reader = object.reader();
                for _ in 0..40 {
                    let start = random.usize(..bytes.len()) & [!0, !(BLOCK - 1)][random.usize(..2)];
                    let longest = 1 << random.usize(..19);
                    let expected = &bytes[start..bytes.len().min(start + random.usize(..=longest))];
                    let (mut out, start) = (vec![0; expected.len()], start as u64);
                    object.read_exact_at(&mut out, start).unwrap();
                    assert!(out == expected);
                    out.fill(0);
                    reader.seek(SeekFrom::Start(start)).unwrap();
                    reader.read_exact(&mut out).unwrap();
                    assert!(out == expected);
                    out.clear();
                    object
                        .range(start..start + expected.len() as u64)
                        .unwrap()
                        .read_to_end(&mut out)
                        .unwrap();
                    assert!(out == expected);
                }
            });
        }
    }
}

#[test]
fn a_whole_get_gives_the_right_bytes_from_a_cache_that_holds_wrong_ones() {
    let (site, store) = Site::new("simplex:3");
    let objects = [1, 30_000, 70_000, 300_001].map(|bytes| (bytes.to_string(), noise(2, bytes)));
    for (key, bytes) in &objects {
        put_packed(&store, key, bytes);
    }
    for node in 0..site.layout.nodes() {
        let flip_first_bytes = || {
            for shard in site.shards(node) {
                let mut bytes = std::fs::read(&shard).unwrap();
                bytes[64] ^= 1;
                std::fs::write(shard, bytes).unwrap();
            }
        };
        flip_first_bytes();
        for memory_map in [false, true] {
            let store = site.options.clone().memory_map(memory_map).open(site.home()).unwrap();
            assert_holds(&store, &objects);
        }
        flip_first_bytes();
    }
}

#[test]
fn each_recovery_set_gives_the_part_from_nodes_of_its_own() {
    for spec in ["simplex:3", "fvy", "small:3", "rs:4+3"] {
        let (site, store) = Site::new(spec);
        let bytes = noise(1, site.layout.parts() * CELL);
        put_packed(&store, "stripe", &bytes);
        let object = store.object("stripe").unwrap();
        for (part, expected) in bytes.chunks(CELL).enumerate() {
            let mut used = Vec::new();
            for (set, nodes) in site.layout.recovery_sets(part).unwrap().iter().enumerate() {
                let (before, mut out) = (store.counters(), vec![0; CELL]);
                object.read_via(set, &mut out, (part * CELL) as u64).unwrap();
                assert!(out == expected);
                let after = store.counters();
                let read: Vec<_> =
                    (0..after.len()).filter(|&at| after[at].reads > before[at].reads).collect();
                assert_eq!(read.len(), nodes.len(), "{spec}");
                assert!(read.iter().all(|node| !used.contains(node)), "{spec}");
                used.extend(read);
            }
        }
        let beyond = object.read_via(site.layout.availability(), &mut [0], 0);
        assert_eq!(beyond.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn an_open_object_follows_its_version_through_a_rewrite_and_no_further() {
    let (site, store) = Site::new("simplex:2");
    let objects = fill(&store, 1, 50_000);
    let (key, bytes) = &objects[0];
    let (object, mut out) = (site.open().object(key).unwrap(), vec![0; bytes.len()]);
    assert!(
        store
            .convert(&"copies:2".parse().unwrap(), None, &Maintenance::new())
            .unwrap()
            .failures
            .is_empty()
    );
    assert_eq!(store.info(key).unwrap(), *object.info());
    object.read_exact_at(&mut out, 0).unwrap();
    assert!(out == *bytes);

    let unread = site.open().object(key).unwrap();
    store.put(key, b"newer").unwrap();
    assert_eq!(unread.read_exact_at(&mut out, 0).unwrap_err().kind(), ErrorKind::Changed);
}

#[test]
fn listings_agree_with_a_map_across_checkpoints() {
    let (site, store) = Site::new("copies:2");
    let (mut model, mut random) = (std::collections::BTreeSet::new(), fastrand::Rng::with_seed(11));
    for round in 0..6 {
        let mut batch = Batch::new();
        for _ in 0..1500 {
            let key = format!("{}/{}", random.u8(..5), random.u16(..900));
            if random.u8(..3) == 0 {
                batch.delete(&key, Condition::Always);
                model.remove(&key);
            } else {
                add_put(
                    &store,
                    &mut batch,
                    &key,
                    b"",
                    PutOptions::new().attribute("padding", "x".repeat(1200)),
                );
                model.insert(key);
            }
        }
        store.commit(batch).unwrap();
        let store = if round % 2 == 0 { site.open() } else { store.clone() };
        let keys = |list: duplet::List| {
            list.map(|info| info.unwrap().key().to_owned()).collect::<Vec<_>>()
        };
        assert_eq!(keys(store.list("", None)), Vec::from_iter(model.clone()));
        let expected = model.iter().filter(|key| key.starts_with("2/") && key.as_str() > "2/45");
        assert_eq!(keys(store.list("2/", Some("2/45"))), Vec::from_iter(expected.cloned()));
        let mut list = store.list("", None);
        list.next();
        list.skip_to("4/");
        assert_eq!(keys(list), Vec::from_iter(model.range("4/".to_owned()..).cloned()));
        assert_eq!(store.status().unwrap().objects, model.len() as u64);
    }
    let catalog = std::fs::read_dir(site.node(0).join("catalog")).unwrap();
    assert!(catalog.flatten().any(|file| file.file_name().to_string_lossy().starts_with("run-")));
}
