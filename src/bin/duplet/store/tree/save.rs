//! `put -r`: brings a prefix up to date with a directory.
//!
//! Invariant: a key is deleted only on request, after everything else is committed, and only if
//! the whole source was read and is not empty. A disk that fails or is not mounted must not take
//! its copy with it.

use std::fs::{self, File, Metadata};
use std::iter::Peekable;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use duplet::{Info, List, PutOptions, Store};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use serde_json::json;

use super::batches::Batches;
use super::stamp::Stamp;
use super::tally::Tally;
use super::walk::{Found, Walk, is_node_of};
use crate::console::Console;
use crate::failure::{Failure, Outcome};
use crate::progress::Bar;
use crate::store::prefix::Prefix;
use crate::store::remove::{DELETES_A_COMMIT, delete_together};
use crate::store::source::{Fault, Stager};
use crate::text::count;

/// From this size on a file has a pack of its own, and staging it waits for the disks.
const LARGE_BYTES: u64 = 1 << 20;
/// One is read while the other is synced.
const LARGE_AT_ONCE: usize = 2;

#[derive(clap::Args)]
pub struct SaveFlags {
    /// With -r: also store the files whose size, time and mode are unchanged
    #[arg(long, requires = "recursive")]
    force: bool,
    /// With -r: delete the keys whose files are gone
    #[arg(long, requires = "recursive")]
    delete: bool,
}

pub struct Save {
    pub store: Store,
    pub prefix: Prefix,
    pub root: PathBuf,
    pub options: PutOptions,
    pub pinned: bool,
    pub flags: SaveFlags,
}

impl Save {
    pub fn run(self, console: &Console) -> Outcome {
        let root = self.check_root()?;
        let (tally, batches) = (Tally::new(), Batches::default());
        let bar = console.progress("put", None);
        let run = Run { save: &self, tally: &tally, batches: &batches, bar: &bar, console };
        let gone = run.save_all(root);
        let deleted = self.delete(&gone, &tally, console);
        bar.finish();
        let remark = if self.flags.delete { format!(", {deleted} deleted") } else { String::new() };
        tally.report("stored", &remark, json!({ "deleted": deleted }), console)
    }

    /// Gives the root's own entry, unless it has no key or must not replace what is stored.
    fn check_root(&self) -> Outcome<Option<Found>> {
        let (root, folder) = (&self.root, self.prefix.folder());
        let unreadable = |cause| Failure::io(format_args!("read {root:?}"), cause);
        let path = fs::canonicalize(root).map_err(unreadable)?;
        let kind = fs::metadata(&path).map_err(unreadable)?.file_type();
        if !kind.is_dir() {
            return Err(Failure::usage(format!("{root:?} is not a directory; leave -r out")));
        }
        if self.store.list(folder, None).next().is_some() && self.is_source_empty()? {
            return Ok(None);
        }
        if self.prefix.is_everything() {
            return Ok(None);
        }
        Store::check_key(folder)?;
        Ok(Some(Found { key: folder.to_owned(), path, kind }))
    }

    fn is_source_empty(&self) -> Outcome<bool> {
        let unreadable = |cause| Failure::io(format_args!("read {:?}", self.root), cause);
        let mut entries = fs::read_dir(&self.root).map_err(unreadable)?;
        // A disk that was just formatted has this folder and nothing else.
        Ok(entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")))
    }

    /// Returns how many keys were deleted.
    fn delete(&self, gone: &Gone, tally: &Tally, console: &Console) -> usize {
        if gone.keys.is_empty() || tally.is_stopped() {
            return 0;
        }
        let keys = count(gone.keys.len(), "key");
        if tally.had_read_error() {
            console
                .warn(format_args!("kept {keys} despite --delete: some files could not be read"));
            return 0;
        }
        if !gone.found_any {
            let message = format!(
                "kept {keys} despite --delete: {:?} has no files, as if its disk were not \
                 mounted; `duplet rm -r` deletes a whole tree",
                self.root
            );
            tally.leave_out(self.prefix.folder(), Failure::usage(message));
            return 0;
        }
        let mut deleted = 0;
        for keys in gone.keys.chunks(DELETES_A_COMMIT).take_while(|_| !tally.is_stopped()) {
            match delete_together(&self.store, keys.iter().map(String::as_str)) {
                Ok(()) => deleted += keys.len(),
                Err(failure) => tally.abort(failure.after_deleting(deleted as u64)),
            }
        }
        deleted
    }
}

/// The stored keys that the source no longer has. Gathered only under `--delete`.
#[derive(Default)]
struct Gone {
    keys: Vec<String>,
    /// Whether the source holds anything but folders.
    found_any: bool,
}

/// A regular file, open and about to be read.
struct Opened {
    found: Found,
    file: File,
    metadata: Metadata,
}

#[derive(Clone, Copy)]
struct Run<'a> {
    save: &'a Save,
    tally: &'a Tally,
    batches: &'a Batches,
    bar: &'a Bar,
    console: &'a Console,
}

impl Run<'_> {
    fn save_all(self, root: Option<Found>) -> Gone {
        let (large, queue) = sync_channel::<Opened>(0);
        let queue = Mutex::new(queue);
        let next_large = || queue.lock().recv().ok();
        let walked = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| self.batches.commit_all(&self.save.store, self.tally));
            if self.bar.is_visible() {
                scope.spawn(|| self.measure(&walked));
            }
            let gone = thread::scope(|scope| {
                for _ in 0..LARGE_AT_ONCE {
                    scope.spawn(|| std::iter::from_fn(next_large).for_each(|one| self.read(one)));
                }
                self.merge(root, large)
            });
            walked.store(true, Relaxed);
            self.batches.close();
            gone.unwrap_or_else(|failure| {
                self.tally.abort(failure);
                Gone::default()
            })
        })
    }

    /// Works out the bar's total, beside the real work.
    fn measure(self, walked: &AtomicBool) {
        let entries = walkdir::WalkDir::new(&self.save.root).into_iter().flatten();
        let files =
            entries.take_while(|_| !walked.load(Relaxed)).filter(|e| e.file_type().is_file());
        self.bar.set_total(files.filter_map(|file| file.metadata().ok()).map(|m| m.len()).sum());
    }

    /// Walks the source and the store's listing side by side.
    fn merge(self, root: Option<Found>, large: SyncSender<Opened>) -> Outcome<Gone> {
        let (store, folder) = (&self.save.store, self.save.prefix.folder());
        let mut stored = store.list(folder, None).peekable();
        let mut gone = Gone::default();
        let old_root = self.advance(&mut stored, Some(folder), &mut gone)?;
        if let Some(root) = root {
            self.visit(root, old_root, &large);
        }
        let mut walk = Walk::new(&self.save.root, folder);
        while let Some(found) = walk.next().filter(|_| !self.tally.is_stopped()) {
            let found = match found {
                Ok(found) => found,
                Err((folder, failure)) => {
                    self.tally.leave_out(&folder, failure);
                    continue;
                }
            };
            let is_folder = found.kind.is_dir();
            gone.found_any |= !is_folder;
            if is_folder && is_node_of(store, &found.path)? {
                self.console.note(format_args!("skipped {:?}: a node of this store", found.path));
            } else if let Err(error) = Store::check_key(&found.key) {
                self.tally.leave_out(&found.key, error.into());
            } else {
                let old = self.advance(&mut stored, Some(&found.key), &mut gone)?;
                self.visit(found, old, &large);
                continue;
            }
            if is_folder {
                walk.skip_folder();
            }
        }
        if self.save.flags.delete && !self.tally.is_stopped() {
            self.advance(&mut stored, None, &mut gone)?;
        }
        Ok(gone)
    }

    /// Moves the listing past `key`, or to its end, and gives what is stored under `key`.
    fn advance(
        self,
        stored: &mut Peekable<List>,
        key: Option<&str>,
        gone: &mut Gone,
    ) -> Outcome<Option<Info>> {
        let is_later = |info: &Info| key.is_some_and(|key| info.key() > key);
        while let Some(info) = stored.next_if(|info| !info.as_ref().is_ok_and(is_later)) {
            let info = info?;
            if Some(info.key()) == key {
                return Ok(Some(info));
            } else if self.save.flags.delete {
                gone.keys.push(info.key().to_owned());
            }
        }
        Ok(None)
    }

    fn visit(self, found: Found, old: Option<Info>, large: &SyncSender<Opened>) {
        if old.is_some_and(|old| self.is_unchanged(&found, &old)) {
            if !found.kind.is_dir() {
                self.tally.unchanged();
            }
        } else if found.kind.is_file() {
            match open(&found.path) {
                Ok((file, metadata)) if metadata.len() >= LARGE_BYTES => {
                    let _ = large.send(Opened { found, file, metadata });
                }
                Ok((file, metadata)) => self.read(Opened { found, file, metadata }),
                Err(cause) => self.settle(&found, Err(unreadable(&found.path, cause))),
            }
        } else if found.kind.is_dir() || found.kind.is_symlink() {
            self.settle(&found, self.stage_folder_or_link(&found));
        } else if found.kind.is_socket() {
            // Only a running program can make a socket, so nothing is lost with it.
            self.console.note(format_args!("skipped {:?}: a socket", found.path));
        } else {
            let why = "it is a pipe or a device; `duplet put` without -r stores what one yields";
            self.tally.leave_out(&found.key, Failure::usage(why));
        }
    }

    fn is_unchanged(self, found: &Found, old: &Info) -> bool {
        let wants_pin = self.save.pinned && found.kind.is_file() && !old.is_pinned();
        if self.save.flags.force || wants_pin {
            return false;
        }
        let Ok(now) = fs::symlink_metadata(&found.path) else { return false };
        let size = if now.is_dir() { 0 } else { now.len() };
        let is_unchanged = old.size() == size && Stamp::of(old) == Some(Stamp::new(&now));
        if is_unchanged {
            self.bar.advance(size);
        }
        is_unchanged
    }

    fn read(self, Opened { found, file, metadata }: Opened) {
        let options = Stamp::new(&metadata).attach(self.save.options.clone());
        let (options, path) = (options.pinned(self.save.pinned), &found.path);
        let staged = self.stager().stage_file(&file, &metadata, format_args!("{path:?}"), options);
        self.settle(&found, staged);
    }

    fn stage_folder_or_link(self, Found { path, .. }: &Found) -> Result<duplet::Staged, Fault> {
        let metadata = fs::symlink_metadata(path).map_err(|cause| unreadable(path, cause))?;
        let target = match metadata.is_dir() {
            true => PathBuf::new(),
            false => fs::read_link(path).map_err(|cause| unreadable(path, cause))?,
        };
        let options = Stamp::new(&metadata).attach(self.save.options.clone());
        self.stager().stage(target.as_os_str().as_bytes(), format_args!("{path:?}"), options)
    }

    fn settle(self, found: &Found, staged: Result<duplet::Staged, Fault>) {
        match staged {
            Ok(staged) => self.batches.add(&found.key, staged),
            Err(Fault::Source(failure)) => self.tally.leave_out(&found.key, failure),
            Err(Fault::Store(failure)) => self.tally.abort(failure),
        }
    }

    fn stager(&self) -> Stager<'_> {
        Stager { store: &self.save.store, bar: self.bar, interrupted: &self.tally.stop }
    }
}

/// Opens a regular file. The name may have gone to a link or a pipe since it was listed.
fn open(path: &Path) -> std::io::Result<(File, Metadata)> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    match file.metadata()? {
        metadata if metadata.is_file() => Ok((file, metadata)),
        _ => Err(std::io::Error::other("it is no longer a regular file")),
    }
}

fn unreadable(path: &Path, cause: std::io::Error) -> Fault {
    Fault::Source(Failure::io(format_args!("read {path:?}"), cause))
}
