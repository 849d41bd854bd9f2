//! A disk that a replace has released may be erased at once, while other handles still count on it.

use std::sync::Arc;
use std::time::Duration;

use super::{Rig, assert_blames_no_node, midway, noise, put_together};
use crate::catalog::Catalog;
use crate::format::{Area, FileName};
use crate::runtime::{Mutex, Workers, sleep};
use crate::testing::{Process, SimNode, Step, Verdict};
use crate::{Maintenance, Options, Replacement, Report, Result, Store};

/// Replaces the `old` disks, and erases them.
fn swap(store: &Store, old: &[SimNode], new: &[SimNode]) {
    let replacements: Vec<_> =
        old.iter().zip(new).map(|(old, new)| Replacement::new(old.name()).with(new)).collect();
    let report = store.replace(&replacements, &Maintenance::new()).unwrap();
    assert!(report.failures.is_empty(), "{report:?}");
    old.iter().for_each(SimNode::wipe);
}

fn blank(name: &str, count: usize) -> Vec<SimNode> {
    (0..count).map(|number| SimNode::new(format!("{name}-{number}"))).collect()
}

fn open_as(process: &Arc<Process>, rig: &Rig) -> Store {
    let nodes = rig.nodes.iter().map(|node| process.location(node));
    Options::new().nodes(nodes).open_on_nodes().unwrap()
}

/// Runs `job` on a new handle. While it writes to `disk`, another handle replaces and erases that.
fn swapped_midway(
    rig: &mut Rig,
    disk: SimNode,
    job: impl FnOnce(&Store, &Maintenance) -> Result<Report>,
) -> Result<Report> {
    let (old, new) = ([disk.clone()], blank("new", 1));
    rig.nodes.extend(new.clone());
    let (store, rival) = (rig.open(), rig.open());
    midway(&disk, move |_, _| swap(&rival, &old, &new), |slowly| job(&store, slowly))
}

#[test]
fn a_store_opens_though_its_old_disks_answer_only_once_they_are_erased() {
    let mut rig = Rig::new("simplex:2");
    let (store, old, new) = (rig.open(), rig.nodes[..2].to_vec(), blank("new", 2));
    put_together(&store, &[("key", 20_000)]);
    rig.nodes.extend(new.clone());

    let late: Vec<_> = old.iter().map(|disk| disk.name().to_owned()).collect();
    let reader = Process::new(move |_, node, _| {
        if late.iter().any(|name| name == node.name()) {
            sleep(Duration::from_millis(200));
        }
        Verdict::Proceed
    });
    let swap_soon = move || {
        sleep(Duration::from_millis(10));
        swap(&store, &old, &new);
    };
    Workers::new("test", 1).submit(swap_soon).unwrap();
    assert!(open_as(&reader, &rig).get("key").unwrap() == noise(20_000, 20_000));
}

#[test]
fn a_store_opens_though_each_list_of_its_nodes_is_outdated_by_the_time_it_is_probed() {
    let rig = Rig::new("simplex:2");
    let store = rig.open();
    put_together(&store, &[("key", 20_000)]);
    let (cluster, mut old) = (&store.catalog().cluster, rig.nodes[..2].to_vec());
    let (first_list, mut later_lists) = (cluster.nodes(), Vec::new());
    for name in ["second", "third", "fourth"] {
        let new = blank(name, 2);
        swap(&store, &old, &new);
        later_lists.push(cluster.nodes());
        old = new;
    }
    let later_lists = Mutex::new(later_lists.into_iter());
    let relist = Box::new(move |_: &[_]| later_lists.lock().next());
    let opened = Catalog::open(cluster.config.clone(), first_list, None, Some(relist)).unwrap();
    assert!(opened.view().is_complete() && opened.get("key").unwrap().is_some());
}

#[test]
fn a_move_goes_on_to_the_disk_that_has_replaced_its_target() {
    let (mut rig, _store, added) = Rig::ready_to_drain();
    let report = swapped_midway(&mut rig, added, |it, slowly| it.drain("node-0", slowly)).unwrap();
    assert!(report.healthy && report.failures.is_empty(), "{report:?}");
    assert_eq!(rig.nodes[3].files_in(Area::Shards).len(), 1);
}

#[test]
fn a_rebuild_on_a_disk_that_was_replaced_blames_no_node() {
    let mut rig = Rig::new("copies:2");
    put_together(&rig.open(), &[("key", 200_000)]);
    let disk = rig.nodes[1].clone();
    disk.remove_file(disk.files_in(Area::Shards)[0]);
    assert_blames_no_node(&swapped_midway(&mut rig, disk, Store::repair).unwrap());
}

#[test]
fn a_rewrite_whose_new_shard_left_with_a_replaced_disk_blames_no_node() {
    let mut rig = Rig::new("copies:3");
    put_together(&rig.open(), &[("key", 200_000)]);
    let (disk, layout) = (rig.nodes[1].clone(), "simplex:2".parse().unwrap());
    let report = swapped_midway(&mut rig, disk, |it, slowly| it.convert(&layout, None, slowly));
    assert_blames_no_node(&report.unwrap());
}

#[test]
fn a_rewrite_that_cannot_read_back_from_a_replaced_disk_blames_no_node() {
    let (mut rig, new) = (Rig::new("copies:3"), blank("new", 1));
    put_together(&rig.open(), &[("key", 200_000)]);
    let (old, first_shards) = (rig.nodes[1].clone(), rig.nodes[1].files_in(Area::Shards));
    rig.nodes.extend(new.clone());
    let rival = Mutex::new(Some(rig.open()));
    let converter = Process::new(move |_, node, step| {
        if let Step::Read(file @ FileName::Shard(..)) = step
            && node.name() == old.name()
            && !first_shards.contains(&file)
            && let Some(rival) = { rival.lock().take() }
        {
            swap(&rival, std::slice::from_ref(&old), &new);
        }
        Verdict::Proceed
    });
    let store = open_as(&converter, &rig);
    let report = store.convert(&"simplex:2".parse().unwrap(), None, &Maintenance::new());
    assert_blames_no_node(&report.unwrap());
}
