//! `duplet bench`, through the real binary. Its figures are checked for sense, never for speed.
#![cfg(feature = "cli")]

use std::fs;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

fn bench(dir: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_duplet"));
    command.current_dir(dir).arg("bench").args(arguments.split(' '));
    command
}

fn entries(dir: &Path) -> usize {
    fs::read_dir(dir).unwrap().count()
}

fn expect_exit(output: &Output, code: i32) -> String {
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(code), "{stderr}");
    stderr
}

#[test]
fn json_has_every_figure_and_the_users_files_are_left_alone() {
    let root = tempfile::tempdir().unwrap();
    for dir in ["a", "b"] {
        fs::create_dir(root.path().join(dir)).unwrap();
    }
    fs::write(root.path().join("a/node-0"), "mine").unwrap();
    let arguments =
        "a b --layout fvy --layout simplex:3 --size 2100K --threads 2 --lost 2 --runs 1 --json";
    let output = bench(root.path(), arguments).output().unwrap();
    assert!(expect_exit(&output, 0).contains("the 4 nodes of fvy share 1 disk"));

    let json: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(json["size"], 2100 * 1024);
    for (index, spec) in ["fvy", "simplex:3"].into_iter().enumerate() {
        let layout = &json["layouts"][index];
        assert_eq!((&layout["spec"], &layout["lost"]), (&spec.into(), &2.into()));
        let figure = |path: &str| layout.pointer(path).and_then(Value::as_f64).expect(path);
        for path in [
            "/put_bytes_per_second",
            "/get_bytes_per_second/cached",
            "/degraded_get_bytes_per_second/cached",
            "/rebuild_bytes_per_second",
        ] {
            assert!(figure(path) > 0.0, "{path} of {layout}");
        }
        for path in ["/small_put", "/small_get/cached", "/small_read/cached"] {
            let [median, tail] = [50, 99].map(|p| figure(&format!("{path}/p{p}_seconds")));
            assert!(0.0 < median && median <= tail, "{path} of {layout}");
        }
    }
    assert_eq!(fs::read(root.path().join("a/node-0")).unwrap(), b"mine");
    assert_eq!([entries(&root.path().join("a")), entries(&root.path().join("b"))], [1, 0]);
}

#[test]
fn the_table_says_what_was_cached_and_what_was_not_measured() {
    let root = tempfile::tempdir().unwrap();
    let output = bench(
        root.path(),
        "--layout simplex:2 --size 4K --lost 0 --threads 1 --object-size 100 --runs 1",
    )
    .output()
    .unwrap();
    expect_exit(&output, 0);
    let table = String::from_utf8(output.stdout).unwrap();
    let line = |start| table.lines().find(|line| line.starts_with(start)).expect(start);
    assert!(line("get, cached").ends_with("B/s"), "{table}");
    assert!(line("  get, cached").ends_with('-'), "{table}");
    assert!(line(" ").ends_with("plain files"), "{table}");
    assert!(line("100 B put, 1 thread").ends_with("/s"), "{table}");
    assert!(line("It takes --runs 3").ends_with("from noise."));
    assert_eq!(entries(root.path()), 0);
}

fn json_of(dir: &Path, arguments: &str) -> Value {
    let output = bench(dir, &format!("{arguments} --json")).output().unwrap();
    expect_exit(&output, 0);
    serde_json::from_slice(&output.stdout).unwrap()
}

fn specs(json: &Value) -> Vec<&Value> {
    json["layouts"].as_array().unwrap().iter().map(|layout| &layout["spec"]).collect()
}

fn workloads<'a>(json: &'a Value, field: &str, value: &str) -> Vec<&'a Value> {
    json["workloads"].as_array().unwrap().iter().filter(|it| it[field] == value).collect()
}

#[test]
fn by_default_the_layouts_of_plan_are_compared_at_each_size_and_number_of_threads() {
    let root = tempfile::tempdir().unwrap();
    for dir in ["a", "b", "c"] {
        fs::create_dir(root.path().join(dir)).unwrap();
    }
    let json = json_of(root.path(), "a b c --size 64K --object-size 1500K --threads 2,1 --runs 1");
    let mut plan = Command::new(env!("CARGO_BIN_EXE_duplet"));
    let plan = plan.current_dir(&root).args(["plan", "a", "b", "c", "--json"]).output().unwrap();
    assert_eq!(specs(&json), specs(&serde_json::from_slice(&plan.stdout).unwrap()));

    let puts = workloads(&json, "name", "puts");
    let shape = |it: &&Value| ["bytes", "threads"].map(|field| it[field].as_u64().unwrap());
    assert!(puts.iter().map(shape).eq([[4096, 2], [1_536_000, 1], [1_536_000, 2]]), "{puts:?}");
    assert_eq!(json["layouts"][1]["small_put"]["per_second"], puts[0]["layouts"][1]["rate"]);
    for workload in puts.into_iter().chain(workloads(&json, "name", "put")) {
        assert!(workload["plain_files"]["rate"].as_f64().unwrap() > 0.0, "{workload}");
        assert!(workload["fastest"].is_null(), "one run cannot tell: {workload}");
    }
}

#[test]
fn repeated_runs_give_a_spread_and_a_verdict() {
    let root = tempfile::tempdir().unwrap();
    let json = json_of(
        root.path(),
        "--layout copies:1 --layout copies:2 --size 8K --object-size 4K --threads 1",
    );
    let put = workloads(&json, "name", "put")[0];
    for figure in [&put["layouts"][0], &put["layouts"][1], &put["plain_files"]] {
        let rates = ["lowest_rate", "rate", "highest_rate"].map(|it| figure[it].as_f64().unwrap());
        assert!(figure["runs"] == 3 && rates.is_sorted() && rates[0] < rates[2], "{figure}");
    }
    let rate = |at: usize| put["layouts"][at]["rate"].as_f64();
    let best = specs(&json)[usize::from(rate(1) > rate(0))];
    assert!(put["fastest"].as_array().unwrap().contains(best), "{put}");
}

#[test]
#[cfg(target_os = "linux")]
fn reads_that_reach_no_disk_are_not_called_cold() {
    let root = tempfile::tempdir_in("/dev/shm").unwrap();
    let json =
        json_of(root.path(), "--layout copies:2 --size 2M --object-size 4K --threads 1 --runs 1");
    let cold = workloads(&json, "cache", "cold");
    assert!(!cold.is_empty());
    for workload in cold {
        assert!(
            workload["layouts"][0].is_null() && workload["plain_files"].is_null(),
            "{workload}"
        );
    }
    assert!(json["layouts"][0]["small_get"]["cold"].is_null());
}

#[test]
fn wrong_arguments_are_refused_before_anything_is_measured() {
    let root = tempfile::tempdir().unwrap();
    for (arguments, cause) in [
        ("missing", "cannot write in \"missing\""),
        ("--size 100", "--size of 4K or more"),
        ("--size 1000P", "give a smaller --size"),
        ("--layout simplex:3 --layout fvy --lost 3", "fvy is not sure to survive 3"),
        ("--layout simplex:9", "a store has at most 256"),
        ("--layout nonsense", "nonsense"),
        ("--threads 0", "--threads"),
        ("--threads 4,", "--threads"),
        ("--runs 0", "--runs"),
        ("--object-size 4K,0", "--object-size of 1 or more"),
        ("--object-size 1G --threads 1,8", "8 threads would hold 8.00 GiB in memory"),
    ] {
        let stderr = expect_exit(&bench(root.path(), arguments).output().unwrap(), 2);
        assert!(stderr.contains(cause), "{arguments}: {stderr}");
        assert_eq!(entries(root.path()), 0);
    }
}

#[test]
fn an_interrupted_run_leaves_nothing_behind() {
    let root = tempfile::tempdir().unwrap();
    let mut child = bench(root.path(), "--size 64M").stderr(Stdio::piped()).spawn().unwrap();
    let has_nodes = || {
        let mut scratch = fs::read_dir(root.path()).unwrap();
        scratch.any(|dir| dir.unwrap().path().join("node-0").exists())
    };
    while !has_nodes() {
        assert!(child.try_wait().unwrap().is_none(), "it ended before it made a store");
        std::thread::sleep(Duration::from_millis(10));
    }
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert!(
        expect_exit(&child.wait_with_output().unwrap(), 130).contains("nothing was left behind")
    );
    assert_eq!(entries(root.path()), 0);
}
