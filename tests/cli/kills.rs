//! `kill -9` at random moments: nothing acknowledged is lost, and a rerun finishes.
//!
//! `DUPLET_KILLS` sets how many times each command is killed. The moments are a seeded share of
//! how long the command takes here, so they cover it on a fast machine and on a slow one.

use std::fs;
use std::os::unix::net::UnixListener;
use std::time::Instant;

use crate::maintenance::filled;
use crate::paused::Paused;
use crate::vault::{Run, Vault, flip, noise, wait_until};

fn rounds() -> u32 {
    std::env::var("DUPLET_KILLS").map_or(4, |rounds| rounds.parse().unwrap())
}

/// Runs `line` once to its end, and then once a round to a kill. Each run starts from the same
/// state, and is followed by `check`, which is told whether the command had succeeded.
fn kill_at_random(vault: &Vault, line: &str, check: impl Fn(bool)) {
    vault.shell("mkdir saved && cp -pR v d? saved").exits(0);
    let started = Instant::now();
    vault.run(line).exits(0);
    let whole = started.elapsed();
    check(true);
    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..rounds() {
        vault.shell("rm -rf v d? && cp -pR saved/* .").exits(0);
        let moment = whole.mul_f64((f64::from(round) + random.f64()) / f64::from(rounds()));
        eprintln!("killing `{line}` after {moment:?} of {whole:?}");
        let mut child = vault.command(line).spawn().unwrap();
        std::thread::sleep(moment);
        child.kill().unwrap();
        check(Run::of(child).0.status.success());
    }
}

/// After each kill of `line`, the tree `k` must read, and a rerun must end in full health.
fn kill_maintenance(vault: &Vault, line: &str, is_done: impl Fn() -> bool) {
    kill_at_random(vault, line, |succeeded| {
        vault.holds_tree("k", "k");
        if !succeeded {
            vault.run(&format!("{line} --lock-wait 0")).exits(0);
        }
        assert!(is_done());
        vault.run("scrub v").exits(0);
    });
}

fn seats(vault: &Vault) -> usize {
    vault.run("status v --json").json()["nodes"].as_array().unwrap().len()
}

#[test]
fn put() {
    let (vault, old, new) = (Vault::fvy(), noise(1, 1_500_000), noise(2, 6_000_000));
    vault.put("k", &old);
    vault.write("new", &new);
    kill_at_random(&vault, "put v k new", |succeeded| {
        let found = vault.run("get v k").exits(0).0.stdout;
        assert!(found == new || (found == old && !succeeded));
        vault.run("repair v --lock-wait 0").exits(0);
        vault.run("compact v").exits(0);
        assert!((0..4).all(|node| vault.shards(node).len() == 1), "leftovers are reclaimed");
    });
}

#[test]
fn init() {
    let vault = Vault::empty();
    vault.shell("mkdir v d0").exits(0);
    let line = "init v d0 d1 d2 d3 --layout fvy";
    kill_at_random(&vault, line, |_| {
        if vault.run("ls v").code() != Some(0) {
            vault.run(line).exits(0);
        }
        vault.put("k", "bytes");
        vault.run("status v").exits(0);
    });
}

#[test]
fn put_of_a_tree() {
    let vault = Vault::fvy();
    (0..60).for_each(|n| {
        vault.write(format!("t/{n}"), noise(n, if n % 20 == 0 { 1_200_000 } else { 900 }))
    });
    kill_at_random(&vault, "put -r v t t", |_| {
        let stored = vault.keys("").iter().filter(|key| !key.ends_with('/')).count();
        assert_eq!(vault.run("put -r v t t --json").exits(0).json()["unchanged"], stored);
        vault.holds_tree("t", "t");
    });
}

#[test]
fn a_tree_is_committed_as_it_goes() {
    let vault = Vault::new("simplex:2", 3);
    vault.write("t/a", noise(1, 13 << 20));
    vault.write("t/z", "last");
    // It stops at the note about this socket.
    UnixListener::bind(vault.path("t/m")).unwrap();
    let put = Paused::start(&vault, "put -r v t t");
    wait_until(|| vault.keys("").contains(&"t/a".into()));
    put.kill();
    assert_eq!(vault.keys(""), ["t/a"]);
    assert_eq!(vault.run("put -r v t t --json").exits(0).json()["unchanged"], 1);
}

#[test]
fn move_of_a_tree() {
    // More than one commit takes.
    const OBJECTS: usize = 9000;
    let vault = Vault::new("copies:2", 2);
    let (store, mut batch) = (duplet::Store::open(vault.path("v")).unwrap(), duplet::Batch::new());
    store.put("old/0", b"shared by all").unwrap();
    (1..OBJECTS).for_each(|n| batch.copy("old/0", format!("old/{n}"), duplet::Condition::Absent));
    store.commit(batch).unwrap();
    drop(store);
    kill_at_random(&vault, "mv -r v old new", |_| {
        let keys = vault.keys("");
        let names = std::collections::BTreeSet::from_iter(keys.iter().map(|key| &key[4..]));
        assert_eq!((keys.len(), names.len()), (OBJECTS, OBJECTS));
        if keys.iter().any(|key| key.starts_with("old/")) {
            vault.run("mv -r v old new --lock-wait 0").exits(0);
        }
        assert_eq!((vault.keys("old").len(), vault.keys("new").len()), (0, OBJECTS));
        vault.holds("new/8999", "shared by all");
    });
}

#[test]
fn scrub() {
    kill_maintenance(&filled("fvy", 4, 2), "scrub v", || true);
}

#[test]
fn repair() {
    let vault = filled("fvy", 4, 3);
    vault.shards(1).iter().for_each(|shard| flip(shard, 9000));
    fs::remove_file(&vault.shards(2)[0]).unwrap();
    kill_maintenance(&vault, "repair v", || vault.shards(2).len() >= 3);
}

#[test]
fn replace() {
    let vault = filled("fvy", 4, 3);
    vault.wipe(&[0, 3]);
    let line = "replace v node-0 node-3 --with d0 --with d4";
    kill_maintenance(&vault, line, || vault.shards(4).len() >= 3);
}

#[test]
fn add() {
    let vault = filled("simplex:2", 3, 1);
    kill_at_random(&vault, "add v d3 d4", |_| {
        vault.holds_tree("k", "k");
        vault.run("add v d3 d4 --lock-wait 0").exits(0);
        vault.run("repair v --known").exits(0);
        assert_eq!(seats(&vault), 5);
    });
}

#[test]
fn drain() {
    let vault = filled("simplex:2", 4, 4);
    kill_at_random(&vault, "drain v node-1", |_| {
        vault.holds_tree("k", "k");
        vault.run("drain v node-1 --lock-wait 0").exits(0);
        vault.wipe(&[1]);
        vault.run("scrub v").exits(0);
        assert_eq!(seats(&vault), 3);
    });
}

#[test]
fn rebalance() {
    let vault = filled("simplex:2", 3, 4);
    vault.run("add v d3").exits(0);
    kill_maintenance(&vault, "rebalance v", || vault.shards(3).len() >= 2);
}

#[test]
fn convert() {
    let vault = filled("simplex:2", 4, 3);
    let survives = || vault.run("status v --json").json()["survives"] == 2;
    kill_maintenance(&vault, "convert v --layout fvy", survives);
}

#[test]
fn compact() {
    let vault = Vault::fvy();
    (0..30).for_each(|n| vault.write(format!("k/{n:02}"), noise(n, 100_000)));
    vault.shell("duplet put -r v k k && rm k/1? && duplet put -r v k k --delete").exits(0);
    kill_maintenance(&vault, "compact v", || vault.shard_bytes(0..4) < 2_200_000 * 7 / 3);
}
