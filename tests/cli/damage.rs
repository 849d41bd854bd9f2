//! `status`, `scrub`, `repair` and `replace` on nodes that were damaged on purpose.

use std::fs;

use serde_json::json;

use crate::vault::{Vault, column, flip, noise, zero_from};

fn filled() -> (Vault, Vec<u8>) {
    let (vault, bytes) = (Vault::fvy(), noise(1, 2_000_000));
    vault.put("large", &bytes);
    vault.put("small", "bytes");
    (vault, bytes)
}

#[test]
fn a_flipped_bit_is_read_around_named_remembered_and_mended() {
    let (vault, bytes) = (Vault::new("copies:3", 3), noise(1, 2_000_000));
    vault.put("k", &bytes);
    // Whichever copy is read meets damage.
    for node in 0..3 {
        (0..8)
            .for_each(|n| flip(&vault.shards(node)[0], 5000 + 240_000 * n + 20_000 * node as u64));
    }
    vault.run("status v").exits(0);
    vault.run("get v k").exits(0).prints(&bytes).says("warning:").says("node-");
    vault.run("status v").exits(3).says("run: duplet repair v --known");
    vault.run("repair v").exits(0).says("healthy");
    assert_eq!(vault.run("get v k").exits(0).prints(&bytes).errors(), "");
    vault.run("status v").exits(0);
}

#[test]
fn scrub_finds_rot_anywhere_and_changes_no_data() {
    let (vault, _) = filled();
    let clean = vault.run("scrub v --json").exits(0).json();
    assert!(clean["bytes_read"].as_u64().unwrap() > 2_000_000 * 7 / 3, "{clean}");
    for node in 0..4 {
        let shard = &vault.shards(node)[0];
        let whole = fs::read(shard).unwrap();
        flip(shard, 1_100_000);
        let rotten = fs::read(shard).unwrap();
        let report = vault.run("scrub v --json").exits(3).json();
        assert_eq!(column(&report["damage"], "node"), [format!("node-{node}")]);
        assert_eq!((&report["bytes_written"], &report["lost"]), (&json!(0), &json!([])));
        assert!(fs::read(shard).unwrap() == rotten);

        let status = vault.run("status v --json").exits(3).json();
        assert_eq!(
            (&status["nodes"][node]["damaged_shards"], &status["survives"]),
            (&json!(1), &json!(1))
        );
        let report = vault.run("repair v --known --json").exits(0).json();
        assert_eq!(report["shards_rebuilt"], 1);
        assert!(fs::read(&vault.shards(node)[0]).unwrap() == whole);
    }
    vault.run("scrub v").exits(0);
}

#[test]
fn wiped_nodes_are_replaced_and_then_the_others_may_go() {
    let (vault, bytes) = filled();
    vault.wipe(&[0, 2]);
    vault.run("get v large").exits(0).prints(&bytes).says("warning:").says("node-2");
    let status = vault.run("status v --json").exits(3).says("duplet replace v").json();
    assert_eq!(column(&status["nodes"], "state"), ["absent", "online", "absent", "online"]);
    assert_eq!((&status["survives"], &status["writable"]), (&json!(0), &json!(false)));

    vault.run("replace v node-0 node-2 --with new").exits(2).says("once for each");
    vault.run("replace v node-9").exits(2).says("node-9");
    let report = vault.run("replace v node-0 d2 --with d0 --with new --json").exits(0).json();
    assert!(report["bytes_written"].as_u64().unwrap() > 2_000_000, "{report}");
    assert_eq!((&report["lost"], &report["unavailable"]), (&json!([]), &json!([])));
    vault.run("scrub v").exits(0);

    vault.wipe(&[1, 3]);
    vault.holds("large", &bytes);
    vault.holds("small", "bytes");
}

#[test]
fn nodes_can_be_replaced_one_at_a_time() {
    let (vault, bytes) = filled();
    vault.wipe(&[1, 2]);
    vault.run("replace v node-1").exits(3).says("DEGRADED");
    vault.run("replace v node-2").exits(0);
    vault.wipe(&[0, 3]);
    vault.holds("large", &bytes);
}

#[test]
fn an_unmounted_disk_is_not_written_to() {
    let (vault, bytes) = filled();
    vault.unplug(&[1]);
    fs::create_dir(vault.path("d1")).unwrap();
    vault.write("in", &bytes);
    vault.run("put v missed in").exits(0).says("warning:").says("node-1");
    vault.run("repair v").exits(3);
    fs::remove_dir(vault.path("d1")).expect("it is still empty");

    vault.plug_in(&[1]);
    vault.run("status v").exits(3).says("repair v --known");
    let report = vault.run("repair v --known --json").exits(0).json();
    assert!(report["bytes_read"].as_u64().unwrap() < 2_000_000, "only what it missed: {report}");
    vault.wipe(&[0, 2]);
    vault.holds("missed", &bytes);
}

#[test]
fn without_a_quorum_nothing_changes() {
    let (vault, _) = filled();
    vault.unplug(&[0, 3]);
    for line in ["put v new input", "rm v small", "put -r v tree v", "rm -r v small"] {
        let run = vault.run(&format!("{line} --json")).exits(5).says("node-0").says("node-3");
        assert_eq!(run.json()["error"]["kind"], "no_quorum", "{line}");
    }
    vault.plug_in(&[0, 3]);
    assert_eq!(vault.keys("--all"), ["large", "small"]);
}

#[test]
fn what_is_away_is_unavailable_and_not_lost() {
    let (vault, bytes) = filled();
    let damaged = [vault.shards(0).remove(0), vault.shards(1).remove(0)];
    damaged.iter().for_each(|shard| zero_from(shard, 0));
    vault.unplug(&[2]);
    for command in ["scrub", "repair"] {
        let report = vault.run(&format!("{command} v --json")).exits(1).json();
        assert_eq!((&report["unavailable"], &report["lost"]), (&json!(["large"]), &json!([])));
    }
    assert_eq!(vault.run("get v large out --json").exits(1).json()["error"]["kind"], "unavailable");
    vault.plug_in(&[2]);
    vault.run("repair v").exits(0);
    vault.holds("large", &bytes);
}

#[test]
fn repair_goes_on_past_a_lost_object_and_names_it() {
    let vault = Vault::fvy();
    vault.put("doomed", noise(0, 1_500_000));
    (1..4).for_each(|node| zero_from(&vault.shards(node)[0], 0));
    (1..4).for_each(|n| vault.put(&format!("k{n}"), noise(n, 1_500_000)));
    let doomed_size = vault.shards(1).len();
    vault.shards(1).iter().for_each(|shard| flip(shard, 9000));

    let report = vault.run("repair v --json").exits(1).json();
    assert_eq!((&report["lost"], &report["unavailable"]), (&json!(["doomed"]), &json!([])));
    assert_eq!(vault.shards(1).len(), doomed_size, "what is left of it stays");
    vault.run("scrub v").exits(1).says("lost: doomed").says("DATA LOST");
    vault.run("status v").exits(1).says("cannot be read: doomed");
    vault.run("rm v doomed").exits(0);
    vault.run("scrub v").exits(0);
}

#[test]
fn swapped_foreign_and_cloned_disks() {
    let ((vault, bytes), other) = (filled(), Vault::fvy());
    vault.shell("mv d0 x && mv d1 d0 && mv x d1").exits(0);
    vault.run("status v").exits(0);

    vault.unplug(&[3]);
    fs::rename(other.path("d3"), vault.path("d3")).unwrap();
    let foreign = vault.snapshot("d3");
    vault.run("status v").exits(3).says("foreign");
    vault.run("repair v").exits(3);
    vault.run("replace v node-3").exits(2).says("another store");
    assert_eq!(vault.snapshot("d3"), foreign);

    vault.shell("rm -r d3 && cp -R d2 d3").exits(0);
    assert_eq!(vault.run("status v --json").exits(3).says("d2").says("d3").json()["survives"], 1);
    vault.holds("large", &bytes);
}

#[test]
fn files_that_are_not_duplets_are_left_alone() {
    let (vault, _) = filled();
    let strays =
        ["d0/notes.txt", "d0/shards/.DS_Store", "d1/catalog/journal-copy", "d2/lost+found/1"];
    strays.iter().for_each(|name| vault.write(name, "mine"));
    for line in ["scrub v", "repair v", "rm -r v --all", "compact v"] {
        vault.run(line).exits(0);
    }
    strays.iter().for_each(|name| assert_eq!(vault.read(name), b"mine"));
}

/// Opening a pipe that nobody writes to blocks for ever, as a hung disk does.
fn hang(vault: &Vault, file: &std::path::Path) {
    fs::remove_file(file).unwrap();
    vault.shell(&format!("mkfifo '{}'", file.display())).exits(0);
}

// A command that waited out this timeout would be taken for hung, and fail the test.
const NEVER: &str = "--io-timeout 1h";

#[test]
fn a_hung_shard_delays_neither_a_read_nor_the_exit() {
    let (vault, bytes) = filled();
    hang(&vault, &vault.shards(1)[0]);
    vault.run(&format!("get v large {NEVER}")).exits(0).prints(&bytes);
    for start in (0..2_000_000).step_by(333_000) {
        let run = vault.run(&format!("get v large --range {start}:100 {NEVER}"));
        run.exits(0).prints(&bytes[start..][..100]);
    }
}

#[test]
fn a_hung_disk_is_left_behind_and_named() {
    let (vault, bytes) = filled();
    hang(&vault, &vault.path("d1/duplet.node"));
    vault.run(&format!("get v large {NEVER}")).exits(0).prints(&bytes);
    vault.run("put v new input --io-timeout 3s").exits(0).says("node-1");
    let status = vault.run("status v --json --io-timeout 3s").exits(3).json();
    assert_eq!(column(&status["nodes"], "state"), ["online", "hung", "online", "online"]);
}

#[test]
fn a_loss_that_touches_only_deleted_bytes_ends_healthy() {
    let vault = Vault::new("copies:3", 3);
    vault.write("t/a", noise(1, 100_000));
    vault.write("t/b", noise(2, 100_000));
    vault.shell("duplet put -r v t t && duplet rm v t/a").exits(0);
    (0..3).for_each(|node| flip(&vault.shards(node)[0], 9000));
    vault.run("repair v").exits(0).says("mended");
    vault.run("scrub v").exits(0);
    vault.holds("t/b", noise(2, 100_000));
}
