//! `init`, `attach`, usage and help.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::vault::{Vault, column, noise};

#[test]
fn init_without_nodes_makes_seven_and_says_that_they_share_a_disk() {
    let vault = Vault::empty();
    vault.run("init v").exits(0).says("simplex:3").says("warning:").says("disk");
    let status = vault.run("status v --json").exits(0).json();
    assert_eq!(column(&status["nodes"], "state"), ["online"; 7]);
    assert_eq!(status["nodes"][6]["name"], "node-6");
    assert_eq!((&status["survives"], &status["survives_domains"]), (&3.into(), &0.into()));

    vault.put("k", "bytes");
    vault.rename("v", "moved");
    vault.run("get moved k").exits(0).prints("bytes");
}

#[test]
fn init_takes_the_layout_that_plan_advises() {
    let vault = Vault::empty();
    let advice = vault.run("plan --nodes 5 --json").exits(0).json();
    let created = vault.run("init v a b c d e --json").exits(0).json();
    assert_eq!(created["layout"], advice["layouts"][0]["spec"]);
    assert_eq!(created["survives"], 2);
}

#[test]
fn nodes_are_relative_to_where_init_was_run() {
    let vault = Vault::fvy();
    vault.put("k", "bytes");
    assert!(vault.path("d3/duplet.node").exists());
    vault.shell("cd d0 && duplet get ../v k").exits(0).prints("bytes");
}

#[test]
fn a_refused_init_changes_nothing() {
    let vault = Vault::empty();
    vault.run("init v a b c --layout nonsense").exits(2).says("simplex");
    vault.run("init v a b c --layout fvy").exits(2).says("4 nodes");
    vault.run("init v a b a --layout simplex:2").exits(2);
    vault.run("init v a b a/inner --layout simplex:2").exits(2).says("inside");
    assert_eq!(fs::read_dir(vault.path("")).unwrap().count(), 0);

    let vault = Vault::fvy();
    vault.put("k", "bytes");
    vault.run("init v").exits(2).says("already");
    vault.run("init other d0 d1 d2 d3 --layout fvy").exits(2).says("attach");
    vault.holds("k", "bytes");
}

#[test]
fn attach_takes_the_nodes_in_any_order() {
    let vault = Vault::fvy();
    vault.put("k", "bytes");
    fs::remove_dir_all(vault.path("v")).unwrap();
    vault.run("ls v").exits(2).says("duplet.toml").says("attach");
    vault.run("attach v d2 d0 stray d3 d1").exits(0).says("4 nodes").says("not used");
    vault.holds("k", "bytes");
    let status = vault.run("status v --json").exits(0).json();
    assert!(status["nodes"][2]["location"].as_str().unwrap().ends_with("d2"), "{status}");

    vault.run("attach w nowhere").exits(5).says("mounted");
    assert!(!vault.path("w/duplet.toml").exists());
}

#[test]
fn attach_counts_only_the_nodes_that_it_is_given_and_says_which_domains_lapse() {
    let vault = Vault::fvy();
    let nodes = "nodes = [\"../d0\", \"../d1\", \"../d2\", \"../d3\"]\n";
    vault.write("v/duplet.toml", format!("{nodes}[domains]\n\"../d1\" = \"dock\"\n"));
    vault.run("attach v d0 d2 d3").exits(0).says("redundancy is short").says("its domain");
    vault.run("status v").exits(3).says("duplet attach");
}

#[test]
fn a_node_under_a_folder_that_does_not_exist_gets_a_warning() {
    let vault = Vault::fvy();
    vault.run("add v mistyped/node").exits(0).says("\"mistyped\" does not exist");
    vault.run("init w a b typo/c").exits(0).says("\"typo\" does not exist");
}

#[test]
fn attach_keeps_a_file_that_it_cannot_read() {
    let vault = Vault::fvy();
    vault.write("v/duplet.toml", "[domians]\n");
    vault.run("attach v d0 d1 d2 d3").exits(0).says("domians").says("duplet.toml.old");
    assert_eq!(fs::read(vault.path("v/duplet.toml.old")).unwrap(), b"[domians]\n");
    vault.run("status v").exits(0);
}

#[test]
fn a_wrong_setting_is_named() {
    let vault = Vault::fvy();
    vault.write("v/duplet.toml", "nodse = []");
    let refusal = vault.run("status v --json").exits(2).says("nodse").says("duplet.toml").json();
    assert_eq!(refusal["error"]["kind"], "invalid_input");
}

#[test]
fn wrong_usage_is_an_error_in_json_too() {
    let vault = Vault::empty();
    let lines = ["put v", "get -r v p", "rm v", "put v k f --delete", "put v k f --stale-ok"];
    for line in lines.into_iter().chain(["ls v --lock-wait soon", "get v k --range 5", "fly"]) {
        let refusal = vault.run(&format!("{line} --json")).exits(2).says("--help").json();
        assert_eq!(refusal["error"]["kind"], "invalid_input", "{line}");
    }
}

#[test]
fn help_and_completions() {
    let vault = Vault::empty();
    vault.run("--help").exits(0).says("Exit codes");
    vault.run("replace --help").exits(0).says("duplet replace vault node-2");
    for shell in ["bash", "zsh", "fish"] {
        vault.run(&format!("completions {shell}")).exits(0).says("rebalance").says("bwlimit");
    }
}

/// The paths at and below `name` whose permissions are not these.
fn with_other_modes(vault: &Vault, name: &str, folders: u32, files: u32) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in walkdir::WalkDir::new(vault.path(name)) {
        let entry = entry.unwrap();
        let wanted = if entry.file_type().is_dir() { folders } else { files };
        if entry.metadata().unwrap().permissions().mode() & 0o777 != wanted {
            found.push(entry.into_path());
        }
    }
    found
}

#[test]
fn a_private_store_stays_private_as_nodes_come_and_go() {
    let vault = Vault::empty();
    vault.write("input", noise(1, 100_000));
    let script = "umask 0 && mkdir a e && duplet init v a b c --private && duplet put v k input \
                  && duplet add v d e && rm -r b && duplet replace v node-1 \
                  && duplet replace v node-2 --with f";
    vault.shell(script).exits(0);
    for node in ["a", "b", "d", "e", "f"] {
        assert_eq!(with_other_modes(&vault, node, 0o700, 0o600), Vec::<PathBuf>::new());
    }
}

#[test]
fn a_strict_umask_does_not_shut_others_out_of_a_store_that_they_could_read() {
    let vault = Vault::empty();
    vault.write("input", noise(1, 100_000));
    let script = "umask 022 && duplet init v && umask 077 && duplet put v k input \
                  && duplet add v v/more/node && duplet compact v";
    vault.shell(script).exits(0);
    assert_eq!(with_other_modes(&vault, "v", 0o755, 0o644), Vec::<PathBuf>::new());
}

#[test]
fn a_folder_that_is_everyones_is_not_made_private() {
    let vault = Vault::empty();
    vault.write("a/notes.txt", "someone's");
    vault.shell("chmod 1777 a && duplet init v a b c --private").exits(1).says("of its own");
    assert_eq!(vault.path("a").metadata().unwrap().permissions().mode() & 0o7777, 0o1777);
}

#[test]
fn a_node_is_known_again_behind_a_folder_that_does_not_exist() {
    Vault::empty().run("init v a b missing/../a").exits(2).says("same place");
}

#[test]
fn attach_overwrites_neither_another_stores_list_nor_one_that_was_put_aside() {
    let vault = Vault::fvy();
    vault.run("init w a b c").exits(0);
    let list = vault.read("w/duplet.toml");
    vault.write("w/duplet.toml.old", "from last year");
    vault.run("attach w d0 d1 d2 d3").exits(0).says("another store").says("duplet.toml.old.2");
    assert_eq!(vault.read("w/duplet.toml.old"), b"from last year");
    assert_eq!(vault.read("w/duplet.toml.old.2"), list);
}

#[test]
fn attach_lists_a_disk_that_was_replaced() {
    let vault = Vault::fvy();
    vault.put("k", noise(1, 100_000));
    vault.run("replace v node-1 --with new").exits(0);
    vault.run("attach v d1 d0 new d2 d3").exits(0).says("4 nodes");
    assert!(String::from_utf8(vault.read("v/duplet.toml")).unwrap().contains("d1\""));
    vault.holds("k", noise(1, 100_000));
}

#[test]
fn init_leaves_a_node_to_the_process_that_has_it() {
    let vault = Vault::empty();
    fs::create_dir(vault.path("b")).unwrap();
    let other = fs::File::open(vault.path("b")).unwrap();
    other.lock().unwrap();
    assert_eq!(vault.run("init v a b c --json").json()["error"]["kind"], "busy");
    assert!(!vault.path("a/duplet.node").exists());
    other.unlock().unwrap();
    vault.run("init v a b c").exits(0);
}

#[test]
fn likely_slips_are_warned_of_and_ordinary_commands_are_not() {
    let vault = Vault::empty();
    ["m/a/lost+found/x", "m/b/x", "m/c/x", "pictures/cat"]
        .iter()
        .for_each(|it| vault.write(it, ""));
    let plain = vault.run("init v m/a m/b/v m/c/v").exits(0).errors();
    assert!(!plain.contains("not empty") && !plain.contains("named like"), "{plain}");
    vault.run("init m/a/w m/b/w m/c/w").says("named like the nodes");
    vault.run("init x pictures x2 x3").exits(0).says("is not empty: it holds \"cat\"");
    vault.run("add v /dev/null").says("names a device");
    vault.write("other/dog", "");
    vault.run("replace v node-0 --with other").exits(0).says("is not empty");

    vault.write("tree/file", "");
    assert!(!vault.run("put -r v home/ tree").exits(0).errors().contains("the mount"));
    for prefix in ["/home", "./home", "a//b"] {
        vault.run(&format!("put -r v {prefix} tree")).exits(0).says("the mount will not show");
    }
    vault.run("snapshot create v s --expires 30").exits(2).says("30d for days");
    vault.run("status valut").exits(2).says("does not exist");
    vault.run("status m/b/v").exits(2).says("one of a store's nodes");
}
