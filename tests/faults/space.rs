//! Disks that are full, or that fill.

use std::io::Write;

use duplet::_internals::clockwork_options;
use duplet::{Batch, Condition, Error, ErrorKind, Maintenance, PutOptions, Store};

use crate::rig::*;
use crate::support::*;

#[test]
fn a_store_with_no_byte_or_no_inode_left_can_still_read_and_delete() {
    for runs_out_of_inodes in [false, true] {
        let (rig, store) = Rig::new("fvy");
        let objects = fill(&store, 12, 100_000);
        for node in &rig.nodes {
            match runs_out_of_inodes {
                true => node.limit_files(25),
                false => node.limit_bytes(node.used_bytes()),
            }
        }
        let filler = |at: usize| store.put(&format!("filler/{at}"), &noise(1, 40_000)).err();
        // Many of these share a file.
        let error = (0..400).find_map(filler).unwrap();
        assert_eq!(error.kind(), ErrorKind::NoQuorum);
        assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::StorageFull);
        drop(store);

        // Each is a new process, which must claim an epoch before it can commit.
        let (full, listed) = (rig.used_bytes(), keys(&rig.open()).len());
        for (key, _) in &objects[..10] {
            rig.open().delete(key).unwrap();
        }
        let store = rig.open();
        assert!(rig.used_bytes() < full - 1_000_000);
        assert_holds(&store, &objects[10..]);
        assert_eq!(keys(&store).len(), listed - 10);
        store.put("fits again", &noise(1, 40_000)).unwrap();
    }
}

#[test]
fn a_put_during_which_a_disk_fills_has_its_quorum_or_names_the_disk() {
    for away in [&[][..], &[0]] {
        let (rig, store) = Rig::new("fvy");
        let (objects, bytes) = (fill(&store, 2, 30_000), noise(1, STREAMED + 500_000));
        let outcome = rig.without(away, || {
            let mut writer = store.writer(PutOptions::new())?;
            writer.write_all(&bytes[..STREAMED])?;
            rig.nodes[2].limit_bytes(rig.nodes[2].used_bytes() + 1000);
            writer.write_all(&bytes[STREAMED..])?;
            let mut batch = Batch::new();
            batch.put("x", writer.finish()?, Condition::Always);
            Ok::<_, Error>(store.commit(batch)?.len())
        });
        let store = rig.open();
        assert_holds(&store, &objects);
        if away.is_empty() {
            assert!(outcome.is_ok() && store.get("x").unwrap() == bytes);
            assert_eq!(store.status().unwrap().survives, 1);
        } else {
            refusal(outcome, ErrorKind::NoQuorum, &["node-2"]);
            assert_eq!(keys(&store).len(), 2);
        }
    }
}

#[test]
fn a_disk_that_fills_at_any_byte_of_a_record_or_checkpoint_loses_nothing() {
    for (room, away) in (0..1500).step_by(50).flat_map(|room| [(room, &[][..]), (room, &[0])]) {
        let nodes = duplet::testing::SimNode::many(3);
        let rig = Rig { locations: nodes.iter().map(Into::into).collect(), nodes };
        // A checkpoint follows nearly every commit.
        let options = clockwork_options(&rig.nodes, 1, 1);
        let store = options.create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
        let mut objects = Vec::new();
        rig.without(away, || {
            for at in 0..5 {
                if at == 2 {
                    rig.nodes[2].limit_bytes(rig.nodes[2].used_bytes() + room);
                }
                let (key, bytes) = (at.to_string(), noise(at, 300));
                match store.put(&key, &bytes) {
                    Ok(_) => objects.push((key, bytes)),
                    Err(error) => {
                        assert!(away == [0] && error.nodes().contains(&seat(2)), "{error}")
                    }
                }
            }
        });
        rig.cut_power();
        assert_holds(&rig.open(), &objects);
        rig.without(&[1], || assert_holds(&rig.open(), &objects));
    }
}

#[test]
fn an_object_that_misses_a_packing_waits_in_the_journal_and_is_copied_by_no_merge() {
    const CHECKPOINTS: usize = 6;
    let nodes = duplet::testing::SimNode::many(3);
    let options = |handle| clockwork_options(&nodes, handle, 20_000);
    let store = options(0).create_on_nodes(&"simplex:2".parse().unwrap()).unwrap();
    // Too little to be worth a pack.
    let bytes = noise(1, 8000);
    store.put("waiting", &bytes).unwrap();
    for _ in 0..CHECKPOINTS * 20 {
        store.put(&"k".repeat(1000), b"").unwrap();
    }
    assert!(nodes[0].used_bytes() < 40_000, "there was no checkpoint");
    nodes.iter().for_each(|node| node.cut_power());
    let store = options(1).open_on_nodes().unwrap();
    let before = store.counters();
    assert!(store.get("waiting").unwrap() == bytes);
    assert_eq!(store.counters(), before, "it lies in a run");
}

/// Puts `count` objects of `bytes` in batches that share packs, and lets the disks fill up.
fn fill_up(rig: &Rig, store: &Store, count: usize, bytes: usize) -> Vec<String> {
    let keys: Vec<_> =
        (0..count).map(|at| format!("a-folder/a-file-with-a-usual-name-{at:05}")).collect();
    for keys in keys.chunks((1 << 20) / bytes) {
        let mut batch = Batch::new();
        keys.iter()
            .for_each(|key| add_put(store, &mut batch, key, &noise(1, bytes), PutOptions::new()));
        store.commit(batch).unwrap();
    }
    rig.nodes.iter().for_each(|node| node.limit_bytes(node.used_bytes()));
    keys
}

fn delete_all<'a>(store: &Store, keys: impl IntoIterator<Item = &'a String>) -> duplet::Result<()> {
    let mut batch = Batch::new();
    keys.into_iter().for_each(|key| batch.delete(key, Condition::Always));
    store.commit(batch).map(drop)
}

#[test]
fn compaction_gets_space_back_on_disks_with_no_byte_free() {
    let (rig, store) = Rig::new("copies:1");
    let keys = fill_up(&rig, &store, 240, 100_000);
    delete_all(&store, keys.iter().step_by(2)).unwrap();
    let report = rig.open().compact(&Maintenance::new()).unwrap();
    assert!(report.failures.is_empty() && report.bytes_freed > 20_000_000, "{report:?}");
    store.put("fits again", &noise(2, 5_000_000)).unwrap();
    assert!(store.get(&keys[1]).unwrap() == noise(1, 100_000));
}

#[test]
fn full_disks_have_room_to_delete_every_key_although_that_frees_nothing_at_first() {
    let (rig, store) = Rig::new("copies:1");
    let keys = fill_up(&rig, &store, 16_000, 300);
    // Each pack keeps one object until the end.
    let (last, first): (Vec<_>, Vec<_>) = keys.iter().partition(|key| key.ends_with("000"));
    for some in first.chunks(2000).chain([&last[..]]) {
        delete_all(&rig.open(), some.iter().copied()).unwrap();
    }
    store.put("fits again", &noise(2, 2_000_000)).unwrap();
}

#[test]
fn deletes_that_free_nothing_leave_room_for_one_that_does() {
    let (rig, store) = Rig::new("copies:1");
    store.put("large", &noise(2, STREAMED)).unwrap();
    let keys = fill_up(&rig, &store, 4000, 300);
    // Another program takes whatever a delete leaves free.
    let refused = keys[1..].chunks(20).find_map(|some| {
        rig.nodes[0].limit_bytes(rig.nodes[0].used_bytes());
        delete_all(&store, some).err()
    });
    assert_eq!(refused.unwrap().kind(), ErrorKind::NoQuorum);
    rig.open().delete("large").unwrap();
}

#[test]
fn a_delete_does_not_wait_for_a_compaction_of_full_disks() {
    let (rig, store) = Rig::new("copies:1");
    let keys = fill_up(&rig, &store, 12_000, 1000);
    delete_all(&store, &keys[..500]).unwrap();
    let (theirs, (sender, deleted)) = (store.clone(), std::sync::mpsc::channel());
    let options = at_each_step(move |step| {
        if step == 0 {
            // So many keys make a checkpoint due, which needs the working space too.
            sender.send(delete_all(&theirs, &keys[6000..9500])).unwrap();
        }
    });
    std::thread::spawn(move || store.compact(&options));
    deleted.recv_timeout(std::time::Duration::from_secs(120)).unwrap().unwrap();
}

#[test]
fn a_store_that_has_reached_its_capacity_can_be_compacted() {
    let (site, _) = Site::with_capacities("copies:1", &[Some(2_000_000)]);
    let store = duplet::Options::new().cell_bytes(32 * CELL).open(site.home()).unwrap();
    let put_ten = |at: usize| {
        let mut batch = Batch::new();
        (0..10).for_each(|it| {
            add_put(&store, &mut batch, &format!("{at}/{it}"), &noise(1, 33_000), PutOptions::new())
        });
        store.commit(batch)
    };
    assert!((0..).map(put_ten).find_map(Result::err).unwrap().to_string().contains("full"));
    delete_all(&store, keys(&store).iter().step_by(2)).unwrap();
    let report = store.compact(&Maintenance::new()).unwrap();
    assert!(report.failures.is_empty() && site.shard_bytes(0) < 1_100_000, "{report:?}");
}
