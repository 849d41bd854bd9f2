//! `--delete`: which of the keys that a pass did not meet may go, and deleting those.
//!
//! Invariant: a key goes only in the version that the pass saw, and never from a part of the source
//! that the pass could not see.

use std::collections::BTreeSet;
use std::ops::Bound;

use duplet::{Batch, Condition, ErrorKind};

use super::Run;
use super::compare::{Survey, Unmet};
use super::mounts::{Volume, disk_is_away};
use super::renames::follow_renames;
use crate::failure::{Failure, Outcome};
use crate::store::remove::DELETES_A_COMMIT;
use crate::store::tree::look_up;
use crate::text::count;

pub struct Pruner<'a> {
    run: &'a Run<'a>,
    pub deleted: usize,
    has_warned: bool,
}

impl<'a> Pruner<'a> {
    pub(super) fn new(run: &'a Run<'a>) -> Self {
        Self { run, deleted: 0, has_warned: false }
    }

    /// `lacked_room` says that the pass could not store all that it found.
    pub fn prune(&mut self, survey: Survey, lacked_room: bool) -> Outcome<()> {
        let Survey { unmet: mut gone, unseen, volumes, stored_files } = survey;
        let mut spared = Spared::default();
        for key in self.run.tally.left_out_keys().iter().chain(&unseen) {
            spared.add(key);
        }
        gone.retain(|unmet| !unmet.is_recent && !spared.covers(&unmet.key));
        for volume in &volumes {
            if let Some(failure) = self.doubt(volume, &gone) {
                self.run.tally.leave_out(&volume.key, failure);
                spared.add(&volume.key);
            }
        }
        self.spare_mount_points(&gone, &mut spared);
        gone.retain(|unmet| !spared.covers(&unmet.key) && !spared.is_below(&unmet.key));

        self.warn_if_most(&gone, stored_files);
        if lacked_room {
            follow_renames(self.run, &mut gone, &spared, &mut self.deleted)?;
        }
        for keys in gone.chunks(DELETES_A_COMMIT) {
            if self.run.tally.is_stopped() {
                break;
            }
            self.delete(keys.iter().collect())?;
        }
        Ok(())
    }

    /// Why the walk of `volume` is not to be believed, if it is not.
    fn doubt(&self, volume: &Volume, gone: &[Unmet]) -> Option<Failure> {
        let path = &volume.path;
        if !volume.is_still_there() {
            return Some(Failure::new(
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
            Some(Failure::usage(format!(
                "kept {} despite --delete: {path:?} has no files, as if its disk were not \
                 mounted; `duplet rm -r` deletes a whole tree",
                count(below.len(), "key")
            )))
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

    fn warn_if_most(&mut self, gone: &[Unmet], stored_files: usize) {
        let (save, files) = (self.run.save, files_among(gone));
        if self.has_warned || 2 * files <= stored_files {
            return;
        }
        self.has_warned = true;
        let place = match save.prefix.is_everything() {
            true => "in the whole store, since PREFIX is empty".to_owned(),
            false => format!("under {}", save.prefix),
        };
        self.run.console.warn(format_args!(
            "deleting {files} of the {} {place}: {:?} does not have them",
            count(stored_files, "file"),
            save.root
        ));
    }

    /// Deletes the keys in one commit, but for those that another process has changed.
    fn delete(&mut self, mut keys: Vec<&Unmet>) -> Outcome<()> {
        let store = &self.run.save.store;
        while !keys.is_empty() {
            let mut batch = Batch::new();
            for unmet in &keys {
                batch.delete(&unmet.key, Condition::Is(unmet.version));
            }
            let conflict = match store.commit(batch) {
                Ok(_) => {
                    self.deleted += keys.len();
                    self.run.tally.note_change();
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::Conflict => error,
                Err(error) => return Err(error.into()),
            };
            store.refresh()?;
            let mut unchanged = Vec::new();
            for &unmet in &keys {
                if look_up(store, &unmet.key)?.is_some_and(|now| now.version() == unmet.version) {
                    unchanged.push(unmet);
                }
            }
            if unchanged.len() == keys.len() {
                return Err(conflict.into());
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
    keys.iter().filter(|unmet| !unmet.key.ends_with('/')).count()
}

/// The paths at and below which nothing is deleted, each without its last slash. An entry that
/// could not be stored thus keeps its old copy, whether that was a file or a folder.
#[derive(Default)]
pub struct Spared(BTreeSet<String>);

impl Spared {
    fn add(&mut self, key: &str) {
        self.0.insert(key.strip_suffix('/').unwrap_or(key).to_owned());
    }

    pub fn covers(&self, key: &str) -> bool {
        let mut folders = key.match_indices('/').map(|(at, _)| &key[..at]);
        self.0.contains("") || self.0.contains(key) || folders.any(|path| self.0.contains(path))
    }

    /// Whether some spared path lies below the folder `key`, whose mode must then be kept too.
    fn is_below(&self, key: &str) -> bool {
        let mut later = self.0.range::<str, _>((Bound::Included(key), Bound::Unbounded));
        key.ends_with('/') && later.next().is_some_and(|path| path.starts_with(key))
    }
}
