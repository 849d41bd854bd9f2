//! Writers, readers and repairs that meet.

use std::fs;
use std::io::{Read, Write};
use std::sync::Barrier;
use std::thread;

use duplet::{Batch, Condition, Error, ErrorKind, Maintenance, PutOptions, Store};

use crate::rig::*;
use crate::support::*;

fn put_if(store: &Store, key: &str, bytes: &[u8], condition: Condition) -> duplet::Result<()> {
    let (mut batch, mut writer) = (Batch::new(), store.writer(PutOptions::new())?);
    writer.write_all(bytes)?;
    batch.put(key, writer.finish()?, condition);
    store.commit(batch).map(drop)
}

#[test]
fn writers_that_share_only_one_node_lose_none_of_each_others_writes() {
    let (rig, _) = Rig::new("simplex:3");
    let open = |nodes: &[_]| rig.options().nodes(nodes.to_vec()).open_on_nodes().unwrap();
    let sides = [open(&rig.locations[..4]), open(&rig.locations[3..])];
    let rounds = Barrier::new(2);
    thread::scope(|scope| {
        for (side, store) in sides.iter().enumerate() {
            let rounds = &rounds;
            scope.spawn(move || {
                let put = |round| (rounds.wait(), store.put(&format!("{side}/{round}"), b"")).1;
                let outcomes: Vec<_> = (0..5).map(put).collect();
                assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
            });
        }
    });
    assert_eq!(keys(&rig.open()).len(), 10);
}

#[test]
fn a_put_whose_lock_files_are_removed_is_refused_rather_than_lost() {
    let (site, store) = Site::new("simplex:2");
    let (mut batch, bytes) = (Batch::new(), noise(1, STREAMED));
    add_put(&store, &mut batch, "x", &bytes, PutOptions::new());
    for at in 0..3 {
        let locks = files_under(&site.node(at).join("sessions"));
        locks.keys().for_each(|lock| fs::remove_file(lock).unwrap());
    }
    assert!(site.open().compact(&Maintenance::new()).unwrap().bytes_freed > 0);
    refusal(store.commit(batch), ErrorKind::Busy, &["try again"]);
    assert!(keys(&store).is_empty());
    store.put("x", &bytes).unwrap();
    assert!(site.open().get("x").unwrap() == bytes);
}

#[test]
fn a_reader_gets_its_own_version_or_an_error() {
    let (rig, store) = Rig::new("simplex:2");
    let (old, new) = (noise(1, 100_000), noise(2, 100_000));
    for deletes in [false, true] {
        store.put("x", &old).unwrap();
        let (mut reader, mut found) = (store.object("x").unwrap().reader(), Vec::new());
        match deletes {
            true => rig.open().delete("x").unwrap(),
            false => drop(rig.open().put("x", &new).unwrap()),
        }
        refusal(reader.read_to_end(&mut found).map_err(Error::from), ErrorKind::Changed, &["x"]);
        assert!(old.starts_with(&found));
    }
    store.put("x", &old).unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            [&new, &old]
                .repeat(5)
                .into_iter()
                .for_each(|bytes| drop(store.put("x", bytes).unwrap()));
        });
        let other = rig.open();
        while !writer.is_finished() {
            assert!(other.get("x").is_ok_and(|found| found == old || found == new));
        }
    });
    assert!(store.status().unwrap().healthy, "a race is not damage");
}

#[test]
fn maintenance_never_undoes_a_write_made_at_any_of_its_steps() {
    for (step, compacts) in (0..4).flat_map(|step| [(step, false), (step / 2, true)]) {
        let (rig, store) = Rig::new("simplex:2");
        let objects = fill(&store, 2, 2 * CELL);
        rig.nodes[1].corrupt_shards();
        let (other, overwritten, deleted) =
            (rig.open(), objects[0].0.clone(), objects[1].0.clone());
        let options = at_each_step(move |now| {
            if now == step {
                put_packed(&other, &overwritten, b"newer");
                other.delete(&deleted).unwrap();
            }
        });
        let report = if compacts { store.compact(&options) } else { store.repair(&options) };
        assert!(report.unwrap().lost.is_empty());
        let store = rig.open();
        assert_eq!(keys(&store), [objects[0].0.clone()], "step {step}");
        assert_eq!(store.get(&objects[0].0).unwrap(), b"newer");
        assert_clean(&store);
    }
}

#[test]
fn exactly_one_of_many_creates_wins() {
    let (rig, store) = Rig::new("simplex:2");
    let (handles, start) = ([store.clone(), store, rig.open(), rig.open()], Barrier::new(4));
    let outcomes = thread::scope(|scope| {
        let race = |at: usize| {
            let (store, start) = (&handles[at], &start);
            scope.spawn(move || {
                start.wait();
                put_if(store, "x", &noise(at as u64, 50_000), Condition::Absent)
            })
        };
        [0, 1, 2, 3].map(race).map(|racer| racer.join().unwrap().map_err(|error| error.kind()))
    });
    assert_eq!(outcomes.iter().filter(|&&it| it == Err(ErrorKind::Conflict)).count(), 3);
    let winner = outcomes.iter().position(Result::is_ok).unwrap();
    assert!(rig.open().get("x").unwrap() == noise(winner as u64, 50_000));
}
