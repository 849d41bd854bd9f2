//! `put -r` from a source whose disks come and go.

use std::os::unix::net::UnixListener;

use duplet::{Batch, Condition, PutOptions, Store};

use crate::mount::Mount;
use crate::paused::Paused;
use crate::vault::{Vault, column, noise, wait_until};

const MIRROR: &str = "put -r v t t --delete --quiet --json";

/// Asserts that a mirror leaves out just the folder `key`.
#[track_caller]
fn keeps(vault: &Vault, key: &str) {
    let before = vault.run(&format!("ls v {key} --all --json")).json();
    let report = vault.run(MIRROR).exits(6).says("--forget-mount=").json();
    assert_eq!(column(&report["failed"], "key"), [key]);
    assert_eq!(vault.run(&format!("ls v {key} --all --json")).json(), before);
}

#[test]
#[ignore = "needs root"]
fn the_keys_of_a_disk_that_is_away_are_kept_until_it_is_forgotten() {
    for is_bind in [false, true] {
        let vault = Vault::fvy();
        let disk = match is_bind {
            true => Mount::bind(&vault, "disk", "t/in/media"),
            false => Mount::tmpfs(&vault, "t/in/media"),
        };
        ["gone", "note", "in/media/a", "in/media/sub/b"].iter().for_each(|name| {
            vault.write(format!("t/{name}"), name);
        });
        vault.run(MIRROR).exits(0);
        drop(disk);

        vault.run("put -r v t t --quiet").exits(0).says("not mounted");
        vault.shell("rm t/gone").exits(0);
        keeps(&vault, "t/in/media/");
        assert_eq!(vault.keys("t"), ["t/in/media/a", "t/in/media/sub/b", "t/note"]);

        vault.write("t/in/media/a", "written to the bare mount point");
        vault.run("put -r v t t").exits(6);
        keeps(&vault, "t/in/media/");
        vault.rename("t/in", "aside");
        keeps(&vault, "t/in/media/");
        assert_eq!(vault.keys("t/in --all")[0], "t/in/");

        vault.rename("aside", "t/in");
        vault.run(&format!("{MIRROR} --forget-mount=t/in/media")).exits(0);
        vault.run(MIRROR).exits(0);
        vault.holds_tree("t", "t");
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_returns_is_mirrored_as_before() {
    let vault = Vault::fvy();
    ["t/note", "disk/a", "disk/b"].iter().for_each(|name| vault.write(name, name));
    let disk = Mount::bind(&vault, "disk", "t/media");
    vault.run(MIRROR).exits(0);
    drop(disk);
    // A container is given a bind mount whether or not the disk is behind it.
    let bare = Mount::bind(&vault, "bare", "t/media");
    vault.run(MIRROR).exits(6).says("has no files");
    assert_eq!(vault.keys("t/media"), ["t/media/a", "t/media/b"]);
    drop(bare);

    let _disk = Mount::bind(&vault, "disk", "t/media");
    vault.shell("rm disk/a").exits(0);
    vault.run(MIRROR).exits(0);
    vault.holds_tree("t", "t");
    vault.shell("rm disk/b").exits(0);
    vault.run(&format!("{MIRROR} --forget-mount=t/media")).exits(0);
    vault.holds_tree("t", "t");
}

#[test]
#[ignore = "needs root"]
fn a_source_at_or_below_a_bare_mount_point_changes_nothing() {
    for source in ["mnt", "mnt/photos"] {
        let vault = Vault::fvy();
        let disk = Mount::tmpfs(&vault, "mnt");
        ["a", "b"].iter().for_each(|name| vault.write(format!("{source}/{name}"), name));
        vault.shell(&format!("ln -s {source} t")).exits(0);
        vault.run(MIRROR).exits(0);
        drop(disk);
        vault.write(format!("{source}/a"), "written to the bare mount point");
        keeps(&vault, "t/");

        vault.run(&format!("{MIRROR} --forget-mount=t")).exits(0);
        vault.run(MIRROR).exits(0);
        vault.holds_tree("t", source);
    }
}

/// Puts the folder `key` again as release 1 does, with no word of mounts.
fn forget_attribute(vault: &Vault, key: &str) {
    let store = Store::open(vault.path("v")).unwrap();
    let stamp = store.info(key).unwrap().attributes()["duplet.stat"].clone();
    let writer = store.writer(PutOptions::new().attribute("duplet.stat", stamp)).unwrap();
    let mut batch = Batch::new();
    batch.put(key, writer.finish().unwrap(), Condition::Always);
    store.commit(batch).unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_tree_of_release_1_is_guarded_too() {
    let vault = Vault::fvy();
    ["t/note", "t/emptied/a", "disk/a"].iter().for_each(|name| vault.write(name, name));
    let disk = Mount::bind(&vault, "disk", "t/media");
    vault.shell("touch -t 200001010000 disk").exits(0);
    vault.run(MIRROR).exits(0);
    ["t/emptied/", "t/media/"].iter().for_each(|key| forget_attribute(&vault, key));
    drop(disk);
    // The clock that dates files is coarse.
    std::thread::sleep(std::time::Duration::from_millis(50));
    vault.shell("rm t/emptied/a").exits(0);
    keeps(&vault, "t/media/");
    assert_eq!(vault.keys("t"), ["t/emptied/", "t/media/a", "t/note"]);

    // A run that sees the disk marks the folder, though nothing else about it has changed.
    let disk = Mount::bind(&vault, "disk", "t/media");
    vault.run(MIRROR).exits(0);
    drop(disk);
    vault.shell("rmdir t/media").exits(0);
    keeps(&vault, "t/media/");
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_goes_during_the_run_keeps_its_keys() {
    let vault = Vault::fvy();
    ["t/note", "disk/sub/a", "disk/z"].iter().for_each(|name| vault.write(name, name));
    let disk = Mount::bind(&vault, "disk", "t/media");
    vault.run(MIRROR).exits(0);
    vault.write("disk/first", "shows that the disk has been listed");
    UnixListener::bind(vault.path("disk/m")).unwrap();
    let paused = Paused::start(&vault, "put -r v t t --delete");
    wait_until(|| !vault.keys("t/media/first").is_empty());
    drop(disk);
    paused.resume().exits(6).says("while it was read");
    assert_eq!(vault.keys("t/media"), ["t/media/first", "t/media/sub/a", "t/media/z"]);
}

#[test]
#[ignore = "needs root"]
fn a_mirror_on_disks_that_fill_up_converges_in_one_run() {
    let vault = Vault::empty();
    let _disks =
        ["m0", "m1", "m2", "m3"].map(|at| Mount::new(&vault, "mount -t tmpfs -o size=16m x", at));
    vault.run("init v m0/n m1/n m2/n m3/n --layout fvy").exits(0);
    // Each version takes two thirds of the disks.
    for version in 0..2 {
        (0..180).for_each(|n| vault.write(format!("t/old/{n}"), noise(2 * n + version, 100_000)));
        assert_eq!(vault.run(MIRROR).exits(0).json()["files"], 180);
    }
    vault.rename("t/old", "t/new");
    assert_eq!(vault.run(MIRROR).exits(0).json()["deleted"], 181);
    vault.holds_tree("t", "t");
}

#[test]
#[ignore = "needs faketime"]
fn a_folder_replaces_a_file_that_was_stored_under_a_wrong_clock() {
    let vault = Vault::fvy();
    vault.write("t/x", "old");
    vault.shell("faketime --exclude-monotonic '10 years' \"$0\" put -r v t t && rm t/x").exits(0);
    vault.write("t/x/inner", "new");
    vault.run("put -r v t t").exits(0);
    vault.holds_tree("t", "t");
}

#[test]
#[ignore = "needs root"]
fn one_file_system_neither_stores_nor_deletes_what_is_on_another() {
    let vault = Vault::fvy();
    vault.write("t/kept", "on the first");
    let _disk = Mount::tmpfs(&vault, "t/media");
    vault.write("t/media/old", "on the second");
    vault.run("put -r v first t -x").exits(0).says("another file system");
    assert_eq!(vault.keys("first"), ["first/kept", "first/media/"]);
    vault.run("check v first t -x").exits(0);

    vault.shell("duplet put -r v t t && mv t/media/old t/media/new").exits(0);
    vault.run("put -r v t t --delete --one-file-system").exits(0);
    assert_eq!(vault.keys("t"), ["t/kept", "t/media/old"]);
}

#[test]
#[ignore = "needs root"]
fn an_extended_attribute_that_is_too_large_is_warned_of() {
    let vault = Vault::fvy();
    let _disk = Mount::tmpfs(&vault, "t");
    vault.write("t/file", "bytes");
    xattr::set(vault.path("t/file"), "trusted.large", &[7; 7000]).unwrap();
    xattr::set(vault.path("t/file"), "trusted.small", b"kept").unwrap();
    let report = vault.run("put -r v t t --json").exits(0).says("trusted.large").json();
    assert_eq!(report["without_metadata"], 1);
    vault.holds_tree("t", "t");
    assert_eq!(xattr::get(vault.path("restored/file"), "trusted.small").unwrap().unwrap(), b"kept");
}
