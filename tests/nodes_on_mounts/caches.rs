//! What must pass a cache by: a scrub, to find rot on the device, and a long stream.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::machine::Machine;

/// Puts `input` on nodes in `folder`, and damages it in `m.img`, below every cache of the device.
fn assert_scrub_finds_rot(machine: &Machine, folder: &str) {
    machine.run(&format!(
        "duplet init v {folder}/a {folder}/b {folder}/c --layout simplex:2
         duplet put v k input; duplet get v k | cmp - input"
    ));
    let (input, image) = (fs::read(machine.path("input")).unwrap(), machine.path("m.img"));
    let mut sector = [0; 512];
    let image = File::options().read(true).write(true).open(image).unwrap();
    let offset = (0..).step_by(sector.len()).find(|&offset| {
        image.read_exact_at(&mut sector, offset).unwrap();
        sector.windows(16).any(|bytes| bytes == &input[100_000..100_016])
    });
    image.write_all_at(&[0; 512], offset.unwrap()).unwrap();
    let report = machine.json("duplet scrub v --json");
    assert_eq!(report["damage"].as_array().unwrap().len(), 1, "{report}");
}

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn a_scrub_reads_past_the_cache_of_a_fuse_programs_device() {
    let machine = Machine::new();
    machine.run(
        "image m mkfs.exfat; device=$(losetup --find --show m.img)
         mount.exfat-fuse $device m; losetup --detach $device",
    );
    assert_scrub_finds_rot(&machine, "m");
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_scrub_reads_past_the_cache_of_the_folder_that_a_fuse_mount_shows() {
    let machine = Machine::new();
    machine.run("image m mkfs.ext4; mount -o loop m.img m; mkdir shown; bindfs m shown");
    assert_scrub_finds_rot(&machine, "shown");
}

#[test]
#[ignore = "needs root"]
fn a_long_cold_stream_passes_the_cache_by_unless_it_is_a_repeat() {
    const BYTES: u64 = 70_000_001;
    let machine = Machine::new();
    machine.run(&format!(
        "image m mkfs.ext4; mount -o loop m.img m; head -c {BYTES} /dev/urandom >input
         duplet init v m/a m/b m/c --layout simplex:2; duplet put v k input"
    ));
    let evict =
        "for shard in m/?/shards/*; do dd if=$shard iflag=nocache count=0 status=none; done";
    let cached_after_get = || -> u64 {
        let sizes = machine.run("duplet get v k | cmp - input; fincore -nbo RES m/?/shards/*");
        sizes.split_whitespace().map(|bytes| bytes.parse::<u64>().unwrap()).sum()
    };
    machine.run(evict);
    assert!(cached_after_get() < BYTES / 3);
    assert!(cached_after_get() > BYTES * 2 / 3);

    machine.run(&format!(
        "for shard in m/a/shards/*; do
             dd if=/dev/zero of=$shard bs=64K seek=4 count=1 conv=notrunc,fsync
         done; {evict}"
    ));
    assert!(cached_after_get() < BYTES * 2 / 3, "damage should not end the direct reads");
    machine.run(&format!("truncate -s '<1000000' m/a/shards/*; {evict}"));
    cached_after_get();
}
