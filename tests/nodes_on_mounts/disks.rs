//! One disk, or one folder, under several names.

use crate::machine::Machine;

fn with_four_subvolumes() -> Machine {
    let machine = Machine::new();
    machine.run(
        "image m mkfs.btrfs; mount -o loop m.img m
         for n in 0 1 2 3; do btrfs subvolume create m/s$n; done",
    );
    machine
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn subvolumes_are_one_disk_with_one_pool_of_space() {
    let machine = with_four_subvolumes();
    machine.run("mkdir apart; mount -o subvol=s3 $(findmnt -no source m) apart");
    let nodes = "m/s0/n m/s1/n m/s2/n apart/n";
    machine.says(&format!("duplet plan {nodes}"), 0, "share a disk");
    let plan = machine.json(&format!("duplet plan {nodes} --json"));
    assert!(plan["layouts"][0]["usable_bytes"].as_u64().unwrap() < 128 << 20, "{plan}");

    // Each subvolume could hold its own node, but the pool cannot hold all four.
    let bench = "duplet bench m/s0 m/s1 m/s2 apart --layout fvy --size 150M";
    machine.says(bench, 2, "give a smaller --size");

    let init = format!("duplet init v {nodes} --layout fvy");
    machine.says(&init, 0, "node-0, node-1, node-2, node-3 share a disk");
    let status = machine.json("duplet status v --json");
    assert_eq!(status["survives_domains"], 0);
    let nodes = status["nodes"].as_array().unwrap().iter();
    let free_bytes: u64 = nodes.map(|node| node["free_bytes"].as_u64().unwrap()).sum();
    assert!(free_bytes < 256 << 20, "{status}");
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn replace_tells_a_subvolume_that_has_moved_from_a_disk_that_is_not_mounted() {
    let machine = with_four_subvolumes();
    machine.run(
        "mkdir m/s3/disk; mount -t tmpfs tmpfs m/s3/disk
         duplet init v m/s0/n m/s1/n m/s2/n m/s3/disk/n --layout fvy; duplet put v k input
         mv m/s0 m/moved; duplet replace v node-0; umount m/s3/disk",
    );
    machine.says("duplet replace v node-3", 2, "mount point");
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_second_mount_does_not_hide_that_nodes_overlap() {
    for mount in ["mount --bind", "bindfs"] {
        let machine = Machine::new();
        machine.run(&format!(
            "mkdir -p a/deep/inner same inner; {mount} a same; {mount} a/deep/inner inner"
        ));
        machine.says("duplet init v a b same", 2, "same place");
        machine.says("duplet init v a/new b same/new", 2, "same place");
        machine.says("duplet init v a b inner", 2, "inside");
        machine.says("duplet init v inner/new b a", 2, "inside");
        machine.says("duplet init v a b c; duplet add v inner", 2, "inside");
        machine.says("duplet replace v node-1 --with same/other", 2, "inside");
        machine.says("duplet plan b inner", 0, "share a disk");
    }
}

#[test]
#[ignore = "needs root"]
fn file_systems_of_their_own_stay_apart() {
    let machine = Machine::new();
    machine.run("for n in a b c; do mkdir $n; mount -t tmpfs tmpfs $n; done");
    assert_eq!(machine.json("duplet init v a b/n c/n --json")["survives_domains"], 1);
}

#[test]
#[ignore = "needs root"]
fn a_disk_without_a_free_inode_has_no_room_and_still_takes_a_delete() {
    let machine = Machine::new();
    machine.run(
        "mkdir m; mount -t tmpfs -o size=32m,nr_inodes=100 tmpfs m; duplet init v m/a m/b m/c
         duplet put v k input; touch $(seq -f m/filler%g 100) || true",
    );
    assert_eq!(machine.json("duplet status v --json")["nodes"][0]["free_bytes"], 0);
    machine.run("duplet rm v k");
}
