//! Typed problems, and the maintenance that needs no operator.

use std::fs;
use std::time::Duration;

use duplet::testing::{Harm, SimNode, simulate, sleep};
use duplet::{Maintenance, ProblemKind, Remedy, Replacement, Store};

use crate::support::*;

fn kinds(store: &Store) -> Vec<(ProblemKind, String)> {
    let problems = store.status().unwrap().problems.into_iter();
    problems.map(|it| (it.kind, it.node.unwrap_or_default())).collect()
}

#[test]
fn each_fault_of_a_node_has_its_kind() {
    let faults: [(fn(&SimNode), _); 6] = [
        (SimNode::disconnect, ProblemKind::NodeUnplugged),
        (SimNode::wipe, ProblemKind::NodeBlank),
        (SimNode::stall, ProblemKind::NodeHung),
        (|disk| assert!(disk.corrupt_marker()), ProblemKind::NodeUnmarked),
        (|disk| assert!(disk.corrupt_catalog()), ProblemKind::CatalogBehind),
        (|disk| _ = (disk.wipe(), disk.limit_bytes(100)), ProblemKind::NodeUnusable),
    ];
    for (fault, kind) in faults {
        simulate(1, |_| {
            let (disks, store) = create("simplex:2");
            store.put("key", &noise(1, 100_000)).unwrap();
            fault(&disks[1]);
            assert_eq!(kinds(&store), [(kind, "node-1".into())]);
        });
    }
}

#[test]
fn a_directory_that_has_gone_is_unplugged_and_an_empty_one_is_ready() {
    let home = tempfile::tempdir().unwrap();
    let store = Store::create(home.path(), &"simplex:3".parse().unwrap()).unwrap();
    for node in ["node-1", "node-2"] {
        fs::remove_dir_all(home.path().join(node)).unwrap();
    }
    fs::create_dir(home.path().join("node-2")).unwrap();
    let expected =
        [(ProblemKind::NodeUnplugged, "node-1".into()), (ProblemKind::NodeBlank, "node-2".into())];
    assert_eq!(kinds(&store), expected);
    let action = store.status().unwrap().problems.remove(1).action;
    let Some(Remedy::ReplaceInPlace(nodes)) = action else { panic!("{action:?}") };
    let replacements: Vec<_> = nodes.iter().map(Replacement::new).collect();
    assert!(store.replace(&replacements, &Maintenance::new()).unwrap().healthy);
}

#[test]
fn maintain_mends_what_is_known_scrubs_what_is_due_and_replaces_nothing() {
    simulate(1, |_| {
        let (disks, store) = create("simplex:3");
        let maintain = || {
            let report = store.maintain(&Maintenance::new()).unwrap();
            (report.packs_verified, report.shards_rebuilt, report.healthy)
        };
        let a_month = || sleep(Duration::from_hours(31 * 24));
        store.put("old", &noise(1, LARGE)).unwrap();
        compact(&store);
        assert_eq!(maintain(), (1, 0, true));
        assert_eq!(store.maintain(&Maintenance::new()).unwrap().bytes_read, 0);

        Harm::object("old").range(0..1).apply(&store, &disks).unwrap();
        assert_eq!(maintain(), (0, 0, true), "nothing has met the damage yet");
        a_month();
        assert_eq!(maintain(), (1, 1, true));

        disks[0].disconnect();
        store.put("new", &noise(2, LARGE)).unwrap();
        assert_eq!(maintain(), (0, 0, false), "a scrub would not count, and so would never end");
        a_month();
        assert_eq!(maintain(), (2, 0, false));
        disks[0].heal();
        assert_eq!(maintain(), (2, 1, true));

        disks[0].wipe();
        assert_eq!((maintain().2, disks[0].used_bytes()), (false, 0));
    });
}
