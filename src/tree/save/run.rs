//! What the passes of one save share.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::OnceLock;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::options::Save;
use crate::tree::tally::Tally;
use crate::tree::walk::{Found, Scope};
use crate::tree::watch::Watch;
use crate::{Info, Result, Store, Version};

pub struct Run<'a> {
    pub save: &'a Save,
    pub store: &'a Store,
    pub scope: Scope<'a>,
    pub tally: Tally<'a>,
    pub started: SystemTime,
    /// The keys under the prefix that the store knows it cannot read.
    unreadable: OnceLock<HashSet<String>>,
    /// What this save has committed. A later pass leaves that alone, even if it is forced or a file
    /// keeps changing, so the passes come to an end.
    own_versions: Mutex<HashSet<Version>>,
}

impl<'a> Run<'a> {
    pub fn new(save: &'a Save, store: &'a Store, scope: Scope<'a>, watch: &'a Watch<'a>) -> Self {
        let (tally, started) = (Tally::new(watch), SystemTime::now());
        let (unreadable, own_versions) = Default::default();
        Self { save, store, scope, tally, started, unreadable, own_versions }
    }

    /// Only a save that deletes makes more than one pass.
    pub fn note_commit(&self, infos: &[Info]) {
        if self.save.delete {
            self.own_versions.lock().extend(infos.iter().map(Info::version));
        }
    }

    pub fn is_own(&self, info: &Info) -> bool {
        self.own_versions.lock().contains(&info.version())
    }

    pub fn own_commits(&self) -> usize {
        self.own_versions.lock().len()
    }

    /// Asks the store once, and only if some file would be skipped. That lists each node's shards.
    pub fn is_unreadable(&self, key: &str) -> bool {
        let ask = || match self.store.status() {
            Ok(status) => {
                let is_ours = |key: &String| key.starts_with(self.scope.prefix.folder());
                status.unreadable.into_iter().filter(is_ours).collect()
            }
            Err(error) => {
                let doubt = "cannot tell whether the store has lost any of the unchanged files";
                self.tally.warn(format_args!("{doubt}: {error}"), error.remedy());
                HashSet::new()
            }
        };
        self.unreadable.get_or_init(ask).contains(key)
    }

    /// Whether it is one of the store's own nodes, which would grow as it was read.
    pub fn is_own_node(&self, found: &Found) -> Result<bool> {
        if !found.is_node() {
            return Ok(false);
        }
        let identity = |path: &Path| path.metadata().ok().map(|stat| (stat.dev(), stat.ino()));
        let ours = identity(&found.path);
        Ok(self.store.status()?.nodes.iter().any(|node| identity(node.location.as_ref()) == ours))
    }
}
