//! `put -r`: brings a prefix up to date with a directory.

use std::path::{Path, PathBuf};

use duplet::Store;
use duplet::tree::{Event, Exclude, Prefix, Save};
use parking_lot::Mutex;
use serde_json::json;

use super::privacy::Privacy;
use super::watching::{conclude_tree, watch};
use crate::console::Console;
use crate::failure::Outcome;
use crate::text::printable;

/// The flags that say which part of a directory is meant.
#[derive(clap::Args)]
#[group(id = "scope")]
pub struct ScopeFlags {
    /// Pass over the paths that match this pattern, as in a .gitignore at the top of DIR
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Pass over the paths that match the patterns in this file
    #[arg(long, value_name = "FILE")]
    exclude_from: Vec<PathBuf>,
    /// Pass over what is in a folder on another file system
    #[arg(short = 'x', long)]
    pub one_file_system: bool,
}

impl ScopeFlags {
    /// The patterns of the command line come last, and so override those of the files.
    pub fn exclude(&self) -> Outcome<Exclude> {
        let from_files = self.exclude_from.iter().try_fold(Exclude::new(), Exclude::file)?;
        Ok(from_files.patterns(&self.exclude)?)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "With -r")]
#[command(mut_group("scope", |group| group.requires("recursive")))]
pub struct SaveFlags {
    /// Also store the files that have not changed
    #[arg(long, requires = "recursive")]
    force: bool,
    /// Compare the bytes of every file that has its stored size, whatever its times say
    #[arg(short, long, requires = "recursive")]
    checksum: bool,
    /// Take no notice of inode numbers and change times, which some file systems do not keep
    #[arg(long, requires = "recursive")]
    ignore_inode: bool,
    #[command(flatten)]
    scope: ScopeFlags,
    /// Delete the keys whose files are gone, but for those that are excluded
    #[arg(long, requires = "recursive")]
    delete: bool,
    /// Delete no more than this many keys, and exit with 6 if more are gone
    #[arg(long, value_name = "N", requires = "recursive")]
    max_delete: Option<u64>,
    /// Take no snapshot before deleting more than half of the files
    #[arg(long, requires = "recursive")]
    no_snapshot: bool,
    /// The disk that was mounted at this folder's key is gone for good, so treat the folder like any
    /// other
    #[arg(long, value_name = "KEY", requires = "recursive")]
    forget_mount: Vec<String>,
    /// List what would be stored and deleted, and change nothing
    #[arg(short = 'n', long, requires = "recursive")]
    pub dry_run: bool,
}

impl SaveFlags {
    /// `save` has the options that a single put shares.
    pub fn run(
        &self,
        save: Save,
        store: &Store,
        prefix: &Prefix,
        directory: &Path,
        console: &Console,
    ) -> Outcome {
        if prefix.folder().split_terminator('/').any(|name| matches!(name, "" | "." | "..")) {
            console.warn(format_args!(
                "{prefix} starts with a slash or has a name that no folder can have, so the mount will \
                 not show its keys, and `get -r` needs that very prefix; PREFIX is a name within the \
                 store, such as \"home\""
            ));
        }
        let (save, bar) = (self.configure(save)?, console.progress("put", None));
        let (privacy, plan) = (Privacy::new(store, console), Plan::default());
        let watch = watch(console, &bar, |event| match event {
            Event::Storing(path, stat) => privacy.check_file(path, stat),
            Event::WouldStore(key) => plan.stores.lock().push(key.to_owned()),
            Event::WouldDelete(key) => plan.deletes.lock().push(key.to_owned()),
            _ => {}
        });
        let report = save.run(store, prefix, directory, &watch);
        bar.finish();
        let report = report?;

        let deleted = report.deleted;
        let mut json =
            json!({ "deleted": deleted, "dry_run": self.dry_run, "snapshot": report.snapshot });
        if self.dry_run {
            [json["would_store"], json["would_delete"]] =
                plan.show(console)?.map(|keys| json!(keys));
        }
        let (verb, gone) =
            if self.dry_run { ("would store", "to delete") } else { ("stored", "deleted") };
        let remark = if self.delete { format!(", {deleted} {gone}") } else { String::new() };
        conclude_tree(report, (verb, &remark), json, console)
    }

    fn configure(&self, save: Save) -> Outcome<Save> {
        let mut save = save
            .force(self.force)
            .checksum(self.checksum)
            .ignore_inode(self.ignore_inode)
            .exclude(self.scope.exclude()?)
            .one_file_system(self.scope.one_file_system)
            .delete(self.delete)
            .safety_snapshot(!self.no_snapshot)
            .dry_run(self.dry_run);
        if let Some(keys) = self.max_delete {
            save = save.max_delete(keys);
        }
        Ok(self.forget_mount.iter().map(|key| Prefix::new(key)).fold(save, Save::forget_mount))
    }
}

/// The keys that a dry run has named.
#[derive(Default)]
struct Plan {
    stores: Mutex<Vec<String>>,
    deletes: Mutex<Vec<String>>,
}

impl Plan {
    /// Prints them unless the output is JSON, and gives both lists in order.
    fn show(&self, console: &Console) -> Outcome<[Vec<String>; 2]> {
        let mut lists = [&self.stores, &self.deletes].map(|keys| std::mem::take(&mut *keys.lock()));
        let mut text = String::new();
        for (verb, keys) in ["store ", "delete"].into_iter().zip(&mut lists) {
            keys.sort_unstable();
            text.extend(keys.iter().map(|key| format!("{verb}  {}\n", printable(key))));
        }
        if !console.is_json() {
            console.report(&json!(null), text)?;
        }
        Ok(lists)
    }
}
