//! Real server processes on loopback, and the command that reads from them.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;

pub const LOCALHOST_PEM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pir/localhost.pem");

pub fn duplet() -> Command {
    Command::new(env!("CARGO_BIN_EXE_duplet"))
}

/// A server process, which ends when this is dropped.
pub struct Running {
    child: Child,
    pub url: String,
}

impl Running {
    pub fn start(node: &Path, flags: &[&str]) -> Self {
        let mut command = duplet();
        command.args(["pir", "serve", "--json", "--listen", "127.0.0.1:0"]).arg(node).args(flags);
        let child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let (mut running, mut line) = (Self { child, url: String::new() }, String::new());
        BufReader::new(running.child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let report: Value = serde_json::from_str(&line).unwrap();
        running.url = report["url"].as_str().unwrap_or_else(|| panic!("{line}")).to_owned();
        running
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn start_all(nodes: &[impl AsRef<Path>], flags: &[&str]) -> Vec<Running> {
    nodes.iter().map(|node| Running::start(node.as_ref(), flags)).collect()
}

pub fn urls(servers: &[Running]) -> Vec<String> {
    servers.iter().map(|server| server.url.clone()).collect()
}

pub struct Ran {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let Output { status, stdout, stderr } = command.output().unwrap();
        Self { code: status.code().unwrap(), stdout, stderr: String::from_utf8(stderr).unwrap() }
    }

    #[track_caller]
    pub fn expect(self, code: i32, in_stderr: &str) -> Self {
        assert_eq!(self.code, code, "{}", self.stderr);
        assert!(self.stderr.contains(in_stderr), "{}", self.stderr);
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }
}

pub fn pir_command(words: &[&str], urls: &[String]) -> Command {
    let mut command = duplet();
    command.arg("pir").args(words).arg("--server").args(urls);
    command
}

pub fn pir(words: &[&str], urls: &[String]) -> Ran {
    Ran::of(&mut pir_command(words, urls))
}
