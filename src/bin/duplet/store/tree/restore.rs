//! `get -r`: turns the keys under a prefix into a tree.
//!
//! Invariant: a key is restored exactly or left out, never altered. One thread reads the listing
//! and opens the folders, so which of two clashing keys wins never depends on timing.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use duplet::{ErrorKind, Info, Store};
use parking_lot::Mutex;
use serde_json::json;

use super::entry::{Entry, Placed};
use super::folder::Folder;
use super::names::{is_plain, unescape};
use super::stamp::Stamp;
use super::tally::Tally;
use crate::console::Console;
use crate::failure::{Failure, Outcome};
use crate::progress::Bar;
use crate::store::prefix::Prefix;

/// Enough to keep several disks busy with small files; a large one reads ahead by itself.
const WORKERS: usize = 4;
/// Each waiting file may hold a folder open.
const MOST_WAITING: usize = 32;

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
    thread::scope(|scope| {
        for _ in 0..WORKERS {
            let tasks = std::iter::from_fn(next_task);
            scope.spawn(|| tasks.for_each(|task| task.run(store, overwrite, &bar, &tally)));
        }
        let mut placer = Placer { open: vec![root.clone()], files: Vec::new(), overwrite, tasks };
        for info in prefix.objects(store).take_while(|_| !tally.is_stopped()) {
            match info {
                Ok(info) => {
                    placer.place(&info).unwrap_or_else(|why| tally.leave_out(info.key(), why))
                }
                Err(error) => tally.abort(error.into()),
            }
        }
    });
    drop(queue);

    let mut root = Arc::into_inner(root).expect("the workers have ended");
    root.settle();
    if let Err(cause) = root.sync_file_system() {
        tally.abort(Failure::io(format_args!("sync {target:?}"), cause));
    }
    drop(root);
    bar.finish();
    tally.report("restored", "", json!({}), console)
}

/// Follows the listing down and up the tree.
struct Placer<'a> {
    /// The folders from the target down to the last key.
    open: Vec<Arc<Folder<'a>>>,
    /// The keys of the files so far that a later key may still start with, shortest first.
    files: Vec<String>,
    overwrite: bool,
    tasks: SyncSender<Task<'a>>,
}

impl<'a> Placer<'a> {
    fn place(&mut self, info: &Info) -> Outcome<()> {
        let key = info.key();
        let unfit = |why: &str| {
            Failure::usage(format!(
                "{why}; `duplet get` without -r writes it to a file of your choice"
            ))
        };
        let Some(relative) = key.strip_prefix(&self.open[0].key) else {
            return Err(unfit("it is the prefix itself, which has no name in the tree"));
        };
        let mut segments = relative.split('/');
        let last = segments.next_back().unwrap_or_default();
        let is_folder = last.is_empty() && info.size() == 0;
        if !segments.all(is_plain) || !(is_folder || is_plain(last)) {
            return Err(unfit("a segment of the key is empty, \".\" or \"..\""));
        }
        self.files.retain(|file| key.starts_with(file));
        if let Some(file) = self.files.iter().find(|file| key[file.len()..].starts_with('/')) {
            let message = format!(
                "{file:?} is both a file and a folder in the store; `duplet get -r` of {:?} \
                 restores the folder elsewhere",
                &key[..=file.len()]
            );
            return Err(Failure::new(ErrorKind::Conflict, message));
        }
        let folder =
            self.enter(&key[..key.len() - last.len()], Stamp::of(info).filter(|_| is_folder))?;
        if !is_folder {
            self.files.push(key.to_owned());
            let _ = self.tasks.send(Task { folder, name: unescape(last), key: key.to_owned() });
        }
        Ok(())
    }

    /// Opens the folder whose key is `key`, and those above it. `stamp` is for that folder alone.
    fn enter(&mut self, key: &str, stamp: Option<Stamp>) -> Outcome<Arc<Folder<'a>>> {
        self.open.retain(|folder| key.starts_with(&folder.key));
        loop {
            let parent = self.open.last().expect("every key starts with the target's");
            let Some((segment, rest)) = key[parent.key.len()..].split_once('/') else {
                return Ok(parent.clone());
            };
            let (own_key, stamp) =
                (&key[..key.len() - rest.len()], stamp.filter(|_| rest.is_empty()));
            let child = parent.child(&unescape(segment), own_key, stamp, self.overwrite)?;
            self.open.push(Arc::new(child));
        }
    }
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
            let (folder, name, stop) = (&*self.folder, &*self.name, &*tally.stop);
            match (Entry { folder, name, object: &object, overwrite, bar, stop }).place()? {
                Placed::Written => tally.done(1, object.info().size()),
                Placed::Identical => tally.unchanged(),
            }
            Ok(())
        };
        // An object that was overwritten under the read has a new version that is just as good.
        let retry =
            |why: Failure| if why.kind() == ErrorKind::Changed { attempt() } else { Err(why) };
        if let Err(failure) = attempt().or_else(retry) {
            tally.leave_out(&self.key, failure);
        }
    }
}
