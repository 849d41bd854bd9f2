//! `put -r --delete`: large deletes, full stores, and changes that others make meanwhile.

use std::fs;
use std::os::unix::net::UnixListener;

use crate::paused::Paused;
use crate::save::{counts, saved};
use crate::vault::{Vault, noise, wait_until};

/// A store with room for about `megabytes` of data.
fn small_store(megabytes: usize) -> Vault {
    let vault = Vault::new("simplex:2", 3);
    let mut settings = String::from_utf8(vault.read("v/duplet.toml")).unwrap();
    let parsed: toml_edit::DocumentMut = settings.parse().unwrap();
    settings += "\n[capacity]\n";
    for node in parsed["nodes"].as_array().unwrap() {
        settings += &format!("{:?} = \"{} kB\"\n", node.as_str().unwrap(), megabytes * 500);
    }
    vault.write("v/duplet.toml", settings);
    vault
}

fn write_files(vault: &Vault, folder: &str, seed: u64, files: u64, bytes: usize) {
    (0..files).for_each(|n| vault.write(format!("{folder}/{n}"), noise(seed + n, bytes)));
}

#[test]
fn deleting_more_than_half_of_the_files_is_announced_even_when_quiet() {
    let vault = saved(&["a", "b", "c/d", "e", "f", "g"]);
    vault.shell("rm -r t/a t/b t/c").exits(0);
    assert_eq!(vault.run("put -r v t t --delete --quiet").exits(0).errors(), "");
    vault.shell("rm t/e t/f && touch t/new1 t/new2").exits(0);
    vault.run("put -r v t t --delete --quiet").exits(0).says("2 of the 3 files under \"t\"");

    let unset = vault.shell("duplet put -r v \"$UNSET\" t --delete --quiet").exits(0);
    unset.says("3 of the 3 files in the whole store, since the prefix is empty");
}

#[test]
fn nothing_was_changed_is_said_only_when_true() {
    let vault = small_store(3);
    vault.write("t/huge", noise(1, 5_000_000));
    // The first run stores only the folder, and the second a file that comes after the huge one.
    for (name, said) in [(None, "after 0 files"), (Some("t/z"), "after 1 file")] {
        name.into_iter().for_each(|name| vault.write(name, "fits"));
        let run = vault.run("put -r v t t").exits(6).says(said).says("it is full");
        assert!(!run.errors().contains("nothing was changed"), "{run}");
    }
    let before = vault.run("ls v --all --json").json();
    vault.run("put -r v t t").exits(5).says("nothing was changed");
    assert_eq!(vault.run("ls v --all --json").json(), before);
}

#[test]
fn a_full_mirror_deletes_to_make_room() {
    let vault = small_store(7);
    write_files(&vault, "t/old", 0, 4, 1_200_000);
    vault.put("other", "outside the prefix");
    vault.run("put -r v t t").exits(0);
    vault.shell("rm -r t/old").exits(0);
    write_files(&vault, "t/new", 10, 4, 1_200_000);
    let report = vault.run("put -r v t t --delete --force --json").exits(0).json();
    assert_eq!(counts(&report), [4, 0, 5]);
    vault.holds_tree("t", "t");
    vault.holds("other", "outside the prefix");
}

#[test]
fn a_full_mirror_takes_new_versions_a_few_at_a_time() {
    let vault = small_store(7);
    for seed in [0, 100] {
        write_files(&vault, "t", seed, 4, 1_200_000);
        assert_eq!(counts(&vault.run("put -r v t t --delete --json").exits(0).json()), [4, 0, 0]);
    }
    vault.holds_tree("t", "t");
}

#[test]
fn a_full_mirror_compacts_what_its_deletes_leave_in_shared_packs() {
    // The safety snapshot must give way.
    for (flags, words) in [("--no-snapshot", "compacting"), ("", "deleted to make room")] {
        let vault = small_store(7);
        write_files(&vault, "t", 0, 40, 100_000);
        vault.run("put -r v t t").exits(0);
        vault.shell("rm t/*[1-9]").exits(0);
        vault.write("t/large", noise(1, 5_500_000));
        vault.run(&format!("put -r v t t --delete {flags}")).exits(0).says(words);
        vault.holds_tree("t", "t");
    }
}

#[test]
fn renamed_files_keep_a_copy_even_if_nothing_more_can_be_written() {
    let vault = small_store(7);
    write_files(&vault, "t/old", 0, 3, 1_200_000);
    vault.shell("touch -t 200001010000 t/old/* && duplet put -r v t t").exits(0);
    let settings = String::from_utf8(vault.read("v/duplet.toml")).unwrap();
    vault.write("v/duplet.toml", settings.replace("3500 kB", "100 kB"));
    // Only their bytes tell the files apart.
    vault.shell("cd t && mv old new && mv new/0 new/z").exits(0);
    assert_eq!(counts(&vault.run("put -r v t t --delete --json").exits(0).json()), [3, 0, 4]);
    vault.holds_tree("t", "t");
}

#[test]
fn a_full_mirror_deletes_nothing_that_it_could_not_see() {
    let vault = small_store(3);
    write_files(&vault, "t/x", 0, 1, 1_200_000);
    vault.run("put -r v t t").exits(0);
    vault.shell("rm -r t/x && mkfifo t/x").exits(0);
    vault.write("t/large", noise(1, 5_000_000));
    vault.run("put -r v t t --delete").exits(6).says("it is full");
    assert_eq!(vault.keys("t"), ["t/x/0"]);
}

/// Starts a mirror of `t`, and holds it at the note about the socket `t/m`.
fn paused_halfway(vault: &Vault) -> Paused {
    UnixListener::bind(vault.path("t/m")).unwrap();
    vault.write("t/first", "shows that the folder has been listed");
    let paused = Paused::start(vault, "put -r v t t --delete --json");
    wait_until(|| !vault.keys("t/first").is_empty());
    paused
}

#[test]
fn a_file_or_folder_that_goes_during_the_run_is_no_error() {
    let vault = saved(&["x/inner", "y", "z"]);
    let paused = paused_halfway(&vault);
    vault.shell("rm -r t/x t/y").exits(0);
    assert_eq!(counts(&paused.resume().exits(0).json()), [1, 1, 0]);
    assert_eq!(counts(&vault.run("put -r v t t --delete --json").exits(0).json()), [0, 2, 3]);
}

#[test]
fn a_source_that_goes_during_the_run_deletes_nothing() {
    let vault = saved(&["gone", "x/inner", "z"]);
    fs::remove_file(vault.path("t/gone")).unwrap();
    let paused = paused_halfway(&vault);
    vault.rename("t", "elsewhere");
    paused.resume().exits(6).says("unmounted or replaced while it was read");
    assert_eq!(vault.keys("t"), ["t/first", "t/gone", "t/x/inner", "t/z"]);
}

#[test]
fn a_key_that_another_process_puts_meanwhile_is_not_deleted() {
    let vault = saved(&["a-gone", "a-rewritten", "z"]);
    vault.shell("rm t/a-*").exits(0);
    let paused = paused_halfway(&vault);
    vault.put("t/a-rewritten", "newer");
    assert_eq!(counts(&paused.resume().exits(0).json()), [1, 1, 1]);
    assert_eq!(vault.keys("t"), ["t/a-rewritten", "t/first", "t/z"]);
}

#[test]
fn a_key_that_is_deleted_during_a_restore_is_no_error() {
    let vault = saved(&["a", "m"]);
    vault.shell("rm t/m && mkdir t/m && duplet put -r v t t").exits(0);
    vault.put("t/z", noise(1, 2_000_000));
    // It stops at the warning that `m` has become a folder.
    let paused = Paused::start(&vault, "get -r v t out");
    wait_until(|| vault.path("out").exists());
    vault.run("rm v t/z").exits(0);
    paused.resume().exits(0);
    assert_eq!(vault.files("out"), [vault.path("out/a")]);
}
