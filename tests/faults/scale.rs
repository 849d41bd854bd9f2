//! Many objects, large objects and long runs, in bounded space, descriptors and memory.
//!
//! Environment variables set the sizes, whose defaults are small enough for a debug build.

use std::fs::{self, File};
use std::io::{self, Read};
use std::process::Command;
use std::time::{Duration, Instant};

use duplet::{Batch, Condition, ErrorKind, Maintenance, Options, PutOptions, Store};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::rig::*;
use crate::support::*;

fn size(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

/// Runs the calling test again in a process of its own, for limits and peaks that are per process.
fn alone(test: fn()) {
    if std::env::var_os("DUPLET_ALONE").is_some() {
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let run = command.args([&name, "--exact", "--nocapture"]).env("DUPLET_ALONE", "1").output();
    let run = run.unwrap();
    eprint!("{}", String::from_utf8_lossy(&run.stderr));
    assert!(String::from_utf8_lossy(&run.stdout).contains("ok. 1 passed"), "{}", run.status);
}

fn key_of(at: u64) -> String {
    format!("{:03}/{at:08}", at % 100)
}

fn put_small(store: &Store, objects: std::ops::Range<u64>, options: &PutOptions) {
    let mut batch = Batch::new();
    objects
        .for_each(|at| add_put(store, &mut batch, &key_of(at), &noise(at, 100), options.clone()));
    store.commit(batch).unwrap();
}

#[test]
fn many_small_objects_cost_the_same_throughout_and_their_space_comes_back() {
    let (count, root) = (size("DUPLET_OBJECTS", 20_000), tempfile::tempdir().unwrap());
    let store = Store::create(root.path(), &"simplex:3".parse().unwrap()).unwrap();
    let usage =
        || (bytes_under(root.path()), walkdir::WalkDir::new(root.path()).into_iter().count());
    let traffic =
        || store.counters().iter().map(|it| it.bytes_read + it.bytes_written).sum::<u64>();
    let (empty, mut costs) = (usage(), Vec::new());
    for quarter in 0..4 {
        let (before, began) = (traffic(), Instant::now());
        for start in (quarter * count / 4..(quarter + 1) * count / 4).step_by(500) {
            put_small(&store, start..start + 500, &PutOptions::new());
        }
        costs.push((traffic() - before) / (count / 4));
        eprintln!(
            "quarter {quarter}: {:?}, {:?} bytes of I/O an object",
            began.elapsed(),
            costs.last()
        );
    }
    assert!(costs.iter().all(|&cost| cost < 4 * costs[0]), "{costs:?}");
    let full = usage();
    eprintln!("{count} objects: {} bytes each, {} inodes", (full.0 - empty.0) / count, full.1);
    assert!(full.0 - empty.0 < 1200 * count && full.1 < empty.1 + 50 + count as usize / 1000);

    let store = Store::open(root.path()).unwrap();
    assert_eq!(store.list("042/", None).count() as u64, count / 100);
    assert!(store.get(&key_of(42)).unwrap() == noise(42, 100));
    for start in (0..count).step_by(2000) {
        let mut batch = Batch::new();
        (start..start + 2000).for_each(|at| batch.delete(key_of(at), Condition::Always));
        store.commit(batch).unwrap();
    }
    eprintln!("deleted: {:?} bytes and inodes", usage());
    assert!(store.compact(&Maintenance::new()).unwrap().failures.is_empty());
    eprintln!("compacted: {:?}, and empty it was {empty:?}", usage());
    assert!(keys(&store).is_empty() && usage().0 < empty.0 + 10_000 && usage().1 <= empty.1);
}

#[test]
fn several_stores_work_in_256_descriptors_and_running_out_is_not_damage() {
    alone(|| {
        let limit = Rlimit { current: Some(256), ..getrlimit(Resource::Nofile) };
        setrlimit(Resource::Nofile, limit).unwrap();
        // Each store has more shards than the process has descriptors.
        let (count, packs) = (size("DUPLET_SCRUBBED", 1200) / 3, 40);
        let sites = [(); 3].map(|()| Site::new("simplex:3"));
        for (_, store) in &sites {
            let packed = PutOptions::new().layout(store.layout());
            (0..packs).for_each(|at| {
                put_small(store, at * count / packs..(at + 1) * count / packs, &packed)
            });
        }
        std::thread::scope(|scope| {
            for (site, store) in &sites {
                scope.spawn(|| assert_clean(&site.open()));
                for first in 0..4 {
                    let is_right = |at| store.get(&key_of(at)).unwrap() == noise(at, 100);
                    scope.spawn(move || assert!((first..count).step_by(4).all(is_right)));
                }
            }
        });

        let (site, _) = &sites[0];
        for spare in [0, 1, 3, 6] {
            let store = site.open();
            let mut hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
            hoard.truncate(hoard.len() - spare);
            let outcomes = [
                store.get(&key_of(0)).map(drop),
                store.scrub(&Maintenance::new()).map(|it| assert!(it.healthy, "{it:?}")),
                store.status().map(|it| assert!(it.healthy, "{it:?}")),
                Store::open(site.home()).map(drop),
            ];
            for outcome in outcomes.into_iter().filter(Result::is_err) {
                refusal(outcome, ErrorKind::Io, &["Too many open files"]);
            }
        }
        assert!(site.open().status().unwrap().healthy);
    });
}

/// A line of the process's status, in MiB.
#[cfg(target_os = "linux")]
fn memory_mib(field: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches(|it: char| !it.is_ascii_digit()).parse::<u64>().unwrap() >> 10
}

#[cfg(target_os = "linux")]
#[test]
fn memory_does_not_grow_with_the_size_of_an_object() {
    const BOUND_MIB: u64 = 96;
    alone(|| {
        let (mib, root) = (size("DUPLET_OBJECT_MIB", 128), tempfile::tempdir().unwrap());
        let store = Store::create(root.path(), &"simplex:2".parse().unwrap()).unwrap();
        let check = |phase: &str| {
            eprintln!("peak after the {phase} of {mib} MiB: {} MiB", memory_mib("VmHWM"));
            assert!(memory_mib("VmHWM") < BOUND_MIB);
        };
        let piece = noise(1, 1 << 20);
        let (mut batch, mut writer) = (Batch::new(), store.writer(PutOptions::new()).unwrap());
        (0..mib).for_each(|_| io::Write::write_all(&mut writer, &piece).unwrap());
        batch.put("x", writer.finish().unwrap(), Condition::Always);
        store.commit(batch).unwrap();
        check("put");

        fs::remove_dir_all(root.path().join("node-0/shards")).unwrap();
        let (mut reader, mut found) = (store.object("x").unwrap().reader(), piece.clone());
        for at in 0..mib {
            reader.read_exact(&mut found).unwrap();
            assert!(found == piece);
            // A reader that dawdles gives the read-ahead time to run away.
            std::thread::sleep(Duration::from_millis(if at < 10 { 100 } else { 0 }));
        }
        drop(reader);
        check("get");
        assert!(store.repair(&Maintenance::new().known_only(true)).unwrap().healthy);
        check("repair");
        assert_clean(&store);
        check("scrub");
    });
}

#[cfg(target_os = "linux")]
#[test]
fn endless_puts_and_deletes_leave_memory_and_space_level() {
    alone(|| {
        let (rounds, (site, _)) = (size("DUPLET_ROUNDS", 200), Site::new("simplex:2"));
        let store = Options::new().open(site.home()).unwrap();
        let bytes = noise(1, 40_000);
        for round in 0..rounds {
            let size = [100, 30_000, 40_000][round as usize % 3];
            store.put(&key_of(round), &bytes[..size]).unwrap();
            assert_eq!(store.get(&key_of(round)).unwrap().len(), size);
            store.delete(&key_of(round)).unwrap();
            if (round + 1) % (rounds / 4) == 0 {
                let (memory, space) = (memory_mib("VmHWM"), bytes_under(site.root.path()) >> 20);
                eprintln!("round {}: peak {memory} MiB of memory, {space} MiB on disk", round + 1);
                assert!(memory < 96 && space < 16);
            }
        }
    });
}
