//! `put -r`.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::vault::{Vault, column, noise, zero_from};

pub fn counts(report: &Value) -> [u64; 3] {
    ["files", "unchanged", "deleted"].map(|field| report[field].as_u64().unwrap())
}

/// A store whose prefix `t` holds the directory `t`.
pub fn saved(files: &[&str]) -> Vault {
    let vault = Vault::fvy();
    files.iter().for_each(|name| vault.write(format!("t/{name}"), name));
    vault.run("put -r v t t").exits(0);
    vault
}

#[test]
fn modes_times_empty_folders_links_and_awkward_names_come_back() {
    let vault = Vault::fvy();
    let names: [&[u8]; 9] = [
        b"a.txt",
        b"a/b",
        b"a0",
        b"caf\xe9/\xff",
        b"caf\xef\xbf\xbdE9",
        b"line\nbreak",
        b"100%E9 \\x",
        b"private/key",
        b"sealed/in/file",
    ];
    for name in names {
        vault.write(vault.path("t").join(OsStr::from_bytes(name)), name);
    }
    vault.write("t/large", noise(1, 2_500_000));
    let script = "cd t && mkdir -p empty/inner && : > nothing && chmod 700 private && \
        chmod 400 private/key && chmod 4755 a0 && chmod 1777 empty && chmod 750 . && \
        ln -s a.txt link && ln -s /no/such/place dangling && ln -s .. loop && \
        touch -t 196501020304 a.txt a && touch -t 210001020304 a0 && chmod 555 sealed/in";
    vault.shell(script).exits(0);

    assert_eq!(counts(&vault.run("put -r v t/ t --json").exits(0).json()), [14, 0, 0]);
    vault.unplug(&[0, 3]);
    vault.holds_tree("t", "t");
    vault.plug_in(&[0, 3]);
    vault.holds("t/100%E9 \\x", "100%E9 \\x");
    assert_eq!(counts(&vault.run("put -r v t t --delete --json").exits(0).json()), [0, 14, 0]);
    vault.shell("chmod -R u+w t restored").exits(0);
}

#[test]
fn ls_shows_a_folder_only_if_it_is_empty() {
    let vault = saved(&["a/b"]);
    vault.shell("mkdir t/empty && duplet put -r v t t").exits(0);
    assert_eq!(vault.keys("t"), ["t/a/b", "t/empty/"]);
    assert_eq!(vault.keys("t --all"), ["t/", "t/a/", "t/a/b", "t/empty/"]);
}

#[test]
fn an_unchanged_tree_is_neither_read_nor_written() {
    let vault = saved(&["same", "sub/other"]);
    let before = vault.snapshot("d0");
    assert_eq!(counts(&vault.run("put -r v t t --json").exits(0).json()), [0, 2, 0]);
    assert_eq!(vault.snapshot("d0"), before);

    // Without its change time, only a read could tell that this file has changed.
    let time = vault.path("t/same").metadata().unwrap().modified().unwrap();
    vault.write("t/same", "SAME");
    File::open(vault.path("t/same")).unwrap().set_modified(time).unwrap();
    let put =
        |flags: &str| counts(&vault.run(&format!("put -r v t t --json {flags}")).exits(0).json());
    assert_eq!((put("--ignore-inode"), vault.snapshot("d0")), ([0, 2, 0], before));
    vault.holds("t/same", "same");

    assert_eq!(put("--ignore-inode --force"), [2, 0, 0]);
    vault.holds("t/same", "SAME");
}

#[test]
fn a_new_size_time_or_mode_is_stored() {
    let vault = saved(&["size", "time", "mode", "same"]);
    let script = "cd t && cp -p size ../was && echo >> size && touch -r ../was size && \
        touch -t 200001010000 time && chmod 600 mode";
    vault.shell(script).exits(0);
    assert_eq!(counts(&vault.run("put -r v t t --json").exits(0).json()), [3, 1, 0]);
    vault.holds_tree("t", "t");
}

#[test]
fn keys_go_only_with_delete_and_only_under_the_prefix() {
    let vault = saved(&["a", "gone/b", "kept", "z"]);
    ["t", "t-2019/a", "t0"].iter().for_each(|key| vault.put(key, key));
    vault.shell("cd t && rm -r a gone z && mkdir a && echo > a/inner").exits(0);
    assert_eq!(counts(&vault.run("put -r v t t --json").exits(0).json()), [1, 1, 0]);
    vault.holds("t/gone/b", "gone/b");
    assert_eq!(counts(&vault.run("put -r v t t --delete --json").exits(0).json()), [0, 2, 4]);
    assert_eq!(vault.keys(""), ["t", "t-2019/a", "t/a/inner", "t/kept", "t0"]);
}

#[test]
fn an_empty_source_deletes_nothing() {
    let vault = saved(&["a", "b/c"]);
    for script in ["rm -r t/*", "mkdir t/lost+found", "mkdir t/b"] {
        vault.shell(script).exits(0);
        vault.run("put -r v t t --delete").exits(6).says("not mounted");
        vault.holds("t/a", "a");
        vault.holds("t/b/c", "b/c");
    }
    vault.run("put -r v t no-such-directory --delete").exits(1);
    vault.holds("t/a", "a");
}

#[cfg(target_os = "linux")]
#[test]
fn a_read_error_keeps_only_what_could_not_be_read() {
    // Permissions do not stop root, but a path beyond the system's limit does.
    let (root, long) = ("./".repeat(1990) + "t", "n".repeat(200));
    for (unreadable, failed) in [(long.clone(), ""), (format!("{long}/inner"), "/")] {
        let vault = saved(&["gone", &unreadable, "open/gone", "open/kept"]);
        vault.shell("rm t/gone t/open/gone && echo > t/z").exits(0);
        let report = vault.run(&format!("put -r v t {root} --delete --json")).exits(6).json();
        assert_eq!(counts(&report), [1, 1, 2]);
        assert_eq!(column(&report["failed"], "key"), [format!("t/{long}{failed}")]);
        assert_eq!(vault.keys("t"), [&format!("t/{unreadable}"), "t/open/kept", "t/z"]);
    }
}

#[test]
fn a_folder_keeps_its_copy_until_what_took_its_name_is_stored() {
    let vault = saved(&["x/inner", "z"]);
    vault.shell("rm -r t/x && mkfifo t/x").exits(0);
    vault.run("put -r v t t --delete").exits(6);
    vault.holds("t/x/inner", "x/inner");
}

#[test]
fn a_file_that_became_a_folder_comes_back_as_that_and_so_does_the_reverse() {
    let vault = saved(&["x", "x.txt"]);
    vault.shell("mkdir folder && echo new > folder/inner").exits(0);
    // From the third round on, the store has both already, and neither has changed.
    for (away, back) in [("file", "folder"), ("folder", "file")].repeat(2) {
        vault.rename("t/x", away);
        vault.rename(back, "t/x");
        vault.run("put -r v t t").exits(0);
        vault.holds_tree("t", "t");
        vault.run("get -r v t restored").exits(0).says(&format!("had become a {back}"));
        assert_eq!(vault.keys("t"), ["t/x", "t/x.txt", "t/x/inner"]);
    }
    assert_eq!(counts(&vault.run("put -r v t t --json").exits(0).json()), [0, 2, 0]);
}

#[test]
fn an_unchanged_file_that_the_store_has_lost_is_stored_again() {
    let vault = saved(&["fine"]);
    vault.write("t/lost", noise(1, 2_000_000));
    vault.run("put -r v t t").exits(0);
    (0..4).flat_map(|node| vault.shards(node)).for_each(|shard| zero_from(&shard, 500_000));
    vault.run("scrub v").exits(1);
    assert_eq!(counts(&vault.run("put -r v t t --json").exits(0).json()), [1, 1, 0]);
    vault.holds_tree("t", "t");
    vault.run("status v").exits(0);
}

#[test]
fn what_cannot_be_stored_is_listed_at_the_end() {
    let vault = Vault::fvy();
    let deep = format!("t/{}", format!("{}/", "d".repeat(250)).repeat(5));
    vault.write(format!("{deep}file"), "too deep");
    vault.write("t/z", "z");
    vault.shell("mkfifo t/pipe").exits(0);
    let report = vault.run("put -r v t t --json").exits(6).says("1,024").says("t/pipe").json();
    assert_eq!(column(&report["failed"], "key"), [&deep, "t/pipe"]);
    vault.holds("t/z", "z");
}

#[test]
fn a_file_that_changes_while_it_is_read_keeps_its_old_version() {
    let vault = saved(&["log"]);
    vault.write("t/log", noise(1, 16_000_000));
    vault.write("t/z", "z");
    let done = AtomicBool::new(false);
    let (tree, single) = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut log = File::options().append(true).open(vault.path("t/log")).unwrap();
            while !done.load(Relaxed) && log.metadata().unwrap().len() < 16_600_000 {
                log.write_all(b".").unwrap();
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
        });
        let runs = (vault.run("put -r v t t --json"), vault.run("put v t/log t/log"));
        done.store(true, Relaxed);
        runs
    });
    let failed = &tree.exits(6).json()["failed"][0];
    assert_eq!((&failed["key"], &failed["kind"]), (&json!("t/log"), &json!("changed")));
    single.exits(1).says("changed while it was read");
    vault.holds("t/log", "log");
    vault.holds("t/z", "z");
}

#[test]
fn the_store_is_not_stored_in_itself() {
    let vault = Vault::fvy();
    vault.write("file", "bytes");
    vault.run_with("put -r v", &["", "."]).exits(0).says("a node of this store");
    assert_eq!(vault.keys(""), ["file", "v/duplet.toml"]);
}

#[test]
fn many_small_files_share_a_few_packs() {
    let vault = Vault::fvy();
    (0..9000).for_each(|n| vault.write(format!("t/{}/{n}", n % 7), noise(n, 100)));
    assert_eq!(counts(&vault.run("put -r v t t --json").exits(0).json()), [9000, 0, 0]);
    assert!(vault.files("d0").len() < 90, "{:?}", vault.files("d0"));
    vault.holds("t/4/8999", noise(8999, 100));
    assert_eq!(vault.run("rm -r v t --json").exits(0).json()["deleted"], 9008);
    assert_eq!(vault.keys("--all"), [""; 0]);
}
