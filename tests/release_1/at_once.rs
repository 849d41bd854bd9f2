//! Processes of both builds on one store at the same time.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::builds::{BOTH, Build};
use crate::vault::{Vault, noise};

const WRITERS: [Build; 4] = [Build::Release1, Build::Current, Build::Release1, Build::Current];
const PUTS_EACH: usize = 40;

/// Release 1's `replace` is unsafe beside other work, and so is any `replace` beside its writers.
const JOBS: [&str; 6] = [
    "compact v",
    "convert v --layout rs:2+2",
    "repair v",
    "rebalance v",
    "convert v --layout fvy",
    "scrub v",
];

fn contents(writer: usize, number: usize) -> Vec<u8> {
    // Mostly inline, so that the writers spend their time in commits, where they can clash.
    let size = [300, 2000, 40_000, 10, 20_000, 500, 70_000, 1_100_000][number % 8];
    noise((writer * PUTS_EACH + number) as u64, size)
}

/// Puts each of the writer's keys, and has the other build read it back at once.
fn write_all(vault: &Vault, writer: usize, build: Build) {
    for number in 0..PUTS_EACH {
        let (key, bytes) = (format!("objects/{writer}-{number}"), contents(writer, number));
        vault.write(format!("input-{writer}"), &bytes);
        let put = || build.run(vault, &format!("put v {key} input-{writer}"));
        // Maintenance may get in a put's way, which then says so and changes nothing.
        let mut attempts = std::iter::repeat_with(put).take(5);
        attempts.find(|run| run.code() != Some(5)).expect("five refusals").exits(0);
        build.other().run(vault, &format!("get v {key}")).exits(0).prints(bytes);
    }
}

fn check_all(vault: &Vault, build: Build, folder: &str) {
    build.run(vault, &format!("get -r v objects {folder}")).exits(0);
    for writer in 0..WRITERS.len() {
        for number in 0..PUTS_EACH {
            let name = format!("{folder}/{writer}-{number}");
            assert!(vault.path(&name).exists(), "{name} was acknowledged, and is gone");
            assert!(vault.read(&name) == contents(writer, number), "{name} has other bytes");
        }
    }
}

#[test]
#[ignore = "builds release 1"]
fn writers_and_maintenance_of_both_builds_lose_no_acknowledged_put() {
    let vault = &Build::Release1.create_store();
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        for (first_job, build) in BOTH.into_iter().enumerate() {
            scope.spawn(move || {
                let jobs = JOBS.iter().cycle().skip(first_job * JOBS.len() / 2);
                // Release 1 may misreport what moved under it, so only the data is judged.
                for job in jobs.take_while(|_| !is_over.load(Ordering::Relaxed)) {
                    build.run(vault, job);
                }
            });
        }
        let start = |(writer, build)| scope.spawn(move || write_all(vault, writer, build));
        let writers: Vec<_> = WRITERS.into_iter().enumerate().map(start).collect();
        let failures = writers.into_iter().filter_map(|writer| writer.join().err()).count();
        is_over.store(true, Ordering::Relaxed);
        assert_eq!(failures, 0, "writers failed");
    });

    Build::Current.run(vault, "repair v").exits(0);
    Build::Release1.run(vault, "scrub v").exits(0);
    vault.unplug(&[0, 3]);
    for build in BOTH {
        check_all(vault, build, &format!("read-by-{build:?}"));
    }
}
