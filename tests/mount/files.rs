//! What the mount shows.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;

use duplet::{Batch, Condition};
use rustix::fs::{Dir, SeekFrom};
use rustix::process::Signal;

use crate::mounted::{Mounted, machine};

#[test]
#[ignore = "needs root and FUSE"]
fn a_tree_is_as_it_was_stored_with_two_of_four_nodes_wiped() {
    let machine = machine();
    machine.run(
        r#"mkdir -p s/a/b s/empty; cd s; cat ../input ../input ../input >large; : >nothing
        echo one >a/one; ln a/one a/b/same; echo other >a/one.txt; ln -s a/one link; ln -s gone dangling
        echo latin >"$(printf 'caf\351')"; echo tool >tool; chown 4242:4243 tool a; chmod 4750 tool
        truncate -s 8M sparse; echo middle >>sparse; truncate -s 16M sparse
        touch -d '1969-07-20 20:17:40.5' nothing; chmod 700 a/b"#,
    );
    xattr::set(machine.path("s/a/one"), "user.colour", b"red\0").unwrap();
    machine.run("duplet put -r v tree s; rm -r d0 d3");
    let _mounted = Mounted::new(&machine, "");

    let describe = |top: &str| {
        machine.run(&format!(
            r"cd {top}; find . -printf '%p %M %U %G %T@ %l' ! -type d -printf ' %s %n' , -printf '\n' | sort"
        ))
    };
    assert_eq!(describe("m/tree"), describe("s"));
    machine.run("diff -r --no-dereference s m/tree; cp -a m/tree copy");
    assert_eq!(describe("copy"), describe("s"));
    assert_eq!(xattr::get(machine.path("copy/a/one"), "user.colour").unwrap().unwrap(), b"red\0");
    assert_eq!(xattr::get(machine.path("m/tree/tool"), "user.colour").unwrap(), None);

    let [shown, source] =
        ["m/tree/sparse", "s/sparse"].map(|it| File::open(machine.path(it)).unwrap());
    assert!(shown.metadata().unwrap().blocks() < 1024);
    for offset in [0, 8 << 20, 12 << 20, 16 << 20] {
        for to in [SeekFrom::Data(offset), SeekFrom::Hole(offset)] {
            assert_eq!(rustix::fs::seek(&shown, to), rustix::fs::seek(&source, to), "{to:?}");
        }
    }
    machine.says("touch m/tree/new", 1, "Read-only file system");
}

#[test]
#[ignore = "needs root and FUSE"]
fn keys_that_are_no_paths_are_left_out_as_in_a_restore() {
    let machine = machine();
    machine.run(
        "mkdir s; echo file >s/x; mkdir s/y; echo below >s/y/z; duplet put -r v t s
        rm -r s/x s/y; mkdir s/x; echo inside >s/x/z; echo file >s/y; duplet put -r v t s",
    );
    let (store, long) = (machine.open("v"), "n".repeat(256));
    for key in
        ["/top", "p//q", "p/../q", "p/./q", "p/ok", "f", "f.txt", "f/under", &long, ".snapshots/x"]
    {
        store.put(key, b"bytes").unwrap();
    }
    let _mounted = Mounted::new(&machine, "");
    assert_eq!(
        machine.run(r"cd m; find . -mindepth 1 -printf '%P %M\n' | LC_ALL=C sort; diff -r t ../s"),
        "f -rw-r--r--\nf.txt -rw-r--r--\np drwxr-xr-x\np/ok -rw-r--r--\nt drwxr-xr-x\n\
         t/x drwxr-xr-x\nt/x/z -rw-r--r--\nt/y -rw-r--r--\n"
    );
    machine.says("cat m/p/absent", 1, "No such file");
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_large_folder_lists_each_name_once_and_again_after_a_rewind() {
    let machine = machine();
    let (store, mut batch) = (machine.open("v"), Batch::new());
    store.put("first", b"bytes").unwrap();
    let names: Vec<_> = (0..3000).map(|it| format!("{it:04}{}", "x".repeat(it % 200))).collect();
    for name in &names {
        batch.copy("first", format!("many/{name}"), Condition::Always);
    }
    store.commit(batch).unwrap();
    let _mounted = Mounted::new(&machine, "");
    let mut folder = Dir::new(File::open(machine.path("m/many")).unwrap()).unwrap();
    for _ in 0..2 {
        let listed = folder.by_ref().map(|it| it.unwrap().file_name().to_str().unwrap().to_owned());
        assert!(listed.skip(2).eq(names.iter().cloned()));
        folder.rewind();
    }
    assert_eq!(machine.run("find m/many -size 5c | wc -l"), "3000\n");
}

#[test]
#[ignore = "needs root and FUSE"]
fn what_is_damaged_beyond_repair_is_an_io_error_and_the_rest_is_readable() {
    let machine = machine();
    machine.run(
        "for _ in 1 2 3 4 5 6; do cat input; done >large; duplet put v large large
        echo fine | duplet put v small -
        for shard in d?/shards/*; do
            dd if=/dev/zero of=$shard bs=64K seek=$(($(stat -c %s $shard) / 131072)) count=16 conv=notrunc
        done",
    );
    let mounted = Mounted::new(&machine, "");
    let mut read = Vec::new();
    let error = File::open(machine.path("m/large")).unwrap().read_to_end(&mut read).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    assert!(read.len() > 2_000_000 && fs::read(machine.path("large")).unwrap().starts_with(&read));
    assert_eq!(machine.run("tail -c 2000000 m/large | cmp - input; cat m/small"), "fine\n");
    assert!(mounted.stop(Signal::TERM).1.contains("cannot read \"large\""));
}
