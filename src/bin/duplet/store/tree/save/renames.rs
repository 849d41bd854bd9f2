//! On a full store, moves the objects of renamed files to their new keys.
//!
//! Deleting the old keys to make room would leave those files with no copy for a while, or for good
//! if the room is then taken by something else.
//!
//! Invariant: an object moves only if its bytes were compared with the file's, and only in the
//! version that was compared.

use std::collections::{HashMap, HashSet};
use std::fs;

use duplet::{Batch, Condition, ErrorKind, Info, Store};
use rustix::fs::FileType;

use super::Run;
use super::compare::Unmet;
use super::prune::Spared;
use super::walk::Found;
use crate::failure::{Failure, Outcome};
use crate::store::source::has_same_bytes;
use crate::store::tree::{Stamp, look_up};

/// A move adds to the catalog, and a full store has room for little.
const MOVES_A_COMMIT: usize = 256;
/// How many objects of one size and time are compared with a file.
const MOST_TRIED: usize = 4;

/// Takes the keys that have moved out of `gone`, and adds their number to `deleted`.
pub(super) fn follow_renames(
    run: &Run,
    gone: &mut Vec<Unmet>,
    spared: &Spared,
    deleted: &mut usize,
) -> Outcome<()> {
    if run.save.pinned || run.save.has_layout {
        // The old objects may not be in the form that was asked for.
        return Ok(());
    }
    let mut candidates: HashMap<_, Vec<_>> = HashMap::new();
    // The walk takes from the end of each list, so the files of a renamed folder meet their own.
    for unmet in gone.iter().rev().filter(|unmet| unmet.size > 0) {
        if let Some(stamp) = unmet.stamp {
            candidates.entry((unmet.size, stamp)).or_default().push(unmet);
        }
    }
    if candidates.is_empty() {
        return Ok(());
    }
    let mut mover = Mover { run, spared, candidates, pending: Vec::new(), moved: HashSet::new() };
    let root = Found::root(&run.save.root, run.save.prefix.folder());
    let outcome = mover.search(&root).and_then(|()| mover.commit());
    let moved = mover.moved;
    *deleted += moved.len();
    gone.retain(|unmet| !moved.contains(&unmet.key));
    outcome
}

struct Mover<'a> {
    run: &'a Run<'a>,
    spared: &'a Spared,
    candidates: HashMap<(u64, Stamp), Vec<&'a Unmet>>,
    /// Old objects, and their new keys.
    pending: Vec<(&'a Unmet, String)>,
    moved: HashSet<String>,
}

impl<'a> Mover<'a> {
    /// Trouble with the source is for the next pass to report.
    fn search(&mut self, folder: &Found) -> Outcome<()> {
        let Ok(listing) = folder.list() else { return Ok(()) };
        for found in listing.entries {
            if self.run.tally.is_stopped() {
                break;
            }
            if self.spared.covers(&found.key) || Store::check_key(&found.key).is_err() {
                continue;
            }
            if found.is_folder() {
                self.search(&found)?;
            } else if found.kind == FileType::RegularFile
                && let Some(old) = self.take_match(&found)?
            {
                self.pending.push((old, found.key));
                if self.pending.len() == MOVES_A_COMMIT {
                    self.commit()?;
                }
            }
        }
        Ok(())
    }

    /// An object that is due to be deleted and has the file's bytes, unless the file is stored.
    fn take_match(&mut self, found: &Found) -> Outcome<Option<&'a Unmet>> {
        let store = &self.run.save.store;
        let Ok(metadata) = fs::symlink_metadata(&found.path) else { return Ok(None) };
        let (size, stamp) = (metadata.len(), Stamp::new(&metadata));
        let Some(candidates) = self.candidates.get_mut(&(size, stamp)) else { return Ok(None) };
        let is_current = |info: Info| info.size() == size && Stamp::of(&info) == Some(stamp);
        if look_up(store, &found.key)?.is_some_and(is_current) {
            return Ok(None);
        }
        for at in (0..candidates.len()).rev().take(MOST_TRIED) {
            let (Ok(object), Ok((file, _))) = (store.object(&candidates[at].key), found.open())
            else {
                continue;
            };
            if object.info().version() == candidates[at].version
                && matches!(has_same_bytes(&object, &file, &self.run.tally.stop), Ok(true))
            {
                return Ok(Some(candidates.remove(at)));
            }
        }
        Ok(None)
    }

    fn commit(&mut self) -> Outcome<()> {
        let moves = std::mem::take(&mut self.pending);
        if moves.is_empty() { Ok(()) } else { self.commit_moves(&moves) }
    }

    fn commit_moves(&mut self, moves: &[(&Unmet, String)]) -> Outcome<()> {
        let mut batch = Batch::new();
        for (old, new_key) in moves {
            batch.copy(&old.key, new_key, Condition::Always);
            batch.delete(&old.key, Condition::Is(old.version));
        }
        match self.run.save.store.commit(batch) {
            Ok(infos) => {
                self.run.tally.done(infos.len() as u64, infos.iter().map(Info::size).sum());
                self.run.own_versions.lock().extend(infos.iter().map(Info::version));
                self.moved.extend(moves.iter().map(|(old, _)| old.key.clone()));
                Ok(())
            }
            // Another process has changed one of the old keys. The next pass reads that file instead.
            Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::NotFound) => {
                match moves {
                    [_] => Ok(()),
                    _ => moves.chunks(1).try_for_each(|one| self.commit_moves(one)),
                }
            }
            Err(error) => match Failure::from(error) {
                failure if failure.is_for_lack_of_room() => Ok(()),
                failure => Err(failure),
            },
        }
    }
}
