//! The parts of `status --json` that the test acts on.

use std::path::Path;

use serde::Deserialize;

use crate::log::Checked;
use crate::process::{End, Runner};

#[derive(Debug, Deserialize)]
pub struct Status {
    pub layout: String,
    pub healthy: bool,
    pub survives: usize,
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
    nodes: Vec<Node>,
}

#[derive(Debug, Deserialize)]
pub struct Problem {
    pub remedy: Option<String>,
}

#[derive(Debug, Deserialize)]
struct Node {
    name: Option<String>,
    location: String,
    state: String,
}

#[derive(Clone, Debug)]
pub struct Seat {
    pub name: String,
    /// The directory that stands for the seat, as commands name it.
    pub disk: String,
    pub state: String,
}

impl Seat {
    /// Whether a disk holds the seat, even one whose catalog lags.
    pub fn is_held(&self) -> bool {
        ["online", "stale", "damaged"].contains(&self.state.as_str())
    }
}

impl Status {
    /// Since no more disks are ever lost than the store survives, `status` must work, and must
    /// call all data readable.
    pub fn ask(runner: &Runner) -> Checked<Self> {
        let ended = runner.run("status vault")?;
        let status = Self::deserialize(&ended.json)
            .map_err(|cause| runner.log.halt(format_args!("no status ({cause}): {ended}")))?;
        if !ended.items("unreadable").is_empty() {
            runner.log.complain(format_args!("status calls data unreadable: {ended}"));
        } else if ended.end != End::Exit(if status.healthy { 0 } else { 3 }) {
            runner.log.complain(format_args!("the exit code contradicts the report: {ended}"));
        }
        Ok(status)
    }

    pub fn seats(&self) -> Vec<Seat> {
        let seat = |node: &Node| {
            let disk = format!("disks/{}", Path::new(&node.location).file_name()?.to_str()?);
            Some(Seat { name: node.name.clone()?, disk, state: node.state.clone() })
        };
        self.nodes.iter().filter_map(seat).collect()
    }

    pub fn is_draining(&self, seat: &Seat) -> bool {
        let words = format!("{} is part-way drained", seat.name);
        self.warnings.iter().any(|warning| warning.starts_with(&words))
    }
}
