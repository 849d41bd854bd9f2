//! `get -r` onto file systems that lack something.

use crate::mount::Mount;
use crate::vault::{Vault, column};

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn names_that_the_target_takes_for_one_are_listed_on_every_run() {
    let vault = Vault::fvy();
    for name in ["README", "readme", "Docs/a", "docs/a", "X", "x/a", "cafe", "caf\u{e9}"] {
        vault.write(format!("t/{name}"), name);
    }
    // Equal bytes must not hide a clash.
    ["t/SAME", "t/same"].iter().for_each(|name| vault.write(name, "same"));
    vault.run("put -r v t t").exits(0);
    let _stick = Mount::exfat(&vault, "stick");
    for flags in ["--overwrite", "--overwrite", ""] {
        let report = vault.run(&format!("get -r v t stick/out --json {flags}")).exits(6).json();
        let clashes = ["t/docs/", "t/docs/a", "t/readme", "t/same", "t/x/", "t/x/a"];
        assert_eq!(column(&report["failed"], "key"), clashes);
        assert!(column(&report["failed"], "message").iter().all(|it| it.contains("one name")));
        for name in ["README", "Docs/a", "X", "cafe", "caf\u{e9}"] {
            assert_eq!(vault.read(format!("stick/out/{name}")), name.as_bytes());
        }
        assert_eq!(vault.snapshot("stick/out").len(), 8);
    }
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_target_that_refuses_modes_still_gets_the_bytes() {
    let vault = Vault::fvy();
    ["t/a", "t/sub/b"].iter().for_each(|name| vault.write(name, name));
    vault.shell("touch -t 200001010000 t/a && duplet put -r v t t && mkdir back").exits(0);
    let _share = Mount::new(&vault, "bindfs --chmod-deny back", "share");
    let run = vault.run("get -r v t share/out --json").exits(0).says("without the stored mode");
    assert_eq!(run.json()["without_mode_or_time"], 4);
    assert_eq!(vault.read("share/out/sub/b"), b"t/sub/b");
    let time = |name| vault.path(name).metadata().unwrap().modified().unwrap();
    assert_eq!(time("back/out/a"), time("t/a"));
    assert_eq!(vault.run("get -r v t share/out --json").exits(0).json()["unchanged"], 2);
}

#[test]
#[ignore = "needs root"]
fn a_read_only_copy_with_look_alike_names_compares_as_identical() {
    let vault = Vault::fvy();
    ["t/README", "t/readme"].iter().for_each(|name| vault.write(name, name));
    vault.run("put -r v t t").exits(0);
    let _copy = Mount::new(&vault, "mount --bind -o ro t", "copy");
    assert_eq!(vault.run("get -r v t copy --json").exits(0).json()["unchanged"], 2);
}

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn a_target_without_links_owners_or_holes_still_gets_the_bytes() {
    let vault = Vault::fvy();
    ["t/a", "t/owned"].iter().for_each(|name| vault.write(name, name));
    vault
        .shell("truncate -s 2M t/a && ln t/a t/b && chown 1234 t/owned && duplet put -r v t t")
        .exits(0);
    let _stick = Mount::exfat(&vault, "stick");
    let report = vault.run("get -r v t stick/out --json").exits(0).says("without some of").json();
    assert_eq!(report["without_metadata"], 2);
    for name in ["a", "b", "owned"] {
        assert!(
            vault.read(format!("stick/out/{name}")) == vault.read(format!("t/{name}")),
            "{name}"
        );
    }
}
