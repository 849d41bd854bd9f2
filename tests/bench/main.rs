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
    let arguments = "a b --layout fvy --layout simplex:3 --size 2100K --threads 2 --lost 2 --json";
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
    let output = bench(root.path(), "--layout simplex:2 --size 4K --lost 0").output().unwrap();
    expect_exit(&output, 0);
    let table = String::from_utf8(output.stdout).unwrap();
    let line = |start| table.lines().find(|line| line.starts_with(start)).expect(start);
    assert!(line("get, cached").ends_with("B/s"), "{table}");
    assert!(line("  get, cached").ends_with('-'), "{table}");
    assert_eq!(entries(root.path()), 0);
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
