//! `put -r`: brings a prefix up to date with a directory.
//!
//! A *pass* walks the source beside the store's listing ([`compare`]), and stores what differs
//! ([`upload`]). Under `--delete`, the keys whose files are gone then go ([`prune`]). One pass is
//! all, unless the store runs out of room.
//!
//! Invariant: a key is deleted only on request, after all else that fits is committed, and only if
//! its folder was read whole and did not have it. A disk that fails or is not mounted must not take
//! its copy with it.

mod batches;
mod compare;
mod mounts;
mod prune;
mod renames;
mod upload;
mod walk;

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::SystemTime;

use duplet::{Maintenance, PutOptions, Store, Version};
use parking_lot::Mutex;
use serde_json::json;

use self::batches::Pace;
use self::compare::compare;
use self::prune::Pruner;
use self::upload::with_uploader;
use super::tally::Tally;
use crate::console::Console;
use crate::failure::{Failure, Outcome};
use crate::process::spawn;
use crate::progress::Bar;
use crate::store::prefix::Prefix;
use crate::store::privacy::Privacy;

#[derive(clap::Args)]
pub struct SaveFlags {
    /// With -r: also store the files whose size, time and mode are unchanged
    #[arg(long, requires = "recursive")]
    force: bool,
    /// With -r: delete the keys whose files are gone
    #[arg(long, requires = "recursive")]
    delete: bool,
    /// With -r: the disk that was mounted at this folder's key is gone for good, so treat the
    /// folder like any other
    #[arg(long, value_name = "KEY", requires = "recursive")]
    forget_mount: Vec<String>,
}

pub struct Save {
    pub store: Store,
    pub prefix: Prefix,
    pub root: PathBuf,
    pub options: PutOptions,
    /// Whether `options` name a layout.
    pub has_layout: bool,
    pub pinned: bool,
    pub flags: SaveFlags,
}

impl Save {
    pub fn run(self, console: &Console) -> Outcome {
        self.check_root()?;
        let run = Run {
            save: &self,
            console,
            tally: Tally::new(),
            bar: console.progress("put", None),
            started: SystemTime::now(),
            privacy: Privacy::new(&self.store, console),
            unreadable: OnceLock::new(),
            own_versions: Mutex::default(),
        };
        let (mut pruner, is_done) = (Pruner::new(&run), AtomicBool::new(false));
        thread::scope(|scope| {
            if run.bar.is_visible() {
                // The bar can do without a total.
                let _ = spawn(scope, || run.measure(&is_done));
            }
            if let Err(failure) = run.converge(&mut pruner) {
                run.tally.abort(failure);
            }
            is_done.store(true, Relaxed);
        });
        run.bar.finish();
        let deleted = pruner.deleted;
        let remark = if self.flags.delete { format!(", {deleted} deleted") } else { String::new() };
        run.tally.report("stored", &remark, json!({ "deleted": deleted }), console)
    }

    fn check_root(&self) -> Outcome<()> {
        let root = &self.root;
        let unreadable = |cause| Failure::io(format_args!("read {root:?}"), cause);
        if !fs::metadata(root).map_err(unreadable)?.is_dir() {
            return Err(Failure::usage(format!("{root:?} is not a directory; leave -r out")));
        }
        if !self.prefix.is_everything() {
            Store::check_key(self.prefix.folder())?;
        }
        Ok(())
    }

    /// Whether the user has said that the disk at the folder `key` is gone for good.
    fn forgets_mount(&self, key: &str) -> bool {
        self.flags.forget_mount.iter().any(|text| Prefix::new(text).folder() == key)
    }

    /// Whether the folder is one of the store's own nodes, which would grow as it was read.
    fn is_node(&self, folder: &Path) -> Outcome<bool> {
        if !folder.join("duplet.node").exists() {
            return Ok(false);
        }
        let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
        let ours = identity(folder);
        Ok(self.store.status()?.nodes.iter().any(|node| identity(node.location.as_ref()) == ours))
    }
}

/// What the passes of one command share.
struct Run<'a> {
    save: &'a Save,
    console: &'a Console,
    tally: Tally,
    bar: Bar,
    started: SystemTime,
    privacy: Privacy<'a>,
    /// The keys under the prefix that the store knows it cannot read.
    unreadable: OnceLock<HashSet<String>>,
    /// What this command has committed. A later pass leaves that alone, even with `--force` or a
    /// file that keeps changing, so the passes come to an end.
    own_versions: Mutex<HashSet<Version>>,
}

impl Run<'_> {
    /// Makes passes until one finds room for everything, or nothing is left that could make room.
    fn converge(&self, pruner: &mut Pruner) -> Outcome<()> {
        let (mut pace, mut has_compacted) = (Pace::Overlapped, false);
        loop {
            let (stored_before, deleted_before) = (self.own_versions.lock().len(), pruner.deleted);
            let (survey, no_room) = with_uploader(self, pace, |uploader| compare(self, uploader))?;
            if !self.tally.is_stopped() {
                pruner.prune(survey, no_room.is_some())?;
            }
            let Some(no_room) = no_room.filter(|_| !self.tally.is_stopped()) else { return Ok(()) };
            if !self.save.flags.delete {
                return Err(no_room);
            }
            let has_deleted = pruner.deleted > deleted_before;
            if has_deleted || self.own_versions.lock().len() > stored_before {
                has_compacted = false;
            } else if pace == Pace::Stepwise {
                if has_compacted || !self.compact() {
                    return if self.tally.is_stopped() { Ok(()) } else { Err(no_room) };
                }
                has_compacted = true;
            }
            if !has_deleted {
                pace = Pace::Stepwise;
            }
            self.tally.start_over();
            self.bar.set_done(0);
        }
    }

    /// Frees the space of deleted objects that shared their packs. Says whether there was any.
    fn compact(&self) -> bool {
        self.console.note("the store is full; compacting it to make room");
        match self.save.store.compact(&Maintenance::new().cancel_when(self.tally.stop.clone())) {
            Ok(report) => report.bytes_freed > 0,
            Err(error) => {
                let failure = Failure::from(error);
                self.console.warn(format_args!("cannot compact the store: {}", failure.cause()));
                false
            }
        }
    }

    /// Asks the store once, and only if some file would be skipped. That lists each node's shards.
    fn is_unreadable(&self, key: &str) -> bool {
        let ask = || match self.save.store.status() {
            Ok(status) => {
                let is_ours = |key: &String| key.starts_with(self.save.prefix.folder());
                status.unreadable.into_iter().filter(is_ours).collect()
            }
            Err(error) => {
                self.console.warn(format_args!(
                    "cannot tell whether the store has lost any of the unchanged files: {error}"
                ));
                HashSet::new()
            }
        };
        self.unreadable.get_or_init(ask).contains(key)
    }

    /// Works out the bar's total, beside the real work.
    fn measure(&self, is_done: &AtomicBool) {
        let entries = walkdir::WalkDir::new(&self.save.root).into_iter().flatten();
        let files =
            entries.take_while(|_| !is_done.load(Relaxed)).filter(|e| e.file_type().is_file());
        self.bar.set_total(files.filter_map(|file| file.metadata().ok()).map(|m| m.len()).sum());
    }
}
