//! Disks that hang in the kernel, where no thread can be called back.

use std::sync::mpsc;
use std::time::Duration;

use crate::machine::Machine;

/// A store `v` with one of its four nodes on `m`, which is frozen until the script ends.
const FROZEN: &str = "image m mkfs.ext4; mount -o loop m.img m; duplet init v m/a b c d
    trap 'fsfreeze --unfreeze m' EXIT; fsfreeze --freeze m\n";

#[test]
#[ignore = "needs root"]
fn a_killed_writer_with_a_thread_stuck_on_one_disk_leaves_the_others_free() {
    Machine::new().run(&format!(
        "{FROZEN}duplet put v k /etc/passwd >/dev/null 2>&1 & writer=$!
         until [ $(grep -c \" $writer \" /proc/locks) -ge 4 ]; do sleep 0.01; done
         until grep -q '^State:.D' /proc/$writer/task/*/status; do sleep 0.01; done
         sleep 0.5; kill -9 $writer
         for node in b c d; do flock --wait 20 $node true; done
         grep -q '^State:.D' /proc/$writer/task/*/status"
    ));
}

#[test]
#[ignore = "needs root"]
fn a_command_closes_its_pipes_although_a_stuck_thread_keeps_it_from_ending() {
    let output = Machine::new().run(&format!(
        "{FROZEN}mkfifo pipe; duplet put v k /etc/passwd --wake-time 1s >pipe 2>&1 &
         timeout 60 cat pipe"
    ));
    assert!(output.contains("stored"), "{output}");
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_hung_fuse_mount_holds_up_neither_a_read_nor_the_closing_of_its_files() {
    let machine = Machine::new();
    let server = machine.run(
        "mkdir m shown; bindfs -f m shown >/dev/null 2>&1 & echo $!
         until mountpoint -q shown; do sleep 0.05; done
         duplet -q init v shown/a b c --layout simplex:2
         for key in $(seq 24); do duplet -q put v $key input; done",
    );
    let store = machine.open("v");
    let get_all = |store: &duplet::Store, keys: std::ops::Range<u32>| {
        keys.for_each(|key| assert_eq!(store.get(&key.to_string()).unwrap().len(), 2_000_000));
    };
    get_all(&store, 1..13);
    // This puts the other shards' names in the kernel's cache, where a cached open finds them.
    machine.run(&format!("ls -l shown/a/shards; kill -STOP {server}"));
    let (done, is_done) = mpsc::channel();
    std::thread::spawn(move || {
        get_all(&store, 13..25);
        drop(store);
        done.send(())
    });
    let outcome = is_done.recv_timeout(Duration::from_secs(60));
    // Nothing is started for this, since a child would wait to close the mount's files.
    let server = rustix::process::Pid::from_raw(server.trim().parse().unwrap()).unwrap();
    rustix::process::kill_process(server, rustix::process::Signal::CONT).unwrap();
    outcome.expect("the caller's thread waited for the mount");
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn cached_reads_of_btrfs_go_through_the_queues_and_those_of_ext4_do_not() {
    for (mkfs, is_queued) in [("mkfs.btrfs", true), ("mkfs.ext4", false)] {
        let machine = Machine::new();
        machine.run(&format!(
            "image m {mkfs}; mount -o loop m.img m
             duplet init v m/a m/b m/c --layout simplex:2; duplet put v k input"
        ));
        let store = machine.open("v");
        store.get("k").unwrap();
        // Only a read that went through a queue is timed.
        assert_eq!(store.counters().iter().any(|node| node.latency.is_some()), is_queued, "{mkfs}");
    }
}
