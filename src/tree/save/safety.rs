//! What is done before most of a tree is deleted, which is more often a mistake than not.

use std::time::{Duration, SystemTime};

use super::run::Run;
use crate::tree::errors::{count, is_for_lack_of_room};
use crate::{ErrorKind, Result, SnapshotOptions};

const LIFETIME: Duration = Duration::from_secs(7 * 86_400);

pub struct Safety<'a> {
    run: &'a Run<'a>,
    has_warned: bool,
    has_tried_snapshot: bool,
}

impl<'a> Safety<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        Self { run, has_warned: false, has_tried_snapshot: false }
    }

    /// Takes the snapshot, once, if `files` are more than half of the `stored_files`. A store that
    /// can have none, or has no room for one, is pruned without.
    pub fn keep_if_most(&mut self, files: usize, stored_files: usize) -> Result<()> {
        let Run { save, store, tally, .. } = self.run;
        if self.has_tried_snapshot
            || save.skips_snapshot
            || save.dry_run
            || 2 * files <= stored_files
        {
            return Ok(());
        }
        self.has_tried_snapshot = true;
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let name = format!("before-delete-{}-{:08x}", now.as_secs(), fastrand::u32(..));
        let options = SnapshotOptions::new().expires_in(LIFETIME).gives_way(true);
        match store.snapshots().create(&name, options) {
            Ok(_) => {
                let message = format!(
                    "the snapshot {name:?} keeps the old files for seven days, or until a write needs its space"
                );
                tally.warn(message, None);
                tally.took_snapshot(name);
            }
            Err(error) if error.kind() == ErrorKind::Unsupported || is_for_lack_of_room(&error) => {
                let error = error.of_one_step();
                tally.warn(
                    format_args!("no snapshot keeps what is deleted: {error}"),
                    error.remedy(),
                );
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Warns and takes the snapshot, once, if `files` are more than half of the `stored_files`.
    pub fn announce_if_most(&mut self, files: usize, stored_files: usize) -> Result<()> {
        if self.has_warned || 2 * files <= stored_files {
            return Ok(());
        }
        self.has_warned = true;
        let Run { save, scope, tally, .. } = self.run;
        let place = match scope.prefix.is_everything() {
            true => "in the whole store, since the prefix is empty".to_owned(),
            false => format!("under {}", scope.prefix),
        };
        let message = format!(
            "{} {files} of the {} {place}: {:?} does not have them",
            if save.dry_run { "would delete" } else { "deleting" },
            count(stored_files as u64, "file"),
            scope.directory
        );
        tally.warn(message, None);
        self.keep_if_most(files, stored_files)
    }
}
