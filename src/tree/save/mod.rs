//! Brings a prefix up to date with a directory.
//!
//! A *pass* walks the source beside the store's listing ([`compare`]), and stores what differs
//! ([`upload`]). Files whose bytes the store may have under another key wait for the end of the walk
//! ([`reuse`]). On request, the keys whose files are gone then go ([`prune`]). One pass is all, unless
//! the store runs out of room.
//!
//! Invariant: a key is deleted only on request, after all else that fits is committed, and only if
//! its folder was read whole and did not have it. A disk that fails or is not mounted must not take
//! its copy with it.

mod batches;
mod compare;
mod edits;
mod file;
mod mounts;
mod options;
mod prune;
mod reuse;
mod run;
mod safety;
mod sink;
mod upload;
mod verdict;
mod waiting;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use self::batches::Pace;
use self::compare::compare;
pub use self::options::Save;
use self::prune::Pruner;
use self::run::Run;
use self::sink::Sink;
use self::upload::with_uploader;
use self::waiting::Waiting;
use super::errors::spawn;
use super::prefix::Prefix;
use super::report::Report;
use super::walk::Scope;
use super::watch::Watch;
use crate::{Error, ErrorKind, Maintenance, Remedy, Result, Store};

impl Save {
    /// Stores `directory` under `prefix`.
    ///
    /// # Errors
    /// Whatever stops it before it has done anything, such as a directory that cannot be read or an
    /// error of [`Store::commit`]. Later trouble is in the report.
    pub fn run(
        &self,
        store: &Store,
        prefix: &Prefix,
        directory: impl AsRef<Path>,
        watch: &Watch<'_>,
    ) -> Result<Report> {
        let scope = Scope::new(directory.as_ref(), prefix, &self.exclude, self.one_file_system)
            .map_err(|error| match error.kind() {
                ErrorKind::InvalidInput => error.with_remedy(Remedy::PutOne),
                _ => error,
            })?;
        if !prefix.is_everything() {
            Store::check_key(prefix.folder())?;
        }
        let (run, is_done) = (Run::new(self, store, scope, watch), AtomicBool::new(false));
        thread::scope(|threads| {
            if run.tally.shows_progress() {
                // Progress can do without a total.
                let _ = spawn(threads, || {
                    let total = run.scope.measure(&run.scope.root(), &|| !is_done.load(Relaxed));
                    if !is_done.load(Relaxed) {
                        run.tally.set_total(total);
                    }
                });
            }
            if let Err(error) = converge(&run, watch) {
                run.tally.abort(error);
            }
            is_done.store(true, Relaxed);
        });
        let mut report = run.tally.finish()?;
        report.has_changed &= !self.dry_run;
        Ok(report)
    }
}

/// Makes passes until one finds room for everything, or nothing is left that could make room.
fn converge(run: &Run, watch: &Watch) -> Result<()> {
    let (mut pruner, mut pace, mut has_compacted) = (Pruner::new(run), Pace::Overlapped, false);
    loop {
        let (stored_before, deleted_before) = (run.own_commits(), run.tally.deleted_keys());
        let no_room = pass(run, pace, &mut pruner)?;
        let Some(no_room) = no_room.filter(|_| !run.tally.is_stopped()) else { return Ok(()) };
        if !run.save.delete {
            return Err(no_room);
        }
        let has_deleted = run.tally.deleted_keys() > deleted_before;
        if has_deleted || run.own_commits() > stored_before {
            has_compacted = false;
        } else if pace == Pace::Stepwise {
            if has_compacted || !compact(run, watch) {
                return if run.tally.is_stopped() { Ok(()) } else { Err(no_room) };
            }
            has_compacted = true;
        }
        if !has_deleted {
            pace = Pace::Stepwise;
        }
        run.tally.start_over();
    }
}

/// Gives the store's refusal, if it lacked room.
fn pass(run: &Run, pace: Pace, pruner: &mut Pruner) -> Result<Option<Error>> {
    let (sink, waiting) = (Sink::new(run), Waiting::default());
    let mut survey = with_uploader(&sink, pace, |uploader| compare(run, uploader, &waiting))?;
    let (files, later_names) = waiting.into_files();
    if !files.is_empty() && !run.tally.is_stopped() {
        pruner.foresee(&survey)?;
        with_uploader(&sink, pace, |uploader| reuse::follow_renames(run, uploader, files))?;
    }
    if !later_names.is_empty() && !run.tally.is_stopped() {
        with_uploader(&sink, pace, |uploader| reuse::link_names(run, uploader, later_names))?;
    }
    let (no_room, uncopied) = sink.finish();
    // A renamed file keeps its old key for as long as it has no other.
    survey.unseen.extend(uncopied);
    if !run.tally.is_stopped() {
        pruner.prune(survey)?;
    }
    Ok(no_room)
}

/// Frees the space of deleted objects that shared their packs. Says whether there was any.
fn compact(run: &Run, watch: &Watch) -> bool {
    run.tally.note("the store is full; compacting it to make room");
    match run.store.compact(&Maintenance::new().cancel_when(watch.cancel.clone())) {
        Ok(report) => report.bytes_freed > 0,
        Err(error) => {
            let error = error.of_one_step();
            run.tally.warn(format_args!("cannot compact the store: {error}"), error.remedy());
            false
        }
    }
}
