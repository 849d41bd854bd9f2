//! Runs one command, and sends it signals on the way.
//!
//! Invariant: the thread that signals a process also reaps it, so no signal can reach another
//! process that has taken over its id.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::Length;
use crate::log::{Checked, Log, Totals};

/// A command that takes longer hangs. Twice the default `--lock-wait` fits in it.
const HANG_AFTER: Duration = Duration::from_secs(180);
const POLL_EVERY: Duration = Duration::from_millis(2);
/// About how long a commit takes.
const COMMIT_TIME: Duration = Duration::from_millis(25);
/// Keeps a finding readable. The log has the whole report.
const MOST_CHARS_SHOWN: usize = 1500;

/// The command under test.
pub struct Binary {
    path: PathBuf,
    /// How long each subcommand has lately taken, so that signals fall inside it on any machine.
    usual_times: Mutex<BTreeMap<String, Duration>>,
}

impl Binary {
    pub fn new(path: &Path) -> Self {
        let path = path.canonicalize().unwrap_or_else(|cause| panic!("{path:?}: {cause}"));
        Self { path, usual_times: Mutex::default() }
    }

    fn usual_time(&self, subcommand: &str) -> Duration {
        self.usual_times.lock().get(subcommand).copied().unwrap_or(Duration::from_millis(200))
    }

    fn learn_time(&self, subcommand: &str, taken: Duration) {
        let usual = (self.usual_time(subcommand) * 3 + taken) / 4;
        self.usual_times.lock().insert(subcommand.into(), usual);
    }
}

/// How many commands in a hundred get each signal.
#[derive(Clone, Copy)]
pub struct Odds {
    pub kill: u32,
    pub terminate: u32,
    pub pause: u32,
    /// Long enough for other maintenance to begin and end meanwhile.
    pub long_pause: u32,
}

impl Odds {
    /// The signals for one command, each with its delay after the one before.
    fn draw(self, usual_time: Duration, length: Length, rng: &mut Rng) -> Vec<(Duration, Signal)> {
        let mut signals = Vec::new();
        let mut time_left = usual_time;
        let longest_millis = if length == Length::Brief { 600 } else { 3000 };
        for (odds, millis) in [(self.pause, 10..300), (self.long_pause, 300..longest_millis)] {
            if rng.u32(..100) < odds {
                let delay = time_left.mul_f64(rng.f64());
                time_left -= delay;
                signals.push((delay, Signal::STOP));
                signals.push((Duration::from_millis(rng.u64(millis)), Signal::CONT));
            }
        }
        let (roll, delay) = (rng.u32(..100), time_left.mul_f64(rng.f64()));
        if roll < self.kill {
            signals.push((delay, Signal::KILL));
        } else if roll < self.kill + self.terminate {
            signals.push((delay, Signal::TERM));
        }
        signals
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Exit(i32),
    /// By `kill -9` or, tidily or not, by SIGTERM.
    Killed,
}

/// A command that has ended.
pub struct Ended {
    /// Its number in the log, and its arguments.
    label: String,
    pub end: End,
    /// `Null` if it was killed.
    pub json: Value,
}

impl Ended {
    pub fn error_kind(&self) -> Option<&str> {
        self.json["error"]["kind"].as_str()
    }

    /// The items of an array in the report; none if there is no such field.
    pub fn items(&self, field: &str) -> &[Value] {
        self.json[field].as_array().map_or(&[], Vec::as_slice)
    }
}

impl Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exit(code) => write!(f, "exit {code}"),
            Self::Killed => f.write_str("killed"),
        }
    }
}

impl Display for Ended {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut json = self.json.clone();
        if let Some(Value::Array(damage)) = json.get_mut("damage") {
            damage.retain(|fault| fault["mended"] == false);
        }
        write!(f, "{}: {} {:.MOST_CHARS_SHOWN$}", self.label, self.end, json.to_string())
    }
}

/// Runs commands in one trial's directory.
pub struct Runner<'a> {
    binary: &'a Binary,
    directory: PathBuf,
    pub length: Length,
    pub log: Log,
    pub totals: &'a Totals,
    commands_begun: AtomicU64,
}

impl<'a> Runner<'a> {
    pub fn new(binary: &'a Binary, directory: &Path, length: Length, totals: &'a Totals) -> Self {
        let log = Log::create(&directory.join("log"));
        Self { binary, directory: directory.into(), length, log, totals, commands_begun: 0.into() }
    }

    /// Runs the words of `line` with `--json`, undisturbed.
    pub fn run(&self, line: &str) -> Checked<Ended> {
        self.run_with_signals(line, &[], &|| true)
    }

    pub fn run_disturbed(&self, line: &str, odds: Odds, rng: &mut Rng) -> Checked<Ended> {
        let signals = odds.draw(self.binary.usual_time(subcommand(line)), self.length, rng);
        self.run_with_signals(line, &signals, &|| true)
    }

    /// Aims the signals at one commit, which begins when `cue` first holds.
    pub fn run_disturbed_at(
        &self,
        line: &str,
        cue: &dyn Fn() -> bool,
        odds: Odds,
        rng: &mut Rng,
    ) -> Checked<Ended> {
        self.run_with_signals(line, &odds.draw(COMMIT_TIME, self.length, rng), cue)
    }

    /// Runs a command that has no excuse to fail.
    pub fn succeed(&self, line: &str) -> Checked<Ended> {
        match self.run(line)? {
            ended if ended.end == End::Exit(0) => Ok(ended),
            ended => Err(self.log.halt(format_args!("this had to succeed: {ended}"))),
        }
    }

    fn run_with_signals(
        &self,
        line: &str,
        signals: &[(Duration, Signal)],
        cue: &dyn Fn() -> bool,
    ) -> Checked<Ended> {
        let number = self.commands_begun.fetch_add(1, Ordering::Relaxed);
        let label = format!("#{number} {line}");
        // Files, since a pipe would need a thread to drain it.
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let mut command = Command::new(&self.binary.path);
        command.args(line.split_whitespace()).arg("--json").current_dir(&self.directory);
        command.stdin(Stdio::null()).stdout(stdout.try_clone().unwrap());
        command.stderr(stderr.try_clone().unwrap());
        self.log.note(format_args!("{label}: begins"));
        let (mut child, started) = (command.spawn().unwrap(), Instant::now());

        // The next signal's delay counts from the cue, and then from the signal before.
        let (mut signals_sent, mut delay_from) = (0, None);
        let status = loop {
            if let Some(status) = child.try_wait().unwrap() {
                break status;
            }
            if started.elapsed() > HANG_AFTER {
                child.kill().and_then(|()| child.wait()).unwrap();
                return Err(self.log.halt(format_args!("{label} hangs: {}", text_of(stderr))));
            }
            if delay_from.is_none() && cue() {
                delay_from = Some(Instant::now());
            }
            match (signals.get(signals_sent), delay_from) {
                (Some(&(delay, signal)), Some(from)) if from.elapsed() >= delay => {
                    kill_process(Pid::from_child(&child), signal).unwrap();
                    self.log.note(format_args!("#{number} gets {}", name_of(signal)));
                    self.totals.count("signals", name_of(signal));
                    (signals_sent, delay_from) = (signals_sent + 1, Some(Instant::now()));
                }
                _ => sleep(POLL_EVERY),
            }
        };
        if signals_sent == 0 {
            self.binary.learn_time(subcommand(line), started.elapsed());
        }

        let (stdout, stderr) = (text_of(stdout), text_of(stderr));
        let output = format!("{} {}", stdout.trim(), stderr.trim());
        let output = output.split_whitespace().collect::<Vec<_>>().join(" ");
        self.log.note(format_args!("{label}: {status} {output}"));
        let was_sent = |raw| signals[..signals_sent].iter().any(|(_, it)| it.as_raw() == raw);
        let end = match status.code() {
            _ if stderr.contains("panicked") => None,
            Some(130) if was_sent(Signal::TERM.as_raw()) => Some(End::Killed),
            Some(code) => Some(End::Exit(code)),
            None => status.signal().is_some_and(was_sent).then_some(End::Killed),
        };
        let end =
            end.ok_or_else(|| self.log.halt(format!("{label} crashed, {status}: {output}")))?;
        self.totals.count(subcommand(line), end);
        let json = match end {
            End::Killed => Value::Null,
            End::Exit(_) => serde_json::from_str(&stdout).map_err(|cause| {
                self.log.halt(format_args!("{label} printed no JSON ({cause}): {output}"))
            })?,
        };
        Ok(Ended { label, end, json })
    }
}

/// What comes before the store's name, such as `scrub` or `put -r`.
fn subcommand(line: &str) -> &str {
    line.split_once(" vault").map_or(line, |(before, _)| before)
}

fn name_of(signal: Signal) -> &'static str {
    match signal {
        Signal::KILL => "SIGKILL",
        Signal::TERM => "SIGTERM",
        Signal::STOP => "SIGSTOP",
        _ => "SIGCONT",
    }
}

fn text_of(mut file: File) -> String {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    String::from_utf8_lossy(&bytes).into()
}
