//! Two clients of one network file system, played by two FUSE mounts of one folder.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use duplet::{Batch, Condition, ErrorKind, Maintenance, Options, PutOptions};

use crate::machine::Machine;

const FORWARDING: &str = "--enable-lock-forwarding";
const CACHING: &str = "-o attr_timeout=600,entry_timeout=600,negative_timeout=600,kernel_cache";

/// The store is `real/v`, which the mounts show as `a/v` and `b/v`.
fn mounted_twice(flags: &str) -> Machine {
    let machine = Machine::new();
    machine.run(&format!(
        "mkdir real a b; mount -t tmpfs -o size=32m tmpfs real; duplet init real/v --layout simplex:2
         for client in a b; do bindfs --multithreaded {flags} real $client; done"
    ));
    machine
}

/// Puts from all `clients` at once, checks that no acknowledged put is lost, and counts the others.
fn race(machine: &Machine, clients: [&str; 2]) -> usize {
    const PUTS: usize = 60;
    let puts = |client: &str| {
        let mut acknowledged = Vec::new();
        for number in 0..PUTS {
            let key = format!("{client}{number}");
            let store = Options::new().open(machine.path(client).join("v"));
            match store.and_then(|store| store.put(&key, key.as_bytes())) {
                Ok(_) => acknowledged.push(key),
                Err(error) => eprintln!("{key}: {error}"),
            }
        }
        acknowledged
    };
    let acknowledged = std::thread::scope(|scope| {
        clients.map(|client| scope.spawn(move || puts(client))).map(|it| it.join().unwrap())
    });
    let store = machine.open("real/v");
    for keys in &acknowledged {
        assert!(!keys.is_empty(), "one client never got a turn");
        for key in keys {
            assert_eq!(store.get(key).unwrap(), key.as_bytes());
        }
    }
    2 * PUTS - acknowledged.concat().len()
}

#[test]
#[ignore = "needs root and bindfs"]
fn writers_take_turns_where_locks_on_files_are_forwarded() {
    assert_eq!(race(&mounted_twice(FORWARDING), ["a", "b"]), 0);
    // The machine that has the disk takes turns once a client's first write has made the lock file.
    let machine = mounted_twice(FORWARDING);
    machine.open("a/v").put("first", b"").unwrap();
    assert_eq!(race(&machine, ["a", "real"]), 0);
}

#[test]
#[ignore = "needs root and bindfs"]
fn no_commit_is_lost_where_no_lock_is_forwarded() {
    race(&mounted_twice(""), ["a", "b"]);
    race(&mounted_twice(CACHING), ["a", "b"]);
}

#[test]
#[ignore = "needs root and bindfs"]
fn no_commit_is_lost_between_a_client_and_the_machine_that_has_the_disk() {
    race(&mounted_twice(""), ["a", "real"]);
    race(&mounted_twice(FORWARDING), ["a", "real"]);
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_client_that_caches_lengths_sees_and_keeps_the_others_commits() {
    let machine = mounted_twice(CACHING);
    let (a, b) = (machine.open("a/v"), machine.open("b/v"));
    for key in ["first", "second"] {
        a.put(key, b"bytes").unwrap();
        b.refresh().unwrap();
        assert_eq!(b.get(key).unwrap(), b"bytes");
        // Reading a file spoils what is cached about it. A look that finds no news reads nothing.
        b.refresh().unwrap();
    }
    a.put("third", b"3").unwrap();
    b.put("fourth", b"4").unwrap();
    assert_eq!(machine.run("duplet ls real/v"), "first\nfourth\nsecond\nthird\n");
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_lock_on_the_directories_alone_still_shuts_a_writer_out() {
    let machine = mounted_twice(FORWARDING);
    let directories = [0, 1, 2].map(|node| File::open(machine.path(&format!("a/v/node-{node}"))));
    for directory in &directories {
        directory.as_ref().unwrap().lock().unwrap();
    }
    let store = Options::new().lock_wait(Duration::from_millis(100)).open(machine.path("a/v"));
    assert_eq!(store.unwrap().put("k", b"x").unwrap_err().kind(), ErrorKind::Busy);
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_put_under_way_outlives_the_other_clients_compaction() {
    let machine = mounted_twice("");
    let store = Options::new().pack_bytes(1 << 20).open(machine.path("a/v")).unwrap();
    let mut writer = store.writer(PutOptions::new()).unwrap();
    writer.write_all(&vec![7; 6 << 20]).unwrap();
    let mut batch = Batch::new();
    batch.put("slow", writer.finish().unwrap(), Condition::Absent);
    assert!(machine.open("b/v").compact(&Maintenance::new()).unwrap().healthy);
    store.commit(batch).unwrap();
    assert!(machine.open("real/v").get("slow").unwrap() == vec![7; 6 << 20]);
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_full_share_takes_a_delete_and_a_read_only_one_is_read() {
    let machine = mounted_twice(FORWARDING);
    machine.run(
        "duplet put real/v k input; mkdir c; bindfs -r real c; duplet get c/v k | cmp - input
         cat /dev/zero >real/filler || true; duplet rm a/v k",
    );
    assert_eq!(machine.run("duplet ls b/v"), "");
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_full_share_with_a_long_journal_takes_deletes() {
    let machine = mounted_twice(FORWARDING);
    machine.run(
        "head -c 30000 input >small; for n in $(seq 40); do duplet put a/v k$n small; done
         cat /dev/zero >real/filler || true; for n in 1 2 3; do duplet rm a/v k$n; done",
    );
    assert_eq!(machine.run("duplet ls b/v").lines().count(), 37);
}
