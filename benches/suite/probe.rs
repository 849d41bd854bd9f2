//! Peak memory, measured in a fresh process so that the other rows' buffers do not count.
//!
//! The figure is Linux's high-water mark of resident memory, the program's own code included.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, io};

use duplet::{Maintenance, Options, Report, Store};
use serde::{Deserialize, Serialize};

use super::many_objects::fill_and_list;
use super::workloads::{Rig, Watch, check_stream, put_stream, small_key};

/// Followed by a [`Request`], this makes the program a probe.
const FLAG: &str = "--probe";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Probe {
    /// Streams that many bytes in and out.
    Stream,
    /// Streams that many bytes out, which were put before.
    Read,
    /// Puts that many objects, and lists them.
    Objects,
    /// Gets the object of that number.
    Get,
    /// These two stop after that many seconds, unless it is zero.
    Scrub,
    Repair,
    Compact,
}

#[derive(Serialize, Deserialize)]
struct Request {
    probe: Probe,
    amount: u64,
    nodes: Vec<PathBuf>,
}

/// Runs `probe` on the store of `rig`, in a new process.
pub fn peak_bytes(probe: Probe, amount: u64, rig: &Rig) -> io::Result<u64> {
    let request = serde_json::to_string(&Request { probe, amount, nodes: rig.nodes.clone() })?;
    let output = Command::new(env::current_exe()?)
        .args([FLAG, &request])
        .stderr(Stdio::inherit())
        .output()?;
    let peak = String::from_utf8_lossy(&output.stdout).trim().parse();
    peak.map_err(|_| io::Error::other(format!("the memory probe failed ({})", output.status)))
}

/// Acts as the new process, if that is what this one is.
pub fn run_if_asked() -> Option<io::Result<()>> {
    let mut words = env::args().skip(1);
    let request = words.next().filter(|word| word == FLAG).and(words.next())?;
    Some(serde_json::from_str(&request).map_err(io::Error::from).and_then(run))
}

fn run(Request { probe, amount, nodes }: Request) -> io::Result<()> {
    let store: Store = Options::new().nodes(nodes.iter().map(PathBuf::as_path)).open_on_nodes()?;
    let limited = match amount {
        0 => Maintenance::new(),
        seconds => Maintenance::new().max_time(Duration::from_secs(seconds)),
    };
    match probe {
        Probe::Stream => {
            put_stream(&store, amount, &Watch::default())?;
            check_stream(&store, amount, &Watch::default())?;
        }
        Probe::Read => check_stream(&store, amount, &Watch::default())?,
        Probe::Objects => fill_and_list(&store, amount as usize)?,
        Probe::Get => drop(store.get(&small_key(amount as usize))?),
        Probe::Scrub => check(store.scrub(&limited)?)?,
        Probe::Repair => check(store.repair(&limited)?)?,
        Probe::Compact => check(store.compact(&Maintenance::new())?)?,
    }
    println!("{}", peak_bytes_of(std::process::id())?);
    Ok(())
}

/// The peak so far of a running process.
pub fn peak_bytes_of(pid: u32) -> io::Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let kib: Option<u64> = line.and_then(|figure| figure.trim().parse().ok());
    Ok(1024 * kib.ok_or_else(|| io::Error::other("the system reports no peak memory"))?)
}

/// A job that had nothing to do, or did not do it, would say nothing of its memory.
fn check(report: Report) -> io::Result<()> {
    if report.healthy && report.bytes_read > 0 {
        return Ok(());
    }
    Err(io::Error::other(format!("the job did not do its work: {report:?}")))
}
