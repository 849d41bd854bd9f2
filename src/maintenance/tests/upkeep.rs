use std::sync::Arc;
use std::time::Duration;

use super::{Rig, TUNING, noise, put_together};
use crate::format::{Area, FileName};
use crate::runtime::{Instant, sleep};
use crate::store::Tuning;
use crate::testing::threads::run_together;
use crate::{Batch, Condition, Maintenance, Store, Upkeep};

/// The garbage as a share of its bound.
fn garbage_share(store: &Store) -> f64 {
    let state = store.catalog().state();
    let slack_bytes = TUNING.garbage_bytes * state.roster.seats.len() as u64;
    let bound = state.usage.stored_bytes - state.usage.garbage_bytes + slack_bytes;
    state.usage.garbage_bytes as f64 / bound as f64
}

fn small_packs(store: &Store) -> u64 {
    store.catalog().state().usage.small_packs
}

/// Leaves garbage in a pack that one small object keeps alive.
fn litter(store: &Store, round: usize) {
    put_together(store, &[("overwritten", 12_000), (&format!("kept/{round}"), 2500)]);
}

/// A handle that never merges small packs, so that only garbage calls for upkeep.
fn open_for_garbage(rig: &Rig, upkeep: Upkeep) -> Store {
    let tuning = Tuning { small_packs: 1 << 20, ..TUNING };
    rig.options().tuning(tuning).upkeep(upkeep).open_on_nodes().unwrap()
}

/// Leaves far more garbage than the bound, and several steps' worth of live data among it.
fn run_up_debt(rig: &Rig) {
    let store = open_for_garbage(rig, Upkeep::Manual);
    for round in 0..40 {
        put_together(&store, &[("overwritten", 60_000), (&format!("kept/{round}"), 20_000)]);
    }
    assert!(garbage_share(&store) > 2.0);
}

#[test]
fn writers_that_outrun_upkeep_are_slowed_so_that_the_bounds_hold_and_none_waits_long() {
    let rig = Rig::new("copies:1");
    rig.nodes[0].limit_speed(Duration::from_micros(200), 20_000_000);
    let store = &rig.open();
    let writer = |number: usize| {
        move || {
            let mut slowest = Duration::ZERO;
            for round in 0..60 {
                let start = Instant::now();
                let keys = [format!("overwritten/{number}"), format!("kept/{number}/{round}")];
                put_together(store, &[(&keys[0], 3000), (&keys[1], 500)]);
                slowest = slowest.max(start.elapsed());
                let (share, small_packs) = (garbage_share(store), small_packs(store));
                assert!(
                    share <= 1.0 && small_packs <= 2 * (TUNING.small_packs + 1),
                    "{share}, {small_packs}"
                );
            }
            slowest
        }
    };
    let slowest = run_together((0..6).map(writer).collect()).into_iter().max().unwrap();
    assert!(slowest < Duration::from_millis(500), "{slowest:?}");
    assert!(store.upkeeper.background_steps() > 10);
}

#[test]
fn a_put_does_not_wait_for_the_step_that_it_makes_due() {
    let rig = Rig::new("copies:1");
    let store = open_for_garbage(&rig, Upkeep::Background);
    for round in 0..12 {
        put_together(
            &store,
            &[(&format!("deleted/{round}"), 20_000), (&format!("kept/{round}"), 20_000)],
        );
    }
    // At this rate, reading what a step moves takes over a second.
    rig.nodes[0].limit_speed(Duration::ZERO, 100_000);
    let before = store.upkeeper.background_steps();
    for round in 0..12 {
        let start = Instant::now();
        store.delete(&format!("deleted/{round}")).unwrap();
        assert!(start.elapsed() < Duration::from_millis(100), "{:?}", start.elapsed());
    }
    assert!(garbage_share(&store) > 0.75);
    rig.threads.run_until_quiet();
    assert!(garbage_share(&store) <= 0.75 && store.upkeeper.background_steps() > before);

    rig.nodes[0].take_counts();
    sleep(Duration::from_secs(86_400));
    assert_eq!(rig.nodes[0].take_counts().requests, 0, "an idle store does no I/O");
}

#[test]
fn a_drop_cancels_the_step_under_way_and_does_not_wait_for_it() {
    let rig = Rig::new("copies:1");
    run_up_debt(&rig);
    let store = open_for_garbage(&rig, Upkeep::Background);
    store.put("first", b"").unwrap();
    rig.nodes[0].limit_speed(Duration::ZERO, 10_000);
    store.put("second", b"").unwrap();
    sleep(Duration::from_secs(3));

    let (objects, garbage_bytes) =
        (Arc::downgrade(&store.objects), store.catalog().state().usage.garbage_bytes);
    let start = Instant::now();
    drop(store);
    assert!(start.elapsed().is_zero() && objects.upgrade().is_some(), "a step was under way");
    rig.threads.run_until_quiet();
    assert!(objects.upgrade().is_none());
    rig.nodes[0].unlimit_speed();
    let store = rig.open();
    assert_eq!(store.status().unwrap().garbage_bytes, garbage_bytes);
    assert_eq!(rig.nodes[0].files_in(Area::Shards).len(), store.catalog().packs(None).count());
}

#[test]
fn programs_that_commit_once_and_exit_keep_garbage_within_its_bound() {
    let rig = Rig::new("copies:1");
    for round in 0..60 {
        let store = open_for_garbage(&rig, Upkeep::Background);
        litter(&store, round);
        assert!(
            garbage_share(&store) <= 1.0 && store.upkeeper.background_steps() == 0,
            "round {round}"
        );
    }
}

#[test]
fn a_short_program_pays_for_its_own_deletes_but_for_only_one_step_of_an_older_debt() {
    let rig = Rig::new("copies:1");
    run_up_debt(&rig);
    let store = open_for_garbage(&rig, Upkeep::Background);
    rig.nodes[0].take_counts();
    store.put("key", b"").unwrap();
    let written_bytes = rig.nodes[0].take_counts().bytes_written;
    assert!((100_000..200_000).contains(&written_bytes), "{written_bytes}");
    assert!(store.run_upkeep(&Maintenance::new()).unwrap().healthy);
    drop(store);

    for is_first_commit in [true, false] {
        let (filler, mut deletes) = (open_for_garbage(&rig, Upkeep::Manual), Batch::new());
        for round in 0..40 {
            let keys = ["deleted", "kept"].map(|it| format!("{it}/{is_first_commit}/{round}"));
            put_together(&filler, &[(&keys[0], 90_000), (&keys[1], 20_000)]);
            deletes.delete(&keys[0], Condition::Always);
        }
        drop(filler);
        let store = open_for_garbage(&rig, Upkeep::Background);
        if is_first_commit {
            store.commit(deletes).unwrap();
        } else {
            store.put("first", b"").unwrap();
            rig.nodes[0].limit_speed(Duration::ZERO, 100_000);
            store.commit(deletes).unwrap();
            assert!(garbage_share(&store) > 1.0, "the delete did not wait for all of its upkeep");
            assert!(store.finish_upkeep(&Maintenance::new()).unwrap().finished);
        }
        assert!(garbage_share(&store) <= 0.75);
    }
}

#[test]
fn a_large_delete_waits_until_garbage_is_within_its_bound_and_other_writers_do_not() {
    let (rig, mut deletes) = (Rig::new("copies:1"), Batch::new());
    let store = &open_for_garbage(&rig, Upkeep::Background);
    for round in 0..32 {
        let keys = ["deleted", "kept"].map(|it| format!("{it}/{round}"));
        put_together(store, &[(&keys[0], 1_000_000), (&keys[1], 20_000)]);
        deletes.delete(&keys[0], Condition::Always);
    }
    // Each pack's 20 kB are read, written and read back, which takes about two seconds for all.
    rig.nodes[0].limit_speed(Duration::ZERO, 1_100_000);
    let start = Instant::now();
    let delete = move || {
        store.commit(deletes).unwrap();
        assert!(
            garbage_share(store) <= 1.0 && start.elapsed() > Duration::from_millis(1500),
            "{:?}",
            start.elapsed()
        );
    };
    let put = move || {
        sleep(Duration::from_millis(100));
        store.put("small", b"").unwrap();
        assert!(garbage_share(store) > 1.0 && start.elapsed() < Duration::from_millis(1500));
    };
    run_together(vec![Box::new(delete) as Box<dyn FnOnce() + '_>, Box::new(put)]);
}

#[test]
fn short_programs_move_a_large_pack_a_step_at_a_time_and_copies_go_on_sharing() {
    const OBJECT_BYTES: usize = 20_000;
    let rig = Rig::new("copies:1");
    let (store, mut batch) = (open_for_garbage(&rig, Upkeep::Manual), Batch::new());
    for pack in 0..10 {
        let keys: Vec<_> = (0..46).map(|at| format!("{pack}/{at}")).collect();
        put_together(&store, &Vec::from_iter(keys.iter().map(|key| (&**key, OBJECT_BYTES))));
        keys[..20].iter().for_each(|key| batch.delete(key, Condition::Always));
        keys[20..].iter().for_each(|key| batch.copy(key, format!("copy/{key}"), Condition::Always));
    }
    store.commit(batch).unwrap();
    let live_bytes = |store: &Store| {
        let state = store.catalog().state();
        state.usage.stored_bytes - state.usage.garbage_bytes
    };
    assert!(garbage_share(&store) > 0.75 && live_bytes(&store) == 260 * OBJECT_BYTES as u64);
    drop(store);

    // A pack has 520 kB left, and a step is of 128 KiB.
    for round in 0..4 {
        let store = open_for_garbage(&rig, Upkeep::Background);
        assert!(garbage_share(&store) > 0.75 && garbage_share(&store) <= 0.875, "round {round}");
        let before: Vec<_> = store.catalog().packs(None).map(|it| it.unwrap().0).collect();
        store.put("key", b"").unwrap();
        let new =
            store.catalog().packs(None).map(Result::unwrap).filter(|it| !before.contains(&it.0));
        let moved_bytes: u64 = new.map(|(_, pack)| pack.geometry.user_bytes).sum();
        assert!((100_000..=140_000).contains(&moved_bytes), "{moved_bytes} in round {round}");
        assert_eq!(live_bytes(&store), 260 * OBJECT_BYTES as u64);
    }
    assert!(garbage_share(&rig.open()) <= 0.75);
}

#[test]
fn manual_upkeep_waits_to_be_asked_and_heeds_its_time() {
    let rig = Rig::new("copies:1");
    run_up_debt(&rig);
    let store = open_for_garbage(&rig, Upkeep::Manual);
    assert!(store.status().unwrap().warnings.iter().any(|it| it.contains("upkeep has stalled")));
    let before = garbage_share(&store);
    let some = store.run_upkeep(&Maintenance::new().max_time(Duration::ZERO)).unwrap();
    assert!(!some.finished && some.bytes_written < 200_000, "{some:?}");
    let rest = store.run_upkeep(&Maintenance::new()).unwrap();
    assert!(rest.finished && rest.healthy && rest.bytes_freed > 0, "{rest:?}");
    assert!(before > 2.0 && garbage_share(&store) <= 0.75);
    assert_eq!(store.run_upkeep(&Maintenance::new()).unwrap().bytes_written, 0);
}

#[test]
fn packs_that_cannot_be_read_do_not_keep_the_others_from_their_turn() {
    let rig = Rig::new("copies:1");
    let store = open_for_garbage(&rig, Upkeep::Manual);
    for round in 0..8 {
        put_together(&store, &[("overwritten", 80_000), (&format!("lost/{round}"), 20_000)]);
    }
    for shard in rig.nodes[0].files_in(Area::Shards) {
        rig.nodes[0].remove_file(shard);
    }
    run_up_debt(&rig);
    let store = open_for_garbage(&rig, Upkeep::Manual);
    let report = store.run_upkeep(&Maintenance::new()).unwrap();
    assert!(!report.failures.is_empty() && garbage_share(&store) <= 0.75, "{report:?}");
}

#[test]
fn upkeep_sweeps_what_a_process_left_when_it_died() {
    let rig = Rig::new("copies:1");
    let dead =
        crate::format::PackId { session: crate::format::Session { begun: 0, nonce: 7 }, serial: 0 };
    let stray = crate::format::FileName::Shard(dead, 0);
    rig.nodes[0].edit_file(stray, |bytes| bytes.resize(100, 0));
    let store = open_for_garbage(&rig, Upkeep::Background);
    (0..20).for_each(|round| litter(&store, round));
    rig.threads.run_until_quiet();
    assert!(!rig.nodes[0].files_in(Area::Shards).contains(&stray));
}

#[test]
fn with_a_node_lost_or_read_only_the_usual_bounds_hold_and_a_repair_makes_the_packs_whole() {
    for is_lost in [true, false] {
        let rig = Rig::new("simplex:3");
        if is_lost {
            rig.nodes[0].disconnect()
        } else {
            rig.nodes[0].make_read_only()
        }
        let store = rig.open();
        for round in 0..120 {
            store.put(&format!("inline/{round}"), &noise(round as u64, 1900)).unwrap();
            if round % 3 == 0 {
                litter(&store, round);
            }
        }
        rig.threads.run_until_quiet();
        let inline_bytes = store.catalog().state().summary.inline_bytes;
        assert!(inline_bytes <= TUNING.journal_bytes, "{inline_bytes} bytes are on every node");
        assert!(small_packs(&store) <= TUNING.small_packs + 1 && garbage_share(&store) <= 0.75);

        rig.nodes[0].heal();
        assert!(store.repair(&Maintenance::new().known_only(true)).unwrap().healthy);
        rig.nodes[1..4].iter().for_each(|node| node.disconnect());
        assert!(rig.open().get("inline/0").unwrap() == noise(0, 1900));
    }
}

#[test]
fn a_short_outage_does_not_move_small_objects_into_a_pack_without_redundancy() {
    let rig = Rig::new("simplex:2");
    rig.nodes[0].disconnect();
    let store = rig.open();
    let put = |round: u64| drop(store.put(&round.to_string(), &noise(round, 1900)).unwrap());
    (0..40).for_each(put);
    rig.threads.run_until_quiet();
    assert_eq!(rig.nodes[1].files_in(Area::Shards), []);
    (40..160).for_each(put);
    rig.threads.run_until_quiet();
    assert!(store.catalog().state().summary.inline_bytes <= 4 * TUNING.journal_bytes);
}

#[test]
fn a_put_does_not_wait_for_the_working_space_that_it_makes_due() {
    let rig = Rig::new("copies:1");
    let store = rig.open();
    store.put("first", b"").unwrap();
    rig.threads.run_until_quiet();
    let reserve_pieces = || {
        let files = rig.nodes[0].files_in(Area::Catalog);
        files.iter().filter(|file| matches!(file, FileName::Reserve(_))).count()
    };
    let before = reserve_pieces();
    rig.nodes[0].limit_speed(Duration::from_millis(1), 100_000_000);
    store.put("large", &noise(1, 16 << 20)).unwrap();
    assert_eq!(reserve_pieces(), before);
    rig.threads.run_until_quiet();
    assert!(reserve_pieces() > before);
}

#[test]
fn objects_of_a_mebibyte_are_written_once_and_a_delete_frees_their_room_at_once() {
    let rig = Rig::new("copies:1");
    let (store, count) = (rig.open(), 3 * TUNING.small_packs);
    for key in 0..count {
        store.put(&key.to_string(), &noise(key, 1 << 20)).unwrap();
    }
    rig.threads.run_until_quiet();
    let written_bytes = rig.nodes[0].take_counts().bytes_written;
    assert!(written_bytes < (count << 20) * 11 / 10, "{written_bytes}");
    store.delete("0").unwrap();
    rig.threads.run_until_quiet();
    assert_eq!(rig.nodes[0].files_in(Area::Shards).len() as u64, count - 1);
}
