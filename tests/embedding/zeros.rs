//! Runs of zeros that share their stored bytes.

use std::io::Write;

use duplet::testing::SimNode;
use duplet::{Batch, Condition, Options, PutOptions};

use crate::support::{compact, noise, open, used_bytes};

#[test]
fn any_mix_of_bytes_and_zeros_reads_back_and_is_freed() {
    let (disks, layout) = (SimNode::many(2), "copies:2".parse().unwrap());
    // Small packs, so that blocks of zeros lie across their ends.
    let store = Options::new().nodes(&disks).pack_bytes(200_000).create_on_nodes(&layout).unwrap();
    for seed in 0..12 {
        let (mut random, mut model) = (fastrand::Rng::with_seed(seed), Vec::new());
        let mut writer = store.writer(PutOptions::new().pinned(seed == 0)).unwrap();
        for _ in 0..random.usize(1..12) {
            let zeros = random.choice([0, 1, 65_535, 65_536, 300_000, 2_000_001]).unwrap();
            let bytes = noise(seed, random.choice([0, 0, 1, 70_000]).unwrap());
            writer.write_zeros(zeros as u64).unwrap();
            writer.write_all(&bytes).unwrap();
            model.resize(model.len() + zeros, 0);
            model.extend(bytes);
        }
        let (staged, mut batch) = (writer.finish().unwrap(), Batch::new());
        assert_eq!(staged.size(), model.len() as u64, "seed {seed}");
        batch.put("k", staged, Condition::Always);
        store.commit(batch).unwrap();
        assert!(open(&disks).get("k").unwrap() == model, "seed {seed}");
    }
    store.delete("k").unwrap();
    compact(&store);
    assert_eq!(store.status().unwrap().garbage_bytes, 0);
    let empty_bytes = used_bytes(&disks);

    let (mut writer, mut batch) = (store.writer(PutOptions::new()).unwrap(), Batch::new());
    writer.write_zeros(256 << 20).unwrap();
    batch.put("k", writer.finish().unwrap(), Condition::Always);
    store.commit(batch).unwrap();
    assert_eq!(store.view().usage("", 0).unwrap()[0].disk_bytes, 2 << 20);
    assert!(used_bytes(&disks) < empty_bytes + (3 << 20));
    let mut writer = store.writer(PutOptions::new()).unwrap();
    assert!(writer.write_zeros(u64::MAX).unwrap_err().to_string().contains("limit"));
}
