//! Root, and other users, at work on a store that is not theirs.

use crate::machine::Machine;

/// The owner has the store `home/v`, with the key `k`.
fn with_a_store(flags: &str) -> Machine {
    let machine = Machine::new();
    machine.run(&format!(
        "install -d -o 4242 -g 4242 home; owner duplet init home/v --layout simplex:2 {flags}
         owner duplet put home/v k input"
    ));
    machine
}

#[track_caller]
fn assert_all_is_the_owners(machine: &Machine, folders: &str, after: &str) {
    let others = machine.run(&format!("find {folders} ! -user 4242 -o ! -group 4242"));
    assert_eq!(others, "", "after {after}");
    machine.run("owner duplet put home/v more input; owner duplet status home/v");
}

#[test]
#[ignore = "needs root"]
fn nothing_that_root_does_locks_the_owner_out() {
    let machine = with_a_store("");
    let damage = "for shard in home/v/node-*/shards/*; do
                    [ -z \"${once:-}\" ] || break
                    case $shard in *-0) once=1; printf rot | dd of=$shard bs=1 seek=5000 conv=notrunc;; esac
                  done";
    let noted =
        format!("{damage}; duplet get home/v k >/dev/null; ls home/v/*/notes | grep damaged");
    for commands in [
        &format!("{noted}; test -z \"$(find home ! -user 4242)\"; duplet repair home/v"),
        "duplet compact home/v",
        "duplet put home/v roots input",
        "rm -r home/v/node-0/shards; duplet repair home/v",
        "rm -r home/v/node-1; duplet replace home/v node-1",
        "duplet add home/v home/new/node",
        "rm home/v/duplet.toml; duplet attach home/v home/v/node-* home/new/node",
    ] {
        machine.run(&format!("umask 077; {commands}"));
        assert_all_is_the_owners(&machine, "home", commands);
    }
}

#[test]
#[ignore = "needs root"]
fn a_new_disk_that_root_puts_in_becomes_the_owners_and_private() {
    let machine = with_a_store("--private");
    machine.run(
        "mkdir a b; mount -t tmpfs -o mode=755 tmpfs a; mount -t tmpfs -o mode=1777 tmpfs b
         duplet replace home/v node-1 --with a; duplet replace home/v node-2 --with b",
    );
    assert_all_is_the_owners(&machine, "home a b/*", "replace");
    assert_eq!(machine.run("find a b home/v/node-0 -perm /077"), "");
    assert_eq!(machine.run("guest duplet get home/v k || true"), "");

    machine.says("mkdir c; touch c/roots; duplet add home/v c", 0, "stays root's");
    assert_eq!(machine.run("stat -c %u c c/roots"), "0\n0\n");
}

#[test]
#[ignore = "needs root"]
fn the_members_of_a_group_share_a_store() {
    let machine = Machine::new();
    machine.run(
        "install -d -o 4242 -g 4242 -m 770 v a b c; owner duplet init v a b c; umask 077
         guest duplet put v k - <input; guest duplet compact v; guest duplet add v v/d
         owner duplet put v more input; owner duplet get v k | cmp - input; owner duplet status v",
    );
    assert_eq!(machine.run("find v a b c ! -group 4242 -o -perm /007"), "");
}

#[test]
#[ignore = "needs root"]
fn the_owner_takes_back_a_store_in_which_root_has_left_its_files() {
    let machine = with_a_store("");
    machine.run(
        "for node in home/v/node-*; do touch $node/sessions/00000001-0000000000000001; done
         chown 0:0 home/v/duplet.toml home/v/*/catalog/* home/v/*/claims/* home/v/*/shards/*",
    );
    assert_eq!(machine.json("owner duplet status home/v --json")["writable"], true);
    machine.run("owner duplet put home/v more input; owner duplet get home/v k | cmp - input");
    assert_eq!(
        machine.run("find home -name 'journal-*' ! -user 4242; find home -path '*/sessions/*'"),
        ""
    );

    machine.run("chmod 600 home/v/duplet.toml; owner duplet attach home/v home/v/node-*");
    machine.run("owner duplet status home/v");
}

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn a_disk_without_permissions_is_never_taken_for_private() {
    let machine = with_a_store("--private");
    machine.run(
        "image m mkfs.exfat; device=$(losetup --find --show m.img)
         mount.exfat-fuse $device m; losetup --detach $device",
    );
    machine.says("duplet init w a b m/first --private", 1, "keeps no permissions");
    machine.says("duplet add home/v m/second", 0, "this one is not");
    machine.run("duplet put home/v more input; test ! -e m/second/sessions/write.lock");
}

#[test]
#[ignore = "needs root"]
fn a_store_that_this_user_cannot_write_is_not_called_writable() {
    let machine = with_a_store("");
    assert_eq!(machine.json("guest duplet status home/v --json")["writable"], false);
    machine.run("chown 0 home/v/*/catalog");
    assert_eq!(machine.json("owner duplet status home/v --json")["writable"], false);
}

#[test]
#[ignore = "needs root"]
fn shards_that_this_user_may_not_open_are_reported_and_mended_where_they_can_be() {
    let machine = with_a_store("");
    let deny = |nodes: &str| {
        machine
            .run(&format!("chown 0:0 home/v/{nodes}/shards/*; chmod 600 home/v/{nodes}/shards/*"));
    };
    deny("node-0");
    assert_eq!(machine.json("owner duplet status home/v --json || true")["healthy"], false);
    machine.run("owner duplet repair home/v --known");
    deny("node-*");
    let status = machine.json("owner duplet status home/v --json || true");
    assert_eq!(status["unreadable"][0], "k");
    assert!(!status["problems"].to_string().contains("delete"), "{status}");
}
