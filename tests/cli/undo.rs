//! The safety snapshot of `put -r --delete`, and reading from a snapshot.

use serde_json::Value;

use crate::save::{counts, saved};
use crate::vault::{Vault, column};

fn snapshots(vault: &Vault) -> Value {
    vault.run("snapshot list v --json").exits(0).json()["snapshots"].clone()
}

#[test]
fn a_mirror_of_the_wrong_directory_can_be_undone() {
    let vault = saved(&["a", "b", "c/d", "readme"]);
    vault.write("wrong/readme", "it replaces a file before any is deleted");
    let run = vault.run("put -r v t wrong --delete --quiet --json").exits(0).says("seven days");
    let (report, taken) = (run.json(), snapshots(&vault));
    let name = report["snapshot"].as_str().unwrap();
    assert_eq!((counts(&report), column(&taken, "name")), ([1, 0, 4], vec![name]));
    assert!(
        taken[0]["gives_way"] == true
            && taken[0]["expires"].as_str() > taken[0]["created"].as_str()
    );

    let then = format!("--snapshot {name}");
    assert_eq!(vault.keys(&then), ["t/a", "t/b", "t/c/d", "t/readme"]);
    assert_eq!(vault.keys(&format!("t --depth 1 {then}")), ["t/a", "t/b", "t/c/", "t/readme"]);
    assert_eq!(vault.run(&format!("du v t --json {then}")).exits(0).json()["bytes"], 11);
    vault.run(&format!("get v t/readme {then}")).exits(0).prints("readme");
    vault.run(&format!("check v t t --checksum {then}")).exits(0);
    vault.run("check v t t").exits(7);
    vault.run(&format!("get -r v t out {then}")).exits(0);
    vault.run(&format!("check v t out --checksum {then}")).exits(0);
    vault.run(&format!("snapshot restore v {name} t")).exits(0);
    vault.run("check v t t --checksum").exits(0);
    for line in ["ls v", "du v", "get v t/a", "check v t t"] {
        vault.run(&format!("{line} --snapshot typo")).exits(4).says("typo");
    }
}

#[test]
fn no_snapshot_is_taken_for_a_small_delete_a_dry_run_or_on_request() {
    let vault = saved(&["a", "b", "c", "d", "e", "f"]);
    vault.shell("rm t/[abc] && duplet put -r v t t --delete && rm t/[de]").exits(0);
    vault.run("put -r v t t --delete --dry-run").exits(0).says("would delete 2 of the 3");
    vault.run("put -r v t t --delete --no-snapshot").exits(0).says("deleting 2 of the 3");
    assert_eq!((vault.keys(""), snapshots(&vault)), (vec!["t/f".into()], Value::Array(vec![])));
}
