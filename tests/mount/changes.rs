//! The mount while another process changes the store.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::mounted::{Mounted, eventually, machine};

#[test]
#[ignore = "needs root and FUSE"]
fn commits_appear_also_after_nodes_are_lost() {
    let machine = machine();
    let _mounted = Mounted::new(&machine, "");
    let shows = |path: &str, text: Option<&str>| {
        eventually(|| fs::read_to_string(machine.path(path)).ok().as_deref() == text);
    };
    machine.run("test ! -e m/a; echo one | duplet put v a/b -");
    shows("m/a/b", Some("one\n"));
    machine.run("rm -r d1; echo longer | duplet put v a/b -");
    shows("m/a/b", Some("longer\n"));
    machine.run("duplet rm v a/b; echo file | duplet put v a -; rm -r d2");
    shows("m/a", Some("file\n"));
    shows("m/a/b", None);
}

#[test]
#[ignore = "needs root and FUSE"]
fn an_open_file_keeps_to_its_version() {
    const BYTES: usize = 4 << 20;
    let machine = machine();
    let (store, path) = (machine.open("v"), machine.path("m/key"));
    store.put("key", &vec![1; BYTES]).unwrap();
    let _mounted = Mounted::new(&machine, "");
    let (old, mut page) = (File::open(&path).unwrap(), [0; 4096]);
    old.read_exact_at(&mut page, 0).unwrap();

    // The new version's pages are then all in the kernel's cache.
    store.put("key", &vec![2; BYTES + 1]).unwrap();
    eventually(|| fs::read(&path).is_ok_and(|bytes| bytes == vec![2; BYTES + 1]));
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!(old.metadata().unwrap().len(), BYTES as u64);
    for offset in (0..BYTES as u64).step_by(1 << 18) {
        match old.read_exact_at(&mut page, offset) {
            Ok(()) => assert!(page == [1; 4096], "other bytes at {offset}"),
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO)),
        }
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_key_that_is_overwritten_all_the_time_always_opens() {
    let machine = machine();
    let store = machine.open("v");
    store.put("key", &[0; 100]).unwrap();
    let _mounted = Mounted::new(&machine, "");
    std::thread::scope(|scope| {
        let put =
            |round: u8| drop(store.put("key", &vec![round; 100 + usize::from(round)]).unwrap());
        let writer = scope.spawn(move || (0..=255).for_each(put));
        while !writer.is_finished() {
            let bytes = fs::read(machine.path("m/key")).unwrap();
            assert_eq!(bytes, vec![bytes[0]; 100 + usize::from(bytes[0])]);
        }
    });
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_deleted_folder_is_copied_out_of_a_snapshot_whose_name_may_be_used_again() {
    let machine = machine();
    machine.run("mkdir -p s/a; cp input s/a; echo note >s/note; duplet put -r v t s");
    let _mounted = Mounted::new(&machine, "");
    assert_eq!(machine.run("ls -A m; ls -A m/.snapshots"), "t\n");

    machine.run("duplet snapshot create v monday; duplet rm -r v t; duplet compact v");
    eventually(|| machine.run("ls -A m; ls m/.snapshots") == ".snapshots\nmonday\n");
    machine.run("cp -a m/.snapshots/monday/t back; diff -r s back");

    machine.run(
        "duplet snapshot delete v monday; duplet put v new input; duplet snapshot create v monday",
    );
    eventually(|| machine.run("ls m/.snapshots/monday || true") == "new\n");
    machine.run("rm -r d0 d1; cmp input m/.snapshots/monday/new");
}
