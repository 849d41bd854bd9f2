//! The `testing` feature does what it says.

use std::collections::BTreeSet;
use std::time::Duration;

use duplet::testing::{Harm, SimHost, SimNode, simulate};
use duplet::{ErrorKind, Maintenance, NodeState, Options, Store};

use crate::support::*;

fn damaged_nodes(store: &Store) -> usize {
    let damage = store.scrub(&Maintenance::new()).unwrap().damage;
    damage.iter().map(|it| &it.node).collect::<BTreeSet<_>>().len()
}

#[test]
fn harm_reaches_an_object_of_any_size_on_as_many_nodes_as_asked_and_is_never_undone() {
    for (layout, size) in
        [("simplex:3", 100), ("simplex:3", 50_000), ("fvy", 50_000), ("rs:4+3", LARGE)]
    {
        for harm in [Harm::object("key"), Harm::object("key").unreadable()] {
            simulate(1, |_| {
                let (disks, store) = create(layout);
                store.put("key", &noise(1, size)).unwrap();
                store.put("later", b"").unwrap();
                let (harm, survives) =
                    (harm.range(size as u64 - 1..size as u64), store.layout().survives());
                for _ in 0..2 {
                    let harmed = harm.clone().nodes(survives).apply(&store, &disks).unwrap();
                    assert_eq!(harmed.len(), survives);
                }
                assert!(open(&disks).get("key").unwrap() == noise(1, size));
                assert_eq!(damaged_nodes(&store), survives, "{layout} {size}");
                assert!(store.repair(&Maintenance::new()).unwrap().healthy);

                harm.nodes(disks.len()).apply(&store, &disks).unwrap();
                let reopened = Options::new().nodes(&disks).open_on_nodes();
                assert!(reopened.and_then(|it| it.get("key")).is_err(), "{layout} {size}");
            });
        }
    }
}

#[test]
fn harm_to_a_range_spares_the_rest_and_harm_to_nothing_is_an_error() {
    simulate(1, |_| {
        let (disks, store) = create("copies:2");
        store.put("key", &noise(1, LARGE)).unwrap();
        store.put("empty", b"").unwrap();
        let harm = || Harm::object("key");
        let end = LARGE as u64;
        for harm in [
            Harm::object("empty"),
            harm().range(5..5),
            harm().range(0..end + 1),
            harm().nodes(0),
            harm().nodes(3),
        ] {
            assert_eq!(harm.apply(&store, &disks).unwrap_err().kind(), ErrorKind::InvalidInput);
        }
        assert_eq!(damaged_nodes(&store), 0);

        harm().range(600_000..610_000).nodes(2).apply(&store, &disks).unwrap();
        let object = store.object("key").unwrap();
        let is_lost = |&block: &u64| object.read_exact_at(&mut [0], block * 4096).is_err();
        assert!((0..end / 4096).filter(is_lost).eq(600_000 / 4096..=609_999 / 4096));
    });
}

#[test]
fn corrupting_a_node_twice_leaves_it_corrupt_and_a_blank_one_says_so() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:3");
        store.put("key", &noise(1, 100_000)).unwrap();
        for _ in 0..2 {
            assert!(
                disks[0].corrupt_shards() == 1
                    && disks[1].corrupt_catalog()
                    && disks[2].corrupt_marker()
            );
        }
        let nodes = store.status().unwrap().nodes;
        assert_eq!([nodes[1].state, nodes[2].state], [NodeState::Damaged, NodeState::Unmarked]);
        assert!(
            store.scrub(&Maintenance::new()).unwrap().damage.iter().any(|it| it.node == "node-0")
        );
        let blank = SimNode::new("blank");
        assert!(blank.corrupt_shards() == 0 && !blank.corrupt_catalog() && !blank.corrupt_marker());
    });
}

#[test]
fn hosts_see_different_nodes_and_a_killed_one_changes_nothing_more() {
    simulate(1, |_| {
        let (disks, _) = create("simplex:2");
        let hosts = [SimHost::new(), SimHost::new()];
        let [left, right] = hosts
            .each_ref()
            .map(|it| Options::new().nodes(it.nodes(&disks)).open_on_nodes().unwrap());
        hosts[0].disconnect(&disks[2]);
        hosts[1].disconnect(&disks[0]);
        left.put("key", b"left").unwrap();
        right.refresh().unwrap();
        assert_eq!(right.get("key").unwrap(), b"left");
        let away = |store: &Store| {
            store.health().nodes.iter().position(|it| it.state == NodeState::Absent)
        };
        assert_eq!([away(&left), away(&right)], [Some(2), Some(0)]);

        hosts[0].kill();
        hosts[1].heal();
        left.put("key", b"from the dead").unwrap_err();
        assert!(right.maintain(&Maintenance::new()).unwrap().healthy);
        assert_eq!(right.get("key").unwrap(), b"left");
    });
}

#[test]
fn a_seed_fixes_placement_versions_and_the_order_of_threads() {
    let story = |seed| {
        simulate(seed, |sim| {
            let disks = SimNode::many(5);
            let store = Options::new().nodes(&disks).create_on_nodes(&"copies:2".parse().unwrap());
            let store = store.unwrap();
            let infos = sim.threads(3, |at| store.put("key", &noise(at as u64, 50_000)).unwrap());
            let counts: Vec<_> = disks.iter().map(SimNode::take_counts).collect();
            (store.get("key").unwrap()[..8].to_vec(), infos, counts, sim.elapsed())
        })
    };
    let stories: Vec<_> = (0..8).map(story).collect();
    let elsewhere = std::thread::spawn(move || (0..8).map(story).collect::<Vec<_>>());
    assert_eq!(stories, elsewhere.join().unwrap());
    assert!(stories.iter().any(|it| it.0 != stories[0].0), "the same thread always came last");
}

#[test]
fn a_hung_disk_is_waited_for_on_the_virtual_clock() {
    simulate(1, |sim| {
        let disks = SimNode::many(1);
        let options = Options::new().nodes(&disks).io_timeout(Duration::from_hours(2));
        let store = options.create_on_nodes(&"copies:1".parse().unwrap()).unwrap();
        disks[0].hang_for(Duration::from_hours(1));
        store.put("key", b"").unwrap();
        assert!(sim.elapsed() >= Duration::from_hours(1));
    });
}

#[test]
fn a_crash_comes_before_every_step_and_a_failed_check_names_it() {
    simulate(3, |sim| {
        let (disks, _) = create("simplex:2");
        let put_both = |store: &Store| ["a", "b"].map(|key| store.put(key, &[1; 40_000]).is_ok());
        let (mut checks, mut states) = (0, BTreeSet::new());
        let steps =
            sim.crash_at_each_step(&disks, Options::new(), put_both, |store, acknowledged| {
                let present = ["a", "b"].map(|key| store.get(key).is_ok());
                assert!((0..2).all(|at| present[at] || !acknowledged[at]));
                checks += 1;
                states.insert((present, *acknowledged));
                Ok(())
            });
        assert_eq!(checks, 3 * (steps.unwrap() + 1));
        // Each put is seen before it has begun, when it is there but not acknowledged, and after.
        assert_eq!(states.len(), 5, "{states:?}");
        assert_eq!(open(&disks).list("", None).count(), 0, "the disks are as they were");

        let failed = sim.crash_at_each_step(&disks, Options::new(), put_both, |store, _| {
            assert!(store.list("", None).count() != 1, "half of it is there");
            Ok(())
        });
        let story = failed.unwrap_err().to_string();
        assert!(story.starts_with("with the seed 3, after a kill before step "), "{story}");
        assert!(story.contains("journal") && story.ends_with(": half of it is there"), "{story}");
    });
}
