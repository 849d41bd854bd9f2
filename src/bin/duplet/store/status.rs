//! `status`: the verdict first, then each node, then what is wrong and the command that mends it.

use duplet::{NodeStatus, ProblemKind};
use serde_json::{Value, json};

use super::open::{ReadFlags, StoreFlags};
use super::uploads::Unfinished;
use super::usage::layouts_json;
use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::text::{count, listing, table};
use crate::units::{format_size, format_time};

/// More would push the verdict off the screen. The JSON has them all.
const MOST_KEYS_SHOWN: usize = 10;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet status vault
  duplet status vault --json | jq .survives

Exits with 0 if healthy, 3 if redundancy is short, and 1 if some data cannot be read.")]
pub struct Status {
    #[command(flatten)]
    read: ReadFlags,
}

impl Status {
    pub fn run(self, console: &Console) -> Outcome {
        // The report says all that the library would warn of on the way.
        console.hush_library_warnings();
        let store = self.read.open(console)?;
        let spinner = console.spinner(&format!(
            "status: checking the shards on {}",
            count(store.counters().len(), "node")
        ));
        let status = store
            .status_with_progress(|now| spinner.set_share(now.done_bytes(), now.total_bytes()));
        spinner.finish();
        let status = status?;
        let mut json = to_json(&status, &self.read.store);
        json["current"] = store.is_current().into();
        // If that part of the catalog cannot be read, the status has said so.
        let uploads = Unfinished::of(&store).ok();
        json["uploads"] = uploads.map(|it| it.uploads).into();
        json["upload_bytes"] = uploads.map(|it| it.bytes).into();
        console.report(&json, to_text(&status, uploads.unwrap_or_default(), &self.read.store))?;
        Ok(match (unreadable_objects(&status) == 0, status.healthy) {
            (false, _) => Exit::Failed,
            (true, false) => Exit::Degraded,
            (true, true) => Exit::Done,
        })
    }
}

fn unreadable_objects(status: &duplet::Status) -> usize {
    status.unreadable.len() + status.unreadable_in_snapshots.len()
}

fn to_json(status: &duplet::Status, flags: &StoreFlags) -> Value {
    let problems = status.problems.iter().map(|problem| {
        let remedy = problem.remedy.as_ref().map(|remedy| flags.command(remedy));
        let kind = name_of(problem.kind);
        json!({ "kind": kind, "node": problem.node, "what": problem.what, "remedy": remedy })
    });
    json!({
        "format": status.format,
        "layout": status.layout.to_string(),
        "objects": status.objects,
        "bytes": status.bytes,
        "layouts": layouts_json(&status.layouts),
        "free_bytes": status.free_bytes,
        "garbage_bytes": status.garbage_bytes,
        "snapshots": status.snapshots,
        "snapshot_bytes": status.snapshot_bytes,
        "survives": status.survives,
        "survives_domains": status.survives_domains,
        "healthy": status.healthy,
        "writable": status.writable,
        "unreadable": status.unreadable,
        "unreadable_in_snapshots": status.unreadable_in_snapshots,
        "doubtful_packs": status.doubtful_packs,
        "oldest_scrub": status.oldest_scrub.map(format_time),
        "unscrubbed_packs": status.unscrubbed_packs,
        "nodes": status.nodes.iter().map(node_json).collect::<Vec<_>>(),
        "problems": problems.collect::<Vec<_>>(),
        "warnings": status.warnings,
    })
}

/// Scripts depend on these names.
fn name_of(kind: ProblemKind) -> &'static str {
    match kind {
        ProblemKind::ObjectsLost => "objects_lost",
        ProblemKind::ObjectsUnavailable => "objects_unavailable",
        ProblemKind::ObjectsInDoubt => "objects_in_doubt",
        ProblemKind::NotCurrent => "not_current",
        ProblemKind::NotWritable => "not_writable",
        ProblemKind::NodeUnplugged => "node_unplugged",
        ProblemKind::NodeBlank => "node_blank",
        ProblemKind::NodeHung => "node_hung",
        ProblemKind::NodeUnusable => "node_unusable",
        ProblemKind::NodeUnmarked => "node_unmarked",
        ProblemKind::CatalogBehind => "catalog_behind",
        ProblemKind::ReplaceUnfinished => "replace_unfinished",
        ProblemKind::ShardsToMend => "shards_to_mend",
        _ => "other",
    }
}

pub fn node_json(node: &NodeStatus) -> Value {
    json!({
        "name": node.name,
        "location": node.location,
        "state": node.state.to_string(),
        "domain": node.domain,
        "used_bytes": node.used_bytes,
        "free_bytes": node.free_bytes,
        "missing_shards": node.missing_shards,
        "damaged_shards": node.damaged_shards,
        "slow": node.slow,
        "read_errors": node.read_errors,
        "write_errors": node.write_errors,
        "checksum_errors": node.checksum_errors,
    })
}

fn to_text(status: &duplet::Status, uploads: Unfinished, flags: &StoreFlags) -> String {
    let mut data = format!(
        "{}, {}, layout {}",
        count(status.objects, "object"),
        format_size(status.bytes),
        status.layout
    );
    if uploads.uploads > 0 {
        let (bytes, uploads) = (uploads.bytes, count(uploads.uploads, "unfinished S3 upload"));
        data += &format!("; {} of that in {uploads}", format_size(bytes));
    }
    if status.garbage_bytes > 0 {
        data += &format!("; {} of deleted data", format_size(status.garbage_bytes));
    }
    if status.snapshots > 0 || status.snapshot_bytes > 0 {
        let snapshots = count(status.snapshots, "snapshot");
        data += &format!("; {} held only by {snapshots}", format_size(status.snapshot_bytes));
    }
    if let Some(bytes) = status.free_bytes {
        data += &format!("; room for {} more", format_size(bytes));
    }
    if let Some(time) = status.oldest_scrub {
        data += &format!("; all scrubbed since {}", format_time(time));
    }
    if status.layouts.iter().any(|(layout, _)| *layout != status.layout) {
        let shares =
            status.layouts.iter().map(|(it, bytes)| format!("{} in {it}", format_size(*bytes)));
        data += &format!("\nstored as {}", shares.collect::<Vec<_>>().join(", "));
    }
    let mut text = format!("{}\n{data}\n\n{}\n", verdict(status), node_table(&status.nodes));
    text += &listing("cannot be read", &status.unreadable, MOST_KEYS_SHOWN);
    text +=
        &listing("cannot be read in a snapshot", &status.unreadable_in_snapshots, MOST_KEYS_SHOWN);
    for alike in status.problems.chunk_by(|a, b| a.remedy == b.remedy) {
        alike.iter().for_each(|problem| text += &format!("problem: {}\n", problem.what));
        if let Some(remedy) = &alike[0].remedy {
            text += &format!("    run: {}\n", flags.command(remedy));
        }
    }
    for warning in &status.warnings {
        text += &format!("warning: {warning}\n");
    }
    text
}

fn verdict(status: &duplet::Status) -> String {
    let mut margin = count(status.survives, if status.healthy { "node" } else { "more node" });
    if status.survives_domains < status.survives {
        margin += &match status.survives_domains {
            0 => ", but not a whole disk or other failure domain".to_owned(),
            domains => format!(", but only {}", count(domains, "failure domain")),
        };
    }
    let verdict = match (unreadable_objects(status), status.healthy) {
        (0, true) if status.writable => format!("healthy: can lose {margin}"),
        (0, true) => format!("NOT WRITABLE: all data can be read; can lose {margin}"),
        (0, false) if status.doubtful_packs > 0 => {
            "DEGRADED: some data may be unreadable".to_owned()
        }
        (0, false) => format!("DEGRADED: all data can be read; can lose {margin}"),
        (keys, _) => format!("DATA UNREADABLE: {} cannot be read", count(keys, "object")),
    };
    if status.writable || status.healthy {
        verdict
    } else {
        verdict + "; too few nodes are well to write"
    }
}

fn node_table(nodes: &[NodeStatus]) -> String {
    let heading = ["node", "state", "used", "free", "fill", "domain", "location"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    for node in nodes {
        let mut state = node.state.to_string();
        for (shards, fault) in [(node.missing_shards, "missing"), (node.damaged_shards, "damaged")]
        {
            if shards > 0 {
                state += &format!(", {shards} {fault}");
            }
        }
        if node.slow {
            state += ", slow";
        }
        let (reads, writes, checksums) =
            (node.read_errors, node.write_errors, node.checksum_errors);
        if (reads, writes, checksums) != (0, 0, 0) {
            state += &format!(" (errors: {reads} read, {writes} write, {checksums} checksum)");
        }
        let fill = node.free_bytes.map(|free_bytes| {
            let room_bytes = node.used_bytes.saturating_add(free_bytes).max(1);
            format!("{:.0}%", 100.0 * node.used_bytes as f64 / room_bytes as f64)
        });
        rows.push(vec![
            node.name.clone().unwrap_or("-".into()),
            state,
            format_size(node.used_bytes),
            node.free_bytes.map_or("-".into(), format_size),
            fill.unwrap_or("-".into()),
            node.domain.clone().unwrap_or("-".into()),
            node.location.clone(),
        ]);
    }
    table("llrrrll", &rows)
}
