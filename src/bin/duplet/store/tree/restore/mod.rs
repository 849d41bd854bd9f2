//! `get -r`: turns the keys under a prefix into a tree.
//!
//! Invariant: a key is restored exactly or left out, never altered. One thread reads the listing
//! and opens the folders, so which of two clashing keys wins never depends on timing.

mod entry;
mod folder;
mod placer;
mod spellings;

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::thread;

use duplet::{ErrorKind, Store};
use parking_lot::Mutex;
use serde_json::json;

use self::entry::{Entry, Placed};
use self::folder::Folder;
use self::placer::Placer;
use super::stamp::Stamp;
use super::tally::Tally;
use crate::console::Console;
use crate::failure::{Failure, Outcome};
use crate::process::spawn;
use crate::progress::Bar;
use crate::store::prefix::Prefix;
use crate::text::count;

/// Enough to keep several disks busy with small files; a large one reads ahead by itself.
const WORKERS: usize = 4;
/// Each waiting file may hold a folder open.
const MOST_WAITING: usize = 32;
/// How often a file is begun again because its object was overwritten under the read.
const MOST_RESTARTS: usize = 3;

pub fn restore(
    store: &Store,
    prefix: &Prefix,
    target: &Path,
    overwrite: bool,
    console: &Console,
) -> Outcome {
    let first = store.list(prefix.folder(), None).next().transpose()?;
    if first.is_none() && !prefix.is_everything() {
        return Err(match prefix.objects(store).next() {
            Some(Ok(_)) => Failure::usage(format!("{prefix} is a key, not a tree; leave -r out")),
            _ => prefix.matches_nothing(),
        });
    }
    let stamp = first.filter(|info| info.key() == prefix.folder()).and_then(|i| Stamp::of(&i));
    let tally = Tally::new();
    let root = Arc::new(Folder::root(target, prefix.folder(), stamp, &tally)?);
    let bar = console.progress("get", None);
    if bar.is_visible() {
        bar.set_total(prefix.objects(store).map_while(Result::ok).map(|info| info.size()).sum());
    }

    let (tasks, queue) = sync_channel::<Task>(MOST_WAITING);
    let queue = Mutex::new(queue);
    let next_task = || queue.lock().recv().ok();
    let placed = thread::scope(|scope| {
        let mut placer = Placer::new(store, root.clone(), overwrite, tasks, console);
        for _ in 0..WORKERS {
            let tasks = std::iter::from_fn(next_task);
            spawn(scope, || tasks.for_each(|task| task.run(store, overwrite, &bar, &tally)))?;
        }
        let mut objects = prefix.objects(store).take_while(|_| !tally.is_stopped()).peekable();
        while let Some(info) = objects.next().transpose()? {
            let next_key = objects.peek().and_then(|next| Some(next.as_ref().ok()?.key()));
            if let Err(failure) = placer.place(&info, next_key) {
                tally.leave_out(info.key(), failure);
            }
        }
        Ok(())
    });
    drop(queue);
    if let Err(failure) = placed {
        tally.abort(failure);
    }
    // The last handle gives the target its mode and time, and syncs it.
    drop(root);
    bar.finish();

    let (unstamped, first_refusal) = tally.stamp_refusals();
    if let Some(refusal) = first_refusal {
        let amount = count(unstamped, "path");
        console.warn(format_args!("restored {amount} without the stored mode or time: {refusal}"));
    }
    tally.report("restored", "", json!({ "without_mode_or_time": unstamped }), console)
}

/// A file or link whose folder is ready for it.
struct Task<'a> {
    folder: Arc<Folder<'a>>,
    name: OsString,
    key: String,
}

impl Task<'_> {
    fn run(self, store: &Store, overwrite: bool, bar: &Bar, tally: &Tally) {
        if tally.is_stopped() {
            return;
        }
        let attempt = || -> Outcome<()> {
            let object = store.object(&self.key)?;
            let (folder, name) = (&*self.folder, &*self.name);
            match (Entry { folder, name, object: &object, overwrite, bar, tally }).place()? {
                Placed::Written => tally.done(1, object.info().size()),
                Placed::Identical => tally.unchanged(),
            }
            Ok(())
        };
        let mut restarts = 0;
        while let Err(failure) = attempt() {
            match failure.kind() {
                // Another process has deleted the key since it was listed.
                ErrorKind::NotFound => return,
                ErrorKind::Changed if restarts < MOST_RESTARTS => restarts += 1,
                _ => return tally.leave_out(&self.key, failure),
            }
        }
    }
}
