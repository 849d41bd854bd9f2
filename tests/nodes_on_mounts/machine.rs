//! A scratch directory in which scripts mount things and run the command.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use duplet::{Options, Store};
use serde_json::Value;
use tempfile::TempDir;

/// `owner` runs a program as user 4242, and `guest` as user 4243, who is also in group 4242.
/// `image NAME MKFS` makes a file system in NAME.img, and the folder NAME to mount it on.
const PRELUDE: &str = r#"set -eu; umask 022; PATH="$PWD/bin:$PATH:/usr/sbin:/sbin"
owner() { setpriv --reuid=4242 --regid=4242 --clear-groups "$@"; }
guest() { setpriv --reuid=4243 --regid=4243 --groups=4242 "$@"; }
image() { mkdir "$1"; truncate -s 256M "$1.img"; "$2" "$1.img" >/dev/null; }
"#;

pub struct Machine(TempDir);

impl Machine {
    /// Has `input`, a file that is large enough to make shards.
    pub fn new() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        fs::set_permissions(&machine.0, Permissions::from_mode(0o755)).unwrap();
        // Other users may be unable to reach the build's own folder.
        let binary = env!("CARGO_BIN_EXE_duplet");
        machine.run(&format!(
            "mkdir bin; install -m 755 '{binary}' bin/duplet; head -c 2000000 /dev/urandom >input"
        ));
        machine
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn open(&self, store: &str) -> Store {
        Options::new().open(self.path(store)).unwrap()
    }

    fn attempt(&self, script: &str) -> (Option<i32>, String, String) {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("{PRELUDE}{script}")).current_dir(&self.0).stdin(Stdio::null());
        let output = shell.output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        (output.status.code(), text(output.stdout), text(output.stderr))
    }

    /// Runs a script in which every command must succeed, and returns its standard output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let (code, output, errors) = self.attempt(script);
        assert_eq!(code, Some(0), "{script}\n{output}\n{errors}");
        output
    }

    /// Asserts the script's exit code, and that its standard error has these words.
    #[track_caller]
    pub fn says(&self, script: &str, code: i32, words: &str) {
        let (got, output, errors) = self.attempt(script);
        assert!(
            got == Some(code) && errors.contains(words),
            "{script}: {got:?}\n{output}\n{errors}"
        );
    }

    /// What the script prints, whatever its exit code.
    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        let (_, output, errors) = self.attempt(script);
        serde_json::from_str(&output).unwrap_or_else(|_| panic!("{script}\n{output}\n{errors}"))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let ours = self.0.path().canonicalize().unwrap();
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        for point in table.lines().rev().filter_map(|line| line.split(' ').nth(1)) {
            if std::path::Path::new(point).starts_with(&ours) {
                let _ = Command::new("umount").args(["--lazy", point]).status();
            }
        }
    }
}
