//! A store of many windows of packs gets the same reports and the same work as a store of one.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use super::{Rig, TUNING, noise, put_together};
use crate::format::{Area, FileName, PackId, Session};
use crate::health::Windows;
use crate::store::Tuning;
use crate::{Maintenance, Replacement, Store, Upkeep};

fn open(rig: &Rig, window_packs: usize) -> Store {
    let options = rig.options().tuning(Tuning { window_packs, ..TUNING });
    options.upkeep(Upkeep::Manual).open_on_nodes().unwrap()
}

/// A rig with a pack for each of so many keys, and those packs in the order of their ids.
fn with_packs(layout: &str, packs: usize) -> (Rig, Vec<PackId>) {
    let rig = Rig::new(layout);
    let store = open(&rig, 1);
    for key in 0..packs {
        put_together(&store, &[(&key.to_string(), 100)]);
    }
    let ids = store.catalog().packs(None).map(|pack| pack.unwrap().0).collect();
    (rig, ids)
}

fn shard_of(rig: &Rig, node: usize, pack: PackId) -> Option<FileName> {
    let mut shards = rig.nodes[node].files_in(Area::Shards).into_iter();
    shards.find(|file| matches!(file, FileName::Shard(id, _) if *id == pack))
}

fn lose(rig: &Rig, nodes: &[usize], pack: PackId) {
    for &node in nodes {
        rig.nodes[node].remove_file(shard_of(rig, node, pack).unwrap());
    }
}

#[test]
fn no_window_holds_more_than_its_packs_and_a_status_reports_its_progress_after_each() {
    let (rig, ids) = with_packs("copies:2", 10);
    let (store, mut seen) = (open(&rig, 4), Vec::new());
    let visited = Windows::new(&store.objects, store.catalog().view(), &[]).for_each(|window| {
        assert_eq!(window.files().count(), 2 * window.packs.len());
        seen.push(window.packs.keys().copied().collect::<Vec<_>>());
        Ok(())
    });
    assert!(visited.is_ok() && seen.iter().eq(ids.chunks(4)), "{seen:?}");

    let shares = RefCell::new(Vec::new());
    let note = |now: &crate::Progress| {
        shares.borrow_mut().push(100 * now.done_bytes() / now.total_bytes())
    };
    assert!(store.status_with_progress(note).unwrap().healthy);
    assert_eq!(shares.into_inner(), [40, 80, 100]);
}

#[test]
fn a_status_is_the_same_in_windows_of_any_size() {
    let (rig, ids) = with_packs("copies:3", 9);
    let same_status = || {
        let whole = open(&rig, 100).status().unwrap();
        for window_packs in 1..=9 {
            assert_eq!(
                format!("{:?}", open(&rig, window_packs).status().unwrap()),
                format!("{whole:?}")
            );
        }
        whole
    };
    lose(&rig, &[0, 1], ids[2]);
    rig.nodes[2].edit_file(shard_of(&rig, 2, ids[8]).unwrap(), |bytes| bytes.truncate(70));
    let status = same_status();
    assert_eq!(
        (status.survives, status.nodes[2].damaged_shards, status.unscrubbed_packs),
        (0, 1, 9)
    );
    lose(&rig, &[0, 1, 2], ids[0]);
    lose(&rig, &[0, 1, 2], ids[7]);
    let status = same_status();
    assert_eq!((status.unreadable.len(), status.nodes[0].missing_shards), (2, 3));
}

#[test]
fn a_repair_takes_the_most_endangered_pack_of_any_window_first_and_mends_all_in_several_passes() {
    let (rig, ids) = with_packs("copies:3", 70);
    ids.iter().for_each(|&id| lose(&rig, &[0], id));
    lose(&rig, &[1], ids[66]);
    let (store, known) = (open(&rig, 1), Maintenance::new().known_only(true));
    let first = store.repair(&known.clone().max_time(Duration::ZERO)).unwrap();
    assert!(
        !first.finished
            && shard_of(&rig, 1, ids[66]).is_some()
            && shard_of(&rig, 0, ids[0]).is_none()
    );
    let rest = store.repair(&Maintenance::new()).unwrap();
    assert_eq!(
        (first.shards_rebuilt + rest.shards_rebuilt, rest.packs_verified, rest.healthy),
        (71, 70, true)
    );

    rig.nodes[2].wipe();
    let report = open(&rig, 2).replace(&[Replacement::new("node-2")], &Maintenance::new()).unwrap();
    assert_eq!((report.shards_rebuilt, report.healthy), (70, true));
}

#[test]
fn short_scrubs_come_to_every_pack_in_turn_even_with_a_node_away() {
    for is_away in [false, true] {
        let (rig, ids) = with_packs("copies:3", 7);
        rig.nodes[1].corrupt_shards();
        if is_away {
            rig.nodes[0].disconnect();
        }
        let mut found = BTreeSet::new();
        for _ in &ids {
            crate::runtime::sleep(Duration::from_secs(1));
            let report = open(&rig, 2).scrub(&Maintenance::new().max_time(Duration::ZERO)).unwrap();
            assert_eq!(report.packs_verified, 1);
            found.extend(report.damage.into_iter().filter_map(|damage| damage.pack));
        }
        assert!(found.iter().eq(&ids), "{found:?}");
    }
}

#[test]
fn a_compaction_sweeps_in_several_passes_and_merges_the_packs_of_all_windows() {
    // The names of their shards are too many for one pass with a window of two packs.
    let (rig, ids) = with_packs("copies:7", 150);
    let dead = Session { begun: 0, nonce: 7 };
    let strays = (0..20).map(|serial| FileName::Shard(PackId { session: dead, serial }, 0));
    strays.for_each(|stray| rig.nodes[3].edit_file(stray, |bytes| bytes.resize(100, 0)));
    let store = open(&rig, 2);
    let report = store.compact(&Maintenance::new()).unwrap();
    assert!(report.healthy && report.failures.is_empty(), "{report:?}");
    let left: Vec<_> = store.catalog().packs(None).map(|pack| pack.unwrap().0).collect();
    assert!(left.len() <= 75 && left.iter().all(|id| !ids.contains(id)), "{}", left.len());
    assert_eq!(rig.nodes[3].files_in(Area::Shards).len(), left.len());
    assert!((0..150).all(|key| store.get(&key.to_string()).unwrap() == noise(100, 100)));
}
