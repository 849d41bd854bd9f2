//! `get -r`.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};

use serde_json::json;

use crate::vault::{Vault, column, noise, zero_from};

#[test]
fn identical_files_are_skipped_and_differing_ones_need_overwrite() {
    let vault = Vault::fvy();
    ["same", "rotten", "longer", "gone"].iter().for_each(|n| vault.write(format!("t/{n}"), "abc"));
    vault.shell("ln -s same t/link && duplet put -r v t t && duplet get -r v t out").exits(0);
    let inode = || vault.path("out/same").metadata().unwrap().ino();
    let (first_inode, time) = (inode(), vault.path("t/rotten").metadata().unwrap().modified());
    vault.write("out/rotten", "abd");
    File::open(vault.path("out/rotten")).unwrap().set_modified(time.unwrap()).unwrap();
    vault.write("out/longer", "abcd");
    vault.write("out/mine", "not in the store");
    fs::remove_file(vault.path("out/gone")).unwrap();

    let report = vault.run("get -r v t out --json").exits(6).says("--overwrite").json();
    assert_eq!(column(&report["failed"], "key"), ["t/longer", "t/rotten"]);
    assert_eq!((&report["files"], &report["unchanged"]), (&json!(1), &json!(2)));
    assert_eq!((vault.read("out/rotten"), vault.read("out/gone")), (b"abd".into(), b"abc".into()));

    assert_eq!(vault.run("get -r v t out --overwrite --json").exits(0).json()["files"], 2);
    assert_eq!(
        (vault.read("out/rotten"), vault.read("out/longer")),
        (b"abc".into(), b"abc".into())
    );
    assert_eq!((inode(), vault.files("out").len()), (first_inode, 5));
}

#[test]
fn no_key_writes_outside_the_target() {
    let vault = Vault::fvy();
    let absolute = format!("t/{}", vault.path("jail/absolute").display());
    let bad =
        ["t", "t/.", "t/..", "t/../escaped", "t/./a", &absolute, "t/a/../../up", "t/a//b", "t/z/"];
    bad.iter().chain(&["t/fine"]).for_each(|key| vault.put(key, "bytes"));
    let report = vault.run("get -r v t jail/out --overwrite --json").exits(6).json();
    assert_eq!(column(&report["failed"], "key"), bad);
    assert_eq!(vault.files("jail"), [vault.path("jail/out/fine")]);
}

#[test]
fn a_restored_link_is_never_followed() {
    let vault = Vault::fvy();
    vault.shell("mkdir t outside && ln -s ../outside t/door && duplet put -r v t t").exits(0);
    vault.put("t/door.txt", "sorts between the link and what is behind it");
    vault.put("t/door/planted", "bytes");
    let outside = vault.snapshot("outside");
    for flags in ["", "", "--overwrite"] {
        let report = vault.run(&format!("get -r v t out --json {flags}")).exits(6).json();
        assert_eq!(column(&report["failed"], "key"), ["t/door/planted"]);
        assert!(vault.path("out/door").is_symlink());
        assert_eq!(vault.snapshot("outside"), outside);
    }
    // The way out that the message gives.
    vault.run("get -r v t/door/ elsewhere").exits(6);
    assert_eq!(vault.read("elsewhere/planted"), b"bytes");
}

#[test]
fn links_that_were_there_already_are_never_followed() {
    let vault = Vault::fvy();
    ["folder/file", "soft", "hard", "dangling"]
        .iter()
        .for_each(|n| vault.write(format!("t/{n}"), "new"));
    vault.shell("chmod 711 t/folder && duplet put -r v t t && mkdir out").exits(0);
    vault.write("outside/file", "old");
    symlink("../outside", vault.path("out/folder")).unwrap();
    symlink("../outside/file", vault.path("out/soft")).unwrap();
    symlink("../outside/created", vault.path("out/dangling")).unwrap();
    fs::hard_link(vault.path("outside/file"), vault.path("out/hard")).unwrap();
    let outside = vault.snapshot("outside");

    let report = vault.run("get -r v t out --json").exits(6).says("never followed").json();
    assert_eq!(report["files"], 0);
    assert_eq!(vault.snapshot("outside"), outside);

    vault.run("get -r v t out --overwrite").exits(0);
    assert_eq!(vault.snapshot("outside"), outside);
    assert!(vault.snapshot("out").into_iter().skip(1).eq(vault.snapshot("t").into_iter().skip(1)));
}

#[test]
fn an_existing_target_keeps_its_mode_and_its_folders() {
    let vault = Vault::fvy();
    vault.write("t/name", "a file");
    vault.write("out/name/precious", "in a folder");
    vault.shell("chmod 777 t && chmod 700 out && duplet put -r v t t").exits(0);
    vault.run("get -r v t out --overwrite").exits(6).says("is a folder");
    assert_eq!(vault.path("out").metadata().unwrap().mode() & 0o777, 0o700);
    assert_eq!(vault.files("out"), [vault.path("out/name/precious")]);
}

#[test]
fn a_lost_file_is_listed_and_the_others_are_restored() {
    let vault = Vault::fvy();
    vault.put("t/lost", noise(1, 2_000_000));
    (0..4).flat_map(|node| vault.shards(node)).for_each(|shard| zero_from(&shard, 500_000));
    vault.run("get -r v t out").exits(1);
    vault.put("t/z", "fine");
    vault.write("out/lost", "an older copy");
    let report = vault.run("get -r v t out --overwrite --json").exits(6).json();
    assert_eq!(column(&report["failed"], "kind"), ["corrupt"]);
    assert_eq!(vault.files("out"), [vault.path("out/lost"), vault.path("out/z")]);
    assert_eq!(vault.read("out/lost"), b"an older copy");
}

#[test]
fn stale_ok_saves_what_can_be_read_and_lists_the_rest() {
    let (vault, bytes) = (Vault::fvy(), noise(1, 2_000_000));
    vault.put("t/coded", &bytes);
    vault.put("t/small", "in every node's catalog");
    vault.unplug(&[0, 1, 2]);
    let refusal = vault.run("get -r v t out --json").exits(5).says("--stale-ok").json();
    assert_eq!(refusal["error"]["kind"], "no_quorum");

    let run = vault.run("get -r v t out --stale-ok --json").exits(6).says("warning: too few");
    assert_eq!(column(&run.json()["failed"], "key"), ["t/coded"]);
    assert_eq!(vault.files("out"), [vault.path("out/small")]);
    assert_eq!(vault.read("out/small"), b"in every node's catalog");
    assert_eq!(vault.keys("--stale-ok"), ["t/coded", "t/small"]);
    let status = vault.run("status v --stale-ok --json").exits(1).json();
    assert_eq!((&status["unreadable"], &status["current"]), (&json!(["t/coded"]), &json!(false)));
}

#[test]
fn overwrite_puts_a_file_in_the_place_of_an_empty_folder() {
    let vault = Vault::fvy();
    vault.put("t/name", "a file");
    fs::create_dir_all(vault.path("out/name")).unwrap();
    vault.run("get -r v t out").exits(6).says("is a folder");
    vault.run("get -r v t out --overwrite").exits(0);
    assert_eq!(vault.read("out/name"), b"a file");
}

#[test]
fn two_keys_for_one_name_are_listed_on_every_run() {
    let vault = Vault::fvy();
    // The second spells the bytes of the first as escapes.
    let (plain, escaped) = ("t/caf\u{e9}", "t/caf\u{fffd}C3\u{fffd}A9");
    [plain, escaped].iter().for_each(|key| vault.put(key, key));
    for flags in ["--overwrite", "--overwrite", ""] {
        let run = vault.run(&format!("get -r v t out --json {flags}")).exits(6).says("one name");
        assert_eq!(column(&run.json()["failed"], "key"), [escaped]);
        assert_eq!(vault.read("out/caf\u{e9}"), plain.as_bytes());
        assert_eq!(vault.snapshot("out").len(), 2);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn names_that_only_look_alike_are_all_restored() {
    let vault = Vault::fvy();
    for name in ["README", "readme", "Docs/a", "docs/a", "caf\u{e9}", "cafe\u{301}", "cafe."] {
        vault.write(format!("t/{name}"), name);
    }
    vault.run("put -r v t t").exits(0);
    vault.holds_tree("t", "t");
}
