//! Turns the keys under a prefix into a directory tree.
//!
//! Invariant: a key is restored exactly or left out, never altered. One thread reads the listing
//! and opens the folders, so which of two clashing keys wins never depends on timing.

mod draft;
mod entry;
mod finish;
mod folder;
mod links;
mod placer;
mod spellings;

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::thread;

use parking_lot::Mutex;

use self::entry::{Entry, Placed};
use self::folder::Folder;
use self::links::Links;
use self::placer::{Placer, Task};
use super::errors::spawn;
use super::metadata::Metadata;
use super::prefix::Prefix;
use super::report::Report;
use super::source::{Source, look_up};
use super::tally::Tally;
use super::watch::Watch;
use crate::{ErrorKind, Result};

/// Enough to keep several disks busy with small files; a large one reads ahead by itself.
const WORKERS: usize = 4;
/// Each waiting file may hold a folder open.
const MOST_WAITING: usize = 32;
/// How often a file is begun again because its object was overwritten under the read.
const MOST_RESTARTS: usize = 3;

/// Writes a tree into a directory, with its [`Metadata`]. Only root gives files their owners.
///
/// It writes nothing outside the directory, follows no link in it, and removes nothing that the tree
/// lacks. Files whose bytes are identical are skipped. All is durable when it returns.
#[derive(Clone, Debug, Default)]
pub struct Restore {
    overwrite: bool,
}

impl Restore {
    /// Leaves out the files that exist and differ.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces the files that differ, in their bytes or their metadata.
    #[must_use]
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }

    /// Restores the keys under `prefix` into `directory`, which is made if need be.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound) if the prefix covers no key, and whatever stops the restore
    /// before it has done anything. Later trouble is in the report.
    pub fn run(
        &self,
        source: &dyn Source,
        prefix: &Prefix,
        directory: impl AsRef<Path>,
        watch: &Watch<'_>,
    ) -> Result<Report> {
        prefix.check_is_tree(source)?;
        let metadata = look_up(source, prefix.folder())?.as_ref().and_then(Metadata::of);
        let tally = Tally::new(watch);
        let root = Folder::root(directory.as_ref(), prefix.folder(), metadata, &tally)?;
        if tally.shows_progress() {
            let sizes = prefix.objects(source).map_while(Result::ok).map(|info| info.size());
            tally.set_total(sizes.fold(0, u64::saturating_add));
        }
        if let Err(error) = self.fill(root, source, prefix, &tally) {
            tally.abort(error);
        }
        tally.finish()
    }

    /// The last handle on `root` gives it its metadata, and syncs it.
    fn fill<'a>(
        &self,
        root: Folder<'a>,
        source: &'a dyn Source,
        prefix: &Prefix,
        tally: &'a Tally<'a>,
    ) -> Result<()> {
        let (tasks, queue) = sync_channel::<Task>(MOST_WAITING);
        let (queue, links) = (Mutex::new(queue), Links::default());
        let next_task = || queue.lock().recv().ok();
        thread::scope(|scope| {
            let mut placer = Placer::new(source, Arc::new(root), self.overwrite, tasks, tally);
            for _ in 0..WORKERS {
                let tasks = std::iter::from_fn(next_task);
                spawn(scope, || tasks.for_each(|task| self.write(&task, source, &links, tally)))?;
            }
            let mut objects = prefix.objects(source).take_while(|_| !tally.is_stopped()).peekable();
            while let Some(info) = objects.next().transpose()? {
                let next_key = objects.peek().and_then(|next| Some(next.as_ref().ok()?.key()));
                if let Err(error) = placer.place(&info, next_key) {
                    tally.leave_out(info.key(), error);
                }
            }
            Ok(())
        })
    }

    fn write(&self, task: &Task, source: &dyn Source, links: &Links, tally: &Tally) {
        if tally.is_stopped() {
            return;
        }
        let attempt = || -> Result<()> {
            let object = &source.object(&task.key)?;
            let metadata = Metadata::of(object.info());
            let (folder, name, metadata) = (&*task.folder, &*task.name, metadata.as_ref());
            let entry = Entry { folder, name, object, metadata, overwrite: self.overwrite, tally };
            match entry.place(links)? {
                Placed::Written => tally.written(1, object.info().size()),
                Placed::Linked => tally.reused(1),
                Placed::Identical => tally.unchanged(),
            }
            Ok(())
        };
        let mut restarts = 0;
        while let Err(error) = attempt() {
            match error.kind() {
                // Another process has deleted the key since it was listed.
                ErrorKind::NotFound => return,
                ErrorKind::Changed if restarts < MOST_RESTARTS => restarts += 1,
                _ => return tally.leave_out(&task.key, error),
            }
        }
    }
}
