use super::{Rig, put_together};
use crate::Maintenance;
use crate::format::{Area, FileName, PackId, Session};
use crate::testing::SimNode;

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
