//! A repair-from-failure test on simulated disks, as a program that uses duplet might write one.
//!
//! `cargo run --example repair_test --features testing`

use duplet::testing::SimNode;
use duplet::{Maintenance, Options, Replacement, Result, Store};

const OBJECTS: usize = 8;

/// Each object has bytes of its own, so a mix-up cannot pass.
fn bytes_of(object: usize) -> Vec<u8> {
    (0..300_000).map(|at| (at * (2 * object + 1) / 7) as u8).collect()
}

fn assert_intact(store: &Store) -> Result<()> {
    for object in 0..OBJECTS {
        assert!(store.get(&format!("object-{object}"))? == bytes_of(object));
    }
    Ok(())
}

fn test(layout: &str) -> Result<()> {
    let disks = SimNode::many(7);
    let options = Options::new().nodes(&disks);
    let store = options.clone().create_on_nodes(&layout.parse()?)?;
    for object in 0..OBJECTS {
        store.put(&format!("object-{object}"), &bytes_of(object))?;
    }

    // The power fails. Afterwards one disk is blank, one is unplugged and one has rotted.
    disks.iter().for_each(SimNode::cut_power);
    drop(store);
    disks[0].wipe();
    disks[1].disconnect();
    disks[2].corrupt_shards();
    let store = options.open_on_nodes()?;
    assert_intact(&store)?;

    disks[1].heal();
    assert!(store.repair(&Maintenance::new())?.failures.is_empty());
    let shard_bytes_read =
        || disks.iter().map(|disk| disk.take_counts().shard_bytes_read).sum::<u64>();
    shard_bytes_read();
    let report = store.replace(&[Replacement::new(disks[0].name())], &Maintenance::new())?;
    assert!(report.healthy);
    let reads = shard_bytes_read() as f64 / report.bytes_written as f64;
    println!("{layout}: rebuilding a disk read {reads:.1} bytes for each that it wrote");

    // The store must now bear the loss of three others.
    disks[4..].iter().for_each(SimNode::wipe);
    assert_intact(&store)
}

fn main() -> Result<()> {
    test("simplex:3")?;
    test("rs:4+3")
}
