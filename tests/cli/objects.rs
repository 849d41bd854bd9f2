//! `put`, `get`, `ls` and `rm` on a healthy store.

use serde_json::json;

use crate::vault::{Vault, column, noise};

#[test]
fn objects_of_all_sizes_come_back_without_a_word_on_standard_error() {
    let vault = Vault::fvy();
    for size in [0, 1, 4097, 300_000, 3_000_001] {
        let bytes = noise(size as u64, size);
        vault.write("in", &bytes);
        let put = vault.run("put v k in --json").exits(0);
        assert_eq!((&put.json()["size"], put.errors()), (&json!(size), String::new()));
        assert_eq!(vault.run("get v k").exits(0).prints(&bytes).errors(), "");
        vault.run("get v k out --mmap --quiet").exits(0).prints("");
        assert!(vault.read("out") == bytes);
    }
    let status = vault.run("status v --json").exits(0).json();
    assert_eq!((&status["objects"], &status["bytes"]), (&json!(1), &json!(3_000_001)));
}

#[test]
fn ranges_and_recovery_sets() {
    let (vault, bytes) = (Vault::fvy(), noise(1, 1_500_000));
    vault.put("k", &bytes);
    vault.run("get v k --range 4090:1K").exits(0).prints(&bytes[4090..5114]);
    vault.run("get v k --range 1499990:").exits(0).prints(&bytes[1_499_990..]);
    vault.run("get v k --range 1500000:0").exits(0).prints("");
    for range in ["1499999:2", "1500001:", "1:18446744073709551615"] {
        vault.run(&format!("get v k out --range {range}")).exits(2).says("1500000 bytes");
    }
    for set in 0..3 {
        vault.run(&format!("get v k --via {set}")).exits(0).prints(&bytes);
    }
    vault.run("get v k --via 2 --range 70000:9").exits(0).prints(&bytes[70_000..70_009]);
    vault.run("get v k out --via 3").exits(2).says("recovery set");
    assert!(!vault.path("out").exists());

    vault.unplug(&[0]);
    let codes = (0..3).map(|set| vault.run(&format!("get v k --via {set} --range 0:1")).code());
    assert_eq!(codes.filter(|&code| code == Some(1)).count(), 1, "a node is in just one set");
}

#[test]
fn a_put_may_choose_its_layout_and_be_pinned() {
    let (vault, bytes) = (Vault::fvy(), noise(1, 2_000_000));
    vault.write("in", &bytes);
    vault.run("put v cold in --layout rs:2+2").exits(0);
    assert_eq!(vault.shard_bytes(0..4) / 200_000, 20, "twice the size, where fvy takes 2.33 times");
    assert_eq!(vault.run("put v hot in --pinned --json").exits(0).json()["pinned"], true);
    vault.run("put v wide in --layout simplex:3").exits(2).says("7 nodes");
    vault.holds("cold", &bytes);
    vault.holds("hot", &bytes);
}

#[test]
fn what_is_missing_is_named() {
    let vault = Vault::fvy();
    vault.put("dir/k", "bytes");
    let refusal = vault.run("get v nothing --json").exits(4).says("\"nothing\"").json();
    assert_eq!(refusal["error"]["kind"], "not_found");
    vault.run("get v dir").exits(4).says("add -r");
    vault.run("get -r v di out").exits(4);
    vault.run("get -r v dir/k out").exits(2).says("not a tree").says("duplet get STORE KEY");
    vault.run("get v dir/k d0").exits(2).says("is a directory");
    vault.run("get v dir/k no/such/folder").exits(1).says("no/such/folder");
    vault.run("put v k no-file").exits(1).says("no-file");
    vault.run("put v k d0").exits(2).says("add -r");
    vault.run("put -r v k input").exits(2).says("not a directory").says("duplet put STORE KEY");
    assert_eq!(vault.keys("--all"), ["dir/k"]);
    assert!(!vault.path("out").exists());
}

#[test]
fn a_prefix_matches_whole_segments() {
    let vault = Vault::fvy();
    let keys = ["photos", "photos-2019/a", "photos/a", "photos/b/c", "photos0"];
    keys.iter().rev().for_each(|key| vault.put(key, key));
    assert_eq!(vault.keys(""), keys);
    for prefix in ["photos", "photos/"] {
        assert_eq!(vault.keys(prefix), ["photos", "photos/a", "photos/b/c"]);
    }
    assert_eq!(vault.keys("photo"), [""; 0]);
    let line = &vault.keys("-l photos/b")[0];
    let fields: Vec<_> = line.split_whitespace().collect();
    assert!(matches!(fields[..], ["10", time, "photos/b/c"] if time.ends_with('Z')), "{line}");

    vault.run("rm -r v photos --dry-run").exits(0).prints("photos\nphotos/a\nphotos/b/c\n");
    assert_eq!(vault.keys(""), keys);
    assert_eq!(vault.run("rm -r v photos --json").exits(0).json()["deleted"], 3);
    assert_eq!(vault.keys(""), ["photos-2019/a", "photos0"]);
    vault.run("rm -r v photos").exits(4);
}

#[test]
fn rm_deletes_nothing_by_mistake() {
    let vault = Vault::fvy();
    ["a", "a/b", "c", "d"].iter().for_each(|key| vault.put(key, key));
    vault.run("rm v a typo").exits(4).says("nothing was deleted");
    vault.run_with("rm -r v", &[""]).exits(2).says("--all");
    vault.run("rm -r v /").exits(2).says("--all");
    vault.run("rm -r v").exits(2);
    vault.run("rm v a --dry-run").exits(0).prints("a\n");
    assert_eq!(vault.keys("").len(), 4);

    vault.run("rm v a c c typo --force").exits(0).says("2 objects");
    assert_eq!(vault.keys(""), ["a/b", "d"]);
    vault.run_with("rm -r v --all", &[""]).exits(0);
    assert_eq!(vault.keys(""), [""; 0]);
}

#[test]
fn awkward_keys_are_kept_exactly_and_shown_harmlessly() {
    let vault = Vault::fvy();
    let long = "é".repeat(512);
    let keys = ["\x1b[2J", "-r", "../x", "/x", "a\nb", "a/", "a//b", "e\u{301}", "é", &long];
    keys.iter().for_each(|key| vault.put(key, key));
    keys.iter().for_each(|key| vault.holds(key, key));
    assert_eq!(column(&vault.run("ls v --json").exits(0).json()["objects"], "key"), keys);
    vault.run("ls v -0").exits(0).prints(keys.join("\0") + "\0");
    let lines = vault.keys("");
    assert_eq!((lines.len(), &*lines[0], &*lines[4]), (keys.len(), r"\u{1b}[2J", r"a\nb"));
    assert!(!vault.run_with("get v", &["\x1b[31m"]).exits(4).errors().contains('\x1b'));
    vault.run_with("put v", &["", "input"]).exits(2).says("key");
}

#[test]
fn settle_commits_to_a_quorum_and_changes_no_key() {
    let vault = Vault::fvy();
    vault.put("k", "bytes");
    let (keys, node) = (vault.run("ls v --json").json(), vault.snapshot("d0"));
    assert_eq!(vault.run("settle v --json").exits(0).json(), json!({ "settled": true }));
    assert_ne!(vault.snapshot("d0"), node);
    assert_eq!(vault.run("ls v --json").json(), keys);
    vault.unplug(&[2, 3]);
    vault.run("settle v").exits(5);
}
