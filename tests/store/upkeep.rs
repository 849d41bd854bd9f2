//! Compaction, conversion and scrubbing over a store's life.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use duplet::{Batch, Condition, ErrorKind, Maintenance, Options, PutOptions, Upkeep};

use crate::support::*;

#[test]
fn compaction_frees_the_deleted_and_spares_a_put_under_way() {
    let (site, store) = Site::new("simplex:2");
    let objects: Vec<_> = (0..40).map(|at| (format!("{at:02}"), noise(at, 10_000))).collect();
    let (mut puts, mut deletes) = (Batch::new(), Batch::new());
    objects
        .iter()
        .for_each(|(key, bytes)| add_put(&store, &mut puts, key, bytes, PutOptions::new()));
    let versions = store.commit(puts).unwrap();
    objects.iter().step_by(2).for_each(|(key, _)| deletes.delete(key, Condition::Always));
    store.commit(deletes).unwrap();
    assert_eq!(store.status().unwrap().garbage_bytes, 300_000);

    let (large, mut writer) = (noise(99, 1_200_000), store.writer(PutOptions::new()).unwrap());
    writer.write_all(&large).unwrap();
    let report = site.open().compact(&Maintenance::new()).unwrap();
    assert!(report.healthy && report.bytes_freed >= 600_000, "{report:?}");
    let mut batch = Batch::new();
    batch.put("large", writer.finish().unwrap(), Condition::Always);
    store.commit(batch).unwrap();

    assert_eq!(store.status().unwrap().garbage_bytes, 0);
    assert_eq!(store.info("01").unwrap(), versions[1]);
    assert_holds(
        &store,
        &objects
            .into_iter()
            .skip(1)
            .step_by(2)
            .chain([("large".into(), large)])
            .collect::<Vec<_>>(),
    );
    assert_clean(&store);
}

#[test]
fn endless_overwrites_stay_within_twice_the_live_data() {
    let (site, _) = Site::new("copies:1");
    let store = Options::new().open(site.home()).unwrap();
    let (bytes, mut most) = (noise(1, 900_000), 0);
    // Each pack keeps one small object alive, so that none is ever freed whole.
    for round in 0..100 {
        let mut batch = Batch::new();
        add_put(&store, &mut batch, "overwritten", &bytes, PutOptions::new());
        add_put(
            &store,
            &mut batch,
            &format!("kept/{round}"),
            &bytes[round..][..40_000],
            PutOptions::new(),
        );
        store.commit(batch).unwrap();
        most = most.max(bytes_under(&site.node(0)));
    }
    let live = store.status().unwrap().bytes;
    assert!(most <= 2 * live + (17 << 20), "{most} for {live}");
    assert!(store.get("kept/7").unwrap() == bytes[7..][..40_000]);
}

#[test]
fn small_objects_move_from_the_journal_into_packs() {
    let (site, _) = Site::new("simplex:3");
    let store = Options::new().upkeep(Upkeep::Manual).open(site.home()).unwrap();
    let objects: Vec<_> = (0..280).map(|at| (format!("{at}"), noise(at, 30_000))).collect();
    for (key, bytes) in &objects {
        store.put(key, bytes).unwrap();
        assert!(store.run_upkeep(&Maintenance::new()).unwrap().healthy);
    }
    assert!(bytes_under(&site.node(0)) < 280 * 30_000 * 4 / 10);
    site.without(&[0, 1, 2], || assert_holds(&site.open(), &objects));
}

#[test]
fn a_prefix_converts_and_a_pinned_object_does_not() {
    let (_site, store) = Site::new("simplex:3");
    let (cold, mut batch) = ("rs:4+3".parse::<duplet::Layout>().unwrap(), Batch::new());
    let objects: Vec<_> = [
        ("cold/large", 1_100_000),
        ("cold", 9),
        ("cold/pinned", 5000),
        ("colder", 50_000),
        ("cold/tiny", 9),
        ("hot", 50_000),
    ]
    .map(|(key, size)| (key.to_owned(), noise(size as u64, size)))
    .into();
    for (key, bytes) in &objects {
        add_put(&store, &mut batch, key, bytes, PutOptions::new().pinned(key == "cold/pinned"));
    }
    let before = store.commit(batch).unwrap();
    assert!(store.convert(&cold, Some("cold/"), &Maintenance::new()).unwrap().healthy);
    let layouts: Vec<_> =
        objects.iter().map(|(key, _)| store.object(key).unwrap().layout().to_string()).collect();
    assert_eq!(layouts, ["rs:4+3", "rs:4+3", "simplex:3", "simplex:3", "rs:4+3", "simplex:3"]);
    assert!(before.iter().all(|info| store.info(info.key()).unwrap() == *info));
    assert_eq!(store.convert(&cold, Some("cold/"), &Maintenance::new()).unwrap().bytes_written, 0);
    assert_eq!(store.layout().to_string(), "simplex:3");
    assert_holds(&store, &objects);
    assert_clean(&store);
}

#[test]
fn a_stopped_scrub_resumes_where_it_was() {
    let (site, store) = Site::new("simplex:2");
    fill(&store, 4, 100);
    let recent = Maintenance::new().older_than(Duration::from_secs(3600));
    for done in 1..=4 {
        assert_eq!(store.status().unwrap().oldest_scrub, None);
        let report = site.open().scrub(&Maintenance::new().max_time(Duration::ZERO)).unwrap();
        assert_eq!((report.packs_verified, report.finished), (1, false), "after {done}");
    }
    assert!(store.status().unwrap().oldest_scrub.is_some());
    put_packed(&store, "new", b"x");
    assert_eq!(store.scrub(&recent).unwrap().packs_verified, 1);
}

#[test]
fn maintenance_reports_progress_and_can_be_cancelled() {
    let (site, store) = Site::new("simplex:2");
    let objects = fill(&store, 6, 6 * CELL);
    let (flag, before) = (Arc::new(AtomicBool::new(false)), site.shards(0).len());
    let halfway = Maintenance::new().cancel_when(flag.clone()).on_progress(move |progress| {
        assert_eq!(progress.total_bytes(), 36 * CELL as u64);
        flag.store(progress.done_bytes() * 2 >= progress.total_bytes(), Relaxed);
    });
    let layout = "copies:3".parse().unwrap();
    assert_eq!(store.convert(&layout, None, &halfway).unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(site.shards(0).len(), before);
    assert_holds(&store, &objects);
    let rest = store.convert(&layout, None, &Maintenance::new()).unwrap();
    assert!(rest.healthy && rest.bytes_written < 3 * 36 * CELL as u64);
}

#[test]
fn compaction_keeps_a_shard_on_the_wrong_node_until_the_right_one_has_it() {
    let (site, store) = Site::new("simplex:2");
    fill(&store, 1, 100);
    let shard = site.shards(0).remove(0);
    let strayed = site.node(1).join("shards").join(shard.file_name().unwrap());
    std::fs::rename(&shard, &strayed).unwrap();
    assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    assert!(strayed.exists());
    assert!(store.repair(&Maintenance::new()).unwrap().failures.is_empty());
    assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    assert!(shard.exists() && !strayed.exists());
}
