//! Which of the keys that a pass did not meet may go, and deleting those.
//!
//! Invariant: a key goes only in the version that the pass saw, and never from a part of the source
//! that the pass could not see.

use std::collections::BTreeSet;
use std::ops::Bound;

use super::compare::{Survey, Unmet};
use super::mounts::{Volume, disk_is_away};
use super::run::Run;
use super::safety::Safety;
use crate::tree::errors::count;
use crate::tree::source::look_up;
use crate::tree::watch::Event;
use crate::{Batch, Condition, Error, ErrorKind, Remedy, Result};

/// Bounds the memory of a delete, and how long it keeps other writers waiting.
const DELETES_A_COMMIT: usize = 4096;

pub struct Pruner<'a> {
    run: &'a Run<'a>,
    safety: Safety<'a>,
}

impl<'a> Pruner<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        Self { run, safety: Safety::new(run) }
    }

    /// Takes the safety snapshot early if the walk suggests that it will be needed, so that it also
    /// holds the files that are about to be replaced.
    pub fn foresee(&mut self, survey: &Survey) -> Result<()> {
        let spared = self.spared(survey);
        let may_go = |it: &&Unmet| !it.is_recent && !it.is_folder() && !spared.covers(&it.key);
        self.safety.keep_if_most(survey.unmet.iter().filter(may_go).count(), survey.stored_files)
    }

    pub fn prune(&mut self, survey: Survey) -> Result<()> {
        let mut spared = self.spared(&survey);
        let Survey { unmet: mut gone, volumes, stored_files, .. } = survey;
        gone.retain(|unmet| !unmet.is_recent && !spared.covers(&unmet.key));
        for volume in &volumes {
            if let Some(error) = self.doubt(volume, &gone) {
                self.run.tally.leave_out(&volume.key, error);
                spared.add(&volume.key);
            }
        }
        self.spare_mount_points(&gone, &mut spared);
        gone.retain(|unmet| !spared.covers(&unmet.key) && !spared.is_below(&unmet.key));
        self.heed_limit(&mut gone);

        self.safety.announce_if_most(files_among(&gone), stored_files)?;
        for keys in gone.chunks(DELETES_A_COMMIT) {
            if self.run.tally.is_stopped() {
                break;
            }
            self.delete(keys.iter().collect())?;
        }
        Ok(())
    }

    fn spared(&self, survey: &Survey) -> Spared {
        let mut spared = Spared::default();
        for key in self.run.tally.left_out_keys().iter().chain(&survey.unseen) {
            spared.add(key);
        }
        spared
    }

    /// Keeps the first keys, so that a folder outlasts what is in it.
    fn heed_limit(&self, gone: &mut Vec<Unmet>) {
        let Some(limit) = self.run.save.max_delete else { return };
        let allowed = limit.saturating_sub(self.run.tally.deleted_keys());
        let kept = (gone.len() as u64).saturating_sub(allowed);
        if kept > 0 {
            gone.drain(..kept as usize);
            let message = format!(
                "kept {} that the directory does not have, as no more than {limit} may be deleted",
                count(kept, "key")
            );
            let error = Error::new(ErrorKind::Conflict, message).with_remedy(Remedy::DeleteMore);
            self.run.tally.leave_out(self.run.scope.prefix.folder(), error);
        }
    }

    /// Why the walk of `volume` is not to be believed, if it is not.
    fn doubt(&self, volume: &Volume, gone: &[Unmet]) -> Option<Error> {
        let path = &volume.path;
        if !volume.is_still_there() {
            return Some(Error::new(
                ErrorKind::Changed,
                format!(
                    "{path:?} was unmounted or replaced while it was read, so no key under it is \
                     deleted; run this again when it is back"
                ),
            ));
        }
        let below = under(gone, &volume.key);
        if volume.has_files || below.is_empty() {
            None
        } else if volume.is_root {
            let message = format!(
                "kept {} that would be deleted: {path:?} has no files, as if its disk were not \
                 mounted",
                count(below.len() as u64, "key")
            );
            Some(Error::invalid(message).with_remedy(Remedy::DeleteTree))
        } else if files_among(below) > 0 && !self.run.save.forgets_mount(&volume.key) {
            // A bind mount of a bare mount point is still a mount.
            let finding = format!("the mount at {path:?} has no files, as if its disk were away");
            Some(disk_is_away(&volume.key, &finding))
        } else {
            None
        }
    }

    /// A desktop removes the mount point together with the disk.
    fn spare_mount_points(&self, gone: &[Unmet], spared: &mut Spared) {
        for Unmet { key, .. } in gone.iter().filter(|unmet| unmet.was_mount_point) {
            if !spared.covers(key)
                && !self.run.save.forgets_mount(key)
                && files_among(under(gone, key)) > 0
            {
                let finding = "it was a mount point, and the folder is gone";
                self.run.tally.leave_out(key, disk_is_away(key, finding));
                spared.add(key);
            }
        }
    }

    /// Deletes the keys in one commit, but for those that another process has changed.
    fn delete(&self, mut keys: Vec<&Unmet>) -> Result<()> {
        let Run { store, tally, .. } = self.run;
        if self.run.save.dry_run {
            keys.iter().for_each(|unmet| tally.tell(Event::WouldDelete(&unmet.key)));
            tally.deleted(keys.len() as u64);
            return Ok(());
        }
        while !keys.is_empty() {
            let mut batch = Batch::new();
            for unmet in &keys {
                batch.delete(&unmet.key, Condition::Is(unmet.version));
            }
            let conflict = match store.commit(batch) {
                Ok(_) => {
                    tally.deleted(keys.len() as u64);
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::Conflict => error,
                Err(error) => return Err(error),
            };
            store.refresh()?;
            let mut unchanged = Vec::new();
            for &unmet in &keys {
                if look_up(*store, &unmet.key)?.is_some_and(|now| now.version() == unmet.version) {
                    unchanged.push(unmet);
                }
            }
            if unchanged.len() == keys.len() {
                return Err(conflict);
            }
            keys = unchanged;
        }
        Ok(())
    }
}

/// The entries of `sorted` whose keys start with `folder`.
fn under<'a>(sorted: &'a [Unmet], folder: &str) -> &'a [Unmet] {
    let rest = &sorted[sorted.partition_point(|unmet| *unmet.key < *folder)..];
    &rest[..rest.partition_point(|unmet| unmet.key.starts_with(folder))]
}

fn files_among(keys: &[Unmet]) -> usize {
    keys.iter().filter(|unmet| !unmet.is_folder()).count()
}

/// The paths at and below which nothing is deleted, each without its last slash. An entry that
/// could not be stored thus keeps its old copy, whether that was a file or a folder.
#[derive(Default)]
struct Spared(BTreeSet<String>);

impl Spared {
    fn add(&mut self, key: &str) {
        self.0.insert(key.strip_suffix('/').unwrap_or(key).to_owned());
    }

    fn covers(&self, key: &str) -> bool {
        let mut folders = key.match_indices('/').map(|(at, _)| &key[..at]);
        self.0.contains("") || self.0.contains(key) || folders.any(|path| self.0.contains(path))
    }

    /// Whether some spared path lies below the folder `key`, whose mode must then be kept too.
    fn is_below(&self, key: &str) -> bool {
        let mut later = self.0.range::<str, _>((Bound::Included(key), Bound::Unbounded));
        key.ends_with('/') && later.next().is_some_and(|path| path.starts_with(key))
    }
}
