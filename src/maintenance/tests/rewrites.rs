use super::{Rig, noise, put_together};
use crate::format::Format;
use crate::store::Tuning;
use crate::{Batch, Condition, Maintenance, PutOptions, Store, Upkeep};

const PACK_BYTES: usize = 4096;

/// A store with one object of so many `extents`.
fn with_huge_object(rig: &Rig, extents: usize) -> Store {
    let tuning = Tuning { staged_bytes: 1, journal_bytes: 1 << 20, ..super::TUNING };
    let options = rig.options().tuning(tuning).pack_bytes(PACK_BYTES as u64).upkeep(Upkeep::Manual);
    let store = options.open_on_nodes().unwrap();
    store.put("huge", &noise(1, extents * PACK_BYTES)).unwrap();
    store
}

#[test]
fn what_the_rewrite_of_a_huge_object_writes_to_the_catalog_is_linear_in_its_size() {
    let catalog_bytes = |format, extents| {
        let rig = Rig::in_format("copies:2", format);
        let store = with_huge_object(&rig, extents);
        rig.nodes[0].take_counts();
        let report = store.convert(&"rs:1+1".parse().unwrap(), None, &Maintenance::new()).unwrap();
        assert!(report.failures.is_empty() && report.healthy, "{report:?}");
        assert!(store.get("huge").unwrap() == noise(1, extents * PACK_BYTES));
        rig.nodes[0].take_counts().bytes_written - store.status().unwrap().nodes[0].used_bytes
    };
    for format in [Format::One, Format::Two] {
        let (small, large) = (catalog_bytes(format, 128), catalog_bytes(format, 512));
        assert!(large < 5 * small, "{small} bytes, and {large} for four times the size");
    }
}

#[test]
fn a_huge_object_is_rewritten_on_nodes_that_have_room_for_only_a_few_packs_more() {
    let rig = Rig::new("copies:2");
    let store = with_huge_object(&rig, 320);
    // The old packs that stay until the next commit would take ten.
    let used_bytes = store.status().unwrap().nodes[0].used_bytes;
    let nodes =
        rig.nodes.iter().map(|it| crate::Location::from(it).capacity_bytes(used_bytes / 320 * 324));
    let store = rig.options().nodes(nodes).pack_bytes(PACK_BYTES as u64).open_on_nodes().unwrap();
    let report = store.convert(&"rs:1+1".parse().unwrap(), None, &Maintenance::new()).unwrap();
    assert!(report.failures.is_empty() && report.bytes_freed == 2 * used_bytes, "{report:?}");
}

#[test]
fn copies_go_on_sharing_their_bytes_through_a_compaction() {
    let rig = Rig::new("copies:1");
    let store = rig.options().upkeep(Upkeep::Manual).open_on_nodes().unwrap();
    put_together(&store, &[("kept", 50_000), ("deleted", 50_000)]);
    let mut batch = Batch::new();
    batch.copy("kept", "copy", Condition::Always);
    batch.delete("deleted", Condition::Always);
    store.commit(batch).unwrap();
    assert!(store.compact(&Maintenance::new()).unwrap().bytes_freed > 100_000);
    assert!(store.status().unwrap().nodes[0].used_bytes < 60_000);
    assert!(store.get("copy").unwrap() == noise(50_000, 50_000));
}

#[test]
fn what_a_fresh_handle_reads_to_rewrite_one_pack_does_not_grow_with_the_keys() {
    let catalog_bytes = |keys: usize| {
        let rig = Rig::new("copies:1");
        let open = || rig.options().upkeep(Upkeep::Manual).open_on_nodes().unwrap();
        let (store, mut batch) = (open(), Batch::new());
        for key in 0..keys {
            let writer = store.writer(PutOptions::new()).unwrap();
            batch.put(
                format!("{key:08}/{}", "x".repeat(100)),
                writer.finish().unwrap(),
                Condition::Always,
            );
        }
        store.commit(batch).unwrap();
        put_together(&store, &[("deleted", 500_000), ("kept", 5000)]);
        assert!(store.compact(&Maintenance::new()).unwrap().healthy);
        store.delete("deleted").unwrap();
        drop(store);

        let store = open();
        store.settle().unwrap();
        rig.nodes[0].take_counts();
        assert!(store.run_upkeep(&Maintenance::new()).unwrap().bytes_freed > 500_000);
        let counts = rig.nodes[0].take_counts();
        counts.bytes_read - counts.shard_bytes_read
    };
    let (few, many) = (catalog_bytes(3000), catalog_bytes(30_000));
    assert!(many <= 2 * few, "{few} bytes, and {many} with ten times the keys");
}
