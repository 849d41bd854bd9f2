//! What all maintenance shares: its limits, its progress bar, Ctrl-C, and its report.

use std::collections::BTreeMap;
use std::time::Duration;

use duplet::{ErrorKind, Maintenance, Report};
use serde_json::{Value, json};

use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::process::{catch_interrupts, interruption};
use crate::store::open::StoreFlags;
use crate::text::{count, listing};
use crate::units::{format_size, parse_duration, parse_rate};

/// Damage and failures repeat themselves; lost keys are always listed in full.
const MOST_FINDINGS_SHOWN: usize = 20;

#[derive(clap::Args)]
pub struct Limits {
    /// Move at most this many bytes a second, such as 50M; 0 is no limit
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
    /// Stop after this long, such as 2h; the next run carries on
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_time: Option<Duration>,
}

/// What a job is for, which decides what its exit code says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aim {
    /// To find damage.
    Check,
    /// To bring back full redundancy.
    Mend,
    /// Likewise on new disks, where a script's next step may be to erase the old ones.
    Replace,
    /// To move data. Redundancy that was short before is not this job's failure.
    Move,
    /// Likewise, where a script's next step may count on all of it having moved.
    MoveAll,
}

impl Aim {
    fn is_to_move(self) -> bool {
        matches!(self, Self::Move | Self::MoveAll)
    }
}

pub struct Job<'a> {
    pub name: &'static str,
    pub aim: Aim,
    pub store: &'a StoreFlags,
    pub limits: &'a Limits,
}

impl Job<'_> {
    pub fn run(
        &self,
        console: &Console,
        work: impl FnOnce(Maintenance) -> duplet::Result<Report>,
    ) -> Outcome {
        let bar = console.progress(self.name, None);
        let shown = bar.clone();
        let mut maintenance =
            Maintenance::new().cancel_when(catch_interrupts()).on_progress(move |progress| {
                // Until the work is known, a bar of 0 in 0 would look complete.
                if progress.total_bytes() > 0 {
                    shown.set_total(progress.total_bytes());
                }
                shown.set_done(progress.done_bytes());
            });
        if let Some(rate) = self.limits.bwlimit.filter(|&rate| rate > 0) {
            maintenance = maintenance.bytes_per_second(rate);
        }
        if let Some(time) = self.limits.max_time {
            maintenance = maintenance.max_time(time);
        }
        let report = work(maintenance);
        bar.finish();
        let report = report.map_err(|error| match error.kind() {
            ErrorKind::Cancelled => interruption(),
            _ => Failure::from(error),
        })?;
        let exit = self.exit(&report);
        let (json, text) = (to_json(&report), self.to_text(&report));
        match exit == Exit::Done && report.damage.is_empty() {
            true => console.summarize(&json, text)?,
            false => console.report(&json, text)?,
        }
        Ok(exit)
    }

    fn exit(&self, report: &Report) -> Exit {
        if !report.lost.is_empty()
            || !report.unavailable.is_empty()
            || !report.unreadable_in_snapshots.is_empty()
        {
            Exit::Failed
        } else if !report.healthy && !self.aim.is_to_move() {
            Exit::Degraded
        } else if !report.failures.is_empty() {
            Exit::Failed
        } else if !report.finished && matches!(self.aim, Aim::MoveAll | Aim::Replace) {
            Exit::Partial
        } else {
            Exit::Done
        }
    }

    fn to_text(&self, report: &Report) -> String {
        let (mut mended, mut found) = (BTreeMap::<&str, u64>::new(), Vec::new());
        for one in &report.damage {
            if one.mended { *mended.entry(&one.node).or_default() += 1 } else { found.push(one) }
        }
        let on_node = |(node, faults)| format!("{} on {node}", count(faults, "fault"));
        let mended: Vec<_> = mended.into_iter().map(on_node).collect();
        let failures: Vec<_> = report.failures.iter().cloned().map(Failure::from).collect();
        let mut text = listing("mended", &mended, MOST_FINDINGS_SHOWN)
            + &listing("damaged", &found, MOST_FINDINGS_SHOWN)
            + &listing("failed", &failures, MOST_FINDINGS_SHOWN)
            + &listing("unavailable", &report.unavailable, usize::MAX)
            + &listing("lost", &report.lost, usize::MAX)
            + &listing("unreadable in a snapshot", &report.unreadable_in_snapshots, usize::MAX);

        let mut figures = vec![format!("read {}", format_size(report.bytes_read))];
        let verb = if self.aim.is_to_move() { "moved" } else { "rebuilt" };
        let optional = [
            (report.bytes_written, format!("wrote {}", format_size(report.bytes_written))),
            (report.bytes_freed, format!("freed {}", format_size(report.bytes_freed))),
            (report.packs_verified, format!("verified {}", count(report.packs_verified, "pack"))),
            (report.shards_rebuilt, format!("{verb} {}", count(report.shards_rebuilt, "shard"))),
        ];
        figures.extend(optional.into_iter().filter(|(n, _)| *n > 0).map(|(_, figure)| figure));
        text += &format!("{}: {}\n", self.name, figures.join(", "));
        if !report.finished {
            text += "stopped at --max-time; run it again to carry on\n";
        }
        text + &self.store.command(&self.verdict(report))
    }

    fn verdict(&self, report: &Report) -> String {
        let objects = |keys: &[String]| count(keys.len(), "object");
        if !report.unavailable.is_empty() {
            format!(
                "DATA UNAVAILABLE: {} cannot be read while nodes are away; `duplet status STORE` \
                 names the nodes to bring back",
                objects(&report.unavailable)
            )
        } else if !report.lost.is_empty() {
            format!(
                "DATA LOST: {} cannot be rebuilt from the disks at hand; `duplet status STORE` says \
                 what is left to try",
                objects(&report.lost)
            )
        } else if !report.unreadable_in_snapshots.is_empty() {
            format!(
                "SNAPSHOT DATA UNREADABLE: {} cannot be read in versions that only snapshots have; \
                 `duplet status STORE` says what is left to try",
                objects(&report.unreadable_in_snapshots)
            )
        } else if report.doubtful_packs > 0 {
            "DEGRADED: some data may be unreadable; run `duplet repair STORE --known`".into()
        } else if report.healthy && !report.finished && self.aim == Aim::Replace {
            "NOT FINISHED: the old disks are still in use; do not erase them".into()
        } else if report.healthy {
            if self.aim.is_to_move() { String::new() } else { "healthy".into() }
        } else if self.aim == Aim::Check && !report.damage.is_empty() {
            "DEGRADED: all data can be read; run `duplet repair STORE --known`".into()
        } else {
            "DEGRADED: all data can be read; `duplet status STORE` says what is left to do".into()
        }
    }
}

fn to_json(report: &Report) -> Value {
    let damage = report
        .damage
        .iter()
        .map(|one| json!({ "node": one.node, "mended": one.mended, "what": one.what }));
    let failures = report.failures.iter().map(|error| Failure::from(error.clone()).details());
    json!({
        "bytes_read": report.bytes_read,
        "bytes_written": report.bytes_written,
        "bytes_freed": report.bytes_freed,
        "packs_verified": report.packs_verified,
        "shards_rebuilt": report.shards_rebuilt,
        "damage": damage.collect::<Vec<_>>(),
        "failures": failures.collect::<Vec<_>>(),
        "unavailable": report.unavailable,
        "lost": report.lost,
        "unreadable_in_snapshots": report.unreadable_in_snapshots,
        "doubtful_packs": report.doubtful_packs,
        "finished": report.finished,
        "healthy": report.healthy,
    })
}
