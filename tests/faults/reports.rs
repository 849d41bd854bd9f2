//! Reports must agree with what reads and puts then do, and their remedies must work.

use std::fs;
use std::time::Duration;

use duplet::_internals::clockwork_options;
use duplet::testing::SimNode;
use duplet::{Batch, ErrorKind, Maintenance, PutOptions, Replacement, Status, Store};

use crate::rig::*;
use crate::support::*;

const MIB: usize = 1 << 20;

fn remedies(status: &Status) -> Vec<&str> {
    let mut all: Vec<_> = status.problems.iter().filter_map(|it| it.remedy.as_deref()).collect();
    all.dedup();
    all
}

#[track_caller]
fn assert_agrees_with_reads(store: &Store) -> usize {
    let failing: Vec<_> = keys(store).into_iter().filter(|key| store.get(key).is_err()).collect();
    assert_eq!(store.status().unwrap().unreadable, failing);
    failing.len()
}

/// Six objects that share one pack of three stripes.
fn share_a_pack(store: &Store) {
    let mut batch = Batch::new();
    for at in 0..6 {
        let options = PutOptions::new().layout(store.layout());
        add_put(store, &mut batch, &at.to_string(), &noise(at, 9 * CELL), options);
    }
    store.commit(batch).unwrap();
}

#[test]
fn status_knows_what_short_shards_have_lost_before_any_read() {
    for (kept_share, lost) in [(0.0, 6), (0.5, 3), (0.99, 1)] {
        let (site, _) = Site::new("simplex:2");
        share_a_pack(&site.options.clone().pack_bytes(1 << 30).open(site.home()).unwrap());
        for shard in (0..3).flat_map(|at| site.shards(at)) {
            edit(&shard, |bytes| bytes.truncate((bytes.len() as f64 * kept_share) as usize));
        }
        let unreadable = site.open().status().unwrap().unreadable.len();
        assert!(unreadable >= lost, "{unreadable} with {kept_share} kept");
        assert_eq!(assert_agrees_with_reads(&site.open()), unreadable);
    }
}

#[test]
fn status_agrees_with_a_read_that_has_met_damage_in_every_shard() {
    for (blocks, lost) in [([0, 0, 0], 1), ([0, 1, 1], 1), ([0, 1, 2], 0)] {
        let (site, _) = Site::new("simplex:2");
        let store = site.options.clone().cell_bytes(32 * BLOCK).open(site.home()).unwrap();
        fill(&store, 1, 64 * BLOCK);
        for (parts, block) in [&[0][..], &[1], &[0, 1]].into_iter().zip(blocks) {
            flip(&site.holder_of(parts).1, block);
        }
        assert_eq!(assert_agrees_with_reads(&site.open()), lost, "{blocks:?}");
        // A job that may not read for long says that it does not know.
        let report = site.open().rebalance(&Maintenance::new().bytes_per_second(1)).unwrap();
        assert_eq!((report.doubtful_packs, report.healthy), (1, false));
    }
}

#[test]
fn a_scrub_does_not_report_as_lost_what_a_repair_has_mended_meanwhile() {
    let (rig, store) = Rig::on("copies:1", 1, 1);
    fill(&store, 2, CELL);
    let replacement = Replacement::new("node-0").with(rig.locations[1].clone());
    assert!(
        store.replace(std::slice::from_ref(&replacement), &Maintenance::new()).unwrap().healthy
    );
    let sound = rig.nodes[0].snapshot();
    rig.nodes[0].wipe();
    rig.nodes[1].corrupt_shards();
    let (other, old) = (rig.open(), rig.nodes[0].clone());
    let options = at_each_step(move |step| {
        // By now the first pack has been found lost.
        if step == 2 {
            old.restore(&sound);
            assert!(repair(&other).healthy);
        }
    });
    let report = rig.open().scrub(&options).unwrap();
    assert!(report.lost.is_empty() && report.unavailable.is_empty(), "{report:?}");
}

#[test]
fn writable_means_that_a_put_of_ordinary_size_works() {
    type Harm = fn(&[SimNode]);
    let cases: [(Harm, Option<&str>); 6] = [
        (|_| {}, None),
        (|nodes| nodes[..2].iter().for_each(SimNode::disconnect), None),
        (|nodes| nodes[..3].iter().for_each(SimNode::disconnect), Some("needs 5 nodes")),
        (|nodes| nodes[..3].iter().for_each(SimNode::make_read_only), Some("node-2 is read-only")),
        (|nodes| nodes[3].limit_bytes(nodes[3].used_bytes() + 100_000), Some("node-3 is full")),
        (|nodes| nodes.iter().for_each(|it| it.limit_bytes(it.used_bytes())), Some("only deletes")),
    ];
    for (harm, words) in cases {
        let (rig, _) = Rig::new("simplex:3");
        harm(&rig.nodes);
        let (store, bytes) = (rig.open(), noise(1, MIB));
        let status = store.status().unwrap();
        assert_eq!(
            (status.writable, store.put("x", &bytes).is_ok()),
            (words.is_none(), words.is_none())
        );
        let is_named = |words| status.problems.iter().any(|it| it.what.contains(words));
        assert!(words.is_none_or(is_named), "{words:?}: {:?}", status.problems);
    }
}

#[test]
fn a_pack_avoids_a_read_only_node_when_another_will_do() {
    let (rig, store) = Rig::on("simplex:2", 4, 0);
    rig.nodes[0].make_read_only();
    drop(store);
    fill(&rig.open(), 6, CELL);
    assert!(rig.open().status().unwrap().nodes.iter().all(|node| node.missing_shards == 0));
}

#[test]
fn the_remedy_for_a_read_only_disk_works_and_calls_no_new_disk_damaged() {
    let (rig, store) = Rig::on("fvy", 4, 1);
    rig.nodes[1].make_read_only();
    fill(&store, 2, CELL);
    assert_eq!(remedies(&store.status().unwrap()), ["duplet replace STORE node-1 --with NEW"]);
    let replacement = Replacement::new("node-1").with(rig.locations[4].clone());
    let report = store.replace(&[replacement], &Maintenance::new()).unwrap();
    assert!(report.healthy && report.damage.is_empty() && report.shards_rebuilt == 2, "{report:?}");
}

#[test]
fn repair_is_not_advised_where_it_can_do_nothing() {
    // The shards of an object that is beyond repair.
    let (site, store) = Site::new("simplex:2");
    fill(&store, 1, 2 * CELL);
    (0..2).for_each(|at| fs::remove_file(&site.shards(at)[0]).unwrap());
    let status = store.status().unwrap();
    assert_eq!((status.unreadable.len(), remedies(&status)), (1, vec![]));

    // A stale node, with too few others to commit.
    let (rig, store) = Rig::new("fvy");
    rig.without(&[0], || store.put("missed", b"")).unwrap();
    rig.without(&[1, 2], || {
        let status = store.status().unwrap();
        assert!(remedies(&status).iter().all(|it| !it.contains("repair")), "{status:?}");
    });
}

#[test]
fn a_convert_that_cannot_fit_is_refused_before_it_changes_anything() {
    let (rig, store) = Rig::new("simplex:2");
    fill(&store, 8, 200_000);
    rig.nodes.iter().for_each(|node| node.limit_bytes(node.used_bytes() + 600_000));
    let used = rig.used_bytes();
    let outcome = store.convert(&"copies:3".parse().unwrap(), None, &Maintenance::new());
    let error = refusal(outcome, ErrorKind::NoQuorum, &["nothing was changed", "copies:3"]);
    assert_eq!(error.io_error().unwrap().kind(), std::io::ErrorKind::StorageFull);
    assert_eq!((store.layout().to_string(), rig.used_bytes()), ("simplex:2".into(), used));
    // One that needs no more space goes through, a pack at a time.
    let report = store.convert(&"rs:2+1".parse().unwrap(), None, &Maintenance::new()).unwrap();
    assert!(report.failures.is_empty(), "{report:?}");
}

#[test]
fn a_job_that_has_changed_something_never_says_that_it_has_not() {
    for name in ["convert", "drain"] {
        let (rig, store) = Rig::on("simplex:2", 4, 0);
        fill(&store, 4, 2 * CELL);
        drop(store);
        let nodes = rig.nodes.clone();
        let options = at_each_step(move |step| {
            if step == 2 {
                nodes.iter().for_each(SimNode::make_read_only);
            }
        });
        let store = rig.open_serial(1, 4);
        let report = match name {
            "convert" => store.convert(&"rs:2+1".parse().unwrap(), None, &options),
            _ => store.drain("node-0", &options),
        };
        let failures = report.unwrap().failures;
        assert!(!failures.is_empty(), "{name}");
        assert!(failures.iter().all(|it| !it.to_string().contains("nothing was")), "{failures:?}");
    }
}

#[test]
fn status_warns_of_upkeep_that_has_stalled() {
    let nodes = SimNode::many(7);
    let options = clockwork_options(&nodes, 1, 2000);
    let store = options.create_on_nodes(&"simplex:3".parse().unwrap()).unwrap();
    let has_stalled =
        || store.status().unwrap().warnings.iter().any(|it| it.contains("upkeep has stalled"));
    // Four nodes are enough for a commit, but not for a pack.
    nodes[..3].iter().for_each(SimNode::disconnect);
    (0..20).for_each(|at| drop(store.put(&at.to_string(), &noise(at, 30_000)).unwrap()));
    assert!(has_stalled());
    nodes.iter().for_each(SimNode::heal);
    assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    assert!(!has_stalled());
}

#[test]
fn maintenance_alone_keeps_the_journal_short() {
    type Job = fn(&Store, &[SimNode]) -> duplet::Result<duplet::Report>;
    let jobs: [Job; 2] = [
        |store, _| store.scrub(&Maintenance::new().older_than(Duration::ZERO)),
        |store, nodes| {
            let report = store.drain(nodes[3].name(), &Maintenance::new());
            store.add([&nodes[3]])?;
            report.and_then(|_| store.rebalance(&Maintenance::new()))
        },
    ];
    for job in jobs {
        let nodes = SimNode::many(4);
        let store = clockwork_options(&nodes, 1, 2000)
            .create_on_nodes(&"simplex:2".parse().unwrap())
            .unwrap();
        fill(&store, 8, 100);
        let catalog_bytes = || nodes[0].used_bytes() - store.status().unwrap().nodes[0].used_bytes;
        for _ in 0..30 {
            assert!(job(&store, &nodes).unwrap().healthy);
        }
        assert!(catalog_bytes() < 6000, "{}", catalog_bytes());
    }
}

#[test]
fn a_refused_put_in_a_stronger_layout_does_not_raise_the_quorum() {
    let (rig, store) = Rig::on("simplex:2", 5, 0);
    let mut batch = Batch::new();
    add_put(&store, &mut batch, "key", b"x", PutOptions::new().layout("copies:5".parse().unwrap()));
    batch.rename("missing", "other", duplet::Condition::Always);
    refusal(store.commit(batch), ErrorKind::NotFound, &[]);
    rig.without(&[0, 1], || store.put("key", b"x")).unwrap();
}

#[test]
fn a_layout_that_no_put_could_use_does_not_become_the_default() {
    let (rig, store) = Rig::on("simplex:2", 7, 0);
    rig.without(&[0, 1], || {
        let outcome = store.convert(&"rs:5+2".parse().unwrap(), None, &Maintenance::new());
        refusal(outcome, ErrorKind::NoQuorum, &["nothing was changed", "needs 6 nodes"]);
        store.put("key", &noise(1, MIB)).unwrap();
    });
}

#[test]
fn upkeep_reads_back_a_new_pack_before_it_gives_up_the_old_data() {
    let nodes = SimNode::many(1);
    let options = clockwork_options(&nodes, 1, 100_000);
    let store = options.create_on_nodes(&"copies:1".parse().unwrap()).unwrap();
    (0..5).for_each(|at| drop(store.put(&at.to_string(), &noise(at, 30_000)).unwrap()));
    let packed_bytes = store.status().unwrap().nodes[0].used_bytes;
    assert!(packed_bytes > 0 && nodes[0].take_counts().shard_bytes_read >= packed_bytes / 10 * 9);
}
