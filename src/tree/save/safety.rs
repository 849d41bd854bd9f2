//! What is done before most of a tree is deleted, which is more often a mistake than not.

use super::run::Run;
use crate::tree::errors::count;

pub struct Safety<'a> {
    run: &'a Run<'a>,
    has_warned: bool,
}

impl<'a> Safety<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        Self { run, has_warned: false }
    }

    /// Warns, once, if `files` are more than half of the `stored_files`.
    pub fn announce_if_most(&mut self, files: usize, stored_files: usize) {
        if self.has_warned || 2 * files <= stored_files {
            return;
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
    }
}
