//! A scratch directory with a store in it, and the means to run the command there and to do harm.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use walkdir::WalkDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_duplet");

/// Only there so that a hang fails the test. Nothing is timed against it.
const PATIENCE: Duration = Duration::from_secs(120);

/// The store is `v`, and its nodes are `d0` and on.
pub struct Vault(TempDir);

impl Vault {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn new(layout: &str, nodes: usize) -> Self {
        let vault = Self::empty();
        let nodes: Vec<_> = (0..nodes).map(|node| format!("d{node}")).collect();
        vault.run(&format!("init v {} --layout {layout}", nodes.join(" "))).exits(0);
        vault
    }

    /// Four nodes, of which any two may be lost, and three are needed to write.
    pub fn fvy() -> Self {
        Self::new("fvy", 4)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    fn prepare(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// The command, with the words of `line` as its arguments.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.prepare(BINARY);
        command.args(line.split_whitespace());
        command
    }

    pub fn run(&self, line: &str) -> Run {
        self.run_with(line, &[])
    }

    /// `more` are arguments that are empty or have spaces.
    pub fn run_with(&self, line: &str, more: &[&str]) -> Run {
        Run::of(self.command(line).args(more).spawn().unwrap())
    }

    /// Runs a script in which `duplet` is the command.
    pub fn shell(&self, script: &str) -> Run {
        let script = format!("duplet() {{ \"$0\" \"$@\"; }}; {script}");
        Run::of(self.prepare("sh").args(["-c", &script, BINARY]).spawn().unwrap())
    }

    pub fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn put(&self, key: &str, bytes: impl AsRef<[u8]>) {
        self.write("input", bytes);
        self.run_with("put v --", &[key, "input"]).exits(0);
    }

    #[track_caller]
    pub fn holds(&self, key: &str, bytes: impl AsRef<[u8]>) {
        self.run_with("get v --", &[key]).exits(0).prints(bytes);
    }

    pub fn keys(&self, arguments: &str) -> Vec<String> {
        self.run(&format!("ls v {arguments}")).exits(0).text().lines().map(String::from).collect()
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn unplug(&self, nodes: &[usize]) {
        nodes.iter().for_each(|node| self.rename(&format!("d{node}"), &format!("away{node}")));
    }

    pub fn plug_in(&self, nodes: &[usize]) {
        nodes.iter().for_each(|node| self.rename(&format!("away{node}"), &format!("d{node}")));
    }

    pub fn wipe(&self, nodes: &[usize]) {
        for node in nodes.iter().map(|node| self.path(format!("d{node}"))) {
            // A server that is running may add a file meanwhile.
            wait_until(|| match fs::remove_dir_all(&node) {
                Err(error) if error.kind() == std::io::ErrorKind::DirectoryNotEmpty => false,
                outcome => outcome.map(|()| true).unwrap(),
            });
        }
    }

    /// The regular files below `name`, sorted.
    pub fn files(&self, name: &str) -> Vec<PathBuf> {
        let entries = WalkDir::new(self.path(name)).sort_by_file_name().into_iter().flatten();
        entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path()).collect()
    }

    pub fn shards(&self, node: usize) -> Vec<PathBuf> {
        self.files(&format!("d{node}/shards"))
    }

    pub fn shard_bytes(&self, nodes: std::ops::Range<usize>) -> u64 {
        nodes.flat_map(|node| self.shards(node)).map(|path| path.metadata().unwrap().len()).sum()
    }

    /// Everything that a tree must keep: by relative path, the mode, the time and the contents.
    pub fn snapshot(&self, name: &str) -> BTreeMap<PathBuf, (u32, i64, i64, u32)> {
        let root = self.path(name);
        let describe = |entry: walkdir::DirEntry| {
            let (path, metadata) = (entry.path(), entry.metadata().unwrap());
            let contents = match metadata.file_type() {
                kind if kind.is_file() => fs::read(path).unwrap(),
                _ => fs::read_link(path).unwrap_or_default().into_os_string().into_encoded_bytes(),
            };
            let checksum = crc32fast::hash(&contents);
            let facts = (metadata.mode(), metadata.mtime(), metadata.mtime_nsec(), checksum);
            (path.strip_prefix(&root).unwrap().to_owned(), facts)
        };
        WalkDir::new(&root).into_iter().map(|entry| describe(entry.unwrap())).collect()
    }

    /// Restores `prefix` afresh, and compares it with the directory `source`.
    #[track_caller]
    pub fn holds_tree(&self, prefix: &str, source: &str) {
        let _ = fs::remove_dir_all(self.path("restored"));
        self.run(&format!("get -r v {prefix} restored")).exits(0);
        assert_eq!(self.snapshot("restored"), self.snapshot(source));
    }
}

/// A finished command.
pub struct Run(pub Output);

impl Run {
    pub fn of(child: Child) -> Self {
        let (pid, (sender, ended)) = (pid_of(&child), std::sync::mpsc::channel());
        std::thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
        let run = Self(ended.recv_timeout(PATIENCE).unwrap_or_else(|_| {
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::KILL);
            panic!("the command hangs");
        }));
        assert!(!run.errors().contains("panicked"), "{run}");
        run
    }

    pub fn code(&self) -> Option<i32> {
        self.0.status.code()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.stdout).into()
    }

    pub fn errors(&self) -> String {
        String::from_utf8_lossy(&self.0.stderr).into()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code(), Some(code), "{self}");
        self
    }

    /// Asserts that either stream has these words.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.errors().contains(words) || self.text().contains(words), "{words:?}: {self}");
        self
    }

    #[track_caller]
    pub fn prints(self, bytes: impl AsRef<[u8]>) -> Self {
        assert!(self.0.stdout == bytes.as_ref(), "other bytes were expected: {self}");
        self
    }

    /// Standard output, which must be exactly one JSON value.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.0.stdout).unwrap_or_else(|error| panic!("{error}: {self}"))
    }
}

impl std::fmt::Display for Run {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Output { status, stdout, .. } = &self.0;
        let text =
            if stdout.len() < 8000 { self.text() } else { format!("{} bytes", stdout.len()) };
        write!(f, "{status}\nstdout: {text}\nstderr: {}", self.errors())
    }
}

pub fn pid_of(child: &Child) -> rustix::process::Pid {
    rustix::process::Pid::from_child(child)
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut noise);
    noise
}

/// Flips the bits of the byte at `offset`.
pub fn flip(path: &Path, offset: u64) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// Zeroes a file from `offset` to its end.
pub fn zero_from(path: &Path, offset: u64) {
    let file = fs::File::options().write(true).open(path).unwrap();
    let length = file.metadata().unwrap().len();
    file.set_len(offset).and_then(|()| file.set_len(length)).unwrap();
}

pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "the condition never came true");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The value of `field` in each element of an array.
pub fn column<'a>(array: &'a Value, field: &str) -> Vec<&'a str> {
    array.as_array().unwrap().iter().map(|row| row[field].as_str().unwrap()).collect()
}
