//! A store's life, end to end, under a reader and a writer that never stop.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use crate::vault::{Vault, noise};

/// Raises the flag when dropped, so that a failed step also ends the reader and the writer.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn written(n: u64) -> Vec<u8> {
    noise(n, [300, 90_000, 300, 1_100_000][n as usize % 4])
}

#[test]
fn from_four_disks_to_eight_and_through_every_change() {
    let vault = Vault::fvy();
    // Real files: this crate's sources, and the start of the command itself.
    let sources = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    vault
        .shell(&format!("cp -R '{sources}' hot && cp -R hot cold && chmod -R u+w hot cold"))
        .exits(0);
    for tree in ["hot", "cold"] {
        vault.shell(&format!("head -c 3000000 \"$0\" > {tree}/program")).exits(0);
        vault.run(&format!("put -r v {tree} {tree}")).exits(0);
    }
    // Every other file is deleted further on; the reader keeps to the rest.
    let files = [vault.files("hot"), vault.files("cold")].concat();
    let (doomed, kept): (Vec<_>, Vec<_>) =
        files.iter().enumerate().partition(|(n, path)| n % 2 == 0 && !path.ends_with("program"));

    let ended = AtomicBool::new(false);
    let puts = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let reads = kept.iter().cycle().take_while(|_| !ended.load(Relaxed));
            reads.fold(0, |done, (_, path)| {
                let key = path.strip_prefix(vault.path("")).unwrap().to_str().unwrap();
                for key in [key, ["hot/program", "cold/program"][done % 2]] {
                    vault.holds(key, vault.read(key));
                }
                done + 1
            })
        });
        let writer = scope.spawn(|| {
            let puts = (0..).take_while(|_| !ended.load(Relaxed));
            puts.map(|n| vault.put(&format!("new/{n}"), written(n))).count() as u64
        });
        let ending = Ending(&ended);
        for line in [
            "add v d4 d5 d6 d7",
            "convert v --layout simplex:3",
            "rebalance v",
            "drain v node-2",
            "convert v --layout rs:4+3 --prefix cold",
        ] {
            vault.run(line).exits(0);
        }
        vault.wipe(&[2]);
        doomed.iter().for_each(|(_, path)| fs::remove_file(path).unwrap());
        for line in ["put -r v hot hot --delete", "put -r v cold cold --delete"] {
            vault.run(line).exits(0);
        }
        assert!(vault.run("compact v --json").exits(0).json()["bytes_freed"].as_u64() > Some(0));
        drop(ending);
        assert!(reader.join().unwrap() > 1);
        writer.join().unwrap()
    });
    assert!(puts > 1);

    // A put that began before a conversion may end after it, in the old layout.
    vault.run("convert v --layout simplex:3 --prefix new").exits(0);
    vault.run("scrub v").exits(0);
    let status = vault.run("status v --json").exits(0).json();
    assert_eq!((&status["layout"], &status["survives"]), (&json!("simplex:3"), &json!(3)));
    assert_eq!(status["nodes"].as_array().unwrap().len(), 7);

    vault.wipe(&[0, 4, 7]);
    vault.holds_tree("hot", "hot");
    vault.holds_tree("cold", "cold");
    vault.run("get -r v new new").exits(0);
    (0..puts).for_each(|n| assert!(vault.read(format!("new/{n}")) == written(n), "new/{n}"));
}
