//! Starting and stopping, and who may read.

use std::fs::File;

use rustix::process::Signal;

use crate::mounted::{Mounted, machine};

#[test]
#[ignore = "needs root and FUSE"]
fn others_get_in_only_when_allowed_and_then_as_permissions_say() {
    let machine = machine();
    machine.run(
        "mkdir s; cd s; echo text | tee open own listed; chown 4242:4242 own listed; chmod 600 own",
    );
    // Version 2, then tag, permissions and ID: the owner and user 7 may read, but not the group.
    let rules: [[u16; 4]; 5] =
        [[1, 6, !0, !0], [2, 4, 7, 0], [4, 0, !0, !0], [16, 4, !0, !0], [32, 0, !0, !0]];
    let list: Vec<u8> =
        [2, 0].iter().chain(rules.as_flattened()).flat_map(|it| it.to_le_bytes()).collect();
    xattr::set(machine.path("s/listed"), "system.posix_acl_access", &list).unwrap();
    machine.run("duplet put -r v t s");

    let mounted = Mounted::new(&machine, "");
    machine.says("cat m/t/open; guest cat m/t/open", 1, "Permission denied");
    mounted.stop(Signal::TERM);

    let _mounted = Mounted::new(&machine, "--allow-other");
    machine.run("guest cat m/t/open; owner cat m/t/own m/t/listed");
    machine.says("guest cat m/t/own", 1, "Permission denied");
    machine.says("guest cat m/t/listed", 1, "Permission denied");
}

#[test]
#[ignore = "needs root and FUSE"]
fn it_ends_on_a_signal_even_while_in_use_and_on_umount() {
    let machine = machine();
    machine.run("duplet put v key input");
    for signal in [Signal::INT, Signal::TERM] {
        let mounted = Mounted::new(&machine, "");
        let _in_use = File::open(machine.path("m/key")).unwrap();
        assert_eq!(mounted.stop(signal), (Some(0), String::new()));
        assert_eq!(machine.run("ls -A m"), "");
    }
    let mut mounted = Mounted::new(&machine, "");
    machine.run("umount m");
    assert_eq!(mounted.wait(), (Some(0), String::new()));

    Mounted::new(&machine, "").stop(Signal::KILL);
    machine.says("duplet mount v m", 2, "fusermount3 -u");
}

#[test]
#[ignore = "needs root and FUSE"]
fn it_says_what_is_in_the_way() {
    let machine = machine();
    let refuses = |directory: &str, words: &str| {
        machine.says(&format!("timeout 30 duplet mount v {directory}"), 2, words);
    };
    refuses("absent", "does not exist");
    refuses("input", "not a directory");
    refuses("v", "not empty");
    machine.run("mkdir d0/inside; rm -r d1/*; ln -s d1 link");
    refuses("d0/inside", "overlaps node-0");
    refuses("link", "overlaps node-1");
    let without_device = "unshare --mount sh -c 'mount -t tmpfs none /dev; duplet mount v m'";
    machine.says(without_device, 1, "install the package fuse3");
}
