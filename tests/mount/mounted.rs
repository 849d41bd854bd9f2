//! The command, serving the store `v` on the directory `m`.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::machine::Machine;

/// Its store is on `d0` to `d3`, of which any two may be lost.
pub fn machine() -> Machine {
    let machine = Machine::new();
    machine.run("duplet init v d0 d1 d2 d3 --layout fvy; mkdir m");
    machine
}

pub struct Mounted(Child);

impl Mounted {
    pub fn new(machine: &Machine, flags: &str) -> Self {
        let script = format!("umask 022; exec bin/duplet mount v m {flags}");
        let mut shell = Command::new("sh");
        shell.args(["-c", &script]).current_dir(machine.path(""));
        let mut mounted =
            Self(shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(mounted.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("mounted on"), "{:?}", mounted.wait());
        mounted
    }

    pub fn stop(mut self, signal: Signal) -> (Option<i32>, String) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        self.wait()
    }

    /// The exit code, and standard error.
    pub fn wait(&mut self) -> (Option<i32>, String) {
        eventually(|| self.0.try_wait().unwrap().is_some());
        let mut errors = String::new();
        self.0.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
        (self.0.wait().unwrap().code(), errors)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(30), "the condition never came true");
        std::thread::sleep(Duration::from_millis(20));
    }
}
