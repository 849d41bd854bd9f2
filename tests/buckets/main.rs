//! The command, on buckets.
//!
//! Some of these tests start real servers on loopback, and so are ignored unless asked for. Set
//! `DUPLET_MINIO`, `DUPLET_SEAWEEDFS` and `DUPLET_GARAGE` to the paths of their programs, and run
//! `cargo test --test buckets -- --include-ignored`.

#![cfg(all(feature = "cli", feature = "s3"))]

mod commands;
mod credentials;
mod faults;
mod features;
mod minio;
mod mock;
mod outages;
mod services;
mod setup;
mod slow;

use std::fmt::Write as _;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use self::minio::{ACCESS_KEY, BUCKET, Minio, SECRET_KEY};
use self::mock::{Action, Mock};

const MIB: usize = 1 << 20;

/// A folder to run the command in, whose STORE is `store`.
struct Desk(TempDir);

impl Desk {
    /// With `settings` as the `duplet.toml` that `init` finds.
    fn with_settings(settings: &str) -> Self {
        let desk = Self(TempDir::new().unwrap());
        fs::create_dir(desk.path("store")).unwrap();
        fs::write(desk.path("store/duplet.toml"), settings).unwrap();
        desk
    }

    /// With a remote for each server, whose nodes are [`node`]`(0)` and on.
    fn with_remotes(servers: &[Minio]) -> Self {
        let mut settings = String::new();
        for (number, server) in servers.iter().enumerate() {
            writeln!(settings, "{}", remote(number, &server.endpoint())).unwrap();
        }
        Self::with_settings(&settings)
    }

    /// With a new `simplex:2` store on the prefixes `n0` to `n2` of a new mock.
    fn on_mock() -> (Self, Mock) {
        let mock = Mock::start();
        let desk = Self::with_settings(&remote(0, &mock.endpoint()));
        desk.init("simplex:2", (0..3).map(prefix_node));
        (desk, mock)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `line` is split at spaces.
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_duplet"));
        command.args(line.split(' ')).current_dir(&self.0).env_clear();
        command.envs([("TEST_ACCESS_KEY", ACCESS_KEY), ("TEST_SECRET_KEY", SECRET_KEY)]);
        command
    }

    #[track_caller]
    fn exits(&self, code: i32, line: &str) -> Output {
        let output = self.command(line).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "duplet {line}\n{stderr}");
        assert!(!stderr.contains(SECRET_KEY) && !stderr.contains(ACCESS_KEY), "{stderr}");
        output
    }

    #[track_caller]
    fn run(&self, line: &str) -> Vec<u8> {
        self.exits(0, line).stdout
    }

    #[track_caller]
    fn status(&self, code: i32) -> Value {
        serde_json::from_slice(&self.exits(code, "status store --json").stdout).unwrap()
    }

    #[track_caller]
    fn init(&self, layout: &str, nodes: impl IntoIterator<Item = String>) {
        self.run(&format!("init store {} --layout {layout}", Vec::from_iter(nodes).join(" ")));
    }

    /// Makes a file of random bytes.
    fn file(&self, name: &str, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
        fs::write(self.path(name), &bytes).unwrap();
        bytes
    }
}

fn remote(number: usize, endpoint: &str) -> String {
    format!(
        "[remote.r{number}]\nendpoint = \"{endpoint}\"\nallow_http = true\n\
         access_key_env = \"TEST_ACCESS_KEY\"\nsecret_key_env = \"TEST_SECRET_KEY\"\n"
    )
}

fn node(number: usize) -> String {
    format!("s3://r{number}/{BUCKET}/node")
}

/// One of several nodes in the bucket of the first remote.
fn prefix_node(number: usize) -> String {
    format!("s3://r0/{BUCKET}/n{number}")
}

/// All that a command has printed.
fn text_of(output: &Output) -> String {
    String::from_utf8_lossy(&[&*output.stdout, &*output.stderr].concat()).into_owned()
}

/// The objects in one folder of a server's node, as the server keeps them.
fn objects_in(server: &Minio, folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(server.data().join(BUCKET).join("node").join(folder));
    entries.into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
}
