//! Reads the entries that a pass found to differ, and commits them.
//!
//! Invariant: trouble with the source leaves out one entry, and a lack of room only the entries
//! that do not fit. Any other trouble with the store stops the command.

use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use duplet::{Info, PutOptions, Staged};
use parking_lot::Mutex;

use super::batches::{Batches, Filled, Pace};
use super::walk::{Found, Listing};
use super::{Run, mounts};
use crate::failure::{Failure, Outcome};
use crate::process::spawn;
use crate::store::privacy::Audience;
use crate::store::source::{Fault, Stager};
use crate::store::tree::{Stamp, namesakes};

/// From this size on a file has a pack of its own, and staging it waits for the disks.
const LARGE_BYTES: u64 = 1 << 20;
/// One is read while the other is synced.
const LARGE_AT_ONCE: usize = 2;

/// Runs `walk`, and commits what it uploads. Also gives the store's refusal, if it lacked room.
pub fn with_uploader<T>(
    run: &Run,
    pace: Pace,
    walk: impl FnOnce(&Uploader) -> Outcome<T>,
) -> Outcome<(T, Option<Failure>)> {
    let sink = Sink {
        run,
        too_large_bytes: AtomicU64::new(u64::MAX),
        no_room: Mutex::default(),
        has_failed: AtomicBool::new(false),
    };
    let commit = |filled| sink.commit(filled);
    let batches = Batches::new(pace, &commit);
    let reader = Reader { run, sink: &sink, batches: &batches };
    let walked = match pace {
        Pace::Overlapped => overlap(reader, walk),
        Pace::Stepwise => {
            let walked = walk(&Uploader { reader, large: None });
            batches.close();
            batches.commit_all();
            walked
        }
    };
    Ok((walked?, sink.no_room.lock().take()))
}

fn overlap<T>(reader: Reader, walk: impl FnOnce(&Uploader) -> Outcome<T>) -> Outcome<T> {
    /// The committer must be told to end on every way out, or the scope would wait for ever.
    struct CloseOnDrop<'a>(&'a Batches<'a>);
    impl Drop for CloseOnDrop<'_> {
        fn drop(&mut self) {
            self.0.close();
        }
    }

    let (large, queue) = sync_channel::<Opened>(0);
    let queue = Mutex::new(queue);
    let next_large = || queue.lock().recv().ok();
    thread::scope(|scope| {
        let _closer = CloseOnDrop(reader.batches);
        spawn(scope, || reader.batches.commit_all())?;
        thread::scope(|scope| {
            let uploader = Uploader { reader, large: Some(large) };
            for _ in 0..LARGE_AT_ONCE {
                spawn(scope, || std::iter::from_fn(next_large).for_each(|one| reader.read(one)))?;
            }
            walk(&uploader)
        })
    })
}

/// A regular file, open and about to be read.
struct Opened {
    found: Found,
    file: File,
    metadata: Metadata,
}

pub struct Uploader<'a> {
    reader: Reader<'a>,
    /// The way to the threads that read large files, if there are any.
    large: Option<SyncSender<Opened>>,
}

impl Uploader<'_> {
    /// `reach` is who can get into the file's folder.
    pub fn file(&self, found: Found, reach: Audience) {
        let (file, metadata) = match found.open() {
            Ok(opened) => opened,
            Err(cause) => return self.reader.settle(&found, 0, Err(unreadable(&found, cause))),
        };
        self.reader.run.privacy.check(format_args!("{:?}", found.path), reach.reading(&metadata));
        let opened = Opened { found, file, metadata };
        match &self.large {
            Some(large) if opened.metadata.len() >= LARGE_BYTES => drop(large.send(opened)),
            _ => self.reader.read(opened),
        }
    }

    pub fn folder(&self, found: &Found, listing: &Listing) {
        let options = self.reader.options(found, &listing.metadata);
        let options = mounts::attach(options, listing);
        let staged = self.reader.stager().stage(&[][..], format_args!("{:?}", found.path), options);
        self.reader.settle(found, 0, staged);
    }

    pub fn link(&self, found: &Found) {
        let path = &found.path;
        let stage = || {
            let metadata = fs::symlink_metadata(path).map_err(|cause| unreadable(found, cause))?;
            let target = fs::read_link(path).map_err(|cause| unreadable(found, cause))?;
            let options = self.reader.options(found, &metadata);
            let target = target.as_os_str().as_bytes();
            self.reader.stager().stage(target, format_args!("{path:?}"), options)
        };
        self.reader.settle(found, 0, stage());
    }
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    run: &'a Run<'a>,
    sink: &'a Sink<'a>,
    batches: &'a Batches<'a>,
}

impl Reader<'_> {
    fn read(self, Opened { found, file, metadata }: Opened) {
        if metadata.len() >= self.sink.too_large_bytes.load(Relaxed) {
            return;
        }
        let (save, path) = (self.run.save, &found.path);
        let options = self.options(&found, &metadata).pinned(save.pinned);
        let staged = self.stager().stage_file(&file, &metadata, format_args!("{path:?}"), options);
        self.settle(&found, metadata.len(), staged);
    }

    fn settle(self, found: &Found, bytes: u64, staged: Result<Staged, Fault>) {
        match staged {
            Ok(staged) => self.batches.add(&found.key, staged),
            Err(Fault::Source(_)) if found.has_vanished() => {}
            Err(Fault::Source(failure)) => self.run.tally.leave_out(&found.key, failure),
            Err(Fault::Store(failure)) => self.sink.refuse(failure, bytes),
        }
    }

    fn options(self, found: &Found, metadata: &Metadata) -> PutOptions {
        let options = Stamp::new(metadata).attach(self.run.save.options.clone());
        namesakes::attach(options, found.replaces)
    }

    fn stager(&self) -> Stager<'_> {
        let Run { save, bar, tally, .. } = self.run;
        Stager { store: &save.store, bar, interrupted: &tally.stop }
    }
}

/// The store's end of a pass.
struct Sink<'a> {
    run: &'a Run<'a>,
    /// A file of this size found no room, so no file as large is read in this pass.
    too_large_bytes: AtomicU64,
    no_room: Mutex<Option<Failure>>,
    /// Set once a commit has failed, other than for lack of room. No further one is tried.
    has_failed: AtomicBool,
}

impl Sink<'_> {
    fn commit(&self, Filled { batch, files, bytes }: Filled) {
        if self.has_failed.load(Relaxed) {
            return;
        }
        match self.run.save.store.commit(batch) {
            Ok(infos) => {
                self.run.tally.done(files, bytes);
                if self.run.save.flags.delete {
                    self.run.own_versions.lock().extend(infos.iter().map(Info::version));
                }
            }
            Err(error) => {
                let failure = Failure::from(error);
                self.has_failed.store(!failure.is_for_lack_of_room(), Relaxed);
                self.refuse(failure, bytes / files.max(1));
            }
        }
    }

    /// Takes note that the store did not take a file of `bytes`.
    fn refuse(&self, failure: Failure, bytes: u64) {
        if failure.is_for_lack_of_room() {
            self.too_large_bytes.fetch_min(bytes, Relaxed);
            self.no_room.lock().get_or_insert(failure);
        } else {
            self.run.tally.abort(failure);
        }
    }
}

fn unreadable(found: &Found, cause: std::io::Error) -> Fault {
    Fault::Source(Failure::io(format_args!("read {:?}", found.path), cause))
}
