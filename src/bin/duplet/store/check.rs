//! `check`: lists how a tree and a directory differ.

use std::path::PathBuf;

use duplet::tree::{self, Difference, DifferenceKind, Prefix};
use serde_json::json;

use super::open::SourceFlags;
use super::save::ScopeFlags;
use super::watching::{list_left_out, watch};
use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::text::{count, printable};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet check vault photos ~/Pictures
  duplet check vault photos ~/Pictures --checksum --exclude '*.tmp'")]
pub struct Check {
    #[command(flatten)]
    source: SourceFlags,
    /// The prefix of the tree's keys
    prefix: String,
    /// The directory that the tree was stored from, or a restored copy
    dir: PathBuf,
    /// Also compare the bytes of every file
    #[arg(short, long)]
    checksum: bool,
    #[command(flatten)]
    scope: ScopeFlags,
}

impl Check {
    pub fn run(self, console: &Console) -> Outcome {
        let check = tree::Check::new()
            .checksum(self.checksum)
            .exclude(self.scope.exclude()?)
            .one_file_system(self.scope.one_file_system);
        let (view, bar) = (self.source.view(console)?, console.progress("check", None));
        let prefix = Prefix::new(&self.prefix);
        let found = check.run(&view, &prefix, &self.dir, &watch(console, &bar, |_| {}));
        bar.finish();
        let tree::Comparison { same, differences, left_out, .. } = found?;

        let entry = |it: &Difference| json!({ "key": it.key, "kind": name_of(it.kind) });
        let line = |it: &Difference| {
            format!("{:<19}  {}\n", name_of(it.kind).replace('_', " "), printable(&it.key))
        };
        let json = json!({
            "same": same,
            "differences": differences.iter().map(entry).collect::<Vec<_>>(),
            "failed": list_left_out(&left_out, console),
        });
        console.report(&json, differences.iter().map(line).collect::<String>())?;
        let (same, different) = (count(same, "file"), count(differences.len(), "difference"));
        console.note(format_args!("{same} the same, {different}"));
        Ok(match (differences.is_empty(), left_out.is_empty()) {
            (true, true) => Exit::Done,
            (false, true) => Exit::Differs,
            (_, false) => Exit::Partial,
        })
    }
}

fn name_of(kind: DifferenceKind) -> &'static str {
    match kind {
        DifferenceKind::OnlyInStore => "only_in_store",
        DifferenceKind::OnlyInDirectory => "only_in_directory",
        DifferenceKind::Kind => "kind",
        DifferenceKind::Size => "size",
        DifferenceKind::Contents => "contents",
        DifferenceKind::Time => "time",
        DifferenceKind::Mode => "mode",
        DifferenceKind::Owner => "owner",
        DifferenceKind::ExtendedAttributes => "extended_attributes",
        DifferenceKind::HardLink => "hard_link",
        _ => "other",
    }
}
