//! Disks that are not what their place suggests.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::Arc;

use duplet::NodeState::{Absent, Duplicate, Foreign, Online, Retired};
use duplet::{ErrorKind, Maintenance, Options, Replacement};

use crate::rig::*;
use crate::support::*;

fn unmount(site: &Site, at: usize) {
    fs::rename(site.node(at), site.root.path().join("unmounted")).unwrap();
    fs::create_dir(site.node(at)).unwrap();
}

#[track_caller]
fn mount_again(site: &Site, at: usize) {
    fs::remove_dir(site.node(at)).expect("nothing was written to the mount point");
    fs::rename(site.root.path().join("unmounted"), site.node(at)).unwrap();
}

#[test]
fn the_empty_mount_point_of_a_disk_is_not_written_to_until_it_is_replaced() {
    let (site, running) = Site::new("fvy");
    let objects = fill(&running, 2, 30_000);
    unmount(&site, 1);
    for store in [&running, &site.open()] {
        store.put("packed", &noise(1, 50_000)).unwrap();
        store.put("inline", b"bytes").unwrap();
        assert!(!repair(store).healthy);
        assert!(!store.compact(&Maintenance::new()).unwrap().healthy);
        assert_eq!(states(store), [Online, Absent, Online, Online]);
    }
    mount_again(&site, 1);
    unmount(&site, 1);
    assert!(running.replace(&[Replacement::new("node-1")], &Maintenance::new()).unwrap().healthy);
    site.without(&[0, 2], || assert_holds(&site.open(), &objects));
}

#[test]
fn a_disk_that_is_unmounted_at_any_step_of_a_repair_is_not_written_to() {
    let (site, store) = Site::new("simplex:2");
    let (objects, site) = (fill(&store, 2, 2 * CELL), Arc::new(site));
    for step in 0..5 {
        site.shards(1).iter().for_each(|shard| flip(shard, 0));
        let theirs = site.clone();
        let options = at_each_step(move |now| {
            if now == step {
                unmount(&theirs, 1);
            }
        });
        let report = store.repair(&options).unwrap();
        assert!(!report.healthy && report.lost.is_empty(), "{report:?}");
        mount_again(&site, 1);
        assert!(repair(&store).healthy);
    }
    assert_holds(&store, &objects);
}

#[test]
fn disks_may_change_places() {
    let (site, store) = Site::new("fvy");
    let objects = fill(&store, 2, 100_000);
    for (from, to) in [(0, 9), (1, 0), (9, 1)] {
        fs::rename(site.node(from), site.node(to)).unwrap();
    }
    let reordered = Options::new().nodes([3, 1, 2, 0].map(|at| site.node(at))).open_on_nodes();
    for store in [site.open(), reordered.unwrap(), store] {
        assert_holds(&store, &objects);
        assert!(store.status().unwrap().nodes[0].location.ends_with("d1"));
        put_packed(&store, "new", b"bytes");
        assert_clean(&store);
    }
}

#[test]
fn a_cloned_or_twice_listed_disk_counts_once() {
    for is_link in [false, true] {
        let (site, store) = Site::new("fvy");
        let objects = fill(&store, 2, 30_000);
        drop(store);
        fs::remove_dir_all(site.node(1)).unwrap();
        if is_link {
            symlink(site.node(0), site.node(1)).unwrap();
        } else {
            let mut copy = std::process::Command::new("cp");
            assert!(copy.arg("-R").args([site.node(0), site.node(1)]).status().unwrap().success());
        }
        let status = site.open().status().unwrap();
        assert_eq!((status.nodes[1].state, status.survives), (Duplicate, 1));
        let problem = &status.problems[0].what;
        assert!(problem.contains("/d0") && problem.contains("/d1"), "{problem}");
        site.without(&[2], || {
            assert_holds(&site.open(), &objects);
            refusal(site.open().put("x", b""), ErrorKind::NoQuorum, &["/d0", "/d1", "needs 3"]);
        });
        site.without(&[2, 3], || {
            refusal(site.options.clone().open(site.home()), ErrorKind::NoQuorum, &[]);
        });
    }
}

#[test]
fn a_disk_that_was_replaced_is_not_taken_back() {
    let (site, store) = Site::new("fvy");
    let objects = fill(&store, 2, 30_000);
    unmount(&site, 1);
    assert!(store.replace(&[Replacement::new("node-1")], &Maintenance::new()).unwrap().healthy);
    drop(store);
    fs::remove_dir_all(site.node(1)).unwrap();
    fs::rename(site.root.path().join("unmounted"), site.node(1)).unwrap();

    let (before, store) = (files_under(&site.node(1)), site.open());
    assert_eq!(states(&store), [Online, Retired, Online, Online]);
    put_packed(&store, "new", b"bytes");
    assert!(!repair(&store).healthy);
    site.without(&[0], || refusal(store.put("x", b""), ErrorKind::NoQuorum, &["replaced"]));
    assert!(files_under(&site.node(1)) == before);
    assert_holds(&store, &objects);
}

#[test]
fn a_disk_of_another_store_is_named_and_neither_read_nor_written() {
    let ((site, store), (other_site, other)) = (Site::new("fvy"), Site::new("fvy"));
    let objects = fill(&store, 2, 30_000);
    // The same keys and sizes, and a longer history.
    (0..3).for_each(|_| objects.iter().for_each(|it| put_packed(&other, &it.0, &noise(9, 30_000))));
    drop((store, other));
    fs::remove_dir_all(site.node(2)).unwrap();
    fs::rename(other_site.node(2), site.node(2)).unwrap();

    let (before, store) = (files_under(&site.node(2)), site.open());
    assert_eq!(states(&store), [Online, Online, Foreign, Online]);
    site.without(&[0], || assert_holds(&site.open(), &objects));
    put_packed(&store, "new", b"bytes");
    assert!(!repair(&store).healthy);
    assert!(!store.compact(&Maintenance::new()).unwrap().healthy);
    let replaced = store.replace(&[Replacement::new("node-2")], &Maintenance::new());
    refusal(replaced, ErrorKind::InvalidInput, &["foreign", "/d2"]);
    refusal(store.add([site.node(2)]), ErrorKind::InvalidInput, &["foreign", "/d2"]);
    assert!(files_under(&site.node(2)) == before);
}

#[test]
fn files_that_duplet_did_not_make_are_never_in_the_way_and_never_removed() {
    let root = tempfile::tempdir().unwrap();
    let nodes = [0, 1, 2, 3].map(|at| root.path().join(at.to_string()));
    let names = ["notes.txt", ".DS_Store", "shards/shard-1", "shards/a.tmp", "catalog/run-old"];
    let names = [&names[..], &["claims/claim", "sessions/mine", "notes/todo"]].concat();
    let strays = || nodes.iter().flat_map(|node| names.iter().map(|name| node.join(name)));
    for stray in strays() {
        fs::create_dir_all(stray.parent().unwrap())
            .and_then(|()| fs::write(stray, "mine"))
            .unwrap();
    }
    let locked = nodes[0].join("lost+found");
    fs::create_dir(&locked).unwrap();
    fs::set_permissions(&locked, Permissions::from_mode(0o000)).unwrap();

    let (home, all) = (root.path().join("store"), Maintenance::new());
    Options::new().nodes(&nodes).create(&home, &"simplex:2".parse().unwrap()).unwrap();
    let store = Options::new().open(&home).unwrap();
    put_packed(&store, "x", b"bytes");
    assert_clean(&store);
    assert!(store.drain("node-3", &all).unwrap().healthy);
    store.delete("x").unwrap();
    assert!(store.compact(&all).unwrap().healthy && repair(&store).healthy);
    strays().for_each(|stray| assert_eq!(fs::read(stray).unwrap(), b"mine"));
    fs::set_permissions(&locked, Permissions::from_mode(0o700)).expect("it is still there");
}

#[test]
fn nodes_on_one_disk_get_a_warning_and_nested_ones_a_refusal() {
    let (site, store) = Site::new("simplex:2");
    let status = store.status().unwrap();
    assert_eq!((status.survives, status.survives_domains), (1, 0));
    let warning = &status.warnings[0];
    assert!(warning.contains("node-0, node-1, node-2") && warning.contains("fail together"));
    assert!(Rig::new("simplex:2").1.status().unwrap().warnings.is_empty());

    symlink(site.node(0), site.node(8)).unwrap();
    for nested in [site.node(0).join("inner"), site.node(8).join("inner"), site.root.path().into()]
    {
        refusal(store.add([&nested]), ErrorKind::InvalidInput, &["inside"]);
        let replacement = Replacement::new("node-1").with(&nested);
        refusal(
            store.replace(&[replacement], &Maintenance::new()),
            ErrorKind::InvalidInput,
            &["inside"],
        );
    }
    assert!(!site.node(0).join("inner").exists());
}
