//! What a tree keeps besides bytes, modes and times; and the changes that sizes and times hide.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, lchown};

use serde_json::{Value, json};

use crate::save::{counts, saved};
use crate::vault::{Vault, noise};

const MIB: u64 = 1 << 20;

fn stat(vault: &Vault, name: &str) -> fs::Metadata {
    vault.path(name).symlink_metadata().unwrap()
}

fn put(vault: &Vault, flags: &str) -> Value {
    vault.run(&format!("put -r v t t --json {flags}")).exits(0).json()
}

/// A file of `size` with 4 KiB of data at each of `offsets`.
fn write_sparse(vault: &Vault, name: &str, size: u64, offsets: impl Iterator<Item = u64>) {
    vault.write(name, "");
    let file = File::create(vault.path(name)).unwrap();
    file.set_len(size).unwrap();
    offsets.for_each(|offset| file.write_all_at(&noise(offset, 4096), offset).unwrap());
    file.sync_all().unwrap();
}

#[test]
fn holes_take_little_space_and_come_back() {
    let vault = Vault::fvy();
    write_sparse(&vault, "t/ends-in-a-hole", 24 * MIB + 5, [0, 9 * MIB].into_iter());
    write_sparse(&vault, "t/starts-with-one", 8 * MIB + 4096, [8 * MIB].into_iter());
    write_sparse(&vault, "t/all-hole", 3 * MIB, [].into_iter());
    write_sparse(&vault, "t/small", 100_000, [40_960].into_iter());
    // More holes than an attribute lists.
    write_sparse(&vault, "t/sieve", 200 * 69_632, (0..200).map(|n| n * 69_632));
    put(&vault, "");
    // In full they would take 112 MiB.
    assert!(vault.shard_bytes(0..4) < 8 * MIB, "{} for 48 MiB", vault.shard_bytes(0..4));

    vault.run("convert v --layout rs:2+2").exits(0);
    assert!(vault.shard_bytes(0..4) < 8 * MIB, "{} after a rewrite", vault.shard_bytes(0..4));
    vault.unplug(&[1, 2]);
    vault.holds_tree("t", "t");
    for name in ["ends-in-a-hole", "starts-with-one", "all-hole", "small", "sieve"] {
        let [before, after] = ["t", "restored"].map(|it| stat(&vault, &format!("{it}/{name}")));
        assert!(after.blocks() <= before.blocks() + 32, "{name}: {before:?} and {after:?}");
    }
    vault.holds("t/sieve", vault.read("t/sieve"));
    vault.run("check v t restored --checksum").exits(0);
    File::options()
        .write(true)
        .open(vault.path("restored/all-hole"))
        .unwrap()
        .write_at(b"!", MIB)
        .unwrap();
    vault.run("get -r v t restored").exits(6).says("all-hole");
}

#[test]
fn a_terabyte_of_hole_is_not_read() {
    let vault = Vault::new("copies:1", 1);
    write_sparse(&vault, "t/lastlog", 1 << 40, [0, 1 << 39].into_iter());
    put(&vault, "");
    assert!(vault.shard_bytes(0..1) < 200 * MIB, "{}", vault.shard_bytes(0..1));
    vault.run("get -r v t out").exits(0);
    vault.run("check v t out --checksum").exits(0);
    let range = format!("get v t/lastlog --range {}:4098", (1u64 << 39) - 1);
    vault.run(&range).exits(0).prints([&[0], &noise(1 << 39, 4096)[..], &[0]].concat());
}

#[test]
fn hard_links_are_stored_once_and_come_back_linked() {
    let vault = Vault::fvy();
    vault.write("t/a/large", noise(1, 2_000_000));
    vault.write("t/small", "small");
    let script = "cd t && mkdir b && ln a/large b/again && ln a/large z && ln small b/small && \
        cp -p small twin && ln twin ../outside && chmod 555 a";
    vault.shell(script).exits(0);
    let report = put(&vault, "");
    assert_eq!((counts(&report), &report["reused"]), ([6, 0, 0], &json!(3)));
    assert!(vault.shard_bytes(0..4) < 6_000_000);
    assert_eq!(counts(&put(&vault, "")), [0, 6, 0]);

    let links =
        |names: [&str; 3]| names.map(|name| stat(&vault, &format!("restored/{name}")).nlink());
    vault.holds_tree("t", "t");
    assert_eq!(links(["z", "small", "twin"]), [3, 2, 1]);
    // A restore that was cut short, and a link that has become a copy.
    vault.shell("cd restored && rm z small && cp -p b/small small").exits(0);
    vault.run("get -r v t restored").exits(0);
    assert_eq!(links(["z", "small", "twin"]), [3, 1, 1]);
    vault.run("check v t restored").exits(7).prints("hard link            t/small\n");
    vault.run("get -r v t restored --overwrite").exits(0);
    assert_eq!(links(["z", "small", "twin"]), [3, 2, 1]);
    assert_eq!(vault.files("restored").len(), 6);
    vault.shell("chmod -R u+w t restored").exits(0);
}

#[test]
fn names_are_linked_only_while_they_are_one_file() {
    let vault = Vault::fvy();
    vault.write("t/a", "old");
    let script = "cd t && touch -t 200001010000 a && ln a b && ln a c && ln a gone";
    vault.shell(script).exits(0);
    put(&vault, "");
    // The store keeps `gone` as it was, and only the change time tells the versions apart.
    let script = "cd t && rm gone c && cp -p a c && printf new > a && touch -t 200001010000 a";
    vault.shell(script).exits(0);
    put(&vault, "");
    vault.run("cp -r v t copy").exits(0);
    vault.run_with("get -r v", &["", "out"]).exits(0);
    for (name, bytes, links) in
        [("a", "new", 2), ("b", "new", 2), ("c", "old", 1), ("gone", "old", 1)]
    {
        for path in [format!("out/t/{name}"), format!("out/copy/{name}")] {
            assert_eq!(
                (vault.read(&path), stat(&vault, &path).nlink()),
                (bytes.into(), links),
                "{path}"
            );
        }
    }
}

#[test]
fn extended_attributes_come_back_and_a_change_of_them_moves_no_data() {
    let vault = Vault::fvy();
    vault.write("t/sub/file", noise(1, 2_000_000));
    let set = |name: &str, attribute: &str, value: &[u8]| {
        xattr::set(vault.path(name), attribute, value).unwrap();
    };
    let get = |name: &str, attribute: &str| xattr::get(vault.path(name), attribute).unwrap();
    set("t/sub/file", "user.binary", b"\0\xff\n");
    set("t/sub/file", "user.empty", b"");
    set("t/sub", "user.caf\u{e9}", b"folder");
    put(&vault, "");
    let shards = vault.shards(0);

    set("t/sub/file", "user.later", b"yes");
    set("t/sub", "user.caf\u{e9}", b"changed");
    vault.run("check v t t").exits(7).says("extended attributes  t/sub/file");
    let report = put(&vault, "");
    assert_eq!(
        (counts(&report), &report["bytes"], vault.shards(0)),
        ([1, 0, 0], &json!(0), shards)
    );
    vault.holds_tree("t", "t");
    vault.run("check v t restored").exits(0);
    assert_eq!(get("restored/sub/file", "user.binary").unwrap(), b"\0\xff\n");
    assert_eq!(get("restored/sub/file", "user.empty").unwrap(), b"");
    assert_eq!(get("restored/sub", "user.caf\u{e9}").unwrap(), b"changed");

    xattr::remove(vault.path("restored/sub/file"), "user.later").unwrap();
    vault.run("get -r v t restored --overwrite").exits(0);
    assert_eq!(get("restored/sub/file", "user.later").unwrap(), b"yes");
}

#[test]
fn root_restores_owners_and_the_set_id_bits_that_go_with_them() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: only root can give files away");
    }
    let vault = saved(&["sub/program"]);
    vault.shell("ln -s sub t/link").exits(0);
    for name in ["sub", "sub/program", "link"] {
        lchown(vault.path("t").join(name), Some(1234), Some(5678)).unwrap();
    }
    vault.run("check v t t").exits(7).says("owner                t/sub/program");
    vault.shell("chmod 6755 t/sub/program").exits(0);
    put(&vault, "");
    vault.holds_tree("t", "t");
    for name in ["sub", "sub/program", "link"] {
        let restored = stat(&vault, &format!("restored/{name}"));
        assert_eq!((restored.uid(), restored.gid()), (1234, 5678), "{name}");
    }
}

#[test]
fn new_contents_under_the_old_size_and_time_are_stored() {
    let vault = Vault::fvy();
    for (name, bytes) in [("a", "1"), ("b", "2"), ("edited", "3"), ("x/f", "4"), ("y/f", "5")] {
        vault.write(format!("t/{name}"), bytes);
    }
    vault.shell("cd t && ln -s 1 link && touch -h -t 200001010000 a b edited link ?/f").exits(0);
    put(&vault, "");
    let script = "cd t && swap() { mv $1 c && mv $2 $1 && mv c $2; } && swap a b && swap x y && \
        printf 6 > edited && ln -sf 2 link && touch -h -t 200001010000 edited link";
    vault.shell(script).exits(0);
    assert_eq!(counts(&put(&vault, "--ignore-inode --dry-run")), [0, 6, 0]);
    assert_eq!(counts(&put(&vault, "--ignore-inode --checksum --dry-run")), [6, 0, 0]);
    assert_eq!(counts(&put(&vault, "")), [6, 0, 0]);
    vault.holds_tree("t", "t");
}

#[test]
fn a_copy_of_the_source_is_compared_once_and_not_stored() {
    let vault = Vault::fvy();
    vault.write("t/large", noise(1, 2_000_000));
    vault.shell("ln -s large t/link && duplet put -r v t t && mv t old && cp -a old t").exits(0);
    let shards = vault.shards(0);
    assert_eq!((counts(&put(&vault, "")), vault.shards(0)), ([0, 2, 0], shards));
    let before = vault.snapshot("d0");
    assert_eq!(counts(&put(&vault, "--checksum")), [0, 2, 0]);
    assert_eq!(vault.snapshot("d0"), before);
}

#[test]
fn renamed_files_and_folders_are_not_stored_again() {
    let vault = Vault::fvy();
    for (seed, name) in (0..).zip(["m/0", "m/1", "m/2", "file", "log", "log.1", "log.2"]) {
        vault.write(format!("t/{name}"), noise(seed, 100_000));
    }
    vault.shell("touch -t 200001010000 t/m/* t/file && duplet put -r v t t").exits(0);
    for (script, flags, expected, bytes) in [
        ("mv m a", "", [3, 4, 0], 0),
        ("mv a z && mv file b", "--delete", [4, 3, 9], 0),
        ("mv log.2 log.3 && mv log.1 log.2 && mv log log.1 && echo > log", "", [4, 4, 0], 1),
        // It has the size and time of others, and other bytes.
        ("head -c 100000 /dev/zero > new && touch -r b new", "", [1, 8, 0], 100_000),
    ] {
        vault.shell(&format!("cd t && {script}")).exits(0);
        let report = put(&vault, flags);
        assert_eq!((counts(&report), &report["bytes"]), (expected, &json!(bytes)), "{script}");
        if script != "mv m a" {
            vault.holds_tree("t", "t");
        }
    }
    assert_eq!(counts(&put(&vault, "--delete")), [0, 9, 0]);
}
