//! Walks the source and the store's listing side by side, to find what is new, changed and gone.

use std::fs;
use std::iter::Peekable;
use std::path::Path;
use std::time::SystemTime;

use duplet::{Info, List, Store, Version};
use rustix::fs::FileType;

use super::Run;
use super::mounts::{self, Volume};
use super::upload::Uploader;
use super::walk::{Found, Listing};
use crate::failure::{Failure, Outcome};
use crate::store::privacy::Audience;
use crate::store::tree::Stamp;
use crate::store::tree::namesakes::{namesake, replaces};

/// What a pass has learnt, besides what it stored.
#[derive(Default)]
pub struct Survey {
    /// The stored keys that the walk did not meet, in order. Gathered only under `--delete`.
    pub unmet: Vec<Unmet>,
    /// The keys of the folders that the walk did not enter, though it has not left them out.
    pub unseen: Vec<String>,
    pub volumes: Vec<Volume>,
    /// How many files and links the store had under the prefix.
    pub stored_files: usize,
}

pub struct Unmet {
    pub key: String,
    pub version: Version,
    pub size: u64,
    pub stamp: Option<Stamp>,
    pub was_mount_point: bool,
    /// Whether another process has put it since this command began, and so perhaps after the walk
    /// had listed its folder.
    pub is_recent: bool,
}

/// Uploads what differs.
pub fn compare(run: &Run, uploader: &Uploader) -> Outcome<Survey> {
    let (save, key) = (run.save, run.save.prefix.folder());
    let stored = save.store.list(key, None).peekable();
    let mut pass = Comparison { run, uploader, stored, survey: Survey::default(), files_met: 0 };
    let old_root = pass.advance(Some(key))?;
    pass.visit(Found::root(&save.root, key), old_root, Audience::above(&save.root))?;
    if save.flags.delete && !run.tally.is_stopped() {
        pass.advance(None)?;
    }
    Ok(pass.survey)
}

/// What is stored under an entry's key.
struct Old {
    info: Info,
    /// Whether a restore would give its namesake instead.
    is_replaced: bool,
}

struct Comparison<'a> {
    run: &'a Run<'a>,
    uploader: &'a Uploader<'a>,
    stored: Peekable<List>,
    survey: Survey,
    files_met: u64,
}

impl Comparison<'_> {
    /// `reach` is who can get into the entry's folder.
    fn entry(&mut self, found: Found, reach: Audience) -> Outcome<()> {
        self.files_met += u64::from(!found.is_folder());
        if found.is_folder() && self.run.save.is_node(&found.path)? {
            self.run.console.note(format_args!("skipped {:?}: a node of this store", found.path));
            return Ok(());
        }
        if let Err(error) = Store::check_key(&found.key) {
            self.run.tally.leave_out(&found.key, error.into());
            return Ok(());
        }
        let old = self.advance(Some(&found.key))?;
        self.visit(found, old, reach)
    }

    /// `old` is what is stored under the entry's key.
    fn visit(&mut self, mut found: Found, old: Option<Info>, reach: Audience) -> Outcome<()> {
        // The listing shows that most files have no folder of their name, which spares a look-up.
        let may_have_namesake = found.is_folder()
            || matches!(self.stored.peek(), Some(Ok(next)) if next.key().starts_with(&found.key));
        let mut is_replaced = false;
        if may_have_namesake && let Some(other) = namesake(&self.run.save.store, &found.key)? {
            found.replaces = Some(other.version());
            is_replaced = old.as_ref().is_some_and(|old| replaces(&other, old));
        }
        let old = old.map(|info| Old { info, is_replaced });
        if found.is_folder() {
            self.folder(&found, old, reach)
        } else {
            self.file(found, old, reach)
        }
    }

    fn folder(&mut self, found: &Found, old: Option<Old>, reach: Audience) -> Outcome<()> {
        let listing = match found.list() {
            Ok(listing) => listing,
            Err(cause) => {
                let failure = Failure::io(format_args!("read {:?}", found.path), cause);
                if found.is_root() {
                    return Err(failure);
                } else if found.has_vanished() {
                    self.survey.unseen.push(found.key.clone());
                } else {
                    self.run.tally.leave_out(&found.key, failure);
                }
                return Ok(());
            }
        };
        if let Some(old) = &old
            && let Some(mount_point) = mounts::bare_mount_point(found, &old.info, &listing)
            && !self.run.save.forgets_mount(&found.key)
            && self.has_stored_files(&found.key)?
        {
            self.pass_over_mount_point(found, &listing, &mount_point);
            return Ok(());
        }
        if self.needs_storing(found, old.as_ref(), &listing) {
            self.uploader.folder(found, &listing);
        }
        let (files_before, reach) = (self.files_met, reach.entering(&listing.metadata));
        for entry in listing.entries {
            if self.run.tally.is_stopped() {
                return Ok(());
            }
            self.entry(entry, reach)?;
        }
        if found.is_root() || listing.is_mount_point {
            let has_files = self.files_met > files_before;
            self.survey.volumes.push(Volume::new(found, &listing.metadata, has_files));
        }
        Ok(())
    }

    /// Files that were written to a bare mount point must not replace the copies of the disk's own.
    fn pass_over_mount_point(&self, found: &Found, listing: &Listing, mount_point: &Path) {
        let finding = format!("{mount_point:?} was a mount point, and is not mounted");
        let failure = mounts::disk_is_away(&found.key, &finding);
        if self.run.save.flags.delete || !listing.is_empty() {
            self.run.tally.leave_out(&found.key, failure);
        } else {
            // Nothing that was asked for is left undone.
            self.run.console.warn(failure);
        }
    }

    fn has_stored_files(&self, folder: &str) -> Outcome<bool> {
        for info in self.run.save.store.list(folder, None) {
            if !info?.key().ends_with('/') {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the folder's own object must be put.
    fn needs_storing(&mut self, found: &Found, old: Option<&Old>, now: &Listing) -> bool {
        if found.key.is_empty() {
            return false;
        }
        // An empty source may be a disk that is not mounted, and then its mode is not the tree's.
        if found.is_root() && now.is_empty() && (old.is_some() || self.stored.peek().is_some()) {
            return false;
        }
        let Some(Old { info: old, is_replaced }) = old else { return true };
        if self.is_own(old) {
            return false;
        }
        self.run.save.flags.force
            || old.size() != 0
            || Stamp::of(old) != Some(Stamp::new(&now.metadata))
            || !mounts::is_up_to_date(old, now)
            || *is_replaced
    }

    fn file(&self, found: Found, old: Option<Old>, reach: Audience) -> Outcome<()> {
        if let Some(Old { info: old, is_replaced }) = old {
            if self.is_own(&old) {
                self.run.bar.advance(old.size());
                return Ok(());
            }
            if !is_replaced && self.is_unchanged(&found, &old) {
                self.run.bar.advance(old.size());
                self.run.tally.unchanged();
                return Ok(());
            }
        }
        match found.kind {
            FileType::RegularFile => self.uploader.file(found, reach),
            FileType::Symlink => self.uploader.link(&found),
            // Only a running program can make a socket, so nothing is lost with it.
            FileType::Socket => {
                self.run.console.note(format_args!("skipped {:?}: a socket", found.path));
            }
            _ => {
                let why =
                    "it is a pipe or a device; `duplet put` without -r stores what one yields";
                self.run.tally.leave_out(&found.key, Failure::usage(why));
            }
        }
        Ok(())
    }

    fn is_own(&self, old: &Info) -> bool {
        self.run.own_versions.lock().contains(&old.version())
    }

    /// Whether a restore would give this file, as far as can be told without reading either.
    fn is_unchanged(&self, found: &Found, old: &Info) -> bool {
        let save = self.run.save;
        let wants_pin = save.pinned && found.kind == FileType::RegularFile && !old.is_pinned();
        if save.flags.force || wants_pin {
            return false;
        }
        let Ok(now) = fs::symlink_metadata(&found.path) else { return false };
        old.size() == now.len()
            && Stamp::of(old) == Some(Stamp::new(&now))
            && !self.run.is_unreadable(old.key())
    }

    /// Moves the listing past `key`, or to its end, and gives what is stored under `key`.
    fn advance(&mut self, key: Option<&str>) -> Outcome<Option<Info>> {
        let is_later = |info: &Info| key.is_some_and(|key| info.key() > key);
        while let Some(info) = self.stored.next_if(|info| !info.as_ref().is_ok_and(is_later)) {
            let info = info?;
            if !info.key().ends_with('/') && !self.is_own(&info) {
                self.survey.stored_files += 1;
            }
            if Some(info.key()) == key {
                return Ok(Some(info));
            }
            if self.run.save.flags.delete {
                let since_start = self.run.started..SystemTime::now();
                self.survey.unmet.push(Unmet {
                    key: info.key().to_owned(),
                    version: info.version(),
                    size: info.size(),
                    stamp: Stamp::of(&info),
                    was_mount_point: mounts::was_mount_point(&info),
                    is_recent: since_start.contains(&info.committed()),
                });
            }
        }
        Ok(None)
    }
}
