//! Several processes on one store.

use std::fs::{self, File};

use duplet::Store;

use crate::maintenance::filled;
use crate::vault::{Vault, flip, noise};

#[test]
fn eight_writers_beside_a_repair_while_another_process_holds_the_store_open() {
    let vault = filled("fvy", 4, 4);
    vault.shards(0).iter().for_each(|shard| flip(shard, 9000));
    vault.shards(2).iter().for_each(|shard| fs::remove_file(shard).unwrap());
    let service = Store::open(vault.path("v")).unwrap();
    service.put("service/before", b"written by a handle that stays open").unwrap();

    let contents =
        |writer: u64, n: u64| noise(writer * 10 + n, [10, 70_000, 1_100_000][n as usize]);
    let vault = &vault;
    std::thread::scope(|scope| {
        for writer in 0..8 {
            scope.spawn(move || {
                for n in 0..3 {
                    vault.write(format!("in{writer}"), contents(writer, n));
                    vault.run(&format!("put v w/{writer}/{n} in{writer}")).exits(0);
                    vault.run(&format!("put v contested in{writer}")).exits(0);
                }
            });
        }
        let repair = vault.run("repair v --json").exits(0);
        assert_eq!(repair.json()["shards_rebuilt"], 8, "{repair}");
    });
    service.put("service/after", b"and again").unwrap();
    vault.run("scrub v").exits(0);

    service.refresh().unwrap();
    for (writer, n) in (0..8).flat_map(|writer| (0..3).map(move |n| (writer, n))) {
        assert!(service.get(&format!("w/{writer}/{n}")).unwrap() == contents(writer, n));
    }
    let last = service.get("contested").unwrap();
    assert!((0..8).any(|writer| last == contents(writer, 2)));
    vault.wipe(&[1, 3]);
    vault.holds_tree("k", "k");
    assert_eq!(vault.keys("service").len(), 2);
}

#[test]
fn a_writer_that_gets_no_turn_changes_nothing_and_readers_need_none() {
    let vault = Vault::fvy();
    vault.put("k", "old");
    // The write lock is on the node's own directory.
    let locks = ["d0", "d1", "d2", "d3"].map(|node| File::open(vault.path(node)).unwrap());
    locks.iter().for_each(|lock| lock.lock().unwrap());
    vault.write("input", "new");
    let refusal = vault.run("put v k input --lock-wait 100ms --json").exits(5).json();
    assert_eq!(refusal["error"]["kind"], "busy");
    vault.holds("k", "old");
    drop(locks);
    vault.run("put v k input").exits(0);
}
