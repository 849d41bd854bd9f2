//! One build writes or maintains, and then the other must read and go on writing.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use duplet::{Batch, Condition, Store};

use crate::builds::{BOTH, Build};
use crate::vault::{Vault, column, flip, noise};

/// Inline, in a shared pack, and in a pack of its own.
const SIZES: [usize; 3] = [900, 40_000, 1_100_000];

/// A store, and what it must hold. The tree `tree` mirrors the directory `source`.
struct Shared {
    vault: Vault,
    objects: BTreeMap<String, Vec<u8>>,
    writes: u64,
}

impl Shared {
    fn begun_by(build: Build) -> Self {
        let vault = Build::Release1.create_store();
        let mut shared = Self { vault, objects: BTreeMap::new(), writes: 0 };
        let vault = &shared.vault;
        for number in 0..6 {
            vault.write(format!("source/kept/{number}"), noise(number, 50_000));
        }
        fs::create_dir(vault.path("source/empty")).unwrap();
        symlink("kept/0", vault.path("source/link")).unwrap();
        fs::set_permissions(vault.path("source/kept/1"), Permissions::from_mode(0o755)).unwrap();
        for writer in [build, build.other(), build] {
            shared.write(writer);
        }
        shared
    }

    fn run(&self, build: Build, line: &str, code: i32) {
        build.run(&self.vault, line).exits(code);
    }

    /// Puts, overwrites and deletes objects and files, which leaves garbage in shared packs.
    fn write(&mut self, build: Build) {
        self.writes += 1;
        let (turn, vault) = (self.writes, &self.vault);
        for (slot, size) in (turn..).zip(SIZES) {
            let (key, bytes) = (format!("objects/{}", slot % 5), noise(turn * 100 + slot, size));
            vault.write("input", &bytes);
            self.run(build, &format!("put v {key} input"), 0);
            self.objects.insert(key, bytes);
        }
        let key = format!("objects/{}", (turn + 3) % 5);
        self.run(
            build,
            &format!("rm v {key}"),
            if self.objects.contains_key(&key) { 0 } else { 4 },
        );
        self.objects.remove(&key);

        for number in 0..3 {
            vault.write(format!("source/{turn}/{number}"), noise(turn * 10 + number, 45_000));
        }
        let _ = fs::remove_file(vault.path(format!("source/{}/0", turn - 1)));
        let _ = fs::remove_dir_all(vault.path(format!("source/{}", turn.wrapping_sub(3))));
        let saved = build.run(vault, "put -r v tree source --delete --json").exits(0);
        if turn > 1 {
            assert_eq!(saved.json()["files"], 3, "only the new files are to be stored: {saved}");
        }
    }

    fn check(&self, build: Build) {
        let vault = &self.vault;
        let listing = build.run(vault, "ls v objects --json").exits(0).json();
        assert_eq!(column(&listing["objects"], "key"), Vec::from_iter(self.objects.keys()));
        for (key, bytes) in &self.objects {
            build.run(vault, &format!("get v {key}")).exits(0).prints(bytes);
        }
        let _ = fs::remove_dir_all(vault.path("restored"));
        self.run(build, "get -r v tree restored", 0);
        assert_eq!(vault.snapshot("restored"), vault.snapshot("source"));
    }

    /// The other build finds the store whole and writes to it, and `build` reads that.
    fn hand_over_from(&mut self, build: Build) {
        self.run(build.other(), "scrub v", 0);
        self.check(build.other());
        self.write(build.other());
        self.check(build);
    }
}

fn each_kind_of_maintenance_by(build: Build) {
    let mut shared = Shared::begun_by(build.other());
    for line in [
        "scrub v",
        "compact v",
        "add v d5",
        "rebalance v",
        "drain v node-0",
        "replace v node-1 --with d6",
        "convert v --layout rs:2+2 --prefix tree",
        "convert v --layout copies:3",
        "attach v d2 d3 d4 d5 d6",
    ] {
        shared.run(build, line, 0);
        shared.hand_over_from(build);
    }
    shared.vault.wipe(&[0, 1]);

    // What one build notes as damaged, the other mends.
    for shard in shared.vault.shards(2) {
        flip(&shard, 9000);
    }
    shared.run(build.other(), "scrub v", 3);
    shared.run(build, "repair v --known", 0);
    shared.hand_over_from(build);

    shared.vault.wipe(&[3, 4]);
    shared.check(build.other());
    shared.run(build, "replace v node-3 node-4", 0);
    shared.hand_over_from(build);

    shared.vault.unplug(&[2, 5]);
    for reader in BOTH {
        shared.check(reader);
    }
}

#[test]
#[ignore = "builds release 1"]
fn release_1_carries_on_after_each_kind_of_maintenance_by_this_build() {
    each_kind_of_maintenance_by(Build::Current);
}

#[test]
#[ignore = "builds release 1"]
fn this_build_carries_on_after_each_kind_of_maintenance_by_release_1() {
    each_kind_of_maintenance_by(Build::Release1);
}

#[test]
#[ignore = "builds release 1"]
fn either_build_finishes_a_job_that_the_other_began() {
    for build in BOTH {
        let mut shared = Shared::begun_by(build);
        for line in ["replace v node-1 --with d5", "drain v node-0", "convert v --layout simplex:2"]
        {
            let begun =
                build.run(&shared.vault, &format!("{line} --max-time 1ms --bwlimit 2M --json"));
            assert_eq!(begun.json()["finished"], false, "{begun}");
            shared.check(build.other());
            shared.write(build.other());
            shared.run(build.other(), line, 0);
            shared.hand_over_from(build.other());
        }
        shared.vault.wipe(&[0, 1]);
        shared.run(build, "scrub v", 0);
    }
}

#[test]
#[ignore = "builds release 1"]
fn release_1_reads_moves_and_frees_objects_that_this_build_has_joined() {
    let mut shared = Shared::begun_by(Build::Current);
    let store = Store::open(shared.vault.path("v")).unwrap();
    let parts = SIZES.map(|size| (format!("parts/{size}"), noise(size as u64, size)));
    for (key, bytes) in &parts {
        store.put(key, bytes).unwrap();
    }
    // Release 1 never wrote an object that has the same extent twice, or hundreds of small ones.
    let mut batch = Batch::new();
    for (key, order) in [("objects/mixed", &[2, 0, 1, 0, 2][..]), ("objects/long", &[0; 300])] {
        batch.join(order.iter().map(|&at| &parts[at].0), key, Condition::Absent);
        batch.set_attributes(key, [("joined", "yes")], Condition::Present);
        let bytes = order.iter().map(|&at| &parts[at].1[..]).collect::<Vec<_>>().concat();
        shared.objects.insert(key.to_owned(), bytes);
    }
    store.commit(batch).unwrap();
    drop(store);

    shared.check(Build::Release1);
    for line in ["rm -r v parts", "compact v", "convert v --layout copies:3"] {
        shared.run(Build::Release1, line, 0);
    }
    shared.hand_over_from(Build::Release1);
    for line in ["rm -r v --all", "compact v"] {
        shared.run(Build::Release1, line, 0);
    }
    assert!((0..5).all(|node| shared.vault.shards(node).is_empty()));
}

#[test]
#[ignore = "builds release 1"]
fn a_tree_of_release_1_becomes_faithful_without_being_stored_again() {
    use std::os::unix::fs::MetadataExt;
    let vault = Build::Release1.create_store();
    for (seed, name) in (0..).zip(["t/linked", "t/sparse", "t/tagged", "t/old/renamed", "plain/a"])
    {
        vault.write(name, noise(seed, 300_000));
    }
    vault.shell("ln t/linked t/twin && truncate -s 4M t/sparse && ln -s a plain/link").exits(0);
    xattr::set(vault.path("t/tagged"), "user.tag", b"red").unwrap();
    for tree in ["t", "plain"] {
        Build::Release1.run(&vault, &format!("put -r v {tree} {tree}")).exits(0);
        vault.holds_tree(tree, tree);
    }
    let put = |build: Build, tree: &str| {
        let report =
            build.run(&vault, &format!("put -r v {tree} {tree} --delete --json")).exits(0).json();
        ["files", "bytes", "unchanged"].map(|field| report[field].as_u64().unwrap())
    };
    assert_eq!([put(Build::Current, "t"), put(Build::Current, "plain")], [[0, 0, 5], [0, 0, 2]]);
    vault.rename("t/old", "t/new");
    assert_eq!(put(Build::Current, "t"), [1, 0, 4]);
    vault.holds_tree("t", "t");
    let stat = |name: &str| vault.path("restored").join(name).metadata().unwrap();
    assert_eq!(stat("twin").nlink(), 2);
    assert!(stat("sparse").blocks() < 1000);
    assert_eq!(xattr::get(vault.path("restored/tagged"), "user.tag").unwrap().unwrap(), b"red");

    // Release 1 knows none of that, and still gets the bytes.
    vault.run("put -r v t t --force").exits(0);
    assert_eq!(put(Build::Release1, "t"), [0, 0, 5]);
    for line in ["compact v", "scrub v", "get -r v t out"] {
        Build::Release1.run(&vault, line).exits(0);
    }
    assert_eq!(vault.snapshot("out"), vault.snapshot("t"));
}

#[test]
#[ignore = "builds release 1"]
fn release_1_refuses_format_2_by_name_and_changes_nothing() {
    let mut shared = Shared::begun_by(Build::Release1);
    // The nodes that miss the upgrade are too few to show release 1 the old state.
    shared.vault.unplug(&[0, 1]);
    shared.run(Build::Current, "upgrade v", 0);
    shared.vault.plug_in(&[0, 1]);
    for vault in [&shared.vault, &Build::Current.create_store()] {
        let before = vault.snapshot("");
        for line in [
            "ls v",
            "ls v --stale-ok",
            "rm -r v --all",
            "repair v",
            "compact v",
            "attach v d0 d1 d2",
        ] {
            let run = Build::Release1.run(vault, line);
            assert!(run.code() != Some(0) && run.to_string().contains("format version 2"), "{run}");
        }
        assert!(vault.snapshot("") == before);
    }
    shared.write(Build::Current);
    shared.check(Build::Current);
}

#[test]
#[ignore = "builds release 1"]
fn a_code_that_survives_more_than_release_1_knows_gains_that_only_by_an_upgrade() {
    let table = include_str!("../../src/layout/layered/table.txt");
    let code = table.lines().find_map(|line| line.strip_prefix("layered:5,3,2 = ")).unwrap();
    let vault = Vault::empty();
    vault.write("code", code.replace('|', "\n"));
    vault.write("packed", noise(1, 100_000));
    vault.write("inline", "a few bytes");
    let run = |build: Build, line: &str| build.run(&vault, line).exits(0);
    let survives = |build| run(build, "status v --json").json()["survives"].clone();
    run(Build::Release1, "init v d0 d1 d2 d3 d4 --layout file:code");

    for build in [Build::Current, Build::Release1, Build::Current] {
        run(build, "put v packed packed");
        run(build, "compact v");
        // Three nodes are still a quorum for both.
        vault.unplug(&[0, 1]);
        run(build.other(), "put v inline inline");
        run(build, "rm v inline");
        vault.plug_in(&[0, 1]);
        run(build, "repair v");
        assert_eq!(survives(Build::Current), 2);
    }
    run(Build::Current, "upgrade v");
    assert_eq!(survives(Build::Current), 3);
    vault.wipe(&[2, 3, 4]);
    vault.holds("packed", vault.read("packed"));
}
