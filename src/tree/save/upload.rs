//! Reads the entries that a pass found to differ, and hands them to the store.
//!
//! Invariant: trouble with the source leaves out one entry. A dry run ends here, and hands over none.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::Instant;

use parking_lot::Mutex;

use super::batches::{Batches, LONGEST_WAIT, Pace};
use super::edits::{Counted, Edit};
use super::file::{Description, Item, Opened, stage_bytes};
use super::run::Run;
use super::sink::Sink;
use super::verdict::Verdict;
use super::waiting::Waiting;
use crate::tree::errors::spawn;
use crate::tree::metadata::Metadata;
use crate::tree::stage::Fault;
use crate::tree::watch::Event;
use crate::{Info, PutOptions, Result, Staged};

/// From this size on a file has a pack of its own, and staging it waits for the disks.
const LARGE_BYTES: u64 = 1 << 20;
/// Some are read while the others wait for their syncs.
const LARGE_AT_ONCE: usize = 4;
const EDITS_A_COMMIT: usize = 4096;

/// Runs `work`, and commits all that it uploads.
pub fn with_uploader<'w, T>(
    sink: &Sink,
    pace: Pace,
    work: impl FnOnce(&Uploader<'_, 'w>) -> Result<T>,
) -> Result<T> {
    let commit = |filled| sink.commit(filled);
    let (batches, edits) = (Batches::new(pace, &commit), Mutex::default());
    let reader = Reader { run: sink.run, sink, batches: &batches, edits: &edits };
    if pace == Pace::Overlapped {
        return overlap(reader, work);
    }
    let outcome = work(&Uploader { reader, large: None });
    reader.commit_edits();
    batches.close();
    batches.commit_all();
    outcome
}

fn overlap<'w, T>(reader: Reader, work: impl FnOnce(&Uploader<'_, 'w>) -> Result<T>) -> Result<T> {
    /// The committer must be told to end on every way out, or the scope would wait for ever.
    struct CloseOnDrop<'a>(&'a Batches<'a>);
    impl Drop for CloseOnDrop<'_> {
        fn drop(&mut self) {
            self.0.close();
        }
    }

    let (large, queue) = sync_channel::<Job>(0);
    let queue = Mutex::new(queue);
    let next_large = || queue.lock().recv().ok();
    thread::scope(|scope| {
        let _closer = CloseOnDrop(reader.batches);
        spawn(scope, || reader.batches.commit_all())?;
        let outcome = thread::scope(|scope| {
            let uploader = Uploader { reader, large: Some(large) };
            for _ in 0..LARGE_AT_ONCE {
                spawn(scope, || std::iter::from_fn(next_large).for_each(|job| reader.work(job)))?;
            }
            work(&uploader)
        });
        reader.commit_edits();
        outcome
    })
}

/// A file or link that is about to be read.
pub struct Job<'w> {
    pub opened: Opened,
    /// What is under its key, and how that was judged.
    pub old: Option<(Info, Verdict)>,
    /// Where it may wait for the end of the walk, if it has not yet.
    pub waiting: Option<&'w Waiting>,
}

pub struct Uploader<'a, 'w> {
    reader: Reader<'a>,
    /// The way to the threads that read large files, if there are any.
    large: Option<SyncSender<Job<'w>>>,
}

impl<'w> Uploader<'_, 'w> {
    pub fn file(&self, job: Job<'w>) {
        match &self.large {
            Some(large) if job.opened.stat.len() >= LARGE_BYTES => drop(large.send(job)),
            _ => self.reader.work(job),
        }
    }

    /// Stores a file or link, whatever the store has.
    pub fn store(&self, item: Item) {
        let tally = &self.reader.run.tally;
        if !tally.is_stopped()
            && let Some(opened) = Opened::new(item, tally)
        {
            self.file(Job { opened, old: None, waiting: None });
        }
    }

    pub fn folder(&self, item: &Item, description: Description) {
        let Run { save, store, tally, .. } = self.reader.run;
        if save.dry_run {
            return tally.tell(Event::WouldStore(&item.found.key));
        }
        let staged = stage_bytes(store, &[], self.reader.options(item, description));
        self.reader.settle(item, 0, staged.map_err(Fault::Store));
    }

    /// Edits are committed in the order in which they come.
    pub fn edit(&self, edit: Edit) {
        self.reader.edit(edit);
    }

    pub fn commit_edits(&self) {
        self.reader.commit_edits();
    }

    /// Counts an edit of a dry run.
    pub fn pretend(&self, item: &Item, counted: Counted) {
        self.reader.pretend(item, counted);
    }
}

#[derive(Default)]
struct PendingEdits {
    edits: Vec<Edit>,
    since: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    run: &'a Run<'a>,
    sink: &'a Sink<'a>,
    batches: &'a Batches<'a>,
    edits: &'a Mutex<PendingEdits>,
}

impl Reader<'_> {
    fn work(self, Job { opened, old, waiting }: Job) {
        if let Some((old, verdict)) = &old
            && *verdict != Verdict::Changed
            && self.keep_bytes(&opened, old, *verdict)
        {
            return;
        }
        let opened = match waiting {
            Some(waiting) => waiting.offer(self.run, opened, old.as_ref().map(|(old, _)| old)),
            None => Some(opened),
        };
        if let Some(opened) = opened {
            self.store(&opened);
        }
    }

    /// If `old` has the file's bytes, brings its attributes up to date and returns true.
    fn keep_bytes(self, opened: &Opened, old: &Info, verdict: Verdict) -> bool {
        let Run { store, tally, .. } = self.run;
        let (description, Some(stored)) = (opened.describe(), Metadata::of(old)) else {
            return false;
        };
        let now = &description.metadata;
        // A restore does not read what is listed as a hole, so that is not taken on trust.
        let is_trusted = verdict == Verdict::SameBytes
            && (stored.stamp, &stored.holes, old.size())
                == (now.stamp, &now.holes, opened.stat.len());
        let compare = || {
            let object = store.object(old.key()).ok();
            object.is_some_and(|it| it.info() == old && opened.is_same_as(&it, tally))
        };
        if !is_trusted && !compare() {
            return false;
        }
        tally.advance(old.size());
        if stored == *now || (is_trusted && stored.restores_like(now)) {
            tally.unchanged();
            return true;
        }
        let is_only_better_known = stored.stamp == now.stamp
            && (stored.owner.is_none()
                || (stored.owner, &stored.xattrs) == (now.owner, &now.xattrs));
        let counted = if is_only_better_known { Counted::Unchanged } else { Counted::Reused };
        self.edit(Edit::new(old, opened.item.clone(), description, counted, tally));
        true
    }

    fn store(self, opened: &Opened) {
        let (Run { save, store, tally, .. }, size) = (self.run, opened.stat.len());
        if save.dry_run {
            tally.tell(Event::WouldStore(&opened.item.found.key));
            tally.advance(size);
            tally.written(1, size);
        } else if self.sink.may_fit(size) && !tally.is_stopped() {
            let options = self.options(&opened.item, opened.describe());
            let options = options.pinned(save.pinned && opened.stat.is_file());
            self.settle(&opened.item, size, opened.stage(store, options, tally));
        }
    }

    fn settle(self, Item { found, .. }: &Item, bytes: u64, staged: Result<Staged, Fault>) {
        match staged {
            Ok(staged) => self.batches.add(&found.key, staged),
            Err(Fault::Source(_)) if found.has_vanished() => {}
            Err(Fault::Source(error)) => self.run.tally.leave_out(&found.key, error),
            Err(Fault::Store(error)) => self.sink.refuse(error, bytes),
        }
    }

    fn options(self, item: &Item, description: Description) -> PutOptions {
        let options = match &self.run.save.layout {
            Some(layout) => PutOptions::new().layout(layout.clone()),
            None => PutOptions::new(),
        };
        let attributes = description.into_attributes(item, &self.run.tally).into_iter();
        attributes.fold(options, |options, (name, value)| options.attribute(name, value))
    }

    fn edit(self, edit: Edit) {
        if self.run.save.dry_run {
            return self.pretend(&edit.item, edit.counted);
        }
        let mut pending = self.edits.lock();
        pending.edits.push(edit);
        let has_waited = pending.since.get_or_insert_with(Instant::now).elapsed() >= LONGEST_WAIT;
        if has_waited || pending.edits.len() >= EDITS_A_COMMIT {
            drop(pending);
            self.commit_edits();
        }
    }

    /// A file whose source has changed meanwhile is stored after all.
    fn commit_edits(self) {
        let (edits, mut outdated) = (std::mem::take(&mut *self.edits.lock()).edits, Vec::new());
        if !edits.is_empty() {
            self.sink.commit_edits(&edits, &mut outdated);
        }
        for opened in outdated.into_iter().filter_map(|item| Opened::new(item, &self.run.tally)) {
            self.store(&opened);
        }
    }

    fn pretend(self, item: &Item, counted: Counted) {
        if counted == Counted::Reused {
            self.run.tally.tell(Event::WouldStore(&item.found.key));
        }
        counted.count(&self.run.tally);
    }
}
