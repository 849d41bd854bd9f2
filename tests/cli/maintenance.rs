//! `add`, `drain`, `rebalance`, `convert` and `compact`, and the limits that all maintenance takes.

use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_process};
use serde_json::json;

use crate::vault::{Run, Vault, column, noise, pid_of, wait_until};

const OBJECT_BYTES: usize = 1_200_000;

/// A store of `objects` packs, under the keys `k/0` and on.
pub fn filled(layout: &str, nodes: usize, objects: u64) -> Vault {
    let vault = Vault::new(layout, nodes);
    (0..objects).for_each(|n| vault.write(format!("k/{n}"), noise(n, OBJECT_BYTES)));
    vault.run("put -r v k k").exits(0);
    vault
}

#[test]
fn a_new_disk_takes_its_share_and_an_old_one_leaves() {
    let vault = filled("simplex:2", 3, 8);
    vault.run("drain v node-0").exits(2).says("add");
    vault.run("add v d1/inside").exits(2);
    assert_eq!(vault.run("add v d3 --json").exits(0).json()["added"], json!(["node-3"]));
    let moved = vault.run("rebalance v --json").exits(0).json()["shards_rebuilt"].as_u64().unwrap();
    assert!((5..=7).contains(&moved), "a fair share is 6 of 24 shards, not {moved}");
    assert_eq!(vault.shards(3).len() as u64, moved);

    vault.run("drain v d0").exits(0);
    vault.wipe(&[0]);
    let status = vault.run("status v --json").exits(0).json();
    assert_eq!(column(&status["nodes"], "name"), ["node-1", "node-2", "node-3"]);
    vault.wipe(&[1]);
    vault.holds_tree("k", "k");
}

#[test]
fn convert_takes_whole_segments_and_keeps_versions() {
    let vault = Vault::new("copies:3", 3);
    let keys = ["cold", "cold/a", "colder"];
    keys.iter().for_each(|key| vault.put(key, noise(1, OBJECT_BYTES)));
    let before = vault.run("ls v --json").json();
    let halves = || vault.shard_bytes(0..3) / (OBJECT_BYTES as u64 / 2);
    vault.run("convert v --layout fvy").exits(2).says("4 nodes");
    vault.run("convert v --layout rs:2+1 --prefix col").exits(4);
    vault.run("convert v --layout rs:2+1 --prefix cold").exits(0);
    assert_eq!(halves(), 3 + 3 + 6);
    assert_eq!(vault.run("status v --json").exits(0).json()["layout"], "copies:3");

    vault.run("convert v --layout simplex:2").exits(0);
    assert_eq!(halves(), 3 + 3 + 3);
    assert_eq!(vault.run("status v --json").exits(0).json()["layout"], "simplex:2");
    assert_eq!(vault.run("ls v --json").json(), before);
    keys.iter().for_each(|key| vault.holds(key, noise(1, OBJECT_BYTES)));
}

#[test]
fn compact_gives_back_the_space_of_deleted_objects() {
    let vault = Vault::fvy();
    (0..20).for_each(|n| vault.write(format!("t/{n:02}"), noise(n, 100_000)));
    vault.shell("duplet put -r v t t && rm t/0[0-7] && duplet put -r v t t --delete").exits(0);
    assert!(vault.run("status v --json").json()["garbage_bytes"].as_u64().unwrap() >= 800_000);
    assert!(vault.run("compact v --json").exits(0).json()["bytes_freed"].as_u64().unwrap() > 0);
    assert!(vault.shard_bytes(0..4) < 1_300_000 * 7 / 3);
    vault.holds_tree("t", "t");
}

#[test]
fn scrub_remembers_what_it_verified() {
    let vault = filled("fvy", 4, 3);
    let verified = |flags: &str| {
        let report = vault.run(&format!("scrub v --json {flags}")).exits(0).json();
        (report["packs_verified"].as_u64().unwrap(), report["finished"].as_bool().unwrap())
    };
    assert_eq!(vault.run("status v --json").json()["unscrubbed_packs"], 3);
    assert!(!verified("--max-time 0").1);
    assert_eq!(verified(""), (3, true));
    assert_eq!(verified("--older-than 1d"), (0, true));
    assert_eq!(verified("--older-than 0"), (3, true));
    assert!(vault.run("status v --json").json()["oldest_scrub"].is_string());
}

#[test]
fn bwlimit_holds_a_scrub_back() {
    let vault = filled("simplex:2", 3, 4);
    let started = Instant::now();
    let report = vault.run("scrub v --bwlimit 4MB/s --json").exits(0).json();
    assert!(report["bytes_read"].as_u64().unwrap() > 7_000_000);
    assert!(started.elapsed() > Duration::from_secs(1));
}

#[test]
fn ctrl_c_stops_maintenance_and_a_rerun_finishes() {
    let vault = filled("simplex:2", 3, 4);
    vault.wipe(&[1]);
    // At this rate it would take a day.
    let replace = vault.command("replace v node-1 --bwlimit 100 --json").spawn().unwrap();
    wait_until(|| vault.path("d1/duplet.node").exists());
    kill_process(pid_of(&replace), Signal::INT).unwrap();
    assert_eq!(Run::of(replace).exits(130).json()["error"]["kind"], "cancelled");
    vault.run("status v").exits(3);
    vault.run("replace v node-1").exits(0);
    vault.wipe(&[0]);
    vault.holds_tree("k", "k");
}

#[test]
fn a_full_store_says_so_and_can_still_delete() {
    let vault = filled("simplex:2", 3, 2);
    assert!(!vault.run("status v").exits(0).text().contains("little space"));
    let settings = String::from_utf8(vault.read("v/duplet.toml")).unwrap();
    let nodes = settings.lines().filter(|line| line.contains("/d"));
    let caps: String = nodes.map(|node| node.replace(',', " = \"1.25 MB\"\n")).collect();
    vault.write("v/duplet.toml", format!("{settings}[capacity]\n{caps}"));
    vault.run("status v").exits(0).says("little space is left on node-0, node-1, node-2");
    vault.run("put v more k/0").exits(5).says("full");
    vault.run("rm v k/1").exits(0);
    vault.run("put v more k/0").exits(0);
}

#[test]
fn a_drain_that_runs_out_of_time_does_not_say_that_the_disk_may_be_erased() {
    let vault = filled("simplex:2", 4, 4);
    vault.run("drain v node-1 --max-time 0 -q").exits(6);
    vault.run("drain v node-1").exits(0).says("moved");
}

#[test]
fn a_convert_that_has_changed_the_default_does_not_say_that_nothing_was_changed() {
    let vault = filled("fvy", 4, 1);
    vault.wipe(&[2]);
    let report = vault.run("convert v --layout rs:2+2 --json").exits(1).json();
    assert_eq!(report["failures"][0]["kind"], "no_quorum");
    assert_eq!(vault.run("status v --json").json()["layout"], "rs:2+2");
    vault.holds_tree("k", "k");
}

#[test]
fn whatever_makes_the_store_weaker_says_so() {
    for command in ["convert v --layout simplex:2 --prefix k/0", "put v new k/0 --layout simplex:2"]
    {
        let vault = filled("fvy", 4, 2);
        vault.run(&format!("{command} --quiet")).exits(0).says("falls from 2 to 1");
        vault.run("status v").exits(0).says("some data is in simplex:2");
    }
}

#[test]
fn a_read_does_not_warn_of_shards_that_another_process_has_moved() {
    let vault = Vault::new("simplex:2", 3);
    let bytes = noise(1, OBJECT_BYTES);
    vault.write("big", &bytes);
    vault.run("put v big big").exits(0);
    // The reader has the catalog, and waits for its output to be opened.
    let run = vault.shell(
        "mkfifo pipe; duplet get v big pipe 2>warnings & sleep 0.5
         duplet -q convert v --layout copies:2 2>/dev/null; cat pipe >out; wait $!",
    );
    run.exits(0);
    assert!(vault.read("out") == bytes);
    assert_eq!(String::from_utf8_lossy(&vault.read("warnings")), "");
    // A shard that is really missing is still named.
    (0..3).flat_map(|at| vault.shards(at)).for_each(|shard| std::fs::remove_file(shard).unwrap());
    vault.run("get v big out").exits(1).says("warning: shard-");
}

#[test]
fn a_replace_that_leaves_the_old_disk_in_use_does_not_exit_with_0() {
    let vault = filled("simplex:2", 3, 12);
    let replace = "replace v node-1 --with d3";
    vault.run(&format!("{replace} --max-time 0")).exits(6).says("do not erase");
    vault.run(replace).exits(0);
    vault.wipe(&[1]);
    vault.run("status v").exits(0);
}

#[test]
fn adding_a_node_by_its_name_calls_its_drain_off() {
    let vault = filled("simplex:2", 4, 12);
    vault.run("drain v node-0 --max-time 0").exits(6);
    vault.run("status v").says("part-way drained");
    vault.unplug(&[0]);
    vault.run("add v node-0").exits(2).says("reconnect it");
    vault.plug_in(&[0]);
    assert_eq!(vault.run("add v node-0 --json").exits(0).json()["added"], json!(["node-0"]));
    assert!(!vault.run("status v").exits(0).text().contains("drained"));
    assert!(!vault.path("node-0").exists());
    vault.run("add v node-0").exits(0).says("taken for a directory").says("drain node-4");
}

#[test]
fn with_a_node_away_status_has_room_for_as_long_as_puts_work() {
    let vault = Vault::fvy();
    let status = || vault.run("status v --json").exits(3).json();
    vault.unplug(&[1]);
    let (status_with_three, problem) = (status(), status()["problems"][0].clone());
    assert!(status_with_three["free_bytes"].as_u64().unwrap() > 1 << 20);
    assert_eq!((&problem["kind"], &problem["node"]), (&json!("node_unplugged"), &json!("node-1")));
    vault.unplug(&[2]);
    assert_eq!((&status()["writable"], &status()["free_bytes"]), (&json!(false), &json!(0)));
}
