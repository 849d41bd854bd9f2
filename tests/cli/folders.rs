//! `cp`, `mv`, `du` and `ls --depth`.

use serde_json::json;

use crate::save::{counts, saved};
use crate::vault::{Vault, column, noise};

#[test]
fn a_key_is_copied_or_renamed_and_replaces_another_only_on_request() {
    let vault = Vault::fvy();
    ["a", "b", "dir/c"].iter().for_each(|key| vault.put(key, key));
    vault.run("cp v a copy").exits(0);
    vault.run("mv v a b").exits(1).says("\"b\" already exists").says("--overwrite");
    vault.holds("b", "b");
    vault.run("mv v a b --overwrite").exits(0);
    vault.run("mv v b dir/").exits(0);
    assert_eq!(vault.keys(""), ["copy", "dir/b", "dir/c"]);
    vault.holds("dir/b", "a");
    vault.run("mv v a z").exits(4);
    vault.run("mv v dir z").exits(4).says("--recursive");
    vault.run("mv v copy copy --overwrite").exits(2);
}

#[test]
fn a_prefix_is_copied_and_renamed_without_moving_data() {
    let vault = saved(&["a", "sub/b"]);
    vault.write("t/large", noise(1, 2_000_000));
    vault.shell("mkdir t/empty && duplet put -r v t t").exits(0);
    vault.put("t-2019/a", "another prefix");
    let shards = vault.shards(0);
    assert_eq!(vault.run("cp -r v t copy --json").exits(0).json()["files"], 3);
    vault.run("mv -r v t/ archive/t").exits(0).says("moved 3 files");
    assert_eq!((vault.keys("t --all"), vault.shards(0)), (vec![], shards));
    vault.holds("t-2019/a", "another prefix");
    vault.holds_tree("archive/t", "t");
    assert_eq!(counts(&vault.run("put -r v archive/t t --json").exits(0).json()), [0, 3, 0]);
    vault.run("rm -r v archive").exits(0);
    vault.holds_tree("copy", "t");

    vault.run_with("mv -r v copy", &[""]).exits(0);
    assert_eq!(vault.keys(""), ["a", "empty/", "large", "sub/b", "t-2019/a"]);
}

#[test]
fn a_move_that_cannot_be_done_whole_changes_nothing() {
    let vault = saved(&["a/a/x", "a/z", "b/y", "b/z"]);
    let before = vault.run("ls v --all --json").json();
    vault.run("mv -r v t/a t/b").exits(1).says("\"t/b/z\" already exists");
    vault.run("mv -r v t t/inner").exits(2).says("within");
    vault.run("cp -r v t t/").exits(2).says("within");
    vault.run("mv -r v t/a t --overwrite").exits(2).says("within");
    vault.run(&format!("mv -r v t {}", "n".repeat(1020))).exits(2).says("1,024");
    vault.run("mv -r v typo u").exits(4);
    assert_eq!(vault.run("ls v --all --json").json(), before);

    // Folders that both have are merged.
    vault.run("rm v t/b/z").exits(0);
    vault.run("mv -r v t/a t/b").exits(0);
    assert_eq!(vault.keys("--all"), ["t/", "t/b/", "t/b/a/", "t/b/a/x", "t/b/y", "t/b/z"]);
}

#[test]
fn a_move_keeps_which_of_a_file_and_a_folder_is_current() {
    let vault = saved(&["was-file", "was-folder/a"]);
    let script = "cd t && rm -r was-* && mkdir was-file && echo > was-folder && cd .. && \
        duplet put -r v t t && duplet mv -r v t u";
    vault.shell(script).exits(0);
    vault.holds_tree("u", "t");
}

#[test]
fn ls_stops_at_a_depth() {
    let vault = saved(&["a", "b/c/d", "b/e"]);
    ["t", "u/implied/x"].iter().for_each(|key| vault.put(key, key));
    assert_eq!(vault.keys("--depth 1"), ["t", "t/", "u/"]);
    assert_eq!(vault.keys("t --depth 1"), ["t", "t/a", "t/b/"]);
    assert_eq!(vault.keys("--depth 3"), ["t", "t/a", "t/b/c/", "t/b/e", "u/implied/x"]);
    assert_eq!(vault.keys("--depth 9"), vault.keys(""));
    assert_eq!(vault.keys("typo --depth 1"), [""; 0]);
    let listing = vault.run("ls v t/b --depth 1 --json").exits(0).json();
    assert_eq!(
        (column(&listing["objects"], "key"), &listing["folders"]),
        (vec!["t/b/e"], &json!(["t/b/c/"]))
    );
}

#[test]
fn du_counts_shared_data_once() {
    let vault = Vault::new("copies:3", 3);
    vault.write("input", noise(1, 2_000_000));
    vault.run("put v a/deep/x input --layout rs:2+1").exits(0);
    vault.put("a/y", noise(2, 1_500_000));
    vault.put("a-z", "small");
    vault.run("cp -r v a/deep b").exits(0);

    let all = vault.run("du v --json").exits(0).json();
    let figures = |it: &serde_json::Value| {
        json!([it["prefix"], it["objects"], it["bytes"], it["disk_bytes"]])
    };
    assert_eq!(figures(&all), json!(["", 4, 5_500_005, 7_500_015]));
    assert_eq!(figures(&all["folders"][0]), json!(["a/", 2, 3_500_000, 7_500_000]));
    assert_eq!(figures(&all["folders"][1]), json!(["b/", 1, 2_000_000, 0]));
    assert_eq!(column(&all["folders"][0]["layouts"], "layout"), ["rs:2+1", "copies:3"]);
    assert!(vault.shard_bytes(0..3).abs_diff(7_500_000) < 200_000);

    let deep = vault.run("du v --depth 2 --json").exits(0).json();
    assert_eq!(column(&deep["folders"], "prefix"), ["a/", "a/deep/", "b/"]);
    assert_eq!(figures(&vault.run("du v b --json").json()), json!(["b/", 1, 2_000_000, 3_000_000]));
    assert_eq!(vault.run("du v a/y --json").json()["bytes"], 1_500_000);
    vault.run("du v a").exits(0).says("a/deep/").says("(total)");
    vault.run("du v typo").exits(4);
}

#[test]
fn status_gives_the_bytes_of_each_layout_and_the_room_that_is_left() {
    let vault = Vault::new("copies:2", 3);
    let capacities = "[capacity]\nd0 = '100 MB'\nd1 = '10 MB'\nd2 = '10 MB'\n";
    let settings = String::from_utf8(vault.read("v/duplet.toml")).unwrap();
    let nodes = vault.path("").display().to_string();
    let capacities = capacities.replace("\nd", &format!("\n'{nodes}d")).replace(" = ", "' = ");
    vault.write("v/duplet.toml", settings + &capacities);
    let free_bytes = || vault.run("status v --json").json()["free_bytes"].as_u64().unwrap();
    // Each copy on the large node needs one on a small node.
    assert!((18_000_000..=20_000_000).contains(&free_bytes()), "{}", free_bytes());

    let before = free_bytes();
    vault.put("plain", crate::vault::noise(1, 2_000_000));
    assert!((1_900_000..2_200_000).contains(&(before - free_bytes())));
    vault.run("put v safe input --layout copies:3").exits(0);
    vault.run("cp v safe copy").exits(0);
    vault.run("put v safer input --layout copies:3").exits(0);
    let expected = serde_json::json!([
        { "layout": "copies:3", "bytes": 4_000_000 },
        { "layout": "copies:2", "bytes": 2_000_000 },
    ]);
    assert_eq!(vault.run("status v --json").json()["layouts"], expected);
    vault
        .run("status v")
        .says("stored as 3.81 MiB in copies:3, 1.91 MiB in copies:2")
        .says("room for");
}
