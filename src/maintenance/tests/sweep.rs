use super::{Rig, assert_blames_no_node, midway, put_together};
use crate::catalog::{Draft, Needs};
use crate::format::{Area, FileName, PackId, Session};
use crate::testing::SimNode;
use crate::{Location, Maintenance, Report, Result};

#[test]
fn a_stray_that_cannot_be_read_stays_for_as_long_as_a_moved_shard_is_missing() {
    let (rig, new, options) = (Rig::new("copies:2"), SimNode::new("new"), Maintenance::new());
    let store = rig.open();
    put_together(&store, &[("key", 100)]);
    store.add([&new]).unwrap();
    assert!(store.drain("node-0", &options).unwrap().healthy);
    new.remove_file(new.files_in(Area::Shards)[0]);

    let stray = FileName::Shard(PackId { session: Session { begun: 0, nonce: 7 }, serial: 0 }, 0);
    rig.nodes[1].edit_file(stray, |bytes| bytes.resize(100, 0));
    rig.nodes[1].spoil_first_sector(stray);
    let stays = || {
        assert!(store.compact(&options).unwrap().failures.is_empty());
        rig.nodes[1].file_bytes(stray).is_some()
    };
    assert!(stays());
    assert!(store.repair(&options).unwrap().healthy);
    assert!(!stays());
}

/// Runs `job`, in the midst of which another handle does what a sweep does to a writer whose lock it
/// has missed.
fn swept_midway(
    rig: &Rig,
    disk: &SimNode,
    job: impl FnOnce(&Maintenance) -> Result<Report>,
) -> Report {
    let (rival, io) = (rig.open(), Location::from(disk).io.unwrap());
    let sweep = move |file, session| {
        let void = move |draft: &mut Draft<'_>| {
            draft.void([session], u64::MAX);
            Ok(())
        };
        rival.catalog().commit(Needs::default(), void).unwrap();
        io.remove(file, Some(session)).unwrap();
    };
    midway(disk, sweep, job).unwrap()
}

#[test]
fn a_move_whose_copy_was_swept_blames_no_node() {
    let (rig, store, new) = Rig::ready_to_drain();
    let report = swept_midway(&rig, &new, |slowly| store.drain("node-0", slowly));
    assert_blames_no_node(&report);
    assert!(store.drain("node-0", &Maintenance::new()).unwrap().healthy);
}

#[test]
fn a_rebuild_whose_unfinished_shard_was_swept_writes_it_again() {
    let rig = Rig::new("copies:2");
    let (store, disk) = (rig.open(), &rig.nodes[1]);
    put_together(&store, &[("key", 200_000)]);
    disk.remove_file(disk.files_in(Area::Shards)[0]);
    let report = swept_midway(&rig, disk, |slowly| store.repair(slowly));
    assert!(report.healthy && report.failures.is_empty(), "{report:?}");
}
